"""A data frame in R's .rds or .rda file. This runs in a process of its own.

No code in a file is ever run. The library `rdata` parses it, but its conversion is not used. That
drops value labels and all but one of the columns that share a name, garbles € in Windows' text,
and fails on a whole workspace for one object that it does not know.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObjectType, parse_data

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import whole_or_floats
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.statistical import (
    coded_column,
    dates,
    labelled_text,
    times,
    wrong_encoding,
)
from drrf_cli.files.sheet import Reading, Sheet, fold, named_part, only_part
from drrf_cli.files.value_labels import distinct_labels
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce, enforce_columns
from drrf_cli.wording import quote

NUMERIC = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)

BYTES_PER_STORED_BYTE = 100  # A text of one letter is 9 bytes, and some 500 once it is parsed.
ROW_NAMES = "rownames"


def resolved(node: Any) -> Any:
    return node.referenced_object or node


def whole_sequence(state: Any) -> tuple[Any, Array]:
    """Expand a sequence. The library loses the end of one that counts down, such as 10:1."""
    count, start, step = map(int, state.value)
    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    return info, (start + step * np.arange(count)).astype(np.int32)


def deferred_text(state: Any) -> tuple[Any, list[Any]]:
    """Expand `as.character` of numbers. The library spells NA as a word, and 100000L as 1e+05."""
    source, penalty = state.value
    if source.info.type == RObjectType.INT:
        penalty.value = np.inf  # On exponents.
    numbers = np.ma.filled(source.value.astype(float), np.nan)
    source.value = [float(f"{number:.15g}") for number in numbers]
    info, cells = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for index in np.flatnonzero(np.isnan(numbers)):
        cells[index].value = None
    return info, cells


COMPACT_FORMS = {
    **DEFAULT_ALTREP_MAP,
    b"compact_intseq": whole_sequence,
    b"deferred_string": deferred_text,
    b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
}


@dataclass
class RValue:
    node: Any
    encoding: str  # Of text that does not state its own.

    @property
    def is_numeric(self) -> bool:
        return self.node.info.type in NUMERIC

    @property
    def is_text(self) -> bool:
        return self.node.info.type == RObjectType.STR

    @property
    def is_list(self) -> bool:
        return self.node.info.type == RObjectType.VEC

    def decoded(self, cell: Any) -> str | None:
        if cell.value is None:
            return None
        if cell.info.gp & CharFlags.LATIN1.value:  # R means Windows' wider form of it.
            return cell.value.decode("cp1252", "replace")
        return cell.value.decode("utf-8" if cell.info.gp & CharFlags.UTF8.value else self.encoding)

    def pairs(self, node: Any) -> dict[str, "RValue"]:
        items = {}
        while node is not None and node.info.type == RObjectType.LIST:
            name = self.decoded(resolved(node.tag).value) if node.tag else None
            items[name or ""] = RValue(resolved(node.value[0]), self.encoding)
            node = node.value[1]
        return items

    def attribute(self, name: str) -> "RValue | None":
        return self.pairs(self.node.attributes).get(name)

    def texts(self) -> list[str | None]:
        return list(map(self.decoded, self.node.value)) if self.is_text else []

    def words(self, attribute: str) -> list[str]:
        value = self.attribute(attribute)
        return [text or "" for text in value.texts()] if value else []

    def numbers(self) -> Array:
        return np.ma.filled(self.node.value.astype(float), np.nan)

    def items(self) -> list["RValue"]:
        return [RValue(resolved(item), self.encoding) for item in self.node.value]

    def named_items(self) -> list[tuple[str, "RValue"]]:
        """Return the items of a list or a workspace. One with no name goes by its number."""
        if not self.is_list:
            return list(self.pairs(self.node).items())
        items = self.items()
        names = self.words("names") or [""] * len(items)
        return [(name or str(i + 1), items[i]) for i, name in enumerate(names)]


def parse(content: bytes, encoding: str | None) -> RValue:
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    parsed = parse_data(content, altrep_constructor_dict=COMPACT_FORMS, extension=extension)
    native = parsed.extra.encoding
    is_unknown = native in (None, "", "ANSI_X3.4-1968", "ASCII", "US-ASCII")  # As in the C locale.
    return RValue(parsed.object, encoding or ("utf-8" if is_unknown else str(native)))


def declared_blanks(column: RValue, values: Array) -> Array:
    """Make blanks of SPSS's missing values, which haven can keep as codes."""
    codes, span = column.attribute("na_values"), column.attribute("na_range")
    blank = np.isin(values, codes.numbers() if codes else [])
    if span:
        blank |= (span.numbers()[0] <= values) & (values <= span.numbers()[1])
    return np.where(blank, np.nan, values)


def value_labels(column: RValue) -> dict:
    """Return the label of each code, as haven keeps those of Stata, SPSS and SAS."""
    codes = column.attribute("labels")
    if not codes or not (words := codes.words("names")):
        return {}
    keys = codes.texts() if codes.is_text else codes.numbers().tolist()
    pairs = zip(keys, words, strict=True)
    return {code: word for code, word in pairs if code is not None and code == code}


def vector_cells(name: str, column: RValue, reading: Reading) -> pa.Array:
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


def column_names(value: RValue) -> list[str]:
    """Return the names of a data frame's or a matrix's columns, and none for anything else."""
    if value.is_list:
        return value.words("names") if "data.frame" in value.words("class") else []
    names = value.attribute("dimnames") if value.is_numeric or value.is_text else None
    sides = names.items() if names else []
    return [name or "" for name in sides[1].texts()] if len(sides) == 2 else []


def columns_of(name: str, value: RValue, reading: Reading) -> Iterator[tuple[str, pa.Array]]:
    """Yield the columns. A matrix or a frame within a frame gives several, as in `write.csv`."""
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


def tables_in(value: RValue, name: str = "") -> Iterator[tuple[str, RValue]]:
    """Yield the tables, also of a workspace or a plain list, but not those of a fitted model."""
    if column_names(value):
        yield name, value
    elif not value.words("class"):
        for inner, item in value.named_items():
            yield from tables_in(item, f"{name}${inner}" if name else inner)


def choose_table(content: RValue, wanted: Sequence[str], reading: Reading) -> RValue:
    """Return the table named, or the only one, or the only one that has the wanted columns."""
    label, tables = reading.label, dict(tables_in(content))
    if not tables:
        raise InputError(f"{label} holds no data frame. Save one with saveRDS().")
    if reading.sheet is not None:
        return tables[named_part(list(tables), reading.sheet, label, "data frame")]
    needed = set(map(fold, wanted))
    complete = [n for n, table in tables.items() if needed <= set(map(fold, column_names(table)))]
    return tables[only_part(list(tables), complete, wanted, reading, "data frame")]


def read_r_data(path: str, wanted: Sequence[str], reading: Reading, allow: Allow) -> Sheet:
    size = os.path.getsize(path)
    enforce("bytes in an R file", size, f"Unpacked, {reading.label}", "Save it as Parquet or CSV.")
    allow(BYTES_PER_STORED_BYTE * size)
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
