"""The effect of each arm against the baseline: the CATE, with the ATE and the ATT."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, BASELINE, Score, Scores
from drrf_cli.learners.moments import Moment
from drrf_cli.studies.dose.slopes import Marginal
from drrf_cli.studies.estimand import DoublyRobust, Estimand
from drrf_cli.studies.scored import Moments, NuisanceFit, plain_difference

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner


def contrast(arm: int) -> Moment:
    return lambda g, treatment: g(arm) - g(0)


def on_treated(arm: int) -> Moment:
    """Make the moment of an arm's effect, counted only for the rows that got it."""
    return lambda g, treatment: (treatment == arm) * (g(arm) - g(0))


def baseline_terms(fit: NuisanceFit) -> Array:
    """Return terms (contrasts × rows) whose mean is the response had everyone got the baseline."""
    return fit.untreated_fit - ~fit.treated.any(axis=0) * fit.nuisances.representer * fit.residual


def treated_terms(fit: NuisanceFit) -> Array:
    """Return terms (contrasts × rows) whose sum, over the count of the treated, is the ATT."""
    return fit.treated * fit.plug_in + fit.nuisances.treated_representer * fit.residual


@dataclass(frozen=True, kw_only=True)
class Arms(DoublyRobust):
    kind = "cate"

    @property
    def traits(self) -> Traits:
        return Traits(compares_arms=True)

    def settled(self, treatment: Treatment) -> DoublyRobust:
        return self if treatment.arms else Marginal()

    def of_ratio(self, numerator: str, denominator: str) -> Estimand:
        from drrf_cli.studies.ratio import Ratio

        return Ratio(numerator=numerator, denominator=denominator)

    def moments(self, design: Design) -> Moments:
        arms = range(1, design.sample.arms)
        return Moments([*map(contrast, arms)], [*map(on_treated, arms)])

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        from drrf_cli.studies.experiment.adjustment import as_experiment, looks_randomised

        fit = learner.nuisances(design, self.moments(design))
        if looks_randomised(fit.nuisances, fit.design.sample) and not fit.no_overlap.any():
            fit = replace(fit, nuisances=as_experiment(fit.nuisances, fit.design.sample))
        return [fit]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        fit, scores = fits[0], super().scores(fits, contrast)
        return scores | {
            "average/att": scores[ATE].of(treated_terms(fit)[contrast], fit.treated[contrast]),
            BASELINE: scores[ATE].of(baseline_terms(fit)[contrast]),
        }

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        return plain_difference(fits[0], contrast)

    def description(self, schema: Schema) -> str:
        return f"{', '.join(schema.arms[1:])} against the baseline {schema.arms[0]}"
