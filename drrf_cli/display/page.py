"""The pieces of an HTML page. Every piece of text passes through `tag`'s escaping."""

import base64
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from itertools import compress, repeat
from typing import Any

from drrf_cli.display.briefing import Section
from drrf_cli.drawing import render, styled_figure
from drrf_cli.wording import printable

CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# In inches. Two panels fit side by side on paper, and one is still legible on a phone.
PANEL = (5.0, 3.7)
# Left out on a phone. The interval says as much as the error, and the details have the means.
MINOR_COLUMNS = ("std. error", "mean", "baseline mean", "arm's mean")


def tag(name: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{name}{attribute}>{escape(printable(text))}</{name}>"


def box(name: str, css_class: str, parts: Iterable[str]) -> str:
    """Put an element around parts that are HTML already."""
    return "\n".join([f'<{name} class="{css_class}">', *parts, f"</{name}>"])


def table(header: list[str], rows: list[list[str]], css_class: str = "") -> str:
    """Write a table without the columns, and the rows of figures, that are blank."""
    kept = [any(column) for column in zip(*rows, strict=True)]
    header = list(compress(header, kept))
    rows = [list(compress(row, kept)) for row in rows if any(row[1:])]
    classes = ["minor" * (name in MINOR_COLUMNS) for name in header] or [""] * len(kept)
    lines = ["".join(map(tag, repeat("th"), header, classes))] if header else []
    lines += ["".join(map(tag, repeat("td"), row, classes)) for row in rows]
    return box("div", "scroll", [box("table", css_class, (f"<tr>{x}</tr>" for x in lines))])


def figure_tile(figure: str, name: str, note: str) -> str:
    parts = [tag("strong", figure), tag("span", name), tag("span", note, "aside")]
    return box("div", "tile", parts)


def panel(
    description: str, draw: Callable[..., None], *arguments: Any, size: tuple[float, float] = PANEL
) -> str:
    with styled_figure(*size) as figure:
        draw(figure.subplots(), *arguments)
        encoded = base64.b64encode(render(figure, "svg")).decode()
    return f'<img alt="{escape(printable(description))}" src="data:image/svg+xml;base64,{encoded}">'


def section_html(section: Section) -> str:
    if not any(any(row[1:]) for row in section.rows):
        return ""
    cells = table(section.header, section.rows)
    notes = (tag("p", note, "aside") for note in section.notes)
    return box("div", "together", [tag("h3", section.title), cells, *notes])


def page(title: str, parts: list[str]) -> str:
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    head = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">',
        tag("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
    ]
    return "\n".join([*head, tag("h1", title), *parts, "</body>\n</html>\n"])
