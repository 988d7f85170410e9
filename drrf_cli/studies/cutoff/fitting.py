"""From a design to the scores at its cutoff: the covariates, the bandwidth, and the jumps."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, unit_weights
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, EFFECT, UNADJUSTED, Score, Scores
from drrf_cli.studies.cutoff import checks
from drrf_cli.studies.cutoff.binned_means import side_records
from drrf_cli.studies.cutoff.binning import bin_sides, reach_of
from drrf_cli.studies.cutoff.by_targets import learn_effect
from drrf_cli.studies.cutoff.covariates import detrended, helpful_share
from drrf_cli.studies.cutoff.doubts import with_doubts
from drrf_cli.studies.cutoff.local_linear import Window
from drrf_cli.studies.cutoff.narrowing import (
    has_no_covariate,
    held_fixed,
    learn_sides,
    running_of,
    within,
)
from drrf_cli.studies.cutoff.record import Discontinuity
from drrf_cli.studies.cutoff.sides import is_sharp
from drrf_cli.studies.cutoff.smoothing_bias import bias_allowance, choose_bandwidth
from drrf_cli.studies.instrument.first_stage import FIRST_STAGE
from drrf_cli.studies.learner import Learner, NuisanceFit
from drrf_cli.wording import number

# Rows out to this many first bandwidths teach the covariates' model and show the curvature.
# Farther ones would add time, and little else.
TEACHING_BANDWIDTHS = 6
CLEAR_JUMP = 3  # Standard errors.


@dataclass
class CutoffScores:
    scores: Scores
    found: Discontinuity


@dataclass
class Adjustment:
    """Held-out functions of the covariates: the mean of the two sides' outcomes, and their gap."""

    level: Array
    gap: Array
    learners: str


def learn_adjustment(design: Design, values: Array, window: Window, learner: Learner) -> Adjustment:
    """As Noack, Olma and Rothe do. With the running variable kept out, no model can bias a jump."""
    sample, running = design.sample, running_of(design)
    if has_no_covariate(design):
        return Adjustment(np.zeros(len(values)), np.zeros(len(values)), "")
    design = design.with_weights(1 / (1 + (running.distance / window.bandwidth) ** 2))
    numbers = sample.covariates[sample.levels == 0]
    fit = learn_sides(design, detrended(running_of(design), values, numbers), learner)
    gap, near, sign = fit.plug_in[0], window.index, running.above - 0.5
    level = fit.untreated_fit[0] + gap / 2
    share = helpful_share(window, level[near], (values - sign * gap)[near])
    level = share * (level - level.mean())
    gap *= helpful_share(window, (sign * gap)[near], (values - level)[near])
    return Adjustment(level, gap, f"{share:.2f} × ({fit.nuisances.choices['outcome model']})")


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
            degrees=window.effective_clusters,
        )

    checks.require_first_stage(design, window, treatment[near])
    size = window.jump(treatment[near])
    top = score_of(outcome, window.jump(outcome[near]) / size)
    if is_sharp(window.rows.above, treatment[near]):
        return {ATE: top * (1 / size)}
    stage = score_of(treatment)
    return {ATE: top / stage, FIRST_STAGE: stage * np.sign(size)}


def is_better(adjusted: Score, plain: Score, window: Window, level: Array) -> bool:
    """What is subtracted must lower the error, and have no jump of its own beyond chance."""
    near = level[window.index]
    is_smooth = window.jump(near) ** 2 < CLEAR_JUMP**2 * window.variance(near)
    return is_smooth and adjusted.estimate().error < plain.estimate().error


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
    scores = jump_scores(design, window, design.outcome)
    if adjustment.level.any():
        narrower = window_for(design, untreated - adjustment.level, bandwidth)
        adjusted = jump_scores(design, narrower, design.outcome - adjustment.level)
        if is_better(adjusted[ATE], scores[ATE], narrower, adjustment.level):
            window, scores = narrower, adjusted | {UNADJUSTED: scores[ATE]}
        else:
            adjustment = Adjustment(0 * adjustment.level, 0 * adjustment.gap, "")
    checks.check_sizes(design, window, findings)

    outcome, near = design.outcome - adjustment.level, window.index
    scores[ATE] = with_doubts(design, window, outcome, scores[ATE], findings)
    fit, scores[EFFECT] = learn_effect(
        design, window, outcome[near], adjustment.gap[near], scores[ATE], learner
    )
    density = checks.check_density(whole, running, findings)
    found = Discontinuity(
        bandwidth=window.bandwidth,
        is_sharp=FIRST_STAGE not in scores,
        density_ratio=density.ratio if density else None,
        density_p_value=density.p_value if density else None,
        sides=side_records(design, running_of(design), window),
    )
    choices = {
        "bandwidth": f"{number(window.bandwidth)}{'' if bandwidth else ', chosen'}",
        "outcome model": " + ".join(filter(None, ["a line on each side", adjustment.learners])),
    }
    fit = replace(fit, nuisances=replace(fit.nuisances, choices=choices))
    return replace(fit, own=CutoffScores(scores, found))
