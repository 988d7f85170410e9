"""What all plots share: Matplotlib set up for scripts, fonts for users' text, and bands."""

import io
import logging
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.findings import DrrfWarning
from drrf_cli.inference.estimate import Line
from drrf_cli.wording import printable, quote

MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")

HEADING_LETTERS = 7.3  # That fit in an inch.


logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It logs about its cache folder.
# A notebook passes on a backend that may not be installed here, and that would fail the import.
backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib
    from matplotlib import font_manager
    from matplotlib.figure import Figure
    from matplotlib.ft2font import FT2Font
    from matplotlib.text import Text
finally:
    if backend is not None:
        os.environ["MPLBACKEND"] = backend
if backend:
    with suppress(ValueError):  # We need none, but the user's own plots may.
        matplotlib.rcParams["backend"] = backend

COLOURS = ["#1f5fa8", "#d9711c", "#2a8a5b", "#a83c7a", "#6b55b5", "#7a7a2a"]
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#6b7280"
STYLE: dict[Any, Any] = {
    "font.size": 12,
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.titlelocation": "left",
    "axes.titlesize": 12,
    "axes.titlecolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8eaee",
    "legend.frameon": False,
    "figure.titlesize": 15,
    "figure.titleweight": "bold",
    "svg.hashsalt": "drrf",
}
UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
DOTS_PER_INCH = 150
# Of a user's matplotlibrc only the fonts are kept. The rest could put markup on ticks.
USERS_CHOICES = ("font.family", "font.serif", "font.sans-serif", "font.monospace", "backend")


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    defaults: Any = matplotlib.rcParamsDefault
    style = {key: defaults[key] for key in defaults if key not in USERS_CHOICES} | STYLE
    with matplotlib.rc_context(style):
        yield Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, kind: str) -> tuple[bytes, set[str]]:
    """Return the image, and the characters that no font in use has. A crowded layout is let
    pass."""
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure.savefig(image, format=kind, dpi=DOTS_PER_INCH, metadata=UNDATED.get(kind))
    return image.getvalue(), missing_characters(str(warning.message) for warning in caught)


def render(figure: Figure, kind: str) -> bytes:
    """Return the image. Text in other scripts is drawn with any installed font that has it."""
    image, missing = save(figure, kind)
    if missing and add_fonts(figure, missing):
        image, missing = save(figure, kind)
    if missing and kind == "svg":  # Left as text, it is drawn with the fonts of whoever looks.
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            return save(figure, kind)[0]
    if missing:
        warnings.warn(
            f"No installed font has the characters {quote(''.join(sorted(missing)))}, so the plot "
            "shows boxes for them. Install one that does, such as Noto Sans CJK, or draw an .svg.",
            DrrfWarning,
            stacklevel=2,
        )
    return image


def missing_characters(messages: Iterable[str]) -> set[str]:
    """Return the characters that Matplotlib's warnings name, less those that no font draws."""
    named = {chr(int(match[1])) for text in messages if (match := MISSING_GLYPH.match(text))}
    return set(filter(str.isprintable, named))


def covering_families(characters: set[str]) -> list[str]:
    """Find fonts for these characters. Matplotlib's list may be stale, so the system is asked."""
    covered = {}
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError, ValueError):
            font = FT2Font(path)
            # Apple's last resort has a box for every character.
            if font.scalable and "lastresort" not in font.family_name.lower().replace(" ", ""):
                drawn = {c for c in characters if font.get_char_index(ord(c))}
                covered[path] = (font.family_name, drawn)
    families = []
    for path, (family, drawn) in sorted(covered.items(), key=lambda item: -len(item[1][1])):
        if drawn & characters:
            font_manager.fontManager.addfont(path)
            families.append(family)
            characters = characters - drawn
    return families


def add_fonts(figure: Figure, characters: set[str]) -> bool:
    """Give all of a figure's text further fonts to fall back on, and tell whether any would
    help."""
    families = covering_families(characters)
    for text in figure.findobj(Text):
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return bool(families)


@dataclass
class Band:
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


def draw_zero(axes: Any, is_upright: bool = False) -> None:
    (axes.axvline if is_upright else axes.axhline)(0, color=GREY, linewidth=1, linestyle="--")


def set_heading(figure: Any, text: str) -> None:
    """Put a heading on a figure, or on one row of it."""
    width = int(HEADING_LETTERS * figure.bbox.width / figure.dpi)
    figure.suptitle(textwrap.fill(short(text, 140), width), x=0.01, ha="left")


def headed_rows(figure: Figure, headings: list[str]) -> Iterator[Any]:
    """Yield a row of the figure under each heading."""
    rows = figure.subfigures(len(headings), squeeze=False)[:, 0]
    for row, heading in zip(rows, headings, strict=True):
        set_heading(row, heading)
        yield row
