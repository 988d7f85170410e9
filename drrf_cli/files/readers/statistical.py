"""Stata, SPSS and SAS files, through pyreadstat. This runs in a process of its own."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.files import arrow
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.stored_dates import sas_dates, spss_dates, stata_dates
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
TRANSPORT_RECORD_BYTES = 80


def read_chunks(read: Callable[..., Any], meta: Any, label: str) -> list[pa.ChunkedArray]:
    """Text, or floats with null for every kind of missing value."""
    names, types = meta.column_names, meta.readstat_variable_types
    size, rows = max(1, CELLS_PER_CHUNK // len(names)), 0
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
        enforce_cells(rows * len(names), label)
        if len(cells) < size or rows == meta.number_rows:
            return list(map(pa.chunked_array, chunks))


def enforce_cells(count: int, label: str) -> None:
    enforce("cells in a Stata, SPSS or SAS file", count, label, "Save it as Parquet or CSV.")


def as_typed_in(values: Array) -> Array:
    """Stata's four-byte 0.1 is 0.1, as it shows it, and not 0.10000000149."""
    shown = arrow.to_text(arrow.floats(values.astype(np.float32)))
    return np.where(values == np.floor(values), values, arrow.to_floats(shown))


def catalog_labels(path: str, meta: Any, reading: Reading) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a catalog beside the data."""
    import pyreadstat

    for catalog in (Path(path).with_suffix(".sas7bcat"), Path(path).with_name("formats.sas7bcat")):
        if catalog.is_file():
            try:
                found = pyreadstat.read_sas7bcat(
                    catalog, encoding=reading.encoding, output_format="dict"
                )
            except pyreadstat.ReadstatError as error:
                reading.findings.warn(
                    "unreadable_labels",
                    f"Cannot read the value labels in {catalog} ({error}), so codes were read as "
                    "numbers. Name those that are categories in --categorical.",
                )
                break
            formats = {name.upper(): labels for name, labels in found[1].value_labels.items()}
            reading.findings.notice(
                "value_labels", f"Took the value labels of {reading.label} from {catalog}."
            )
            return {
                name: formats.get(re.sub(r"\d*\.?\d*$", "", display or "").upper(), {})
                for name, display in meta.original_variable_types.items()
            }
    return {}


def labelled_text(cells: pa.ChunkedArray, labels: dict[Any, str]) -> pa.Array:
    codes, places = arrow.distinct(arrow.plain(cells))
    return arrow.take(arrow.optional_texts([labels.get(c, c) or None for c in codes]), places)


def read_statistical(
    kind: str, path: str, wanted: Sequence[str], reading: Reading, allow: Allow
) -> Sheet:
    import pyreadstat

    function, as_dates = READERS[kind]
    read = partial(
        getattr(pyreadstat, function),
        path,
        encoding=reading.encoding,
        disable_datetime_conversion=True,  # It knows only some of the formats of a date.
        output_format="dict",
    )
    stored_bytes = os.path.getsize(path)
    if kind == SAS_TRANSPORT and stored_bytes % TRANSPORT_RECORD_BYTES:
        raise InputError(f"{reading.label} is cut short. Copy it again.")
    try:
        meta = read(metadataonly=True)[1]
        enforce_columns(meta.number_columns, reading.label)
        count = (meta.number_rows or 0) * meta.number_columns
        enforce_cells(count, reading.label)
        allow(BYTES_PER_CELL * count + BYTES_PER_STORED_BYTE * stored_bytes)
        columns = read_chunks(read, meta, reading.label)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not re.search(r"encod|codec|character set", str(error)):
            raise
        raise InputError(
            f"The text in {reading.label} is not in the encoding that was expected. Name the "
            "right one with --encoding, such as latin1."
        ) from error

    all_labels = catalog_labels(path, meta, reading) if kind == SAS else meta.variable_value_labels
    for i, name in enumerate(meta.column_names):
        labels, stored = all_labels.get(name, {}), meta.readstat_variable_types[name]
        if stored == "string":
            columns[i] = labelled_text(columns[i], distinct_labels(labels))
            continue
        values = arrow.to_floats(arrow.plain(columns[i]))
        values = as_typed_in(values) if stored == "float" else values
        labels = distinct_labels({c: w for c, w in labels.items() if not isinstance(c, str)})
        dates = as_dates(values, meta.original_variable_types[name] or "")
        if dates is not None:
            columns[i] = dates
            continue
        if labels:
            reading.value_labels[name] = labels
        is_category = is_mostly_labelled(values, labels)
        columns[i] = labelled(values, labels) if is_category else whole_or_floats(values)
    table = pa.Table.from_arrays(columns, meta.column_names)
    return Sheet(table, 1 + np.arange(len(table)), reading)
