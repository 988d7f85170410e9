"""The effect of each arm on a ratio of two columns' means, such as orders per visit.

In arm a the ratio is R = E[N(a)] / E[M(a)], whose influence function is (ψ_N − R ψ_M) / E[M(a)].
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, Score, Scores
from drrf_cli.studies.arms import Arms, baseline_terms
from drrf_cli.studies.estimand import DoublyRobust, weighted_by
from drrf_cli.studies.scored import NuisanceFit, plain_mean, sharing_treatment
from drrf_cli.wording import number, quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

SURE_DENOMINATOR = 4  # Standard errors from zero. Nearer, a ratio has no usable interval.


def arm_scores(fit: NuisanceFit, contrast: int) -> tuple[Score, Score]:
    """Score the mean response under the baseline, and under the contrast's arm."""
    without = fit.score(contrast, baseline_terms(fit)[contrast])
    return without, without + without.of(fit.pseudo_outcome[contrast])


@dataclass(frozen=True, kw_only=True)
class Ratio(DoublyRobust):
    numerator: str
    denominator: str

    kind, needs_auto = "ratio", True

    @property
    def traits(self) -> Traits:
        return Traits(compares_arms=True, is_one_column=False)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        values = columns.values["denominator"]
        weights = np.ones(len(values)) * columns.values.get("counts", 1)
        for arm, label in enumerate(treatment.arms):
            in_arm = weights * (treatment.values == arm)
            mean = np.average(values, weights=in_arm)
            error = np.sqrt(np.average((values - mean) ** 2, weights=in_arm) / in_arm.sum())
            if abs(mean) <= SURE_DENOMINATOR * error or mean * (weights @ values) < 0:
                raise InputError(
                    f"The mean of {quote(self.denominator)} is near zero, or of the other sign, in "
                    f"arm {quote(label)} ({number(mean)}, standard error {number(error)}), so a "
                    "ratio over it means nothing. Name its two columns as outcomes instead."
                )
        return super().pose(columns, treatment)

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        """Fit both columns, and then each row's first-order part in the ratio at its targets."""
        from drrf_cli.effect.rough_curves import ratio_curves

        arms, sizes = Arms(), design.roles["denominator"]
        (top,) = arms.nuisances(design, learner, findings)
        design = sharing_treatment(design, top)
        (bottom,) = arms.nuisances(design.with_outcome(sizes), learner, findings)
        pseudo, curves = np.empty(len(sizes)), []
        for arm in range(design.sample.arms):
            over, under = (arm_scores(f, max(arm - 1, 0))[arm > 0] for f in (top, bottom))
            found = ratio_curves(top.task.targets, over.numerator, under.numerator, under.numerator)
            in_arm = design.sample.treatment == arm
            parts = found.pilot + (design.outcome - found.pilot * sizes) / found.denominator
            pseudo[in_arm] = parts[in_arm]
            curves.append(found)
        (effect,) = arms.nuisances(design.with_outcome(pseudo), learner, findings)
        return [replace(effect, ratios=curves[:1] * len(curves[1:]), observed=top), top, bottom]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        fit, top, bottom = fits
        parts = zip(arm_scores(top, contrast), arm_scores(bottom, contrast), strict=True)
        without, given = (replace(over / under, spread=fit.spread) for over, under in parts)
        effect = fit.score(contrast, fit.pseudo_outcome[contrast])
        return {
            EFFECT: weighted_by(effect, fit.ratios[contrast].denominator),
            ATE: given - without,
            BASELINE: without.linearised(without.weights),
        }

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        _, top, bottom = fits
        given, without = (plain_mean(top, a) / plain_mean(bottom, a) for a in (contrast + 1, 0))
        return given - without

    def refusal(self, command: str, schema: Schema) -> str | None:
        instead = f"Fit with {quote(self.numerator)} among the outcomes, and name it in --outcome."
        return {
            "policy": f"A ratio does not add up over rows, so it cannot value a policy. {instead}",
            "sensitivity": f"A ratio of two means has no single bound. {instead}",
        }.get(command)

    def description(self, schema: Schema) -> str:
        return Arms().description(schema)
