"""Stata, SPSS and SAS files, through pyreadstat. This runs in a process of its own."""

import codecs
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.readers.catalogs import catalog_labels
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.stored_dates import sas_dates, spss_dates, stata_dates
from drrf_cli.files.readers.transport import check_transport
from drrf_cli.files.readers.values import whole_or_floats
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.signatures import SAS, SAS_TRANSPORT, SPSS, STATA
from drrf_cli.files.value_labels import distinct_labels, is_mostly_labelled, labelled
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce, enforce_columns

READERS = {
    STATA: ("read_dta", stata_dates),
    SPSS: ("read_sav", spss_dates),
    SAS: ("read_sas7bdat", sas_dates),
    SAS_TRANSPORT: ("read_xport", sas_dates),
}
# A chunk is held as Python objects, but a compressed file is read from its start for each one.
CELLS_PER_CHUNK = 10_000_000
# Generous bounds on the memory that a sound file needs.
BYTES_PER_CELL, BYTES_PER_STORED_BYTE = 100, 30
ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}


def read_chunks(read: Callable[..., Any], meta: Any, reading: Reading) -> list[pa.ChunkedArray]:
    """Text, or floats with null for every kind of missing value."""
    names, types = meta.column_names, meta.readstat_variable_types
    few = reading.rows_to_read(len(names))
    size, rows = few or max(1, CELLS_PER_CHUNK // len(names)), 0
    chunks: list[list[pa.Array]] = [[] for _ in names]
    while True:
        columns = read(row_offset=rows, row_limit=size)[0]
        for name, found in zip(names, chunks, strict=True):
            cells = columns[name]
            if types[name] == "string":
                found.append(arrow.optional_texts([cell or None for cell in cells]))
            else:
                found.append(arrow.floats(np.array(cells, float)))
        rows += len(cells)
        enforce_cells(rows * len(names), reading.label)
        if few or len(cells) < size or rows == meta.number_rows:
            return list(map(pa.chunked_array, chunks))


def enforce_cells(count: int, label: str) -> None:
    enforce("cells in a Stata, SPSS or SAS file", count, label, "Save it as Parquet or CSV.")


def as_typed_in(values: Array) -> Array:
    """Stata's four-byte 0.1 is 0.1, as it shows it, and not 0.10000000149."""
    shown = arrow.to_text(arrow.floats(values.astype(np.float32)))
    return np.where(values == np.floor(values), values, arrow.to_floats(shown))


def iconv_name(encoding: str | None) -> str | None:
    """pyreadstat knows an encoding by iconv's names for it, and users by Python's too."""
    try:
        name = codecs.lookup(encoding).name if encoding else None
    except LookupError:
        return encoding
    return name and ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("_", "-"))


def wrong_encoding(label: str) -> InputError:
    return InputError(
        f"The text in {label} is not in the encoding that was expected. Name the right one with "
        "--encoding, such as latin1."
    )


def coded_column(name: str, values: Array, labels: dict[Any, str], reading: Reading) -> pa.Array:
    """A category where most codes have labels, and otherwise numbers."""
    labels = distinct_labels({c: word for c, word in labels.items() if not isinstance(c, str)})
    if labels:
        reading.value_labels[name] = labels
    is_category = labels and is_mostly_labelled(values, labels)
    return labelled(values, labels) if is_category else whole_or_floats(values)


def labelled_text(cells: pa.ChunkedArray, labels: dict[Any, str]) -> pa.Array:
    codes, places = arrow.distinct(arrow.plain(cells))
    return arrow.take(arrow.optional_texts([labels.get(c, c) or None for c in codes]), places)


def read_statistical(kind: str, path: str, reading: Reading, allow: Allow) -> Sheet:
    import pyreadstat

    function, as_dates = READERS[kind]
    encoding = iconv_name(reading.encoding)
    read = partial(
        getattr(pyreadstat, function),
        path,
        encoding=encoding,
        disable_datetime_conversion=True,  # It knows only some of the formats of a date.
        output_format="dict",
    )
    stored_bytes = os.path.getsize(path)
    if kind == SAS_TRANSPORT:
        check_transport(path, reading.label)
    try:
        meta = read(metadataonly=True)[1]
        enforce_columns(meta.number_columns, reading.label)
        count = (meta.number_rows or 0) * meta.number_columns
        enforce_cells(count, reading.label)
        allow(BYTES_PER_CELL * count + BYTES_PER_STORED_BYTE * stored_bytes)
        columns = read_chunks(read, meta, reading)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not re.search(r"encod|codec|character set", str(error)):
            raise
        raise wrong_encoding(reading.label) from error

    formats, all_labels = meta.original_variable_types, meta.variable_value_labels
    if kind == SAS:
        all_labels = catalog_labels(path, formats, encoding, reading)
    for i, name in enumerate(meta.column_names):
        labels, stored = all_labels.get(name, {}), meta.readstat_variable_types[name]
        if stored == "string":
            columns[i] = labelled_text(columns[i], distinct_labels(labels))
            continue
        values = arrow.to_floats(arrow.plain(columns[i]))
        values = as_typed_in(values) if stored == "float" else values
        dates = as_dates(values, formats[name] or "")
        columns[i] = coded_column(name, values, labels, reading) if dates is None else dates
    table = pa.Table.from_arrays(columns, meta.column_names)
    return Sheet(table, 1 + np.arange(len(table)), reading)
