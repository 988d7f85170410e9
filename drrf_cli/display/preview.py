"""The first rows of a table, rounded and fitted to a terminal's width."""

import math
import re
import shutil
from collections.abc import Collection
from contextlib import suppress

import pyarrow as pa

from drrf_cli.display.terminal import print_table
from drrf_cli.files import arrow
from drrf_cli.files.sheet import fold
from drrf_cli.wording import counted, printable

ROWS = 20
DIGITS = 4  # Of a column's largest number.
WIDEST_CELL = 28
GAP = 3  # Between columns.
LONG_DECIMAL = re.compile(r"-?\d+\.\d{7,}([eE][-+]?\d+)?")


def round_numbers(values: list[float]) -> list[str]:
    """Round numbers to the same decimal place, so that they line up."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0)
    style = f".{DIGITS - 1}e"
    if largest < 1e12 and all(not math.isfinite(value) or value % 1 == 0 for value in values):
        style = ".0f"
    elif 1e-4 <= largest < 1e12:
        style = f".{max(0, DIGITS - 1 - math.floor(math.log10(largest)))}f"
    return ["" if math.isnan(value) else format(value, style) for value in values]


def shorten(text: str) -> str:
    text = printable(text)
    return text if len(text) <= WIDEST_CELL else text[: WIDEST_CELL - 1] + "…"


def cells_of(column: pa.ChunkedArray) -> list[str]:
    """Return a column's cells. Text may be a code, so it is rounded only if it has long
    decimals."""
    cells = arrow.plain(column)
    if pa.types.is_floating(cells.type):
        return round_numbers(arrow.to_floats(cells).tolist())
    texts = [text or "" for text in arrow.to_text(cells).to_pylist()]
    if any(map(LONG_DECIMAL.fullmatch, texts)):
        with suppress(ValueError):
            return round_numbers([float(text or "nan") for text in texts])
    return [*map(shorten, texts)]


class Preview:
    """A preview stands in for a table's writer. It keeps the first rows and counts the rest."""

    is_typed = False

    def __init__(self) -> None:
        self.parts: list[pa.Table] = []
        self.rows = 0

    def write(self, table: pa.Table) -> None:
        if self.rows < ROWS:
            self.parts.append(table.slice(0, ROWS - self.rows))
        self.rows += len(table)

    def close(self) -> None:
        """There is nothing to flush."""

    def show(self, answers: Collection[str], targets: Collection[str]) -> None:
        """Print the rows. Where not all columns fit, the answers go first, and then the targets."""
        from rich.cells import cell_len

        table, wanted = pa.concat_tables(self.parts), set(map(fold, targets))
        names = table.column_names
        columns = [[shorten(name), *cells_of(table.column(i))] for i, name in enumerate(names)]
        order = sorted(
            range(len(names)), key=lambda i: (names[i] not in answers, fold(names[i]) not in wanted)
        )
        room = shutil.get_terminal_size().columns
        kept: list[int] = []
        for i in order:
            room -= max(map(cell_len, columns[i])) + GAP
            if room >= 0 or not kept:
                kept.append(i)
        header, *rows = map(list, zip(*(columns[i] for i in sorted(kept)), strict=True))
        print_table(header, rows, text_columns=0)
        shown = counted(self.rows, "row")
        shown = f"The first {ROWS} of {shown}" if self.rows > ROWS else shown
        shown += f", {len(kept)} of {len(names)} columns" * (len(kept) < len(names))
        print(f"{shown}, rounded. For all, add -o FILE or --format csv.")
