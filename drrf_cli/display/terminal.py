"""Text, progress bars and tables for a person at a terminal. Rich is loaded only to show them."""

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from drrf_cli.wording import printable

if TYPE_CHECKING:
    from rich.text import Text

    from drrf_cli.arrays import Progress
    from drrf_cli.display.briefing import Section

STAND_INS = {"±": "+/-", "×": "x", "²": "2", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "…": "..."}


STAND_INS |= dict.fromkeys("−–—─", "-") | dict.fromkeys("‘’", "'") | dict.fromkeys("“”", '"')


def stand_in(error: UnicodeError) -> tuple[str, int]:
    """Turn our signs into ASCII, and a user's letters into escapes, which keeps them distinct."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object[error.start : error.end]
    return "".join(STAND_INS.get(c) or ascii(c)[1:-1] for c in text), error.end


codecs.register_error(__name__, stand_in)


def showable(text: str) -> str:
    """Return the text as standard output will show it, if its encoding lacks some characters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, __name__).decode(encoding)


def forgive_encodings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)


@contextmanager
def progress_bar() -> Iterator["Progress"]:
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bars

    columns = (TextColumn("{task.description:16}"), BarColumn(), TimeElapsedColumn())
    with Bars(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bars:
        task = bars.add_task("Starting", total=None)

        def show(stage: str, done: int, total: int) -> None:
            # Never quite full, since a finished task would stop the clock.
            size = total + 0.01 if total else None
            bars.update(task, description=stage, completed=done, total=size)

        yield show


def plain(text: str, style: str = "") -> "Text":
    """Wrap a user's text so that it is never read as markup or as a control sequence."""
    from rich.text import Text

    return Text(showable(printable(text)), style)  # Stand-ins go in first, so columns line up.


def print_table(header: list[str], rows: list[list[str]], text_columns: int = 1) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, header_style="dim")
    for i, name in enumerate(header):
        is_text = i < text_columns
        table.add_column(plain(name), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    Console(file=sys.stdout).print(table)


def print_briefing(title: str, sections: list["Section"]) -> None:
    from rich.console import Console

    console = Console(file=sys.stdout)
    console.print(plain(title, "bold underline"))
    for section in sections:
        console.print()
        console.print(plain(section.title, "bold"))
        if section.rows:
            print_table(section.header, section.rows)
        for note in section.notes:
            console.print(plain(f" {note}", "italic" if section.rows else ""))
    console.print()
