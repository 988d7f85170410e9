"""What all plots share: bands, headings, and labels that fit."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Encoding
from drrf_cli.display.figures import GREY
from drrf_cli.files.columns import DAY
from drrf_cli.findings import printable
from drrf_cli.scores.estimate import Line

HEADING_LETTERS = 7.3  # That fit in an inch.


@dataclass
class Band:
    """Estimates with their intervals."""

    effect: Array
    lower: Array
    upper: Array


def short(text: str, width: int = 30) -> str:
    text = printable(text)
    return text if len(text) <= width else text[: width - 1] + "…"


def draw_band(axes: Any, x: Array, band: Band, rows: Array, colour: str, label: str = "") -> None:
    axes.fill_between(x, band.lower[rows], band.upper[rows], color=colour, alpha=0.18, linewidth=0)
    # The space stops Matplotlib from hiding a label that starts with an underscore.
    axes.plot(x, band.effect[rows], color=colour, linewidth=2.2, label=f" {label}")


def as_band(lines: list[Line]) -> Band:
    return Band(*np.array([[line.estimate, line.ci_lower, line.ci_upper] for line in lines]).T)


def on_axis(target: Encoding, values: Array) -> Array:
    return (values * 86_400).astype("datetime64[s]") if target.kind == DAY else values


def draw_zero(axes: Any) -> None:
    axes.axhline(0, color=GREY, linewidth=1, linestyle="--")


def set_heading(figure: Any, text: str) -> None:
    """On a figure, or on one row of it."""
    width = int(HEADING_LETTERS * figure.bbox.width / figure.dpi)
    figure.suptitle(textwrap.fill(short(text, 140), width), x=0.01, ha="left")
