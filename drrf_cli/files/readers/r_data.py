"""A data frame in R's .rds or .rda file. This runs in a process of its own."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.statistical import coded_column, labelled_text, wrong_encoding
from drrf_cli.files.readers.stored_dates import dates, times
from drrf_cli.files.readers.values import whole_or_floats
from drrf_cli.files.sheet import Reading, Sheet, fold, named_part
from drrf_cli.files.value_labels import distinct_labels
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce, enforce_columns
from drrf_cli.wording import listing, quote

if TYPE_CHECKING:
    from drrf_cli.files.readers.r_objects import RValue

BYTES_PER_STORED_BYTE = 100  # A text of one letter is 9 bytes, and some 500 once it is parsed.
ROW_NAMES = "rownames"


def declared_blanks(column: "RValue", values: Array) -> Array:
    """SPSS's missing values, which haven can keep as codes."""
    codes, span = column.attribute("na_values"), column.attribute("na_range")
    blank = np.isin(values, codes.numbers() if codes else [])
    if span:
        blank |= (span.numbers()[0] <= values) & (values <= span.numbers()[1])
    return np.where(blank, np.nan, values)


def value_labels(column: "RValue") -> dict:
    """As haven keeps those of Stata, SPSS and SAS."""
    codes = column.attribute("labels")
    if not codes or not (words := codes.words("names")):
        return {}
    keys = codes.texts() if codes.is_text else codes.numbers().tolist()
    pairs = zip(keys, words, strict=True)
    return {code: word for code, word in pairs if code is not None and code == code}


def vector_cells(name: str, column: "RValue", reading: Reading) -> pa.Array:
    classes, stored = column.words("class"), column.node.value
    if column.is_text:
        cells, labels = arrow.optional_texts(column.texts()), value_labels(column)
        return labelled_text(cells, distinct_labels(labels)) if labels else cells
    if "integer64" in classes:  # The bits of whole numbers, in the place of floats.
        return arrow.from_numpy(whole := stored.view(np.int64), whole == np.iinfo(np.int64).min)
    values = column.numbers()
    blank = np.isnan(values)
    if "factor" in classes:
        levels = arrow.optional_texts([level or None for level in column.words("levels")])
        places = arrow.from_numpy(np.nan_to_num(values).astype(np.int32) - 1, blank)
        if "ordered" in classes and not levels.null_count:
            return pa.DictionaryArray.from_arrays(places, levels, ordered=True)
        return levels.take(places).dictionary_encode()
    if stored.dtype == bool:
        return arrow.from_numpy(values == 1, blank)
    if "Date" in classes or "POSIXct" in classes:  # `max` of no dates is infinite, and shows as NA.
        finite = np.where(np.isinf(values), np.nan, values)
        if (moments := (dates if "Date" in classes else times)(finite)) is not None:
            return moments
    if labels := value_labels(column):
        return coded_column(name, declared_blanks(column, values), labels, reading)
    return whole_or_floats(declared_blanks(column, values))


def column_names(value: "RValue") -> list[str]:
    """Of a data frame or a matrix, and none for anything else."""
    if value.is_list:
        return value.words("names") if "data.frame" in value.words("class") else []
    names = value.attribute("dimnames") if value.is_numeric or value.is_text else None
    sides = names.items() if names else []
    return [name or "" for name in sides[1].texts()] if len(sides) == 2 else []


def columns_of(name: str, value: "RValue", reading: Reading) -> Iterator[tuple[str, pa.Array]]:
    """A matrix or a frame within a frame gives a column for each of its own, as in `write.csv`."""
    prefix = f"{name}." if name else ""
    if value.is_list and column_names(value):
        for inner, column in value.named_items():
            yield from columns_of(prefix + inner, column, reading)
    elif value.is_numeric or value.is_text:
        cells, shape = vector_cells(name, value, reading), value.attribute("dim")
        rows = int(shape.numbers()[0]) if shape else len(cells)
        if rows == len(cells) and name:
            yield name, cells
            return
        names = column_names(value)
        for i in range(len(cells) // rows if rows else len(names)):
            yield f"{prefix}{names[i] if names else i + 1}", cells.slice(i * rows, rows)
    else:
        reading.findings.notice(
            "column_not_read",
            f"Column {quote(name)} of {reading.label} was not read, since it holds lists or other "
            "objects. To use it, make it numbers, text or dates in R.",
            name,
        )


def tables_in(value: "RValue", name: str = "") -> Iterator[tuple[str, "RValue"]]:
    """Those of a workspace or of a plain list too, but not those that a fitted model keeps."""
    if column_names(value):
        yield name, value
    elif not value.words("class"):
        for inner, item in value.named_items():
            yield from tables_in(item, f"{name}${inner}" if name else inner)


def choose_table(content: "RValue", wanted: Sequence[str], reading: Reading) -> "RValue":
    """The one named, or the only one, or the only one that has the wanted columns."""
    label, tables = reading.label, dict(tables_in(content))
    if not tables:
        raise InputError(f"{label} holds no data frame. Save one with saveRDS().")
    if reading.sheet is not None:
        return tables[named_part(list(tables), reading.sheet, label, "data frame")]
    if len(tables) == 1:
        return tables.popitem()[1]
    needed = set(map(fold, wanted))
    complete = [n for n, table in tables.items() if needed <= set(map(fold, column_names(table)))]
    if len(complete) != 1:
        raise InputError(
            f"{label} has the columns {listing(wanted)} in {len(complete) or 'none'} of its "
            f"data frames: {listing(complete or tables, 12)}. Choose one with --sheet."
        )
    reading.findings.notice("sheet_chosen", f"Read the data frame {quote(complete[0])} of {label}.")
    return tables[complete[0]]


def read_r_data(path: str, wanted: Sequence[str], reading: Reading, allow: Allow) -> Sheet:
    size = os.path.getsize(path)
    enforce("bytes in an R file", size, f"Unpacked, {reading.label}", "Save it as Parquet or CSV.")
    allow(BYTES_PER_STORED_BYTE * size)
    from drrf_cli.files.readers.r_objects import parse

    try:
        content = parse(Path(path).read_bytes(), reading.encoding)
    except (NotImplementedError, LookupError, ValueError, AssertionError, RecursionError) as error:
        raise InputError(
            f"{reading.label} is cut short, or holds a kind of object that cannot be read. Save "
            "the data frame alone, with saveRDS()."
        ) from error
    try:
        frame = choose_table(content, wanted, reading)
        enforce_columns(len(column_names(frame)), reading.label)
        columns = list(columns_of("", frame, reading))
        if (row_names := frame.words("row.names")) and ROW_NAMES not in column_names(frame):
            columns.append((ROW_NAMES, arrow.texts(row_names)))
    except UnicodeError as error:
        raise wrong_encoding(reading.label) from error
    enforce_columns(len(columns), reading.label)
    table = pa.Table.from_arrays([cells for _, cells in columns], [name for name, _ in columns])
    return Sheet(table, 1 + np.arange(len(table)), reading)
