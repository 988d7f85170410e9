"""What an estimand must say: its moments and their unit, how its scores average, its wording."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimator.moments import Moment


@dataclass
class Moments:
    """One moment for each contrast, on the standardised sample."""

    main: list[Moment]
    on_treated: list[Moment] = field(default_factory=list)
    unit: float = 1.0  # Turns the moment of an outcome in the user's units into their answer.


class ScoredRows(Protocol):
    """The parts of the scores in the user's units. Arrays of two axes are contrasts × rows."""

    treatment: Array
    plug_in: Array
    residual: Array
    treated_representer: Array

    @property
    def score(self) -> Array: ...


class Estimand:
    compares_arms = False

    def moments(self, design: Design) -> Moments:
        raise NotImplementedError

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

    def averages(self, rows: ScoredRows, contrast: int) -> dict[str, tuple[Array, Array]]:
        """Each average, as the two columns whose weighted sums it divides."""
        return {"ate": (rows.score[contrast], np.ones(len(rows.treatment)))}
