"""Progress bars and tables for a person at a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from drrf_cli.arrays import Progress
from drrf_cli.display.consoles import showable
from drrf_cli.wording import printable

if TYPE_CHECKING:
    from drrf_cli.display.briefing import Section


@contextmanager
def progress_bar() -> Iterator[Progress]:
    columns = (TextColumn("{task.description:16}"), BarColumn(), TimeElapsedColumn())
    with Bars(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bars:
        task = bars.add_task("Starting", total=None)

        def show(stage: str, done: int, total: int) -> None:
            # Never quite full, since a finished task would stop the clock.
            bars.update(
                task, description=stage, completed=done, total=total + 0.01 if total else None
            )

        yield show


def plain(text: str, style: str = "") -> Text:
    """Users' text is never read as markup or as a control sequence."""
    return Text(showable(printable(text)), style)  # Stand-ins go in first, so columns line up.


def print_table(header: list[str], rows: list[list[str]], text_columns: int = 1) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, header_style="dim")
    for i, name in enumerate(header):
        table.add_column(
            plain(name), justify="left" if i < text_columns else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(plain, row))
    Console(file=sys.stdout).print(table)


def print_briefing(title: str, sections: list["Section"]) -> None:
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
