"""What an estimand must say: its moments and their unit, how its scores combine, its wording."""

from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.scored import Moments, Scored, Scorer
from drrf_cli.findings import quote

# Each mean, as the two columns whose weighted sums it divides.
Means: TypeAlias = dict[str, tuple[Array, Array]]

UNCHECKED = "The data cannot check that."


class ScoredRows(Protocol):
    """The parts of the scores in the user's units. Arrays of two axes are contrasts × rows."""

    treatment: Array
    plug_in: Array
    residual: Array
    treated_representer: Array
    numerator: Array
    denominator: Array
    reach: Array

    @property
    def score(self) -> Array: ...


class Estimand:
    compares_arms = False  # Whether its effects say what giving any row an arm would do.

    def moments(self, design: Design) -> Moments:
        raise NotImplementedError

    def score(self, design: Design, scorer: Scorer) -> Scored:
        scored = scorer(design, self.moments)
        return replace(scored, baseline=self.baseline(scored))

    def baseline(self, scored: Scored) -> Array | None:
        """For a change of dose, the outcome as it was."""
        return scored.design.outcome[None, scored.scores.index]

    def averages(self, rows: ScoredRows, contrast: int) -> Means:
        if len(rows.reach):
            return {"ate": (rows.numerator[contrast], rows.denominator[contrast])}
        return {"ate": (rows.score[contrast], np.ones(len(rows.treatment)))}

    def first_stage(self, rows: ScoredRows) -> Means:
        return {}

    def refusal(self, command: str, schema: Schema) -> str | None:
        """Why a command cannot be used on such a model, if it cannot."""
        if command == "policy" and not self.compares_arms:
            return (
                "A policy chooses among arms, and this model compares none: it holds the "
                f"{self.description(schema)}. Use `drrf curve` to see where that is "
                f"large, or fit with {quote(schema.treatment)} grouped into arms."
            )
        return None

    def title(self, schema: Schema, contrast: int) -> str:
        raise NotImplementedError

    def description(self, schema: Schema) -> str:
        """All the contrasts, in a phrase."""
        return self.title(schema, 0).replace("Effect", "effect", 1)

    def population(self, schema: Schema) -> str:
        """Over whom the average holds."""
        if schema.groups:
            return f"rows whose {' and '.join(schema.groups)} offered a comparison"
        return "everyone"

    def assumptions(self, schema: Schema) -> str:
        if schema.propensity is not None:
            return (
                "These are causal effects if each row's arm was drawn with the stated chance, and "
                "no target or control is changed by the treatment."
            )
        return (
            "These are causal effects only if the targets and controls include everything that "
            "drives both the treatment and the outcome, and none of them is changed by the "
            f"treatment. {UNCHECKED}"
        )
