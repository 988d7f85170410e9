"""The effect at a cutoff, by targets."""

from dataclasses import replace
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.estimands.cutoff.narrowing import learn_sides, targets_alone, within
from drrf_cli.estimands.cutoff.sides import is_sharp
from drrf_cli.estimands.estimand import weighted_by
from drrf_cli.estimands.learner import Learner, NuisanceFit
from drrf_cli.estimator.cutoff.local_linear import Window
from drrf_cli.estimator.quotients import ratio_curves
from drrf_cli.estimator.task import Task
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.scores.linear import Score


def targets_task(design: Design, learner: Learner) -> Task:
    """Enough of a task for a rough forest on the targets."""
    sample = design.sample
    bins = fit_bins(design.targets, sample.levels)
    codes = bins.encode(design.targets)
    rows = Rows(codes, bins.levels, sample.outcome, sample.weights, sample.clusters)
    unasked: dict[str, Any] = {
        "moments": [],
        "treated_moments": [],
        "trees": None,
        "min_leaf": None,
    }
    return Task(cross=learner.crossfit(design), bins=bins, rows=rows, **unasked)


def learn_effect(
    design: Design, window: Window, outcome: Array, gap: Array, average: Score, learner: Learner
) -> tuple[NuisanceFit, Score]:
    """The fit from which the effect by targets is grown, and its score, on the window's rows.

    Near the cutoff the side is as good as drawn at random. So the default learners are given the
    outcome for which a trial's scores would be the local lines'.
    """
    design = targets_alone(within(design, window.index))
    design = replace(design, sample=replace(design.sample, weights=average.weights))
    above, treatment, ratios = window.rows.above, design.treatment.values, []
    rest = gap + window.scores(outcome - average.value * treatment - (above - 0.5) * gap)
    if is_sharp(above, treatment):
        compliance = np.full(len(rest), window.jump(treatment))
        pseudo = average.value + rest / compliance
    else:
        bottom = window.scores(treatment)
        top = rest + average.value * bottom
        ratios = [ratio_curves(targets_task(design, learner), top, bottom, bottom)]
        compliance, pilot = ratios[0].denominator, ratios[0].pilot
        pseudo = pilot + (top - pilot * bottom) / compliance
    design = design.with_weights(np.abs(compliance))
    share = design.sample.arm_shares[1]
    fit = learn_sides(design, pseudo * np.where(above, share, share - 1), learner)
    return replace(fit, ratios=ratios), weighted_by(average.of(fit.pseudo_outcome[0]), compliance)
