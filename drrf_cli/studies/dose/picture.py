"""The dose-response curve: the mean outcome had everyone got each dose, with a uniform band."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Schema
from drrf_cli.drawing import COLOURS, GREY, Band, as_band, draw_band, short
from drrf_cli.inference.bands import LargestError
from drrf_cli.inference.estimate import Estimate
from drrf_cli.inference.score import ATE, BASELINE
from drrf_cli.inference.training import Training
from drrf_cli.studies.dose.estimand import Doses, ResponseCurve

BARS = 60  # Of the histogram under the curve,
BAR_HEIGHT = 0.12  # which takes this part of the plot.


def dose_means(training: Training) -> list[Estimate]:
    """Estimate the mean outcome at each asked dose, as `summary` does."""
    scores = training.scores
    means = [scores[0][BASELINE], *(at_dose[BASELINE] + at_dose[ATE] for at_dose in scores)]
    return [mean.estimate() for mean in means]


def uniform_band(
    curve: ResponseCurve, asked: Array, found: list[Estimate], level: float
) -> tuple[Array, Band]:
    """Make the curve's band. Without overlap it follows the asked doses' means and bias
    allowances."""
    doses, order = np.array(curve.doses), np.argsort(asked)

    def between(values: Array) -> Array:
        return np.interp(doses, asked[order], values[order])

    gaps = np.array([mean.value for mean in found]) - np.interp(asked, doses, curve.means)
    means, covariance = curve.means + between(gaps), np.array(curve.covariance)
    allowances = between(np.array([mean.bias_allowance for mean in found]))
    miss = LargestError.of(covariance).pointwise_miss(1 - level)
    errors = np.hypot(np.sqrt(np.diag(covariance)), allowances)
    margins = -stdtrit(curve.degrees, miss / 2) * errors
    lower, upper = means - margins, means + margins
    return doses, Band(np.clip(curve.line + between(gaps), lower, upper), lower, upper)


def draw_rows(axes: Any, dose: Array, low: float, high: float) -> None:
    counts, edges = np.histogram(dose, BARS, (low, high))
    heights, place = BAR_HEIGHT * np.sqrt(counts / max(counts.max(), 1)), axes.get_xaxis_transform()
    axes.bar(
        edges[:-1], heights, np.diff(edges), align="edge", color=GREY, alpha=0.3, transform=place
    )


def draw(
    axes: Any, estimand: Doses, schema: Schema, training: Training, contrast: int, level: float
) -> None:
    assert estimand.curve
    asked, means = np.array(schema.arms, float), dose_means(training)
    doses, band = uniform_band(estimand.curve, asked, means, level)
    jumps = estimand.curve.has_pile and doses[0] <= 0 <= doses[-1]
    for rows in (doses < 0, doses > 0) if jumps else (np.ones(len(doses), bool),):
        draw_band(axes, doses[rows], band, rows, COLOURS[0])
    if jumps and (zero := doses == 0).any():
        axes.vlines(0, band.lower[zero], band.upper[zero], COLOURS[0], alpha=0.18, linewidth=8)
    each = as_band([mean.line("", "", level) for mean in means])
    axes.vlines(asked, each.lower, each.upper, COLOURS[0], linewidth=1.8)
    axes.plot(asked, each.effect, "o", color=COLOURS[0], markersize=6)
    axes.plot(asked[0], each.effect[0], "o", color=COLOURS[0], markerfacecolor="white")
    low, high = axes.get_ylim()
    draw_rows(axes, training.treatment, doses[0], doses[-1])
    axes.set(
        xlabel=f"{short(schema.treatment)}; the bars show where the rows are",
        ylabel=f"mean {short(schema.outcome)}",
        ylim=(low - BAR_HEIGHT * (high - low), high),
        title=f"{level * 100:g}% intervals, with the uniform band shaded; baseline hollow",
    )
