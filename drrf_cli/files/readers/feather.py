"""Arrow's own formats: the file, also called Feather, and the stream."""

from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa

from drrf_cli.files.readers.batches import as_input_error, sheets
from drrf_cli.files.readers.frames import PandasLayout
from drrf_cli.files.sheet import Reading, Sheet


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
