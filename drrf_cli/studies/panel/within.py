"""A dose, several arms, or a treatment that switches off: two-way fixed effects."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.columns.schema import Schema
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.score import UNADJUSTED
from drrf_cli.studies.estimand import UNCHECKED
from drrf_cli.studies.learner import Learner, NuisanceFit
from drrf_cli.studies.panel.assignment import assigned_categories, leave_out
from drrf_cli.studies.panel.panel import Panel
from drrf_cli.wording import counted, number, quote

if TYPE_CHECKING:
    from drrf_cli.studies.panel.pooling import Pooled
    from drrf_cli.studies.panel.robustness import Departure
    from drrf_cli.studies.panel.slopes import Slope

FEW_CHANGING = 5  # Clusters that carry the effect, counted by their weight.
LEAST_UNEXPLAINED = 0.002  # Of the outcome's changes. Only a formula leaves so little.
LEAST_LEFT = 1e-6  # Of the treatment's variance. Less is only rounding.
FALSE_ALARMS = 0.002  # For each of the two tests of the weights.
MATTERS = 2  # Standard errors of the slope, by which it must move.
FAR = 3.5  # The same, where the move itself may be chance.


def is_moved(slope: "Slope", found: "Departure", tests: int) -> bool:
    from scipy.special import stdtrit

    critical = -stdtrit(slope.average.degrees, FALSE_ALARMS / 2 / tests)
    error = np.linalg.norm(slope.average.shifts)
    return bool(abs(found.gap) > max(critical * found.error, MATTERS * error))


def check_weights(
    design: Design, contrast: int, slope: "Slope", unit: float, findings: Findings
) -> None:
    schema, tests = design.schema, len(design.schema.contrasts)
    name, value = quote(schema.treatment), slope.average.value
    whose = f" of {quote(schema.contrasts[contrast])}" * (tests > 1)
    given = (
        f"Comparing rows within unit and period gives an effect{whose} of {number(value * unit)}"
    )
    if slope.by_lasting and is_moved(slope, slope.by_lasting, tests):
        findings.report(
            "lasting_effect",
            f"{given}, but {number((value + slope.by_lasting.gap) * unit)} if it may go on after "
            f"{name} is off. If that marks an event, make it 1 from the event on.",
            schema.treatment,
        )
        return
    gap = slope.by_weights.gap
    if is_moved(slope, slope.by_weights, tests):
        other = f"show that they do: it is then {number((value + gap) * unit)}"
    elif abs(gap) <= FAR * np.linalg.norm(slope.average.shifts):
        return  # Where no weight is negative, the two slopes are the same.
    else:
        other = "cannot tell whether they do"
    findings.report(
        "negative_weights",
        f"{given}, but that subtracts some cells' effects, or takes in another arm's. This is "
        f"wrong if effects differ between those cells, and the data {other}. Compare one arm "
        f"or dose of {name} at a time with the untreated, as a 0/1 column that stays on.",
        schema.treatment,
    )


def allowing_for_weights(design: Design, slope: "Slope") -> "Pooled":
    """What negative weights may have moved the slope by, where that is too little to refuse."""
    gap = 0.0 if "negative_weights" in design.allowed else np.nan_to_num(slope.by_weights.gap)
    return replace(slope.average, borrowed=slope.average.borrowed + float(gap) ** 2)


@dataclass(frozen=True, kw_only=True)
class Within(Panel):
    kind, is_asked = "within", False

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        from drrf_cli.studies.panel.scoring import ScoredRows, as_score, fit_of, profiles
        from drrf_cli.studies.panel.slopes import fit_within
        from drrf_cli.studies.panel.two_way import TwoWay

        unit, period = (
            np.unique(design.roles[r], return_inverse=True)[1] for r in ("unit", "time")
        )
        sample = leave_out(design, assigned_categories(design.sample, unit, period), findings)
        cross = learner.crossfit(replace(design, sample=sample))
        effects = TwoWay(unit, period, sample.weights)
        name = quote(design.schema.treatment)
        slopes, learners = fit_within(cross, effects)
        if min(slope.share_left for slope in slopes) < LEAST_LEFT:
            raise InputError(
                f"Nothing is left of {name} once units, periods and covariates are taken out, so "
                "there is nothing to compare. It must change differently in different units. Use "
                "--exclude for any column that is derived from it."
            )
        if len(slopes) == 1 and slopes[0].unexplained < LEAST_UNEXPLAINED:
            findings.report(
                "leak",
                f"The covariates explain nearly every change in {quote(design.schema.outcome)}"
                ", which leaves the treatment nothing to do. Use --exclude for any column that is "
                "a part or a result of the outcome.",
            )
        if (count := min(slope.average.degrees for slope in slopes) + 1) < FEW_CHANGING:
            findings.report(
                "few_treated",
                f"The changes of {name} come from about {counted(round(count), 'cluster')}, so "
                "the effect is imprecise. Add units whose treatment changes.",
            )
        runs = profiles(unit, np.vstack([design.sample.clusters, design.targets]))
        index = np.flatnonzero(np.diff(runs, prepend=-1))
        sizes = np.array([np.add.reduceat(slope.denominator, index) for slope in slopes])
        rows = ScoredRows(
            index=index,
            targets=design.targets[:, index],
            numerator=np.array([np.add.reduceat(s.numerator, index) for s in slopes]),
            denominator=sizes,
            steadier=sizes,
        )
        averages = [allowing_for_weights(design, slope) for slope in slopes]
        fit = fit_of(design, learner, rows, averages, 1 / design.dose_scaling.scale)
        for contrast, slope in enumerate(slopes):
            check_weights(design, contrast, slope, fit.unit, findings)
            if slope.unadjusted:
                fit.own[contrast][UNADJUSTED] = as_score(slope.unadjusted, fit.unit)
        fit.nuisances.choices["adjustment"] = learners
        fit.nuisances.choices["panel"] = f"{unit.max() + 1:,} units, {period.max() + 1:,} periods"
        return [fit]

    def description(self, schema: Schema) -> str:
        return f"{super().description(schema)}, within {self.unit} and {self.time}"

    def population(self, schema: Schema) -> str:
        return f"rows weighted by how far {schema.treatment} moves within unit and period"

    def assumptions(self, schema: Schema) -> str:
        return (
            f"These are causal effects only if whatever else drives both {schema.treatment} and "
            f"{schema.outcome} is fixed for each {self.unit}, shared in each {self.time}, or among "
            "the targets and controls (parallel trends). The treatment must act in its own period "
            f"alone, and change no control. {UNCHECKED}"
        )
