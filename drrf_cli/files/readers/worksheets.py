"""Finding the table in a worksheet, among titles, empty rows and columns, and notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.numbers import PATTERNS, shown_marks, strip_signs, tidy
from drrf_cli.files.readers.batches import column_of, show_cell
from drrf_cli.files.readers.delimited import MAX_TITLE_LINES, SAMPLE_ROWS
from drrf_cli.files.sheet import Reading, Sheet, fold
from drrf_cli.limits import enforce_columns
from drrf_cli.wording import counted, quote

Grid: TypeAlias = list[list[Any]]  # Rows of equal length. None is a blank.

MAX_NOTE_LINES = 30
FULL_ROW_CELLS = 4  # In a narrower table, a row of one cell may well be data.
# A footnote's mark, a caption or a sentence. A name may look like this too.
PROSE = re.compile(r"(?i)^([*†(]|notes?\b|sources?\b)|:(\s|$)|\S\s+\S+\s+\S")
# No name looks like these: a caption for the cells beside it, and a remark alone in its row.
CAPTION = re.compile(
    r"(?i)(notes?|sources?)\s*(:|$)|.*:\s*$|((grand )?totals?|sum|mean|average|median|count)$"
)
REMARK = re.compile(r"[*†]|.*:\s|(\S+\s+){5}\S")

JUDGED_CELLS = 5000  # In each column, of those that have a mark.


def filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None]


def is_prose(cell: Any) -> bool:
    return isinstance(cell, str) and bool(PROSE.search(cell))


def is_sparse(row: Sequence[Any]) -> bool:
    cells = filled(row)
    is_short = len(cells) <= max(1, len(row) // 2) or (len(cells) == 2 and is_prose(cells[0]))
    return is_short and isinstance(cells[0], str)


def is_data(row: Sequence[Any], above: Grid, wanted: Sequence[int]) -> bool:
    """Say whether a row fills the wanted columns, or has a value like those above it."""
    columns = {i: filled([r[i] for r in above]) for i, cell in enumerate(row) if cell is not None}
    first = min(columns)
    for mark in (CAPTION, REMARK) if len(columns) == 1 else (CAPTION,):
        if mark.match(row[first]) and not any(mark.match(str(cell)) for cell in columns[first]):
            return False

    def holds_text(i: int) -> bool:
        return 2 * sum(isinstance(cell, str) for cell in columns[i]) >= len(columns[i])

    if any(not isinstance(row[i], str) or row[i] in cells for i, cells in columns.items()):
        return True
    return bool(wanted) and all(
        i in columns and (holds_text(i) or not any(map(str.isalpha, row[i]))) for i in wanted
    )


def count_data_rows(rows: Grid, lines: list[int], wanted: Sequence[int]) -> int:
    """Count the filled rows that come before the notes. In doubt, a row is data.

    Notes are the last rows, are sparse, start with text and show no sign of being data. The first
    of them stands apart from the table, or is prose in a column that has none.
    """
    start = len(rows)
    while start > max(1, len(rows) - MAX_NOTE_LINES) and is_sparse(rows[start - 1]):
        start -= 1
    above = rows[max(0, start - SAMPLE_ROWS) : start]
    start = max(
        (i + 1 for i in range(start, len(rows)) if is_data(rows[i], above, wanted)), default=start
    )
    usual = np.median([len(filled(row)) for row in above])
    for i in range(start, len(rows)):
        cells = filled(rows[i])
        column = [row[rows[i].index(cells[0])] for row in above]
        stands_apart = lines[i] > lines[i - 1] + 1 and len(cells) < usual
        if stands_apart or (is_prose(cells[0]) and not any(map(is_prose, column))):
            are_lone = all(len(filled(row)) == 1 for row in rows[start:i])
            return start if are_lone and usual >= FULL_ROW_CELLS else i
    return len(rows)


def evidence(cells: Sequence[Any]) -> tuple[set[str], str | None]:
    """Return the marks that a column's text shows, and its first text that either would read."""
    marked = (c for c in cells if type(c) is str and ("." in c or "," in c))
    if not (texts := list(islice(marked, JUDGED_CELLS))):
        return set(), None
    bare = strip_signs(tidy(arrow.texts(texts)))
    either = np.flatnonzero(arrow.matches(bare, PATTERNS["."]) & arrow.matches(bare, PATTERNS[","]))
    return shown_marks(bare), bare[either[0]].as_py() if len(either) else None


def settle_marks(names: list[str], columns: list[list[Any]], reading: Reading) -> None:
    """Record each column's mark or doubt, and spell its true numbers as its text is spelt.

    Numbers held as text are often those that the spreadsheet could not read, so they follow another
    convention. Only other text is evidence of it, and the true numbers beside them are none.
    """
    evidences = list(map(evidence, columns))
    everywhere = set().union(*(marks for marks, _ in evidences))
    for name, cells, (shown, doubtful) in zip(names, columns, evidences, strict=True):
        marks = {reading.decimal} if reading.decimal else shown or everywhere
        if len(marks) == 1 and (shown or doubtful):
            reading.settled["decimal", name] = min(marks)
        elif doubtful and not shown:
            reading.settled["doubtful", name] = doubtful
        elif any(type(cell) is float for cell in cells):
            reading.settled["decimal", name] = "."
        if reading.settled.get(("decimal", name)) == ",":
            cells[:] = [show_cell(c).replace(".", ",") if type(c) is float else c for c in cells]


@dataclass
class Header:
    line: int
    is_complete: bool  # It holds all the wanted columns.
    tops_a_table: bool  # The row above it is less full, unlike a line within a codebook.


def find_header(grid: Grid, wanted: Sequence[str]) -> Header:
    """Find the row with most wanted names, or else the first that is about as full as any."""
    names = set(map(fold, wanted))
    wants_a_number = any(name.lstrip("-")[:1].isdigit() for name in names)  # Such as a year.
    rows = ((line, cells) for line, row in enumerate(grid) if (cells := filled(row)))
    first = list(islice(rows, MAX_TITLE_LINES + SAMPLE_ROWS))
    fullest = max(len(cells) for _, cells in first)

    def merit(line: int, cells: list[Any]) -> tuple[int, int, int]:
        possible = (cell for cell in cells if wants_a_number or type(cell) is not float)
        known = len(names.intersection(fold(show_cell(cell)) for cell in possible))
        return known, len(cells) if known else len(cells) > fullest / 2, -line

    known, _, line = max(merit(*row) for row in first[: MAX_TITLE_LINES + 1])
    top = -line
    tops_a_table = top == 0 or len(filled(grid[top - 1])) < len(filled(grid[top]))
    return Header(top, known == len(names), tops_a_table)


def grid_sheet(grid: Grid, wanted: Sequence[str], reading: Reading) -> Sheet:
    label = reading.label
    top = find_header(grid, wanted).line
    reading.note_titles(sum(bool(filled(row)) for row in grid[:top]))
    while grid[top + 1 : top + 2] == [grid[top]]:  # A header whose cells are merged downwards.
        top += 1
    header, body = grid[top], grid[top + 1 :]
    named = [i for i, name in enumerate(header) if name is not None]
    rows = body if len(named) == len(header) else [[row[i] for i in named] for row in body]
    lines = [line for line, row in enumerate(rows) if row.count(None) < len(row)]
    enforce_columns(len(named), label)
    needed = set(map(fold, wanted))
    places = [place for place, i in enumerate(named) if fold(show_cell(header[i])) in needed]
    count = count_data_rows([rows[line] for line in lines], lines, places) if lines else 0
    if count < len(lines):
        reading.findings.notice(
            "lines_skipped",
            f"Skipped {counted(len(lines) - count, 'line')} below the table of {label}, from "
            f"{quote(filled(rows[lines[count]])[0])}.",
        )
        lines = lines[:count]
    if lines and len(named) == 1:  # In a single column, an empty row is a blank cell.
        lines = list(range(lines[0], lines[-1] + 1))
    if lines and len(lines) <= lines[-1]:
        reading.note_empty_rows()

    names, values = [], []
    for i, name in enumerate(header):
        cells = [body[line][i] for line in lines]
        if name is not None or filled(cells):
            names.append("" if name is None else show_cell(name).strip())
            values.append(cells)
    enforce_columns(len(names), label)
    settle_marks(names, values, reading)
    columns = [
        column.cast(pa.string()) if column.type == pa.null() else column
        for column in map(column_of, values)
    ]
    # Where every cell is text, as after pasting a CSV file, digits are not text on purpose.
    reading.typed = not all(arrow.is_text(cells.type) for cells in columns) or len(columns) == 1
    return Sheet(pa.Table.from_arrays(columns, names), 1 + np.array(lines, np.int64), reading)
