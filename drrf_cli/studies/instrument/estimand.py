"""The LATE: the effect on compliers, whose treatment follows an instrument.

It is the instrument's effect on the outcome, over its effect on the treatment.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.fixed_roles import read_assigned
from drrf_cli.columns.outliers import name_rows
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Kind, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import UNTREATED, Treatment, as_arms
from drrf_cli.files.columns import label_key
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, Score, Scores
from drrf_cli.studies.arms import contrast
from drrf_cli.studies.estimand import UNCHECKED, DoublyRobust, weighted_by
from drrf_cli.studies.instrument.first_stage import (
    FIRST_STAGE,
    RATIO_SECTIONS,
    allowing_for_weakness,
    report_weakness,
    with_ratio_lines,
)
from drrf_cli.studies.scored import Moments, NuisanceFit, plain_difference
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

STRAY_LABELS = 5  # With more values, a column is not two and some strays.


@dataclass(frozen=True, kw_only=True)
class Instrument(DoublyRobust):
    instrument: str

    kind, needs_auto, sections = "instrument", True, RATIO_SECTIONS

    @property
    def roles(self) -> dict[str, Role]:
        return {"instrument": Role(read_assigned, Kind.INSTRUMENT)}

    @property
    def traits(self) -> Traits:
        return Traits(assigned_role="instrument")

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        """Encode the instrument as the assignment. The order of its two values cancels in the
        effect."""
        column, name = columns.labelled("instrument"), quote(self.instrument)
        labels, places = as_arms(column.cells, column.words)
        if len(labels) != 2:
            held = (
                f"has {len(labels):,} values"
                if labels[1:]
                else f"is {quote(labels[0])} in all rows"
            )
            stray = stray_label(labels, places, columns)
            raise InputError(f"The instrument {name} {held}. It must take exactly two.{stray}")
        if len(treatment.arms) > 2:
            raise InputError(
                f"One instrument cannot tell {len(treatment.arms)} arms apart. Keep two arms, or "
                f"use a dose.{stray_label(treatment.arms, treatment.values, columns)}"
            )
        if all(np.ptp(treatment.values[places == side]) == 0 for side in (0, 1)):
            raise InputError(
                f"The instrument {name} equals the treatment, so everyone complied. Drop "
                "--instrument, or name as --treatment what was actually taken."
            )
        if label_key(labels[1]) in UNTREATED:
            labels, places = labels[::-1], 1 - places
        offer = Treatment(self.instrument, places.astype(float), labels)
        return replace(super().pose(columns, treatment), assignment=offer)

    def moments(self, design: Design) -> Moments:
        return Moments([contrast(1)])

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        from drrf_cli.effect.rough_curves import ratio_curves

        offered, taken = design.sample.treatment, design.treatment.values
        outcome = learner.nuisances(design, self.moments(design))
        uptake = learner.nuisances(design.with_outcome(taken), self.moments(design))
        top, bottom = wald_terms(outcome, uptake)
        curves = ratio_curves(outcome.task.targets, top, bottom, bottom)
        compliance, pilot = curves.denominator, curves.pilot

        # The instrument's effect on this pseudo-outcome is the ratio, so the forest needs no more.
        levels = [fit.untreated_fit[0] - fit.design.absorbed for fit in (outcome, uptake)]
        left = design.outcome - levels[0] - pilot * (taken - levels[1])
        span = design.sample.span if design.schema.arms else None
        pseudo = design.with_outcome(
            left / compliance + pilot * offered, span and span * design.outcome_scaling.scale
        )
        effect = learner.nuisances(pseudo.with_weights(np.abs(compliance)), self.moments(design))
        return [replace(effect, ratios=[curves], observed=outcome), outcome, uptake]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        effect, outcome, uptake = fits
        compliance, (top, bottom) = effect.ratios[0].denominator, wald_terms(outcome, uptake)
        stage = replace(outcome.score(0, bottom), spread=effect.spread)
        sign, baseline = np.sign(compliance), complier_baseline(effect, outcome, uptake)
        scores = {
            EFFECT: weighted_by(stage.of(effect.pseudo_outcome[0]), compliance),
            ATE: stage.of(sign * top, sign * bottom),
            BASELINE: stage.of(sign * baseline, sign * bottom),
            FIRST_STAGE: stage,
        }
        return allowing_for_weakness(scores, effect.design, "weak_instrument")

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        """Return Wald's ratio."""
        return plain_difference(fits[1], 0) / plain_difference(fits[2], 0)

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        subject = (
            f"Weak instrument: {quote(self.instrument)} moves {quote(design.schema.treatment)}"
        )
        report_weakness(scores[0], design, "weak_instrument", subject, self.instrument, findings)

    def lines(self, scores: Scores, level: float) -> list[Line]:
        return with_ratio_lines(super().lines(scores, level), scores, level)

    def refusal(self, command: str, schema: Schema) -> str | None:
        instead = f"fit with {quote(self.instrument)} as --treatment, and no --instrument."
        return {
            "policy": "These effects hold only for compliers, whose treatment follows the "
            f"instrument, and nobody can tell who they are. To choose whom to nudge, {instead}",
            "sensitivity": "A ratio of two effects has no single bound. It is zero just where the "
            f"instrument's own effect is, so {instead}",
        }.get(command)

    def description(self, schema: Schema) -> str:
        return f"{super().description(schema)}, for {self.population(schema)}"

    def population(self, schema: Schema) -> str:
        return f"compliers, whose {schema.treatment} follows {self.instrument} (LATE)"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"These are causal effects only if {self.instrument} is as good as random given the "
            f"targets and controls, changes {schema.outcome} through {schema.treatment} alone, and "
            f"moves nobody the opposite way. {UNCHECKED}"
        )


def stray_label(labels: list[str], places: Array, columns: RoleColumns) -> str:
    """Return a sentence on the rarest of a few values, which may be a slip or a code for
    unknown."""
    if not 2 < len(labels) <= STRAY_LABELS:
        return ""
    rarest = int(np.argmin(np.bincount(places.astype(np.intp))))
    rows = np.unique(columns.sheet.rows[columns.index[places == rarest]])
    return (
        f" If {quote(labels[rarest])} in {name_rows(rows)} means unknown, leave it blank and add "
        "--drop-missing."
    )


def wald_terms(outcome: NuisanceFit, uptake: NuisanceFit) -> tuple[Array, Array]:
    """Return scores of the instrument's effects on the outcome and on the treatment."""
    bottom = uptake.plug_in[0] + outcome.representer[0] * uptake.residual[0]
    return outcome.pseudo_outcome[0], bottom


def complier_baseline(effect: NuisanceFit, outcome: NuisanceFit, uptake: NuisanceFit) -> Array:
    """Score the first stage times compliers' mean outcome when untreated or, with a dose, not
    nudged."""
    design, sides = outcome.design, np.array([[0], [1]])
    if not design.schema.arms:
        return wald_terms(outcome, uptake)[1] * outcome.untreated_fit[0]
    taking, mean = (fit.untreated_fit + sides * fit.plug_in for fit in (uptake, outcome))
    fitted = (taking - 1) * (mean - effect.ratios[0].pilot * taking)
    at_assigned = np.where(design.sample.treatment == 1, fitted[1], fitted[0])
    untreated = (design.treatment.values - 1) * design.outcome
    return fitted[1] - fitted[0] + outcome.representer[0] * (untreated - at_assigned)
