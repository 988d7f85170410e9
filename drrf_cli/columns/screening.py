"""Columns that tell rows or groups apart, and measure nothing: ids and codes."""

import re

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array, subsample
from drrf_cli.files import arrow
from drrf_cli.files.columns import CATEGORY, NUMBER, Cells, column_kind, read_labels
from drrf_cli.files.sheet import Sheet

INDEX_NAME = re.compile(r"(Unnamed: \d+|__index_level_\d+__|\.\.\.\d+)?")
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|uuid|guid|key|index|idx|seqn|row|rownames|row_?n\w*|no|nr)$|^id[\W_]|"
    r"(user|customer|patient|person|subject|unit|order|record|case)id$)|[a-z]I[Dd]$"
)
GROUP_NAME = re.compile(
    r"(?i:(^|[\W_])(id|code|zip|fips|school|site|firm|store|village|county|hospital|clinic|"
    r"household|family|cluster|stratum|pair|district|center|centre)$|^id[\W_]|[a-z]{3}(id|code)$)"
)
# Text that hardly repeats, and yet is a measure: a time of day, or a number with its unit.
MEASURE = re.compile(r".*\d:\d\d.*|[<>~]?\s*-?[\d.,]+\s*[^\d\s]{1,12}")
ID_SHARE = 0.8  # Of the rows. With more distinct values than this, a column tells rows apart.
COUNTER_SPAN = 5  # A row counter spans at most this many times the rows, after some were dropped.
ROWS_PER_CODE = 3  # With fewer, a repeat says nothing.
MEASURE_SHARE = 0.25  # With more distinct values, a fraction's ties are rounding and not groups.
LEAST_CODES = 10  # Trees and hinges can follow a number with fewer values wherever it goes.
UNROUNDED_SHARE = 0.7  # Nine codes in ten end in another digit than 0; few prices do.
LONG_CODE = 10_000  # A quantity as large as this is seldom both repeated and unrounded.

FIRST_ROWS = 2000
LONGEST = 64  # Bytes in a cell. Longer ones are not ids.
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # Odd, so that a step of the hash loses nothing.


def has_id_name(name: str) -> bool:
    return bool(ID_NAME.search(name.strip()))


def is_id(name: str, cells: Cells, shards: int = 1) -> bool:
    """Tell whether cells are text that hardly repeats, or such whole numbers that count rows or are
    named as an id.

    The cells may be those of one of several `shards`.
    """
    known = cells.values[~np.isnan(cells.values)]
    if cells.kind == CATEGORY:
        return len(cells.labels) > max(LEAST_CODES, ID_SHARE * len(known))
    if (
        cells.kind != NUMBER
        or len(known) < LEAST_CODES
        or np.any(known[:100] % 1)
        or np.any(known % 1)
    ):
        return False
    distinct = len(np.unique(known))
    if has_id_name(name):
        return distinct > ID_SHARE * len(known)
    return distinct == len(known) and np.ptp(known) < COUNTER_SPAN * len(known) * shards


def is_measure(labels: list[str]) -> bool:
    some = labels[:: 1 + len(labels) // 200]
    return 2 * sum(bool(MEASURE.fullmatch(label)) for label in some) > len(some)


def first_numbers(labels: list[str]) -> Array:
    """Return enough of a measure that cannot be read to tell whether it may confound."""
    found = (re.search(r"-?\d+(\.\d+)?", label.replace(",", ".")) for label in labels)
    return np.array([float(match[0][:30]) if match else 0.0 for match in found])


def repeated_values(values: Array) -> Array | None:
    """Find the distinct values, if they are many and repeated, as a group's code or its measures
    are."""
    known = values[~np.isnan(values)]
    is_whole = not (np.any(known[:100] % 1) or np.any(known % 1))
    some = subsample(known)
    if not is_whole and len(np.unique(some)) > MEASURE_SHARE * len(some):
        return None
    distinct = np.unique(known)
    return distinct if LEAST_CODES <= len(distinct) < len(known) else None


def look_like_codes(name: str, distinct: Array, rows: int, shards: int = 1) -> bool:
    """Tell whether numbers are long, unrounded and repeated, or named as groups and long or counted
    off."""
    if np.any(distinct % 1):
        return False
    long, unrounded = distinct[0] >= LONG_CODE, np.mean(distinct % 10 > 0) > UNROUNDED_SHARE
    counted_off = len(distinct) * shards > ID_SHARE * np.ptp(distinct)
    if GROUP_NAME.search(name.strip()):
        return bool(long or counted_off or has_id_name(name))
    return bool(long and unrounded and ROWS_PER_CODE * len(distinct) <= rows)


def are_surely_distinct(column: pa.ChunkedArray) -> bool:
    """Tell whether all cells surely differ. It is false where that cannot be told cheaply."""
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
    """Find the first cells of a long text column that never repeats. All would take seconds to
    read."""
    cells = sheet.table.column(column)
    if len(sheet) <= FIRST_ROWS or not arrow.is_text(cells.type):
        return None
    alone = pa.Table.from_arrays([cells[:FIRST_ROWS]], [sheet.names[column]])
    first = Sheet(alone, sheet.rows[:FIRST_ROWS], sheet.reading)
    if not are_surely_distinct(alone.column(0)) or column_kind(first, 0, False) != CATEGORY:
        return None
    return read_labels(first, 0) if are_surely_distinct(cells) else None
