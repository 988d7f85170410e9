"""Whether a column's cells all differ, without the cost of a table of them."""

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow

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
