"""Parquet, with a row group for each batch."""

from typing import Any, BinaryIO

import pyarrow as pa


class ParquetEncoder:
    def __init__(self, sink: BinaryIO) -> None:
        self.sink = sink
        self.writer: Any = None

    def write(self, table: pa.Table) -> None:
        import pyarrow.parquet

        if self.writer is None:
            repetitive = [f.name for f in table.schema if not pa.types.is_floating(f.type)]
            self.writer = pyarrow.parquet.ParquetWriter(
                self.sink, table.schema, use_dictionary=repetitive, write_page_checksum=True
            )
        self.writer.write_table(table)

    def close(self) -> None:
        if self.writer:
            self.writer.close()
