"""The effect at a cutoff by targets: what it is grown from, on the rows within the bandwidth."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.effect.ratios import ratio_curves
from drrf_cli.inference.score import Score
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.treatment_model import unconditional
from drrf_cli.studies.cutoff.local_linear import Window
from drrf_cli.studies.cutoff.narrowing import (
    GAP,
    has_no_covariate,
    learn_sides,
    targets_alone,
    within,
)
from drrf_cli.studies.cutoff.sides import is_sharp
from drrf_cli.studies.estimand import weighted_by
from drrf_cli.studies.learner import Learner, NuisanceFit


def constant_fit(
    design: Design, window: Window, rest: Array, effect: float, learner: Learner
) -> NuisanceFit:
    """Where no target varies there is nothing to learn, and the scores are the average's."""
    stage, scale = window.jump(design.treatment.values), design.outcome_scaling.scale
    representer, residual = window.representer / stage, window.held_out_residuals(rest)
    plug_in = effect + window.scores(rest) / stage - representer * residual
    unflagged = np.zeros(len(rest), bool)
    nuisances = Nuisances(
        index=np.arange(len(rest)),
        residual=residual[None] / scale,
        plug_in=plug_in[None] / scale,
        representer=representer[None],
        applied=representer[None] ** 2,
        limited=unflagged,
        treated_representer=np.empty((0, len(rest))),
        treatment_model=unconditional(design.sample),
        choices={},
        basis=None,
    )
    task = learner.task(design, GAP)
    return NuisanceFit(
        design=design, moments=GAP, task=task, nuisances=nuisances, no_overlap=unflagged[None]
    )


def learn_effect(
    design: Design, window: Window, outcome: Array, gap: Array, average: Score, learner: Learner
) -> tuple[NuisanceFit, Score]:
    """`gap` is a held-out guess at the jump in the outcome less the average effect, by covariates.

    Near the cutoff the side is as good as drawn at random. So the default learners are given the
    outcome for which a trial's scores would be the local lines'.
    """
    design = targets_alone(within(design, window.index))
    design = replace(design, sample=replace(design.sample, weights=average.weights))
    above, treatment, effect = window.rows.above, design.treatment.values, average.value
    rest = outcome - effect * treatment
    if has_no_covariate(design):
        fit = constant_fit(design, window, rest, effect, learner)
        return fit, average.of(fit.pseudo_outcome[0])

    bottom, ratios = window.scores(treatment), []
    top = gap + window.scores(rest - (above - 0.5) * gap) + effect * bottom
    if is_sharp(above, treatment):
        compliance, pseudo = bottom, top / bottom
    else:
        ratios = [ratio_curves(learner.task(design, GAP), top, bottom, bottom)]
        compliance, pilot = ratios[0].denominator, ratios[0].pilot
        pseudo = pilot + (top - pilot * bottom) / compliance
    design = design.with_weights(np.abs(compliance))
    share = design.sample.arm_shares[1]
    fit = learn_sides(design, pseudo * np.where(above, share, share - 1), learner)
    return replace(fit, ratios=ratios), weighted_by(average.of(fit.pseudo_outcome[0]), compliance)
