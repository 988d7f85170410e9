"""Pictures of the mean effect along each target."""

from typing import Any

import numpy as np

from drrf_cli.analysis.curves import Curve
from drrf_cli.analysis.values import has_words, value_label
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.drawing import (
    COLOURS,
    Band,
    draw_band,
    draw_zero,
    render,
    set_heading,
    short,
    styled_figure,
)
from drrf_cli.files.columns import DAY, FLAG
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE
from drrf_cli.model.model import Model

# More of each would show more, and be harder to read.
MOST_LEVELS, MOST_PANELS, COLUMNS = 16, 36, 3
LABEL_LETTERS = 36  # That fit side by side under a panel.


def effect_limits(curves: list[Curve]) -> tuple[float, float]:
    """One scale for all of a contrast's panels, so that noise does not look like a slope.

    A rare value's wide interval is cut off, rather than let it flatten the rest.
    """
    effect = np.concatenate([curve.effect for curve in curves])
    margin = np.concatenate([curve.ci_upper - curve.effect for curve in curves])
    effect, margin = np.where(np.isnan(margin), np.median(effect), effect), np.nan_to_num(margin)
    margin = np.minimum(margin, 1.5 * np.quantile(margin, 0.9))
    low, high = float(np.min(effect - margin)), float(np.max(effect + margin))
    if low - (high - low) < 0 < high + (high - low):
        low, high = min(low, 0), max(high, 0)
    room = 0.05 * (high - low) or 1
    return low - room, high + room


def draw_points(axes: Any, x: Any, curve: Curve, rows: Any) -> None:
    axes.vlines(x, curve.ci_lower[rows], curve.ci_upper[rows], COLOURS[0], linewidth=6, alpha=0.3)
    # A value of one row has no interval, and would look like the surest of all.
    effect = np.where(np.isnan(curve.std_error), np.nan, curve.effect)
    axes.plot(x, effect[rows], "o", color=COLOURS[0])


def draw_levels(axes: Any, curve: Curve) -> str:
    rows = np.sort(np.argsort(curve.std_error, kind="stable")[:MOST_LEVELS])
    labels = [short(value_label(curve.target, value), 18) for value in curve.values[rows]]
    draw_points(axes, np.arange(len(rows)), curve, rows)
    crowded = len(rows) * max(map(len, labels)) > LABEL_LETTERS
    style = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 10} if crowded else {}
    )
    axes.set_xticks(range(len(rows)), labels, **style)
    axes.set_xlim(-0.6, len(rows) - 0.4)
    return f" ({len(rows)} of {len(curve.values)} levels)" * (len(rows) < len(curve.values))


def draw_along(axes: Any, curve: Curve) -> str:
    from matplotlib import dates, ticker  # Not before `drawing` has set it up.

    blank, target = np.isnan(curve.values), curve.target
    band, own = Band(curve.effect, curve.ci_lower, curve.ci_upper), ~curve.smooth & ~blank
    draw_band(axes, on_axis(target, curve.values[curve.smooth]), band, curve.smooth, COLOURS[0])
    draw_points(axes, on_axis(target, curve.values[own]), curve, own)
    if target.kind == DAY:
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
    return f" (where blank: {curve.effect[blank][0]:.3g})" if blank.any() else ""


def draw_curve(axes: Any, curve: Curve, average: float, limits: tuple[float, float]) -> None:
    by_level = has_words(curve.target) or curve.target.kind == FLAG or not curve.smooth.any()
    remark = (draw_levels if by_level else draw_along)(axes, curve)
    draw_zero(axes)
    axes.axhline(average, color=COLOURS[1], linewidth=1.3, linestyle=":")
    axes.set(xlabel=short(curve.target.name) + remark, ylabel="mean effect", ylim=limits)


def average_of(model: Model, contrast: int) -> float:
    return model.training.totals[contrast][ATE].value


def plot_curves(
    model: Model, curves: list[Curve], *, interval: str, kind: str, findings: Findings
) -> bytes:
    contrasts = len(model.effects)
    count = min(len(curves) // contrasts, max(1, MOST_PANELS // contrasts))
    if count * contrasts < len(curves):
        findings.notice(
            "plot_shortened",
            f"The plot shows the first {count} targets. Choose others with --along.",
        )
    columns = 2 if count == 4 else min(count, COLUMNS)
    rows = -(-count // columns)
    with styled_figure(max(8, 4.3 * columns), contrasts * (1.2 + 3.3 * rows)) as figure:
        for contrast, part in enumerate(figure.subfigures(contrasts, squeeze=False)[:, 0]):
            set_heading(part, model.title(contrast))
            own = [curve for curve in curves if curve.contrast == contrast][:count]
            average, limits = average_of(model, contrast), effect_limits(own)
            for place, curve in enumerate(own):
                axes = part.add_subplot(rows, columns, place + 1)
                draw_curve(axes, curve, average, limits)
                axes.yaxis.label.set_visible(place % columns == 0)
            part.axes[0].set_title(f"{interval}; average dotted")
        return render(figure, kind)


def on_axis(target: Encoding, values: Array) -> Array:
    return (values * 86_400).astype("datetime64[s]") if target.kind == DAY else values
