"""The one way out for tables: CSV, TSV, Parquet or JSON, a batch at a time."""

import json
import math
import os
from typing import Any

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.destinations import Destination
from drrf_cli.findings import Findings, InputError, counted

FORMATS = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet", ".json": "json"}
COMPRESSIONS = {".gz": "gzip", ".zst": "zstd"}
UNSUPPORTED = (
    ".xls",
    ".xlsx",
    ".feather",
    ".arrow",
    ".jsonl",
    ".ndjson",
    ".zip",
    ".bz2",
    ".xz",
    ".drrf",
)

# After "=" anything runs. After a sign or "@", a call, a link to another program or sheet, or
# arithmetic does; a plain value such as -5, -A12, @name or +1 (555) 0100 is left alone.
FORMULA = r"(?s)^\s*(?:=.|[-+@](?:.*(?:[\w.]\(|[|!=*^&])|.*[^eE]\+|\(*[\d.]+/\d|\(+[A-Za-z]))"


def choose_format(path: str, stated: str | None) -> tuple[str, str | None]:
    """The format and the compression, from the file's extension where it has a known one."""
    stem, extension = os.path.splitext(path.lower())
    compression = COMPRESSIONS.get(extension)
    if compression:
        extension = os.path.splitext(stem)[1]
    if extension in UNSUPPORTED:
        raise InputError(f"Cannot write {extension} files. Use .csv, .tsv, .parquet or .json.")
    implied = FORMATS.get(extension)
    if stated and implied and stated != implied:
        raise InputError(f"--format {stated} contradicts the name {path}. Drop one of them.")
    return stated or implied or "csv", compression


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def json_cells(column: pa.ChunkedArray) -> list[Any]:
    cells = arrow.plain(column)
    if pa.types.is_floating(cells.type):
        return [
            value if math.isfinite(value) else None for value in arrow.to_floats(cells).tolist()
        ]
    return (arrow.to_text(cells) if pa.types.is_temporal(cells.type) else cells).to_pylist()


class TableWriter:
    """Writes batches that share their columns."""

    def __init__(
        self,
        destination: Destination,
        stated: str | None,
        findings: Findings,
        raw_text: bool = False,
    ) -> None:
        self.format, compression = choose_format(destination.label, stated)
        self.sink: Any = destination
        if compression:
            self.sink = pa.CompressedOutputStream(pa.PythonFile(destination, "w"), compression)
        self.findings, self.raw_text = findings, raw_text
        self.delimiter = "\t" if self.format == "tsv" else ","
        self.started = False
        self.rows = self.formulas = 0
        self.parquet: Any = None

    @property
    def is_typed(self) -> bool:
        return self.format in ("parquet", "json")

    def write(self, table: pa.Table) -> None:
        if self.format == "parquet":
            self.write_parquet(table)
        elif self.format == "json":
            self.write_json(table)
        else:
            if not self.started:
                self.write_lines(
                    [self.csv_cells(arrow.texts([name])) for name in table.column_names]
                )
            self.write_lines([self.csv_cells(column) for column in table.columns])
        self.started = True
        self.rows += len(table)

    def write_parquet(self, table: pa.Table) -> None:
        import pyarrow.parquet

        if self.parquet is None:
            repetitive = [
                field.name for field in table.schema if not pa.types.is_floating(field.type)
            ]
            self.parquet = pyarrow.parquet.ParquetWriter(
                self.sink, table.schema, use_dictionary=repetitive, write_page_checksum=True
            )
        self.parquet.write_table(table)

    def write_json(self, table: pa.Table) -> None:
        names = table.column_names
        if not self.started:
            self.sink.write(b"[")
        for start in range(0, len(table), 10_000):
            columns = map(json_cells, table.slice(start, 10_000).columns)
            rows = (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))
            text = ",\n".join(json.dumps(row, ensure_ascii=False, default=str) for row in rows)
            self.sink.write((",\n" if self.rows + start else "\n").encode() + text.encode())

    def csv_cells(self, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Cells as text, quoted only where they must be."""
        cells = arrow.call("coalesce", arrow.to_text(column), "")
        if is_number(column.type):
            return cells
        unusual = arrow.text_bytes(cells).translate(None, b"0123456789.eE-")
        if unusual and not self.raw_text and (formulas := arrow.matches(cells, FORMULA)).any():
            self.formulas += int(formulas.sum())
            marked = arrow.call("binary_join_element_wise", "'", cells, "")
            cells = arrow.call("if_else", arrow.from_numpy(formulas), marked, cells)
        if any(mark in unusual for mark in f'{self.delimiter}"\r\n'.encode()):
            doubled = arrow.substitute(cells, '"', '""', regex=False)
            quoted = arrow.call("binary_join_element_wise", '"', doubled, '"', "")
            needed = arrow.matches(cells, f'[{self.delimiter}"\r\n]')
            cells = arrow.call("if_else", arrow.from_numpy(needed), quoted, cells)
        return cells

    def write_lines(self, columns: list[pa.Array]) -> None:
        last = arrow.call("binary_join_element_wise", columns[-1], "\n", "")
        lines = arrow.call("binary_join_element_wise", *columns[:-1], last, self.delimiter)
        self.sink.write(arrow.text_bytes(lines))

    def close(self) -> None:
        if self.parquet:
            self.parquet.close()
        if self.format == "json":
            self.sink.write(b"\n]\n")
        self.sink.close()
        if self.formulas:
            self.findings.notice(
                f"Put an apostrophe before {counted(self.formulas, 'text cell')} that a "
                "spreadsheet would run as a formula. --raw-text turns this off."
            )
