"""The picture of a cutoff: the outcome on each side, a fuzzy design's treatment, and the rows."""

from typing import Any

import numpy as np

from drrf_cli.columns.schema import Schema
from drrf_cli.drawing import COLOURS, GREY, short
from drrf_cli.inference.estimate import with_interval
from drrf_cli.inference.training import Training
from drrf_cli.studies.cutoff.estimand import Cutoff, Discontinuity
from drrf_cli.studies.cutoff.sides import read_cutoff

HEIGHTS = {"outcome": 5, "treatment": 1.8, "rows": 1.2}


def draw_means(axes: Any, found: Discontinuity, role: str, origin: float) -> None:
    for sign, side, colour in zip((-1, 1), found.sides, COLOURS, strict=False):
        axes.plot(origin + np.array(side.offsets), getattr(side, role), "o", color=colour, ms=3.5)
        height, slope = getattr(side, f"{role}_line")
        ends = np.array([0, min(found.bandwidth, max(map(abs, side.offsets)))])
        axes.plot(origin + sign * ends, height + slope * ends, color=colour, linewidth=2.2)


def draw(
    axes: Any, estimand: Cutoff, schema: Schema, training: Training, contrast: int, level: float
) -> None:
    """Draw a stack of panels in place of the axes. Means are not adjusted for covariates."""
    assert estimand.found
    found, (cutoff, is_date) = estimand.found, read_cutoff(estimand.cutoff)
    origin = 0 if is_date else cutoff
    roles = [role for role in HEIGHTS if role != "treatment" or estimand.is_fuzzy]
    heights = [HEIGHTS[role] for role in roles]
    grid = axes.get_subplotspec().subgridspec(len(roles), 1, height_ratios=heights)
    axes.remove()
    stack = dict(zip(roles, grid.subplots(sharex=True), strict=True))

    for side, colour in zip(found.sides, COLOURS, strict=False):
        stack["rows"].vlines(origin + np.array(side.offsets), 0, side.counts, colour, linewidth=3)
    for role in roles[:-1]:
        draw_means(stack[role], found, role, origin)
    limits = stack["rows"].get_xlim()
    labels = {"outcome": short(schema.outcome, 20), "treatment": short(schema.treatment, 8)}
    for role, panel in stack.items():
        edges = origin - found.bandwidth, origin + found.bandwidth
        panel.axvspan(*edges, color=GREY, alpha=0.08, linewidth=0)
        panel.axvline(origin, color=GREY, linewidth=1, linestyle="--")
        panel.set(ylabel=labels.get(role, role), xlim=limits)
    unit = f", in days from {short(estimand.cutoff)}" * is_date
    stack["rows"].set(xlabel=f"{short(estimand.running)}{unit} (bandwidth shaded)", ylim=0)
    average = estimand.lines(training.scores[contrast], level)[0]
    stack["outcome"].set_title(f"Effect {with_interval(average, level)}")
