"""The event study: the effect in each period since adoption, and the gaps before it."""

from typing import Any

import numpy as np

from drrf_cli.columns.schema import Schema
from drrf_cli.drawing import COLOURS, GREY, as_band, draw_zero, short
from drrf_cli.inference.training import Training
from drrf_cli.studies.estimand import section_lines
from drrf_cli.studies.panel.estimand import Staggered
from drrf_cli.studies.panel.event_study import pretrend_p_value, uniform_band
from drrf_cli.wording import p_clause

MARKED_TIMES = 40  # Past so many, whiskers would run together.
WIDEST = 3  # Times the median margin. A wider one is cut off, or it would flatten the rest.


def draw(
    axes: Any, estimand: Staggered, schema: Schema, training: Training, contrast: int, level: float
) -> None:
    scores = training.scores[contrast]
    lines = section_lines(scores, "event_time", level)
    if not lines:
        axes.text(0.5, 0.5, "No unit's period of adoption is known.", ha="center", color=GREY)
        axes.set_axis_off()
        return
    times = np.array([int(line.term) for line in lines])
    each, band = as_band(lines), as_band(uniform_band(scores, level))
    size = 6 if len(times) <= MARKED_TIMES else 3
    for rows, colour in ((times < 0, GREY), (times >= 0, COLOURS[0])):
        at, (low, high) = times[rows], (band.lower[rows], band.upper[rows])
        axes.bar(at, high - low, 0.6 if size > 3 else 1, low, color=colour, alpha=0.2, linewidth=0)
        if size > 3:
            axes.vlines(at, each.lower[rows], each.upper[rows], colour, linewidth=1.8)
        axes.plot(at, each.effect[rows], "o", color=colour, markersize=size)
    axes.plot(-1, 0, "o", color=GREY, markerfacecolor="white", markersize=size)
    draw_zero(axes)
    axes.axvline(-0.5, color=GREY, linewidth=1)
    average = training.average(contrast).value
    axes.hlines(average, -0.5, times.max() + 0.5, COLOURS[1], linestyle=":", linewidth=1.5)

    margins = np.nan_to_num(band.upper - band.effect)
    margins = np.minimum(margins, WIDEST * np.median(margins))
    low, high = np.min(each.effect - margins, initial=0), np.max(each.effect + margins, initial=0)
    room = 0.06 * (high - low) or 1
    axes.locator_params("x", nbins=12, integer=True)
    test = p_clause(pretrend_p_value(scores))
    axes.set(
        xlabel="periods since adoption" + f"; test of parallel trends{test}" * bool(test),
        ylabel=f"effect on {short(schema.outcome)}",
        xlim=(min(times.min(), -1) - 0.6, times.max() + 0.6),
        ylim=(low - room, high + room),
        title=f"{level * 100:g}% intervals, with the uniform band shaded; average dotted",
    )
