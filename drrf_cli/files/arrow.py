"""The Arrow operations that we need, without the import of pandas.

`pa.array`, `pa.scalar` and `to_numpy` import pandas wherever it is installed, which takes longer
than a small prediction. So arrays cross to and from NumPy as buffers.
"""

import json
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array

PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def call(name: str, *arguments: Any, **options: Any) -> Any:
    """Run a function of `pyarrow.compute`. A Python string stands for a text scalar."""
    import pyarrow.compute

    values = [texts([value])[0] if isinstance(value, str) else value for value in arguments]
    return getattr(pyarrow.compute, name)(*values, **options)


def texts(values: Sequence[str]) -> pa.Array:
    encoded = [value.encode(errors="replace") for value in values]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def optional_texts(values: Sequence[str | None]) -> pa.Array:
    blank = np.array([value is None for value in values], bool)
    return blank_out(texts([value or "" for value in values]), blank)


def from_numpy(values: Array, missing: Array | None = None) -> pa.Array:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    valid = None
    if missing is not None and missing.any():
        valid = pa.py_buffer(np.packbits(~missing, bitorder="little"))
    buffers = [valid, pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def floats(values: Array) -> pa.Array:
    """Return numbers, with NaN as a blank."""
    return from_numpy(values, np.isnan(values))


def bits(buffer: pa.Buffer, column: pa.Array) -> Array:
    unpacked = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
    return unpacked[column.offset : column.offset + len(column)].view(bool)


def to_floats(column: pa.Array) -> Array:
    """Return numbers or booleans as a fresh array, with NaN for a null."""
    if column.null_count == len(column):
        return np.full(len(column), np.nan)
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    valid, data = column.buffers()
    values = np.frombuffer(data, np.float64, len(column), 8 * column.offset).copy()
    if column.null_count:
        values[~bits(valid, column)] = np.nan
    return values


def to_integers(column: pa.Array | pa.ChunkedArray) -> Array:
    """Return a column of 64-bit integers with no nulls, and refuse any other."""
    whole = plain(column)
    if whole.type != pa.int64() or whole.null_count:
        raise pa.ArrowInvalid("it does not hold whole numbers.")
    return np.frombuffer(whole.buffers()[1] or b"", np.int64, len(whole), 8 * whole.offset)


def to_mask(column: pa.Array) -> Array:
    """Return booleans as a NumPy array, with False for a null."""
    if not len(column):
        return np.zeros(0, bool)
    valid, data = column.buffers()
    return bits(data, column) & bits(valid, column) if column.null_count else bits(data, column)


def matches(column: pa.Array, pattern: str) -> Array:
    return to_mask(call("match_substring_regex", column, pattern=pattern))


def substitute(column: pa.Array, pattern: str, replacement: str, regex: bool = True) -> pa.Array:
    name = "replace_substring_regex" if regex else "replace_substring"
    return call(name, column, pattern=pattern, replacement=replacement)


def is_among(column: pa.Array, values: Sequence[str]) -> Array:
    return to_mask(call("is_in", column, value_set=texts(values)))


def blank_out(column: pa.Array, mask: Array) -> pa.Array:
    if not mask.any():
        return column
    return call("if_else", from_numpy(mask), pa.nulls(1, column.type)[0], column)


def take(column: Any, index: Array) -> Any:
    """Return rows of a table or a column, whose type is kept."""
    try:
        return column.take(from_numpy(index))
    except pa.ArrowNotImplementedError:  # View types have no kernel, but can be cut and joined.
        if isinstance(column, pa.Table):
            return pa.Table.from_arrays([take(c, index) for c in column], schema=column.schema)
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        return pa.concat_arrays([whole[:0], *(whole.slice(row, 1) for row in index.tolist())])


def distinct(column: pa.Array) -> tuple[list[str], Array]:
    """Return the distinct texts, and each row's place among them. A null is an empty text."""
    encoded = call("coalesce", column, "").dictionary_encode()
    return encoded.dictionary.to_pylist(), to_floats(encoded.indices).astype(np.intp)


def text_bytes(column: pa.Array) -> bytes:
    """Return all of a text column's cells, end to end."""
    _, offsets, data = column.buffers()
    if not len(column) or data is None:
        return b""
    bounds = np.frombuffer(offsets, np.int32, len(column) + 1, 4 * column.offset)
    return data[int(bounds[0]) : int(bounds[-1])].to_pybytes()


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def is_day(kind: pa.DataType) -> bool:
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return one array, with any dictionary or extension type unwrapped, and ordinary text."""
    if isinstance(column, pa.ChunkedArray):
        chunks = [plain(chunk) for chunk in column.chunks or [pa.nulls(0, column.type)]]
        return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    return column.cast(pa.string()) if is_text(column.type) else column


def is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == "arrow.uuid"


def json_value(value: Any) -> Any:
    """Return a cell with NaN and infinity as null, which JSON lacks, and bytes as hexadecimal."""
    if isinstance(value, dict):
        return {key: json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_value, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.hex() if isinstance(value, bytes) else value


def show_duration(seconds: float) -> str:
    """Write a length of time as pandas does: `1 days 02:30:00`, or `-1 days +23:00:00`."""
    days, rest = divmod(round(seconds * 10**6), 86_400 * 10**6)
    return f"{days} days {'+' * (days < 0)}{(datetime.min + timedelta(microseconds=rest)).time()}"


def as_codes(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return text in which a number is the same whether it is an integer, decimal or float."""
    if pa.types.is_decimal(column.type):
        return substitute(to_text(column), r"\.0+$|(\.\d*[1-9])0+$", r"\1")
    if pa.types.is_floating(column.type):
        values = to_floats(plain(column))
        blank, is_whole = np.isnan(values), (np.abs(values) < 2**63) & (np.floor(values) == values)
        if np.all(blank | is_whole):
            return to_text(from_numpy(np.where(blank, 0, values).astype(np.int64), blank))
    return to_text(column)


def to_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return any column as text: nested values as JSON, and bytes not in UTF-8 as hexadecimal."""
    if is_uuid(column.type):
        return optional_texts([cell and str(cell) for cell in column.to_pylist()])
    column = plain(column)
    if pa.types.is_duration(column.type):  # Arrow's own text is a count, in a unit that it omits.
        seconds = to_floats(column.view(pa.int64())) / PER_SECOND[column.type.unit]
        return optional_texts(
            [None if math.isnan(s) else show_duration(s) for s in seconds.tolist()]
        )
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return optional_texts(
            [
                cell if cell is None or isinstance(cell, str) else json.dumps(cell, default=str)
                for cell in json_value(column.to_pylist())
            ]
        )
