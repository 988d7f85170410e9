"""Telling the notes below a worksheet's table from its last rows. In doubt, a row is data."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.files.readers.dialect import SAMPLE_ROWS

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


def filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell is not None]


def is_prose(cell: Any) -> bool:
    return isinstance(cell, str) and bool(PROSE.search(cell))


def is_sparse(row: Sequence[Any]) -> bool:
    cells = filled(row)
    is_short = len(cells) <= max(1, len(row) // 2) or (len(cells) == 2 and is_prose(cells[0]))
    return is_short and isinstance(cells[0], str)


def is_data(row: Sequence[Any], above: Grid, wanted: Sequence[int]) -> bool:
    """Whether it fills the wanted columns, or has a value such as its column holds above."""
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
    """How many of the filled rows come before the notes.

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
