"""Parquet: one file, a pipe, or a partitioned folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce_columns

CELLS_PER_BATCH = 1_000_000


def batch_rows(schema: pa.Schema, label: str) -> int:
    enforce_columns(len(schema), label)
    return min(131_072, max(1024, CELLS_PER_BATCH // max(1, len(schema))))


@contextmanager
def as_input_error(label: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(f"{label} is not whole, valid Parquet: {cause}") from error


def sheets(
    batches: Iterator[pa.RecordBatch], schema: pa.Schema, reading: Reading
) -> Iterator[Sheet]:
    seen = 0
    for batch in batches:
        batch.validate(full=True)
        yield Sheet(pa.Table.from_batches([batch]), seen + 1 + np.arange(len(batch)), reading)
        seen += len(batch)
    if not seen:
        empty = pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema.names)
        yield Sheet(empty, np.arange(0), reading)


def read_parquet_file(source: Any, reading: Reading) -> Iterator[Sheet]:
    # The reader behind `pyarrow.parquet`, which would also import every remote file system.
    from pyarrow._parquet import ParquetReader

    with as_input_error(reading.label):
        reader = ParquetReader()
        reader.open(source, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True)
        size = batch_rows(reader.schema_arrow, reading.label)
        batches = (
            batch
            for group in range(reader.num_row_groups)
            for batch in reader.iter_batches(size, [group], use_threads=False)
        )
        yield from sheets(batches, reader.schema_arrow, reading)


def read_parquet_stream(blocks: Iterator[bytes], reading: Reading) -> Iterator[Sheet]:
    """Parquet is read from its end, so a pipe is first copied aside."""
    import tempfile

    with tempfile.SpooledTemporaryFile(64 * 2**20) as copy:
        for block in blocks:
            copy.write(block)
        yield from read_parquet_file(copy, reading)


def read_parquet_folder(path: str, reading: Reading) -> Iterator[Sheet]:
    """Files in order of their paths. A `name=value` folder gives a column."""
    import pyarrow.dataset

    with as_input_error(reading.label):
        dataset = pyarrow.dataset.dataset(path, format="parquet", partitioning="hive")
        fragments = sorted(dataset.get_fragments(), key=lambda fragment: fragment.path)
        if not fragments:
            raise InputError(f"The folder {reading.label} holds no Parquet files.")
        stored = pa.unify_schemas(
            [f.physical_schema for f in fragments], promote_options="permissive"
        )
        schema = pa.schema([*stored, *(f for f in dataset.schema if f.name not in stored.names)])
        size = batch_rows(schema, reading.label)
        batches = (
            batch
            for fragment in fragments
            for batch in fragment.to_batches(schema, batch_size=size, batch_readahead=1)
        )
        yield from sheets(batches, schema, reading)
