"""Pictures of effects: at rows, along targets and on average, and of what drives them."""

from importlib import import_module
from typing import Any

import numpy as np

from drrf_cli.analysis.curves import Curve
from drrf_cli.analysis.groups import has_words, value_label
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.display.readout import readout_title
from drrf_cli.display.sentences import variation_sentence
from drrf_cli.drawing import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Band,
    as_band,
    draw_band,
    draw_zero,
    headed_rows,
    render,
    set_heading,
    short,
    styled_figure,
)
from drrf_cli.files.columns import DAY, FLAG
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE
from drrf_cli.model.model import Model

# More of each would show more, and be harder to read.
MOST_GROUPS = 24
MOST_DRIVERS = 10
MOST_DOTS = 800
MOST_LEVELS, MOST_PANELS, COLUMNS = 16, 36, 3
LABEL_LETTERS = 36  # That fit side by side under a panel.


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
    axes.hlines(places, band.lower[rows], band.upper[rows], color=BLUE, linewidth=5, alpha=0.3)
    axes.plot(band.effect[rows], places, "o", color=BLUE)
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
    smoothed = Band(effect, effect - margin, effect + margin)
    draw_band(axes, percent, smoothed, np.arange(len(rows)), BLUE)
    label = "rows, from the smallest effect to the largest (%)"
    axes.set(xlabel=label, ylabel="effect", xlim=(0, 100))


def draw_effects(
    axes: Any, encodings: list[Encoding], targets: Array, band: Band, interval: str
) -> None:
    """Draw a curve if one number varies, whiskers for a few groups, or else sorted effects."""
    counts = np.array([len(np.unique(values)) for values in targets])
    varying = sorted(np.flatnonzero(counts > 1).tolist(), key=lambda i: -counts[i])
    rows = np.unique(np.nan_to_num(targets, nan=np.inf), axis=1, return_index=True)[1]
    is_upright, is_few = False, len(varying) in (1, 2)
    is_curve = is_few and counts[varying[0]] > 6 and not encodings[varying[0]].levels
    if is_curve and (len(varying) == 1 or counts[varying[1]] <= len(COLOURS)):
        draw_curves(axes, encodings, targets, band, varying[0], varying[1] if varying[1:] else None)
    elif len(rows) <= MOST_GROUPS and len(varying) <= 3:
        named = [(encodings[i], targets[i]) for i in sorted(varying) or [0]]
        labels = [", ".join(f"{t.name} = {value_label(t, x[r])}" for t, x in named) for r in rows]
        draw_whiskers(axes, labels, band, rows)
        is_upright = True
    else:
        draw_sorted(axes, band)
        interval = f"typical {interval}"
    low, high = np.min(band.lower, initial=np.inf), np.max(band.upper, initial=-np.inf)
    if len(rows) and low - 0.3 * (high - low) < 0 < high + 0.3 * (high - low):
        draw_zero(axes, is_upright)
    axes.set_title(f"Estimate and {interval}")


def draw_drivers(axes: Any, encodings: list[Encoding], targets: Array, shap: Array) -> None:
    """Draw one dot per row for each leading target, coloured by the target's rank."""
    order = np.argsort(-np.abs(shap).sum(axis=1), kind="stable")[:MOST_DRIVERS]
    rng = np.random.default_rng(0)
    for place, target in enumerate(order):
        values, parts = targets[target], shap[target]
        scaled = parts / (np.abs(parts).max(initial=0) or 1)
        counts, edges = np.histogram(scaled, 30, (-1, 1))
        crowd = np.interp(scaled, edges[1:] - 1 / 30, counts / max(1, counts.max()))
        heights = place + 0.36 * np.sqrt(crowd) * rng.uniform(-1, 1, len(parts))
        ranked = ~np.isnan(values) & (encodings[target].levels == 0)
        distinct, ranks = np.unique(values[ranked], return_inverse=True)
        axes.scatter(parts[~ranked], heights[~ranked], s=12, color=GREY, alpha=0.6, linewidths=0)
        shades = ranks / max(1, len(distinct) - 1)
        scale = {"cmap": "coolwarm", "vmin": 0, "vmax": 1}
        dots = axes.scatter(parts[ranked], heights[ranked], 12, shades, linewidths=0, **scale)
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
    critical: Array,
    interval: str,
    tests: list[list[Line]] | None,
    kind: str,
) -> bytes:
    """Draw a row of panels for each contrast, as the bytes of a PNG, SVG or PDF.

    Given each contrast's `tests` of heterogeneity, it adds the drivers, or says that none is found.
    """
    encodings, answers = model.schema.targets, model.intervals(targets, critical)
    dotted = targets[:, :: 1 + targets.shape[1] // MOST_DOTS]
    wide, contrasts = any(map(varies, tests or [])), len(model.effects)
    explained = model.explain(dotted) if wide else {}
    with styled_figure(12.8 if wide else 9, 5.2 * contrasts) as figure:
        for contrast, row in enumerate(headed_rows(figure, [*map(model.title, range(contrasts))])):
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


def effect_limits(curves: list[Curve]) -> tuple[float, float]:
    """Return one scale for all of a contrast's panels, so that noise does not look like a slope.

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
    axes.vlines(x, curve.ci_lower[rows], curve.ci_upper[rows], BLUE, linewidth=6, alpha=0.3)
    # A value of one row has no interval, and would look like the surest of all.
    effect = np.where(np.isnan(curve.std_error), np.nan, curve.effect)
    axes.plot(x, effect[rows], "o", color=BLUE)


def draw_levels(axes: Any, curve: Curve) -> str:
    rows = np.sort(np.argsort(curve.std_error, kind="stable")[:MOST_LEVELS])
    labels = [short(value_label(curve.target, value), 18) for value in curve.values[rows]]
    draw_points(axes, np.arange(len(rows)), curve, rows)
    crowded = len(rows) * max(map(len, labels)) > LABEL_LETTERS
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 10}
    axes.set_xticks(range(len(rows)), labels, **(slanted if crowded else {}))
    axes.set_xlim(-0.6, len(rows) - 0.4)
    return f" ({len(rows)} of {len(curve.values)} levels)" * (len(rows) < len(curve.values))


def draw_along(axes: Any, curve: Curve) -> str:
    from matplotlib import dates, ticker  # Not before `drawing` has set it up.

    blank, target = np.isnan(curve.values), curve.target
    band, apart = Band(curve.effect, curve.ci_lower, curve.ci_upper), ~curve.smooth & ~blank
    draw_band(axes, on_axis(target, curve.values[curve.smooth]), band, curve.smooth, BLUE)
    draw_points(axes, on_axis(target, curve.values[apart]), curve, apart)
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
    axes.axhline(average, color=ORANGE, linewidth=1.3, linestyle=":")
    axes.set(xlabel=short(curve.target.name) + remark, ylabel="mean effect", ylim=limits)


def average_of(model: Model, contrast: int) -> float:
    return model.training.totals[contrast][ATE].value


def plot_curves(
    model: Model, curves: list[Curve], interval: str, findings: Findings, kind: str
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
        for contrast, part in enumerate(headed_rows(figure, [*map(model.title, range(contrasts))])):
            shown = [curve for curve in curves if curve.contrast == contrast][:count]
            average, limits = average_of(model, contrast), effect_limits(shown)
            for place, curve in enumerate(shown):
                axes = part.add_subplot(rows, columns, place + 1)
                draw_curve(axes, curve, average, limits)
                axes.yaxis.label.set_visible(place % columns == 0)
            part.axes[0].set_title(f"{interval}; average dotted")
        return render(figure, kind)


def on_axis(target: Encoding, values: Array) -> Array:
    return (values * 86_400).astype("datetime64[s]") if target.kind == DAY else values


def draw_averages(axes: Any, model: Model, level: float) -> None:
    """Draw one outcome's averages. Each outcome has a panel, since their units differ."""
    lines = [model.estimand.lines(scores, level)[0] for scores in model.training.totals]
    draw_whiskers(axes, model.schema.contrasts, as_band(lines), np.arange(len(lines)))
    draw_zero(axes, is_upright=True)
    axes.set_xlabel(f"effect on {short(model.schema.outcome, 50)}")
    axes.grid(False, axis="y")


def draw_design(axes: Any, model: Model, contrast: int, level: float) -> None:
    picture = import_module(f"drrf_cli.studies.{model.estimand.picture}.picture")
    picture.draw(axes, model.estimand, model.schema, model.training, contrast, level)


def plot_summary(models: list[Model], level: float, kind: str) -> bytes:
    first, contrasts = models[0], range(len(models[0].effects))
    if first.estimand.picture:
        panels = [(m, *x) for m in models for x in m.estimand.picture_titles(m.schema).items()]
        with styled_figure(8, 4.8 * len(panels)) as figure:
            parts = headed_rows(figure, [title for _, _, title in panels])
            for part, (model, contrast, _) in zip(parts, panels, strict=True):
                draw_design(part.subplots(), model, contrast, level)
            return render(figure, kind)
    with styled_figure(8, 1 + len(models) * (0.9 + 0.35 * len(contrasts))) as figure:
        set_heading(figure, readout_title(models))
        column = figure.subplots(len(models), squeeze=False)[:, 0]
        for axes, model in zip(column, models, strict=True):
            draw_averages(axes, model, level)
        column[0].set_title(f"Average effect, with its {level * 100:g}% interval")
        return render(figure, kind)
