"""Pictures of a cutoff: the outcome on each side, the treatment if it is fuzzy, and the density."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from drrf_cli.display.drawing import short
from drrf_cli.display.figures import COLOURS, GREY
from drrf_cli.display.wording import p_clause
from drrf_cli.estimands.cutoff.estimand import Cutoff
from drrf_cli.model.model import Model


def frame(axes: Any, estimand: Cutoff, label: str, title: str) -> float:
    """Mark the cutoff and the bandwidth, and give the cutoff's place on the axis."""
    assert estimand.found
    try:
        origin, name = float(estimand.cutoff), short(estimand.running)
    except ValueError:
        origin, name = 0.0, f"{short(estimand.running)}, in days from {short(estimand.cutoff)}"
    reach = estimand.found.bandwidth
    axes.axvspan(origin - reach, origin + reach, color=GREY, alpha=0.08, linewidth=0)
    axes.axvline(origin, color=GREY, linewidth=1, linestyle="--")
    axes.set(xlabel=name, ylabel=short(label), title=title)
    axes.locator_params(axis="x", nbins=6)
    return origin


def draw_means(axes: Any, estimand: Cutoff, role: str, label: str) -> None:
    assert estimand.found
    origin = frame(axes, estimand, label, "Unadjusted means; bandwidth shaded")
    for sign, side, colour in zip((-1, 1), estimand.found.sides, COLOURS, strict=False):
        axes.plot(origin + np.array(side.offsets), getattr(side, role), "o", color=colour, ms=4)
        height, slope = getattr(side, f"{role}_line")
        ends = np.array([0, min(estimand.found.bandwidth, max(map(abs, side.offsets)))])
        axes.plot(origin + sign * ends, height + slope * ends, color=colour, linewidth=2.2)


def draw_density(axes: Any, estimand: Cutoff) -> None:
    assert estimand.found
    p = estimand.found.density_p_value
    title = "Too few values to test the density" if p is None else f"Density test{p_clause(p)}"
    origin = frame(axes, estimand, "rows", title)
    for side, colour in zip(estimand.found.sides, COLOURS, strict=False):
        axes.vlines(origin + np.array(side.offsets), 0, side.counts, colour, linewidth=3)
    axes.set_ylim(bottom=0)


def cutoff_panels(model: Model) -> dict[str, Callable[[Any], None]]:
    """Each panel's description, and what draws it on some axes."""
    estimand, schema = model.estimand, model.schema
    assert isinstance(estimand, Cutoff)
    taken = f"share with {schema.treatment} = {schema.arms[1]}" if schema.arms else schema.treatment
    labels = {"outcome": schema.outcome} | ({"treatment": taken} if estimand.is_fuzzy else {})
    return {
        f"The {role} near the cutoff": partial(
            draw_means, estimand=estimand, role=role, label=label
        )
        for role, label in labels.items()
    } | {"The rows near the cutoff": partial(draw_density, estimand=estimand)}
