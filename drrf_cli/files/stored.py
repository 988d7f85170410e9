"""A table too large to hold, which stays on disk and is read a piece at a time."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow, signatures
from drrf_cli.files.numbers import first_texts
from drrf_cli.files.readers.batches import stream_bytes
from drrf_cli.files.readers.folders import is_delta, list_parts
from drrf_cli.files.readers.parquet import Parts, read_parts, stored_schema, stored_sizes
from drrf_cli.files.reading import Inspect, join_sheets, read_sheets
from drrf_cli.files.row_filter import RowFilter
from drrf_cli.files.scratch import as_scratch_error, scratch_folder
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.streams import input_label, open_input
from drrf_cli.findings import InputError

# Of a Parquet file's end, where it keeps its row groups' sizes and ranges. They tell files apart.
FOOTER_BYTES = 65_536


def read_stream(source: Any) -> pa.Table:
    return pa.ipc.open_stream(source).read_all()


def among_blanks(
    schema: pa.Schema, cells: dict[int, pa.ChunkedArray], rows: Array, reading: Reading
) -> Sheet:
    """Return a sheet in which all columns keep their names and places, but some have no cells."""
    blank = pa.nulls(len(rows))
    columns = [cells.get(number, blank) for number in range(len(schema))]
    return Sheet(pa.Table.from_arrays(columns, schema.names), rows, reading)


@dataclass
class StoredTable:
    schema: pa.Schema
    reading: Reading
    sizes: list[int]  # Of the blocks of rows that it is stored in.

    def __len__(self) -> int:
        return sum(self.sizes)

    @property
    def header(self) -> Sheet:
        return among_blanks(self.schema, {}, np.arange(0), self.reading)

    def pieces(self, most: int) -> list[range]:
        """Return runs of whole blocks, with so many rows at most. A larger block is cut evenly."""
        runs, start = [range(0)], 0
        for size in self.sizes:
            if len(runs[-1]) + size <= most:
                runs[-1] = range(runs[-1].start, start + size)
            else:
                cuts = np.linspace(start, start + size, -(-size // most) + 1).astype(int).tolist()
                runs += map(range, cuts, cuts[1:])
            start += size
        return [piece for piece in runs if piece]

    def cells(self, piece: range, columns: list[int]) -> tuple[list[pa.ChunkedArray], Array]:
        """Return those columns of a piece, and each row's number in the input."""
        raise NotImplementedError

    def sheet(self, piece: range, columns: list[int]) -> Sheet:
        """Return those columns of a piece, with findings that are kept apart from the table's."""
        cells, rows = self.cells(piece, columns)
        by_place = dict(zip(columns, cells, strict=True))
        return among_blanks(self.schema, by_place, rows, self.reading.apart())


@dataclass
class ParquetTable(StoredTable):
    """Parquet is read in place, by any machine that has the same files under the same paths."""

    parts: Parts
    counts: list[int]  # Of each file's rows.
    digests: dict[str, bytes]

    def is_here(self, paths: Iterable[str] | None = None) -> bool:
        try:
            return all(digest_footer(path) == self.digests[path] for path in paths or self.parts)
        except OSError:
            return False

    def cells(self, piece: range, columns: list[int]) -> tuple[list[pa.ChunkedArray], Array]:
        wanted, tables, end = pa.schema(map(self.schema.field, columns)), [], 0
        for (path, keys), count in zip(self.parts.items(), self.counts, strict=True):
            start, end = end, end + count
            if rows := range(max(piece.start, start) - start, min(piece.stop, end) - start):
                tables += [s.table for s in read_parts({path: keys}, wanted, self.reading, rows)]
                if not self.is_here([path]):
                    label = self.reading.label
                    raise InputError(f"{label} changed while it was read. Fit on a copy.")
        return pa.concat_tables(tables).columns, 1 + np.arange(piece.start, piece.stop)


@dataclass
class SpilledTable(StoredTable):
    """Any other input is copied, with each column of each batch as a separate Arrow stream."""

    path: str
    starts: Array  # Of those streams in the file, as batches × columns. The rows' numbers are last.

    def cells(self, piece: range, columns: list[int]) -> tuple[list[pa.ChunkedArray], Array]:
        ends = np.cumsum(self.sizes)
        first, last = np.searchsorted(ends, [piece.start, piece.stop - 1], side="right").tolist()
        skipped, arrays = piece.start - sum(self.sizes[:first]), []
        with pa.OSFile(self.path) as file:
            for column in (*columns, -1):
                tables = []
                for start in self.starts[first : last + 1, column].tolist():
                    file.seek(start)
                    tables.append(read_stream(file))
                arrays.append(pa.concat_tables(tables).column(0).slice(skipped, len(piece)))
        return arrays[:-1], arrow.to_integers(arrays[-1])


def digest_footer(path: str) -> bytes:
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - FOOTER_BYTES, 0))
        return hashlib.sha256(b"%d" % size + file.read()).digest()


def parquet_parts(path: str, reading: Reading) -> tuple[Parts, pa.Schema] | None:
    """Return the files and schema, if the input is Parquet that can be read in place by name."""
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
    path, sizes, starts = os.path.join(folder, "table"), [], []
    with as_scratch_error(folder), open(path, "wb") as file:
        for sheet in filter(len, sheets):
            sizes.append(len(sheet))
            for cells in (*sheet.table.columns, arrow.from_numpy(sheet.rows)):
                starts.append(file.tell())
                file.write(stream_bytes(pa.Table.from_arrays([cells], ["cells"])))
    places = np.reshape(starts, (len(sizes), -1))
    return SpilledTable(sheet.table.schema, reading, sizes, path, places)


def open_table(
    path: str,
    wanted: Sequence[str],
    reading: Reading,
    is_large: Callable[[int, int], bool],
    cleanup: ExitStack,
    inspect: Inspect,
    keep: RowFilter,
) -> Sheet | StoredTable:
    """Return the kept rows, whole unless they are many. `inspect` may refuse the first rows."""
    reading.label = input_label(path)
    if not keep.conditions and (in_place := parquet_parts(path, reading)):
        parts, schema = in_place
        sizes = [*map(stored_sizes, parts)]
        if is_large(sum(counts := [*map(sum, sizes)]), len(schema)):
            inspect(head := next(read_parts(parts, schema, reading)))
            parts = {os.path.abspath(part): keys for part, keys in parts.items()}
            reading = replace(reading, first_texts=first_texts(head.table))
            digests = {part: digest_footer(part) for part in parts}
            return ParquetTable(schema, reading, [*chain(*sizes)], parts, counts, digests)
    held: list[Sheet] = []
    sheets, count = map(keep, read_sheets(path, wanted, reading, inspect)), 0
    for sheet in sheets:
        if not held:
            inspect(sheet)
        held.append(sheet)
        if is_large(count := count + len(sheet), len(sheet.names)):
            reading.first_texts = first_texts(held[0].table)
            released = (held.pop(0) for _ in range(len(held)))
            return spill(chain(released, sheets), cleanup.enter_context(scratch_folder()), reading)
    return join_sheets(held)
