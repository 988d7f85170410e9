"""Arrow's own formats: the file, also called Feather, and the stream."""

from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa

from drrf_cli.files.readers.batches import as_input_error, sheets
from drrf_cli.files.sheet import Reading, Sheet


def read_arrow(source: BinaryIO, reading: Reading) -> Iterator[Sheet]:
    magic = source.read(4)
    source.seek(0)
    with as_input_error(reading.label, "Arrow data"):
        if magic == b"FEA1":
            from pyarrow import feather

            table = feather.read_table(source)
            schema, batches = table.schema, iter(table.to_batches())
        elif magic == b"ARRO":
            file = pa.ipc.open_file(source)
            schema, batches = file.schema, map(file.get_batch, range(file.num_record_batches))
        else:
            batches = pa.ipc.open_stream(source)
            schema = batches.schema
        yield from sheets((pa.Table.from_batches([b]) for b in batches), schema, reading)
