"""A dose, several arms, or a treatment that switches off: two-way fixed effects."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.design.design import Design
from drrf_cli.design.panels import Adoption, Axis
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.schema import Schema
from drrf_cli.design.treatment import Treatment
from drrf_cli.estimands.estimand import UNCHECKED
from drrf_cli.estimands.learner import Learner, NuisanceFit
from drrf_cli.estimands.panel.panel import EVENT_TIME, Panel, axes
from drrf_cli.findings import Findings, InputError, counted, quote
from drrf_cli.grouped import group_means

FEW_SWITCH = 0.1  # Of the treated units. So few that switch off are more likely slips.
FEW_CHANGING = 5  # Clusters that carry the effect, counted by their weight.
LEAST_UNEXPLAINED = 0.002  # Of the outcome's changes. Only a formula leaves so little.
LEAST_LEFT = 1e-6  # Of the treatment's variance. Less is only rounding.


def explain_switching(units: Axis, periods: Axis, treatment: Treatment, findings: Findings) -> None:
    adoption = Adoption.of(units, periods, treatment.values > 0)
    switches = adoption.switches_off
    message = (
        f"{quote(treatment.name)} is off in or after a period in which it was on, for "
        f"{units.some(switches)}. So this is no staggered adoption: rows are compared within unit "
        "and period, which is biased if effects build up or linger."
    )
    if switches.sum() <= FEW_SWITCH * np.sum(adoption.first_treated >= 0):
        remedy = "Mend or drop those units, to get an event study."
        findings.warn("few_switch_off", f"{message} {remedy}", treatment.name)
    else:
        findings.notice("switches_off", message, treatment.name)


@dataclass(frozen=True, kw_only=True)
class Within(Panel):
    kind, is_asked = "within", False

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        (units, periods), findings, values = axes(columns), columns.findings, treatment.values
        if columns.is_derived(EVENT_TIME):
            raise InputError(
                f"{EVENT_TIME} needs a treatment of two values that stays on once it starts, and "
                f"{quote(treatment.name)} is not one. Drop it from --target."
            )
        moves = np.abs(values - group_means(values, units.places)) > 1e-9 * np.ptp(values)
        steady = np.bincount(units.places, moves) == 0
        if steady.all():
            raise InputError(
                f"{quote(treatment.name)} never changes within a unit of {quote(self.unit)}, so "
                "there is nothing to compare. Give each period's own treatment, 0 until adoption."
            )
        if len(treatment.arms) == 2:
            explain_switching(units, periods, treatment, findings)
        message = f"Rows are compared within {quote(self.unit)} and {quote(self.time)}."
        if steady.any():
            message += (
                f" The treatment never changes for {units.some(steady)}, which serve only as "
                "comparisons."
            )
        findings.notice("fixed_effects", message, self.unit, self.time)
        return self.posed(columns, treatment, np.ones(len(values), bool), rows_will_do=True)

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        from drrf_cli.estimands.panel.scoring import ScoredRows, fit_of, profiles
        from drrf_cli.estimator.panel.two_way import TwoWay
        from drrf_cli.estimator.panel.within import fit_within

        unit, period = (
            np.unique(design.roles[r], return_inverse=True)[1] for r in ("unit", "time")
        )
        cross, effects = learner.crossfit(design), TwoWay(unit, period, design.sample.weights)
        name = quote(design.schema.treatment)
        slopes, learners = fit_within(cross, effects)
        if min(slope.share_left for slope in slopes) < LEAST_LEFT:
            raise InputError(
                f"Nothing is left of {name} once units, periods and covariates are taken out, so "
                "there is nothing to compare. It must change differently in different units. Use "
                "--exclude for any column that is derived from it."
            )
        if len(slopes) == 1 and slopes[0].unexplained < LEAST_UNEXPLAINED:
            findings.warn(
                "leak",
                f"The covariates alone explain nearly every change in {quote(design.schema.outcome)}"
                ", which leaves the treatment nothing to do. Use --exclude for any column that is "
                "a part or a result of the outcome.",
            )
        if (count := min(slope.average.degrees for slope in slopes) + 1) < FEW_CHANGING:
            findings.warn(
                "few_treated",
                f"The changes of {name} come from about {counted(round(count), 'cluster')}, so "
                "intervals may be too narrow. Add units whose treatment changes.",
            )
        runs = profiles(unit, np.vstack([design.sample.clusters, design.targets]))
        index = np.flatnonzero(np.diff(runs, prepend=-1))
        rows = ScoredRows(
            index=index,
            targets=design.targets[:, index],
            numerator=np.array([np.add.reduceat(s.numerator, index) for s in slopes]),
            denominator=np.array([np.add.reduceat(s.denominator, index) for s in slopes]),
        )
        averages = [slope.average for slope in slopes]
        fit = fit_of(design, learner, rows, averages, 1 / design.dose_scaling.scale)
        fit.nuisances.choices["adjustment"] = learners
        sizes = {"units": float(unit.max() + 1), "periods": float(period.max() + 1)}
        fit.own_diagnostics = [sizes | {"degrees_of_freedom": a.degrees} for a in averages]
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
