"""A table too large to hold, which stays on disk and is read a few columns at a time."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.files import signatures
from drrf_cli.files.numbers import first_texts
from drrf_cli.files.readers.batches import stream_bytes
from drrf_cli.files.readers.folders import is_delta, list_parts
from drrf_cli.files.readers.parquet import Parts, read_parts, stored_rows, stored_schema
from drrf_cli.files.reading import Inspect, join_sheets, read_sheets
from drrf_cli.files.scratch import as_scratch_error, scratch_folder
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.streams import input_label, open_input
from drrf_cli.findings import InputError

# Of a Parquet file's end, where it keeps its row groups' sizes and ranges. They tell files apart.
FOOTER_BYTES = 65_536


@dataclass
class StoredTable:
    schema: pa.Schema
    reading: Reading

    def rows(self) -> Array:
        """Each row's number in the input."""
        raise NotImplementedError

    def column(self, number: int) -> pa.ChunkedArray:
        raise NotImplementedError

    def sheet(self, columns: Iterable[int]) -> Sheet:
        """All columns keep their names and places, but only these have cells."""
        table, names = self.blank
        for number in columns:
            table = table.set_column(number, names[number], self.column(number))
        return Sheet(table, self.rows(), self.reading, (table, names))

    @cached_property
    def blank(self) -> tuple[pa.Table, list[str]]:
        """Made once, since a sheet is asked for each column."""
        names = self.schema.names
        return pa.Table.from_arrays([pa.nulls(len(self.rows()))] * len(names), names), names


@dataclass
class ParquetTable(StoredTable):
    """Any machine that has the same files under the same paths can read it."""

    parts: Parts
    count: int
    digest: bytes

    def rows(self) -> Array:
        return 1 + np.arange(self.count)

    def is_here(self) -> bool:
        try:
            return digest_footers(self.parts) == self.digest
        except OSError:
            return False

    def column(self, number: int) -> pa.ChunkedArray:
        field = self.schema.field(number)
        sheets = read_parts(self.parts, pa.schema([field]), self.reading)
        chunks = [chunk for sheet in sheets for chunk in sheet.table.column(0).chunks]
        if not self.is_here():
            raise InputError(f"{self.reading.label} changed while it was read. Fit on a copy.")
        return pa.chunked_array(chunks, field.type)


@dataclass
class SpilledTable(StoredTable):
    """A copy of any other input. Each column of each batch is an Arrow stream of its own."""

    path: str
    numbers: Array
    starts: Array  # Of those streams in the file, as batches × columns.

    def rows(self) -> Array:
        return self.numbers

    def column(self, number: int) -> pa.ChunkedArray:
        chunks = []
        with pa.OSFile(self.path) as file:
            for start in self.starts[:, number].tolist():
                file.seek(start)
                chunks += pa.ipc.open_stream(file).read_all().column(0).chunks
        return pa.chunked_array(chunks, self.schema.field(number).type)


def digest_footers(paths: Iterable[str]) -> bytes:
    digest = hashlib.sha256()
    for path in paths:
        with open(path, "rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - FOOTER_BYTES, 0))
            digest.update(b"%d" % size + file.read())
    return digest.digest()


def parquet_parts(path: str, reading: Reading) -> tuple[Parts, pa.Schema] | None:
    """None unless the input is Parquet whose columns can be read in place, by their names."""
    if path == "-" or path.startswith(("/dev/", "/proc/")) or reading.sheet is not None:
        return None
    if os.path.isdir(path):
        return None if is_delta(path) else list_parts(Path(path), reading)
    if not os.path.isfile(path):
        return None
    with open_input(path) as file:
        kind = signatures.binary_format(file.read(signatures.HEAD_BYTES), reading.label)
    if kind != signatures.PARQUET:
        return None
    schema = stored_schema(path)
    return ({path: {}}, schema) if len(set(schema.names)) == len(schema) else None


def spill(sheets: Iterator[Sheet], folder: str, reading: Reading) -> SpilledTable:
    path, numbers, starts = os.path.join(folder, "table"), [], []
    with as_scratch_error(folder), open(path, "wb") as file:
        for sheet in sheets:
            numbers.append(sheet.rows)
            for cells in sheet.table.columns:
                starts.append(file.tell())
                file.write(stream_bytes(pa.Table.from_arrays([cells], ["cells"])))
    places = np.reshape(starts, (len(numbers), -1))
    return SpilledTable(sheet.table.schema, reading, path, np.concatenate(numbers), places)


def open_table(
    path: str,
    wanted: Sequence[str],
    reading: Reading,
    is_large: Callable[[int, int], bool],
    cleanup: ExitStack,
    inspect: Inspect = lambda first: None,
) -> Sheet | StoredTable:
    """The whole table, unless it is large. `inspect` may refuse it by its first rows."""
    reading.label = input_label(path)
    if found := parquet_parts(path, reading):
        parts, schema = found
        if is_large(count := sum(map(stored_rows, parts)), len(schema)):
            inspect(head := next(read_parts(parts, schema, reading)))
            parts = {os.path.abspath(part): keys for part, keys in parts.items()}
            reading = replace(reading, first_texts=first_texts(head.table))
            return ParquetTable(schema, reading, parts, count, digest_footers(parts))
    held: list[Sheet] = []
    sheets, count = read_sheets(path, wanted, reading, inspect), 0
    for sheet in sheets:
        if not held:
            inspect(sheet)
        held.append(sheet)
        if is_large(count := count + len(sheet), len(sheet.names)):
            reading.first_texts = first_texts(held[0].table)
            released = (held.pop(0) for _ in range(len(held)))
            return spill(chain(released, sheets), cleanup.enter_context(scratch_folder()), reading)
    return join_sheets(held)
