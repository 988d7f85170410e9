"""JSON: one array, with an object for each row."""

import json
from typing import Any, BinaryIO

import pyarrow as pa

from drrf_cli.files import arrow

ROWS_AT_ONCE = 10_000  # As Python objects, which are many times larger than Arrow's.


def json_cells(column: pa.ChunkedArray) -> list[Any]:
    cells = arrow.plain(column)
    if pa.types.is_floating(cells.type):
        return arrow.json_value(arrow.to_floats(cells).tolist())
    if pa.types.is_nested(cells.type):
        return arrow.json_value(cells.to_pylist())
    is_native = pa.types.is_integer(cells.type) or pa.types.is_boolean(cells.type)
    return (cells if is_native else arrow.to_text(column)).to_pylist()


class JsonEncoder:
    def __init__(self, sink: BinaryIO) -> None:
        self.sink, self.separator = sink, "[\n"

    def write(self, table: pa.Table) -> None:
        names = table.column_names
        for start in range(0, len(table), ROWS_AT_ONCE):
            columns = map(json_cells, table.slice(start, ROWS_AT_ONCE).columns)
            rows = (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))
            text = ",\n".join(json.dumps(row, ensure_ascii=False, default=str) for row in rows)
            self.sink.write((self.separator + text).encode())
            self.separator = ",\n"

    def close(self) -> None:
        self.sink.write(b"[\n]\n" if self.separator == "[\n" else b"\n]\n")
