"""From a design to the scores at its cutoff: covariates, the bandwidth, then the effect by targets."""

from dataclasses import dataclass, replace

from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design, unit_weights
from drrf_cli.estimands.arms import contrast
from drrf_cli.estimands.cutoff import checks
from drrf_cli.estimands.cutoff.picture import side_records
from drrf_cli.estimands.cutoff.record import Discontinuity
from drrf_cli.estimands.cutoff.sides import is_sharp
from drrf_cli.estimands.estimand import weighted_by
from drrf_cli.estimands.instrument import FIRST_STAGE
from drrf_cli.estimands.learner import Learner, Moments, NuisanceFit
from drrf_cli.estimator.cutoff.binning import bin_sides, reach_of
from drrf_cli.estimator.cutoff.covariates import detrended, helpful_share
from drrf_cli.estimator.cutoff.local_linear import Running, Window
from drrf_cli.estimator.cutoff.smoothing_bias import bias_allowance, choose_bandwidth
from drrf_cli.estimator.quotients import ratio_curves
from drrf_cli.estimator.task import Task
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.findings import Findings
from drrf_cli.scores.linear import ATE, EFFECT, Score, Scores

# Rows out to this many first bandwidths teach the covariates' model and show the curvature.
# Farther ones would add time, and little else.
TEACHING_BANDWIDTHS = 6


@dataclass
class CutoffScores:
    scores: Scores
    found: Discontinuity


@dataclass
class Adjustment:
    """Held-out functions of the covariates: the mean of the two sides' outcomes, and their gap."""

    level: Array
    gap: Array


def running_of(design: Design) -> Running:
    sample = design.sample
    return Running(
        np.abs(design.roles["offset"]), sample.treatment == 1, sample.weights, sample.clusters
    )


def within(design: Design, index: Array) -> Design:
    sample = design.sample
    sample = replace(
        sample,
        outcome=sample.outcome[index],
        treatment=sample.treatment[index],
        covariates=sample.covariates.take(index, axis=1),
        weights=unit_weights(sample.weights[index]),
        clusters=np.unique(sample.clusters[index], return_inverse=True)[1],
    )
    return replace(
        design,
        sample=sample,
        rows=design.rows[index],
        roles={role: values[index] for role, values in design.roles.items()},
        treatment=design.treatment.take(index),
        assignment=design.assignment.take(index),
        response=design.response[index],
        targets=design.targets.take(index, axis=1),
    )


def held_fixed(design: Design, columns: list[int]) -> Design:
    """With those covariates the same in all rows: as they are nearest to the cutoff."""
    covariates, targets = design.sample.covariates.copy(), design.targets.copy()
    nearest = np.argmin(np.abs(design.roles["offset"]))
    for column in columns:
        covariates[column] = np.nan_to_num(covariates[column, nearest])
        if column < len(targets):
            targets[column] = targets[column, nearest]
    return replace(design, sample=replace(design.sample, covariates=covariates), targets=targets)


def targets_alone(design: Design) -> Design:
    sample, kept = design.sample, slice(len(design.targets))
    sample = replace(sample, covariates=sample.covariates[kept], levels=sample.levels[kept])
    return replace(
        design, sample=sample, covariates=design.covariates[kept], scalings=design.scalings[kept]
    )


def learn_sides(design: Design, values: Array, learner: Learner) -> NuisanceFit:
    """The side's effect on some values, as if it had been drawn at random."""
    sample = design.sample
    sample = replace(sample, known_propensity=np.full(len(sample), sample.arm_shares[1]))
    design = replace(design, sample=sample).with_outcome(values)
    return learner.nuisances(design, lambda _: Moments([contrast(1)]))


def targets_task(design: Design, learner: Learner) -> Task:
    """Enough of a task for a rough forest on the targets."""
    sample = design.sample
    bins = fit_bins(design.targets, sample.levels)
    codes = bins.encode(design.targets)
    rows = Rows(codes, bins.levels, sample.outcome, sample.weights, sample.clusters)
    unasked: dict[str, Any] = {"moments": [], "treated_moments": [], "trees": None, "min_leaf": None}
    return Task(cross=learner.crossfit(design), bins=bins, rows=rows, **unasked)


def learn_adjustment(design: Design, values: Array, window: Window, learner: Learner) -> Adjustment:
    """As Noack, Olma and Rothe do. The running variable is kept out, so no model can bias a jump."""
    sample, running = design.sample, running_of(design)
    if np.all(sample.covariates == sample.covariates[:, :1]):
        return Adjustment(*np.zeros((2, len(values))))
    design = design.with_weights(1 / (1 + (running.distance / window.bandwidth) ** 2))
    numbers = sample.covariates[sample.levels == 0]
    fit = learn_sides(design, detrended(running_of(design), values, numbers), learner)
    gap, near, sign = fit.plug_in[0], window.index, running.above - 0.5
    level = fit.untreated_fit[0] + gap / 2
    level *= helpful_share(window, level[near], (values - sign * gap)[near])
    gap *= helpful_share(window, (sign * gap)[near], (values - level)[near])
    return Adjustment(level - level.mean(), gap)


def rough_effect(design: Design, window: Window) -> float:
    """Shrunk toward zero where the treatment's jump is unclear."""
    outcome, treatment = design.outcome[window.index], design.treatment.values[window.index]
    checks.require_first_stage(design, window, treatment)
    stage = window.jump(treatment)
    return window.jump(outcome) * stage / (stage**2 + window.variance(treatment))


def window_for(design: Design, values: Array, given: float | None) -> Window:
    running = running_of(design)
    bandwidth = given or choose_bandwidth(bin_sides(running, values, reach_of(running)))
    checks.require_rows(design, running, bandwidth, given is not None)
    return Window.of(running, bandwidth)


def jump_scores(design: Design, window: Window, outcome: Array) -> Scores:
    """The average and, if the design is fuzzy, the first stage, toward the more treated side."""
    running, treatment, near = running_of(design), design.treatment.values, window.index

    def score_of(values: Array, effect: float = 0.0) -> Score:
        sides = bin_sides(running, values - effect * treatment, running.distance.max())
        return Score(
            numerator=window.scores(values[near]),
            weights=unit_weights(window.rows.weights),
            clusters=window.rows.clusters,
            bias_allowance=bias_allowance(sides, window.bandwidth),
        )

    checks.require_first_stage(design, window, treatment[near])
    size = window.jump(treatment[near])
    top = score_of(outcome, window.jump(outcome[near]) / size)
    if is_sharp(window.rows.above, treatment[near]):
        return {ATE: top * (1 / size)}
    stage = score_of(treatment)
    return {ATE: top / stage, FIRST_STAGE: stage * np.sign(size)}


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


def fit_cutoff(
    bandwidth: float | None, whole: Design, learner: Learner, findings: Findings
) -> NuisanceFit:
    """The bandwidth serves the outcome less the effect, whose jump is the ratio's error."""
    running = running_of(whole)
    effect = rough_effect(whole, window_for(whole, whole.outcome, bandwidth))
    first = window_for(whole, whole.outcome - effect * whole.treatment.values, bandwidth).bandwidth
    reach = reach_of(running, first, TEACHING_BANDWIDTHS)
    design = within(whole, np.flatnonzero(running.distance <= reach))

    determined, jumping = checks.unusable_covariates(design, running_of(design), first, findings)
    design, untreated = held_fixed(design, determined), design.outcome
    untreated = untreated - effect * design.treatment.values
    window = Window.of(running_of(design), first)
    adjustment = learn_adjustment(held_fixed(design, jumping), untreated, window, learner)
    if adjustment.level.any():
        window = window_for(design, untreated - adjustment.level, bandwidth)
    checks.check_sizes(window, findings)

    outcome, near = design.outcome - adjustment.level, window.index
    scores = jump_scores(design, window, outcome)
    fit, scores[EFFECT] = learn_effect(
        design, window, outcome[near], adjustment.gap[near], scores[ATE], learner
    )
    density = checks.check_density(whole, running, findings)
    found = Discontinuity(
        bandwidth=window.bandwidth,
        is_sharp=FIRST_STAGE not in scores,
        density_ratio=density and density.ratio,
        density_p_value=density and density.p_value,
        sides=side_records(design, running_of(design), window),
    )
    return replace(fit, own=CutoffScores(scores, found))
