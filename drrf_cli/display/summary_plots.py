"""The picture that fits a model: its estimand's own, or else each average with its interval."""

from importlib import import_module
from typing import Any

import numpy as np

from drrf_cli.display.plots import draw_whiskers
from drrf_cli.display.readout import readout_title
from drrf_cli.drawing import GREY, as_band, render, set_heading, short, styled_figure
from drrf_cli.model.model import Model


def draw_averages(axes: Any, model: Model, level: float) -> None:
    """Each outcome has a panel, since their units differ."""
    lines = [model.estimand.lines(scores, level)[0] for scores in model.training.totals]
    draw_whiskers(axes, model.schema.contrasts, as_band(lines), np.arange(len(lines)))
    axes.axvline(0, color=GREY, linewidth=1, linestyle="--")
    axes.set_xlabel(f"effect on {short(model.schema.outcome, 50)}")
    axes.grid(False, axis="y")


def draw_design(axes: Any, model: Model, contrast: int, level: float) -> None:
    picture = import_module(f"drrf_cli.studies.{model.estimand.picture}.picture")
    picture.draw(axes, model.estimand, model.schema, model.training, contrast, level)


def plot_summary(models: list[Model], *, level: float, kind: str) -> bytes:
    first, contrasts = models[0], range(len(models[0].effects))
    if first.estimand.picture:
        panels = [
            (m, *pair) for m in models for pair in m.estimand.picture_titles(m.schema).items()
        ]
        with styled_figure(8, 4.8 * len(panels)) as figure:
            parts = figure.subfigures(len(panels), squeeze=False)[:, 0]
            for part, (model, contrast, title) in zip(parts, panels, strict=True):
                set_heading(part, title)
                draw_design(part.subplots(), model, contrast, level)
            return render(figure, kind)
    with styled_figure(8, 1 + len(models) * (0.9 + 0.35 * len(contrasts))) as figure:
        set_heading(figure, readout_title(models))
        column = figure.subplots(len(models), squeeze=False)[:, 0]
        for axes, model in zip(column, models, strict=True):
            draw_averages(axes, model, level)
        column[0].set_title(f"Average effect, with its {level * 100:g}% interval")
        return render(figure, kind)
