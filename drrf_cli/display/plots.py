"""Pictures of effects and of what drives them."""

from typing import Any

import numpy as np

from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.values import value_label
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.display.curve_plots import on_axis
from drrf_cli.display.sentences import variation_sentence
from drrf_cli.drawing import (
    COLOURS,
    GREY,
    Band,
    draw_band,
    render,
    set_heading,
    short,
    styled_figure,
)
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model

# More of each would show more, and be harder to read.
MOST_GROUPS = 24
MOST_DRIVERS = 10
MOST_DOTS = 800


def draw_curves(
    axes: Any, encodings: list[Encoding], targets: Array, band: Band, along: int, by: int | None
) -> None:
    x = targets[along]
    levels, groups = np.unique(x * 0 if by is None else targets[by], return_inverse=True)
    for group, level in enumerate(levels):
        rows = np.flatnonzero((groups == group) & ~np.isnan(x))
        rows = rows[np.argsort(x[rows])]
        shown = on_axis(encodings[along], x[rows])
        label = "" if by is None else short(value_label(encodings[by], level))
        draw_band(axes, shown, band, rows, COLOURS[group % len(COLOURS)], label)
    axes.set(xlabel=short(encodings[along].name, 60), ylabel="effect")
    if by is not None:
        axes.legend(title=short(encodings[by].name))


def draw_whiskers(axes: Any, labels: list[str], band: Band, rows: Array) -> None:
    places = np.arange(len(rows))
    axes.hlines(
        places, band.lower[rows], band.upper[rows], color=COLOURS[0], linewidth=5, alpha=0.3
    )
    axes.plot(band.effect[rows], places, "o", color=COLOURS[0])
    axes.set_yticks(places, [short(label, 40) for label in labels])
    axes.set(xlabel="effect", ylim=(len(rows) - 0.4, -0.6))


def draw_sorted(axes: Any, band: Band) -> None:
    rows = np.argsort(band.effect)
    percent = 100 * (np.arange(len(rows)) + 0.5) / max(1, len(rows))
    # Neighbours in this order have unrelated errors, so the band shows their local mean.
    window = np.ones(1 + len(rows) // 40)
    mass = np.convolve(np.ones(len(rows)), window, "same")
    margin = np.convolve((band.upper - band.effect)[rows], window, "same") / mass
    effect = band.effect[rows]
    draw_band(
        axes,
        percent,
        Band(effect, effect - margin, effect + margin),
        np.arange(len(rows)),
        COLOURS[0],
    )
    axes.set(
        xlabel="rows, from the smallest effect to the largest (%)", ylabel="effect", xlim=(0, 100)
    )


def draw_effects(
    axes: Any, encodings: list[Encoding], targets: Array, band: Band, interval: str
) -> None:
    """A curve if one number varies, whiskers for a few groups, and otherwise sorted effects."""
    counts = np.array([len(np.unique(values)) for values in targets])
    varying = sorted(np.flatnonzero(counts > 1).tolist(), key=lambda i: -counts[i])
    rows = np.unique(np.nan_to_num(targets, nan=np.inf), axis=1, return_index=True)[1]
    zero_line = axes.axhline
    is_curve = (
        len(varying) in (1, 2) and counts[varying[0]] > 6 and not encodings[varying[0]].levels
    )
    if is_curve and (len(varying) == 1 or counts[varying[1]] <= len(COLOURS)):
        draw_curves(axes, encodings, targets, band, varying[0], varying[1] if varying[1:] else None)
    elif len(rows) <= MOST_GROUPS and len(varying) <= 3:
        shown = sorted(varying) or [0]
        labels = [
            ", ".join(
                f"{encodings[i].name} = {value_label(encodings[i], targets[i, row])}" for i in shown
            )
            for row in rows
        ]
        draw_whiskers(axes, labels, band, rows)
        zero_line = axes.axvline
    else:
        draw_sorted(axes, band)
        interval = f"typical {interval}"
    low, high = np.min(band.lower, initial=np.inf), np.max(band.upper, initial=-np.inf)
    if len(rows) and low - 0.3 * (high - low) < 0 < high + 0.3 * (high - low):
        zero_line(0, color=GREY, linewidth=1, linestyle="--")
    axes.set_title(f"Estimate and {interval}")


def draw_drivers(axes: Any, encodings: list[Encoding], targets: Array, shap: Array) -> None:
    """One dot per row for each leading target, coloured by the target's rank."""
    order = np.argsort(-np.abs(shap).sum(axis=1), kind="stable")[:MOST_DRIVERS]
    rng = np.random.default_rng(0)
    for place, target in enumerate(order):
        values, parts = targets[target], shap[target]
        counts, edges = np.histogram(parts / (np.abs(parts).max(initial=0) or 1), 30, (-1, 1))
        crowd = np.interp(
            parts / (np.abs(parts).max(initial=0) or 1),
            edges[1:] - 1 / 30,
            counts / max(1, counts.max()),
        )
        heights = place + 0.36 * np.sqrt(crowd) * rng.uniform(-1, 1, len(parts))
        ranked = ~np.isnan(values) & (encodings[target].levels == 0)
        distinct, ranks = np.unique(values[ranked], return_inverse=True)
        axes.scatter(parts[~ranked], heights[~ranked], s=12, color=GREY, alpha=0.6, linewidths=0)
        shades = ranks / max(1, len(distinct) - 1)
        dots = axes.scatter(
            parts[ranked],
            heights[ranked],
            12,
            shades,
            cmap="coolwarm",
            vmin=0,
            vmax=1,
            linewidths=0,
        )
    bar = axes.figure.colorbar(dots, ax=axes, ticks=[0, 1], aspect=40, shrink=0.8)
    bar.set_ticklabels(["low", "high"])
    bar.set_label("value of the target", labelpad=-18)
    bar.outline.set_visible(False)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(range(len(order)), [short(encodings[target].name) for target in order])
    axes.set(
        xlabel="contribution to the effect (SHAP)",
        ylim=(len(order) - 0.4, -0.6),
        title="What drives it",
    )


def plot_effects(
    model: Model,
    targets: Array,
    *,
    critical: Array,
    interval: str,
    kind: str,
    tests: list[list[Line]] | None = None,
) -> bytes:
    """A row of panels for each contrast, as the bytes of a PNG, SVG or PDF.

    Given each contrast's `tests` of heterogeneity, it adds the drivers, or says that none is found.
    """
    encodings, answers = model.schema.targets, model.intervals(targets, critical)
    dotted = targets[:, :: 1 + targets.shape[1] // MOST_DOTS]
    wide, contrasts = any(map(varies, tests or [])), len(model.effects)
    explained = model.explain(dotted) if wide else {}
    with styled_figure(12.8 if wide else 9, 5.2 * contrasts) as figure:
        for contrast, row in enumerate(figure.subfigures(contrasts, squeeze=False)[:, 0]):
            set_heading(row, model.title(contrast))
            has_drivers = tests is not None and varies(tests[contrast])
            panels = row.subplots(1, 1 + has_drivers, squeeze=False)[0]
            band = Band(*(answers[name][contrast] for name in ("effect", "ci_lower", "ci_upper")))
            draw_effects(panels[0], encodings, targets, band, interval)
            if has_drivers:
                shap = np.array([explained[f"shap_{t.name}"][contrast] for t in encodings])
                draw_drivers(panels[1], encodings, dotted, shap)
            elif tests is not None:
                title = f"{variation_sentence(tests[contrast])}\n{panels[0].get_title('left')}"
                panels[0].set_title(title)
        return render(figure, kind)
