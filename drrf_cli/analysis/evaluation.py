"""Whether a model's predictions hold on new rows, whose scores owe nothing to it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from drrf_cli.aliases import Array
from drrf_cli.analysis.heterogeneity import calibration_slope, rank_weights, targeting_lines
from drrf_cli.findings import Findings, quote
from drrf_cli.forest.effect import ConstantEffect
from drrf_cli.model.model import Model, Training
from drrf_cli.scores.estimate import Estimate, Line
from drrf_cli.scores.linear import Score

GROUPS = 5
# Drift is checked run after run, so a false alarm must be rare.
ALARM_LEVEL = 0.99
# A calibration slope in this range is as good as a fit gives, however surely it differs from one.
FAIR_SLOPES = (0.7, 2.0)
BAGGED_ROWS = 2000  # Enough to tell how the bags' mean predictions differ.


@dataclass
class Evaluation:
    """One contrast's results. `predicted` holds the mean prediction in each of `groups`."""

    contrast: int
    ate: Line
    mean_prediction: Line
    slope: Line
    targeting: list[Line]
    groups: list[Line]
    predicted: list[float]
    average_drifted: bool
    slope_drifted: bool

    def lines(self) -> list[Line]:
        return [self.ate, self.mean_prediction, self.slope, *self.targeting, *self.groups]


def prediction_error(model: Model, contrast: int, targets: Array) -> Estimate:
    """The model's own error in its mean prediction at these rows.

    That is at least the error of its average, and more where the rows lie apart from its own.
    """
    own = model.training.score(contrast).compared_part()[0].jackknife()
    if isinstance(effect := model.effects[contrast], ConstantEffect):
        return own
    codes = model.bins.encode(targets[:, :: 1 + targets.shape[1] // BAGGED_ROWS])
    between_bags = effect.forest.bag_values(codes)[1].mean(axis=1).std()
    factor = max(1.0, between_bags / own.error) if own.error > 0 else 1.0
    return replace(own, shifts=own.shifts * factor)


def compare_averages(ate: Estimate, predicted: Estimate, level: float) -> Line:
    """The mean prediction, with the p-value that it equals the new average."""
    error, freedom = np.hypot(ate.error, predicted.error), min(ate.clusters, predicted.clusters) - 1
    p_value = 2 * stdtr(freedom, -abs(ate.value - predicted.value) / error) if error > 0 else np.nan
    return replace(predicted.line("average", "predicted", level), p_value=float(p_value))


def fifths(effects: Array, weights: Array) -> Array:
    """From the lowest predictions up. Rows that tie stay together, so a fifth may be empty."""
    ties = np.unique(effects, return_inverse=True)[1]
    mass = np.bincount(ties, weights) / weights.sum()
    return (GROUPS * (np.cumsum(mass) - mass / 2)).astype(np.intp)[ties]


def evaluate_contrast(
    model: Model, contrast: int, score: Score, effects: Array, targets: Array, level: float
) -> Evaluation:
    """`targets` are the new rows', as the model encodes them."""
    weights, ate = score.weights, score.jackknife()
    predicted = replace(prediction_error(model, contrast, targets), value=score.of(effects).value)
    compared = compare_averages(ate, predicted, level)
    slope = calibration_slope(effects, score)
    surely = slope.line("", "", ALARM_LEVEL)
    ranks, numbers = rank_weights(effects, weights), fifths(effects, weights)
    if np.isnan(slope.value):
        ranks = np.zeros_like(ranks)
    members = {f"fifth_{number + 1}": numbers == number for number in np.unique(numbers)}
    return Evaluation(
        contrast=contrast,
        ate=ate.line("average", "ate", level),
        mean_prediction=compared,
        slope=slope.one_sided("calibration", "slope", level),
        targeting=targeting_lines(ranks, score - ate.value, level),
        groups=[
            score.within(inside).jackknife().line("group", name, level)
            for name, inside in members.items()
        ],
        predicted=[float(np.average(effects, weights=weights * m)) for m in members.values()],
        average_drifted=compared.p_value < 1 - ALARM_LEVEL,
        slope_drifted=surely.ci_upper < FAIR_SLOPES[0] or surely.ci_lower > FAIR_SLOPES[1],
    )


def warn_of_drift(model: Model, found: Evaluation, findings: Findings) -> None:
    contrasts = model.schema.contrasts
    drift = f"Drift in {quote(contrasts[found.contrast])}" if len(contrasts) > 1 else "Drift"
    if found.average_drifted:
        findings.warn(
            "drift",
            f"{drift}: the average effect in the new rows is {found.ate.estimate:.4g}, where the "
            f"model predicts {found.mean_prediction.estimate:.4g}. Fit again on recent data.",
        )
    if found.slope_drifted:
        findings.warn(
            "drift",
            f"{drift}: the calibration slope is {found.slope.estimate:.2f}, where 1 is ideal, so "
            "the effect does not differ between rows as the model says. Fit again on recent data.",
        )


def evaluate_scores(
    model: Model,
    rows: Training,
    matches: dict[int, int],
    findings: Findings,
    *,
    level: float,
    jobs: int | None,
) -> list[Evaluation]:
    """`matches` gives, for each of the model's contrasts that the rows have, its place in them."""
    effects, found = model.predict(rows.targets, jobs)["effect"], []
    for c, place in matches.items():
        score, kept = rows.score(place).compared_part()
        found.append(
            evaluate_contrast(model, c, score, effects[c, kept], rows.targets[:, kept], level)
        )
    for each in found:
        warn_of_drift(model, each, findings)
    return found
