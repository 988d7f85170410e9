"""Finding the table in a worksheet, among titles, empty rows and columns, and notes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.dialect import MAX_TITLE_LINES, SAMPLE_ROWS
from drrf_cli.files.readers.notes import Grid, count_data_rows, filled
from drrf_cli.files.readers.text_numbers import settle_marks
from drrf_cli.files.readers.values import column_of, show_cell
from drrf_cli.files.sheet import Reading, Sheet, fold
from drrf_cli.limits import enforce_columns
from drrf_cli.wording import counted, quote


@dataclass
class Header:
    line: int
    is_complete: bool  # It holds all the wanted columns.
    tops_a_table: bool  # The row above it is less full, unlike a line within a codebook.


def find_header(grid: Grid, wanted: Sequence[str]) -> Header:
    """The row with most of the wanted names, or else the first that is about as full as any."""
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
    label, findings = reading.label, reading.findings
    top = find_header(grid, wanted).line
    if titles := sum(bool(filled(row)) for row in grid[:top]):
        findings.notice(
            "lines_skipped", f"Skipped {counted(titles, 'line')} above the header of {label}."
        )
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
