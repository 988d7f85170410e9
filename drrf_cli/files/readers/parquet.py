"""Parquet, as one file or many that make one table, and Arrow's own file (Feather) and stream."""

from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import as_input_error, batch_rows, conform, sheets
from drrf_cli.files.readers.frames import PandasLayout
from drrf_cli.files.sheet import Reading, Sheet

# For each file, the columns that hold one value throughout it, each as an array of one cell.
Parts = Mapping[str, Mapping[str, pa.Array]]
ALL_ROWS = range(2**62)


def open_parquet(source: BinaryIO) -> Any:
    from pyarrow.parquet import ParquetReader

    reader = ParquetReader()
    reader.open(
        source,
        buffer_size=2**20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # Spark's dates overflow nanoseconds after 2262.
        arrow_extensions_enabled=True,  # UUID and JSON.
    )
    return reader


def layout_of(reader: Any) -> PandasLayout:
    return PandasLayout(reader.schema_arrow, lambda: reader.metadata.num_rows)


def group_sizes(reader: Any) -> list[int]:
    groups = reader.metadata
    return [groups.row_group(number).num_rows for number in range(groups.num_row_groups)]


def tables(
    reader: Any,
    layout: PandasLayout,
    label: str,
    wanted: pa.Schema | None = None,
    rows: range = ALL_ROWS,
) -> Iterator[pa.Table]:
    size, leaves, end = batch_rows(wanted or layout.schema, label), None, 0
    if wanted:
        names = set(wanted.names)
        leaves = [i for i, path in enumerate(reader.column_paths) if path[0] in names]
    for group, count in enumerate(group_sizes(reader)):
        start, end = end, end + count
        if end <= rows.start:
            continue
        for batch in reader.iter_batches(size, [group], leaves, use_threads=False):
            first, last = max(start, rows.start), min(start + len(batch), rows.stop)
            if first < last:
                asked = batch.slice(first - start, last - first)
                yield layout.apply(pa.Table.from_batches([asked]), first, len(asked))
            if (start := start + len(batch)) >= rows.stop:
                return


def read_parquet(source: BinaryIO, reading: Reading) -> Iterator[Sheet]:
    with as_input_error(reading.label, "Parquet"):
        layout = layout_of(reader := open_parquet(source))
        yield from sheets(tables(reader, layout, reading.label), layout.schema, reading)


def stored_schema(path: str) -> pa.Schema:
    with as_input_error(path, "Parquet"), open(path, "rb") as file:
        return layout_of(open_parquet(file)).schema


def stored_sizes(path: str) -> list[int]:
    """Return the number of rows in each row group."""
    with as_input_error(path, "Parquet"), open(path, "rb") as file:
        return group_sizes(open_parquet(file))


def read_parts(
    parts: Parts, schema: pa.Schema, reading: Reading, rows: range = ALL_ROWS
) -> Iterator[Sheet]:
    """Yield those rows of each file in turn. A key that a file also stores is taken from it."""

    def conformed() -> Iterator[pa.Table]:
        for path, keys in parts.items():
            with as_input_error(path, "Parquet"), open(path, "rb") as file:
                reader = open_parquet(file)
                for table in tables(reader, layout_of(reader), path, schema, rows):
                    for name in keys.keys() - set(table.column_names):
                        cells = arrow.take(keys[name], np.zeros(len(table), np.intp))
                        table = table.append_column(name, cells)
                    yield conform(table, schema)

    with as_input_error(reading.label, "Parquet"):
        yield from sheets(conformed(), schema, reading)


def open_batches(source: BinaryIO) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    source.seek(0)
    magic = source.read(4)
    source.seek(0)
    if magic == b"FEA1":
        from pyarrow import feather

        table = feather.read_table(source)
        return table.schema, iter(table.to_batches())
    if magic == b"ARRO":
        file = pa.ipc.open_file(source)
        return file.schema, map(file.get_batch, range(file.num_record_batches))
    stream = pa.ipc.open_stream(source)
    return stream.schema, stream


def read_arrow(source: BinaryIO, reading: Reading) -> Iterator[Sheet]:
    def tables() -> Iterator[pa.Table]:
        start = 0
        for batch in open_batches(source)[1]:
            batch.validate(full=True)
            yield layout.apply(pa.Table.from_batches([batch]), start, len(batch))
            start += len(batch)

    with as_input_error(reading.label, "Arrow data"):
        schema, batches = open_batches(source)
        layout = PandasLayout(schema, lambda: sum(map(len, batches)))
        yield from sheets(tables(), layout.schema, reading)
