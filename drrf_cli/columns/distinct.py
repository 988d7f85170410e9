"""Whether a column's cells all differ, without the cost of a table of them."""

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.columns import Cells, read_labels
from drrf_cli.files.kinds import CATEGORY, column_kind
from drrf_cli.files.sheet import Sheet

FIRST_ROWS = 2000
LONGEST = 64  # Bytes in a cell. Longer ones are not ids.
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # Odd, so that a step of the hash loses nothing.


def are_surely_distinct(column: pa.ChunkedArray) -> bool:
    """False also where that cannot be told cheaply, or two cells' hashes meet."""
    cells = arrow.plain(column)
    if cells.null_count or not len(cells):
        return False
    if pa.types.is_integer(cells.type):
        return bool(np.diff(np.sort(arrow.to_floats(cells))).all())
    if not arrow.is_text(cells.type):
        return False
    widths = arrow.to_floats(arrow.call("binary_length", cells)).astype(np.int32)
    if widths.max() > LONGEST:
        return False
    padded = np.zeros((len(cells), -(-int(widths.max()) // 8) * 8), np.uint8)
    text = np.frombuffer(arrow.text_bytes(cells), np.uint8)
    if widths.min() == widths.max():
        padded[:, : widths[0]] = text.reshape(len(cells), -1)
    else:
        padded[np.arange(padded.shape[1], dtype=np.int32) < widths[:, None]] = text
    hashes = np.zeros(len(cells), np.uint64)
    for word in padded.view(np.uint64).T:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ word) * MULTIPLIER
    return bool(np.diff(np.sort(hashes)).all())


def first_of_text_ids(sheet: Sheet, column: int) -> Cells | None:
    """The first cells of a long text column that never repeats. All would take seconds to read."""
    cells = sheet.table.column(column)
    if len(sheet) <= FIRST_ROWS or not arrow.is_text(cells.type):
        return None
    alone = pa.Table.from_arrays([cells[:FIRST_ROWS]], [sheet.names[column]])
    first = Sheet(alone, sheet.rows[:FIRST_ROWS], sheet.reading)
    if not are_surely_distinct(alone.column(0)) or column_kind(first, 0, False) != CATEGORY:
        return None
    return read_labels(first, 0) if are_surely_distinct(cells) else None
