"""Finding the table in a worksheet, among titles, empty rows and columns, and notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.dialect import MAX_TITLE_LINES, SAMPLE_ROWS
from drrf_cli.files.readers.values import column_of, show_cell
from drrf_cli.files.sheet import Reading, Sheet, fold
from drrf_cli.findings import counted, quote
from drrf_cli.limits import enforce_columns

Grid: TypeAlias = list[list[Any]]  # Rows of equal length. None is a blank.

MAX_NOTE_LINES = 30
FULL_ROW_CELLS = 4  # In a narrower table, a row of one cell may well be data.
# A footnote's mark, a caption or a sentence.
PROSE = re.compile(r"(?i)^([*†(]|notes?\b|sources?\b)|:(\s|$)|\S\s+\S+\s+\S")


@dataclass
class Header:
    line: int
    is_complete: bool  # It holds all the wanted columns.
    tops_a_table: bool  # The row above it is less full, unlike a line within a codebook.


def filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None]


def find_header(grid: Grid, wanted: Sequence[str]) -> Header:
    """The row with most of the wanted names, or else the first that is about as full as any."""
    names = set(map(fold, wanted))
    rows = ((line, cells) for line, row in enumerate(grid) if (cells := filled(row)))
    first = list(islice(rows, MAX_TITLE_LINES + SAMPLE_ROWS))
    fullest = max(len(cells) for _, cells in first)

    def merit(line: int, cells: list[Any]) -> tuple[int, int, int]:
        known = len(names.intersection(fold(show_cell(cell)) for cell in cells))
        return known, len(cells) if known else len(cells) > fullest / 2, -line

    known, _, line = max(merit(*row) for row in first[: MAX_TITLE_LINES + 1])
    top = -line
    tops_a_table = top == 0 or len(filled(grid[top - 1])) < len(filled(grid[top]))
    return Header(top, known == len(names), tops_a_table)


def is_prose(cell: Any) -> bool:
    return isinstance(cell, str) and bool(PROSE.search(cell))


def count_data_rows(rows: Grid, lines: list[int]) -> int:
    """How many of the filled rows come before the notes.

    Notes are the last rows, are sparse and start with text. The first of them stands apart from
    the table, or is prose in a column that has none.
    """
    width, start = len(rows[0]), len(rows)
    while start > max(1, len(rows) - MAX_NOTE_LINES):
        cells = filled(rows[start - 1])
        is_sparse = len(cells) <= max(1, width // 2) or (len(cells) == 2 and is_prose(cells[0]))
        if not (is_sparse and isinstance(cells[0], str)):
            break
        start -= 1
    above = rows[max(0, start - SAMPLE_ROWS) : start]
    usual = np.median([len(filled(row)) for row in above])
    for i in range(start, len(rows)):
        cells = filled(rows[i])
        column = [row[rows[i].index(cells[0])] for row in above]
        stands_apart = lines[i] > lines[i - 1] + 1 and len(cells) < usual
        if stands_apart or (is_prose(cells[0]) and not any(map(is_prose, column))):
            are_lone = all(len(filled(row)) == 1 for row in rows[start:i])
            return start if are_lone and usual >= FULL_ROW_CELLS else i
    return len(rows)


def grid_sheet(grid: Grid, wanted: Sequence[str], reading: Reading) -> Sheet:
    label, findings = reading.label, reading.findings
    top = find_header(grid, wanted).line
    if titles := sum(bool(filled(row)) for row in grid[:top]):
        findings.notice(
            "lines_skipped", f"Skipped {counted(titles, 'line')} above the header of {label}."
        )
    header, body = grid[top], grid[top + 1 :]
    named = [i for i, name in enumerate(header) if name is not None]
    rows = body if len(named) == len(header) else [[row[i] for i in named] for row in body]
    lines = [line for line, row in enumerate(rows) if row.count(None) < len(row)]
    if lines and (count := count_data_rows([rows[line] for line in lines], lines)) < len(lines):
        findings.notice(
            "lines_skipped",
            f"Skipped {counted(len(lines) - count, 'line')} below the table of {label}, from "
            f"{quote(filled(rows[lines[count]])[0])}.",
        )
        lines = lines[:count]
    if lines and len(named) == 1:  # In a single column, an empty row is a blank cell.
        lines = list(range(lines[0], lines[-1] + 1))
    if lines and len(lines) <= lines[-1]:
        findings.notice(
            "lines_skipped", f"Skipped the rows of {label} in which every cell is empty."
        )

    names, columns = [], []
    for i, name in enumerate(header):
        cells = column_of([body[line][i] for line in lines])
        if name is not None or cells.null_count < len(cells):
            names.append("" if name is None else show_cell(name).strip())
            columns.append(arrow.cast(cells, pa.string()) if cells.type == pa.null() else cells)
    enforce_columns(len(names), label)
    # Where every cell is text, as after pasting a CSV file, digits are not text on purpose.
    reading.typed = not all(arrow.is_text(cells.type) for cells in columns) or len(columns) == 1
    return Sheet(pa.Table.from_arrays(columns, names), 1 + np.array(lines, np.int64), reading)
