"""From a design to the scored rows at its cutoff: the covariates, the bandwidth, and the jumps."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, unit_weights
from drrf_cli.columns.design import Design, take_rows
from drrf_cli.effect.rough_curves import ratio_curves
from drrf_cli.effect.second_stage import Contrast
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, EFFECT, UNADJUSTED, Score, Scores
from drrf_cli.learners.moments import largest_effect
from drrf_cli.learners.nuisances import unconditional
from drrf_cli.studies.arms import contrast
from drrf_cli.studies.cutoff import checks
from drrf_cli.studies.cutoff.bandwidth import bias_allowance, bin_sides, choose_bandwidth, reach_of
from drrf_cli.studies.cutoff.checks import with_doubts
from drrf_cli.studies.cutoff.covariates import detrended, helpful_share
from drrf_cli.studies.cutoff.estimand import Cutoff, Discontinuity
from drrf_cli.studies.cutoff.histograms import side_records
from drrf_cli.studies.cutoff.local_linear import Window, running_of
from drrf_cli.studies.cutoff.sides import is_sharp
from drrf_cli.studies.estimand import Estimand, weighted_by
from drrf_cli.studies.instrument.first_stage import FIRST_STAGE, allowing_for_weakness
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.scored import (
    Moments,
    NuisanceFit,
    ScoredRows,
    training_rows,
    unmeasured_spread,
)
from drrf_cli.studies.scoring import scored_rows
from drrf_cli.wording import number

GAP = Moments([contrast(1)])

# Rows out to this many first bandwidths teach the covariates' model and show the curvature.
# Farther ones would add time, and little else.
TEACHING_BANDWIDTHS = 6
CLEAR_JUMP = 3  # Standard errors.


def held_fixed(design: Design, columns: list[int]) -> Design:
    """Give all rows the values that those covariates have nearest to the cutoff."""
    covariates, targets = design.sample.covariates.copy(), design.targets.copy()
    nearest = np.argmin(np.abs(design.roles["offset"]))
    for column in columns:
        covariates[column] = np.nan_to_num(covariates[column, nearest])
        if column < len(targets):
            targets[column] = targets[column, nearest]
    return replace(design, sample=replace(design.sample, covariates=covariates), targets=targets)


def has_no_covariate(design: Design) -> bool:
    """Tell whether no covariate varies."""
    columns = design.sample.covariates
    return bool(np.all((columns == columns[:, :1]) | np.isnan(columns).all(axis=1, keepdims=True)))


def targets_alone(design: Design) -> Design:
    sample, kept = design.sample, slice(len(design.targets))
    sample = replace(sample, covariates=sample.covariates[kept], levels=sample.levels[kept])
    return replace(
        design, sample=sample, covariates=design.covariates[kept], scalings=design.scalings[kept]
    )


def learn_sides(design: Design, values: Array, learner: Learner) -> NuisanceFit:
    """Learn the side's effect on some values, as if it had been drawn at random."""
    sample = design.sample
    sample = replace(sample, known_propensity=unconditional(sample).mean)
    design = replace(design, sample=sample).with_outcome(values)
    return learner.nuisances(design, GAP)


@dataclass
class CovariateFit:
    """Held-out functions of the covariates: the mean of the two sides' outcomes, and their gap."""

    level: Array
    gap: Array
    learners: str


def average_alone(
    estimand: Estimand,
    design: Design,
    window: Window,
    scores: Scores,
    rest: Array,
    learner: Learner,
) -> ScoredRows:
    """Hand on the average's own scores, since no target varies and there is nothing to learn."""
    sample, stage, scale = (
        design.sample,
        window.jump(design.treatment.values),
        design.outcome_scaling.scale,
    )
    values = scores[ATE].value + window.scores(rest) / stage
    parts = (window.representer[None] / stage, window.held_out_residuals(rest)[None])
    limit = largest_effect(sample, GAP.main[0])
    return ScoredRows(
        estimand=estimand,
        training=training_rows(
            design, slice(None), [scores | {EFFECT: scores[ATE].of(values)}], *parts
        ),
        index=window.index,
        targets=learner.binned(design, design.targets, sample.weights, sample.clusters),
        contrasts=[Contrast(scores=values / scale, weights=sample.weights, limit=limit)],
        unit=scale,
        spread=unmeasured_spread(design.outcome),
        choices={},
    )


def score_window(
    estimand: Estimand,
    design: Design,
    window: Window,
    scores: Scores,
    adjustment: CovariateFit,
    learner: Learner,
) -> ScoredRows:
    """Score the rows within the bandwidth, given the scores of the average.

    Near the cutoff the side is as good as drawn at random. So the default learners are given the
    outcome for which a trial's scores would be the local lines', and they supply a pilot.
    """
    design, average = targets_alone(take_rows(design, window.index)), scores[ATE]
    design = replace(design, sample=replace(design.sample, weights=average.weights))
    above, treatment, effect = window.rows.above, design.treatment.values, average.value
    rest = design.outcome - adjustment.level[window.index] - effect * treatment
    if has_no_covariate(design):
        return average_alone(estimand, design, window, scores, rest, learner)
    bottom, gap, ratios = window.scores(treatment), adjustment.gap[window.index], []
    top = gap + window.scores(rest - (above - 0.5) * gap) + effect * bottom
    if is_sharp(above, treatment):
        compliance, pseudo = bottom, top / bottom
    else:
        targets = learner.binned(design, design.targets, average.weights, design.sample.clusters)
        ratios = [ratio_curves(targets, top, bottom, bottom)]
        compliance, pilot = ratios[0].denominator, ratios[0].pilot
        pseudo = pilot + (top - pilot * bottom) / compliance
    design = design.with_weights(np.abs(compliance))
    share = design.sample.arm_shares[1]
    fit = learn_sides(design, pseudo * np.where(above, share, share - 1), learner)
    scores = scores | {EFFECT: weighted_by(average.of(fit.pseudo_outcome[0]), compliance)}
    return replace(scored_rows(estimand, fit, [scores]), index=window.index, ratios=ratios)


def learn_adjustment(
    design: Design, values: Array, window: Window, learner: Learner
) -> CovariateFit:
    """Fit the covariates as Noack, Olma and Rothe do. Without the running variable, no fit biases a
    jump."""
    sample, running = design.sample, running_of(design)
    if has_no_covariate(design):
        return CovariateFit(np.zeros(len(values)), np.zeros(len(values)), "")
    design = design.with_weights(1 / (1 + (running.distance / window.bandwidth) ** 2))
    numbers = sample.covariates[sample.levels == 0]
    fit = learn_sides(design, detrended(running_of(design), values, numbers), learner)
    gap, near, sign = fit.plug_in[0], window.index, running.above - 0.5
    level = fit.untreated_fit[0] + gap / 2
    share = helpful_share(window, level[near], (values - sign * gap)[near])
    level = share * (level - level.mean())
    gap *= helpful_share(window, (sign * gap)[near], (values - level)[near])
    return CovariateFit(level, gap, f"{share:.2f} × ({fit.nuisances.choices['outcome model']})")


def rough_effect(design: Design, window: Window) -> float:
    """Estimate the effect roughly, shrunk toward zero where the treatment's jump is unclear."""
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
    """Score the average and, if the design is fuzzy, the first stage, toward the more treated
    side."""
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
    """Tell whether the adjustment lowers the error, and has no jump of its own beyond chance."""
    near = level[window.index]
    is_smooth = window.jump(near) ** 2 < CLEAR_JUMP**2 * window.variance(near)
    return is_smooth and adjusted.estimate().error < plain.estimate().error


def score_cutoff(
    estimand: Cutoff, whole: Design, learner: Learner, findings: Findings
) -> ScoredRows:
    """Score a cutoff. The bandwidth serves the outcome less the effect, whose jump is the error."""
    running, bandwidth = running_of(whole), estimand.bandwidth
    effect = rough_effect(whole, window_for(whole, whole.outcome, bandwidth))
    first = window_for(whole, whole.outcome - effect * whole.treatment.values, bandwidth).bandwidth
    reach = reach_of(running, first, TEACHING_BANDWIDTHS)
    design = take_rows(whole, reached := np.flatnonzero(running.distance <= reach))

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
            adjustment = CovariateFit(0 * adjustment.level, 0 * adjustment.gap, "")
    checks.check_sizes(design, window, findings)

    scores[ATE] = with_doubts(
        design, window, design.outcome - adjustment.level, scores[ATE], findings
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
    scored = score_window(
        replace(estimand, found=found), design, window, scores, adjustment, learner
    )
    if FIRST_STAGE in scores:
        scores = allowing_for_weakness(scored.training.scores[0], design, "weak_first_stage")
        scored.training.scores = [scores]
    return replace(scored, index=reached[scored.index], choices=choices)
