"""Matplotlib set up for scripts: no screen, no home folder, and users' text drawn as it is."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It logs about its cache folder.
# A notebook passes on a backend that may not be installed here, and that would fail the import.
backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
try:
    import matplotlib
finally:
    if backend is not None:
        os.environ["MPLBACKEND"] = backend
if backend:
    with suppress(ValueError):  # We need none, but the user's own plots may.
        matplotlib.rcParams["backend"] = backend

from matplotlib.figure import Figure  # noqa: E402

from drrf_cli.display.fonts import add_fonts, missing_characters  # noqa: E402
from drrf_cli.findings import DrrfWarning, quote  # noqa: E402

COLOURS = ["#1f5fa8", "#d9711c", "#2a8a5b", "#a83c7a", "#6b55b5", "#7a7a2a"]
GREY = "#6b7280"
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


def draw(figure: Figure, kind: str) -> tuple[bytes, set[str]]:
    """The image, and the characters that no font in use has. A crowded layout is let pass."""
    image = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure.savefig(image, format=kind, dpi=DOTS_PER_INCH, metadata=UNDATED.get(kind))
    return image.getvalue(), missing_characters(str(warning.message) for warning in caught)


def render(figure: Figure, kind: str) -> bytes:
    """Text in other scripts is drawn with any installed font that has it."""
    image, missing = draw(figure, kind)
    if missing and add_fonts(figure, missing):
        image, missing = draw(figure, kind)
    if missing and kind == "svg":  # Left as text, it is drawn with the fonts of whoever looks.
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            return draw(figure, kind)[0]
    if missing:
        warnings.warn(
            f"No installed font has the characters {quote(''.join(sorted(missing)))}, so the plot "
            "shows boxes for them. Install one that does, such as Noto Sans CJK, or draw an .svg.",
            DrrfWarning,
            stacklevel=2,
        )
    return image
