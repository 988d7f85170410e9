"""The one way out for tables, a batch at a time, and the formats that are streamed."""

import json
import os
from typing import Any, BinaryIO, Protocol

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.destinations import Destination
from drrf_cli.files.documents import DocumentEncoder
from drrf_cli.files.excel_and_stata import StataEncoder, WholeEncoder, WorkbookEncoder
from drrf_cli.findings import Findings, InputError
from drrf_cli.wording import counted

# After "=" anything runs. After a sign or "@", a call, a link to another program or sheet, or
# arithmetic does; a plain value such as -5, -A12, @name or +1 (555) 0100 is left alone.
FORMULA = r"(?s)^\s*(?:=.|[-+@](?:.*(?:[\w.]\(|[|!=*^&])|.*[^eE]\+|\(*[\d.]+/\d|\(+[A-Za-z]))"

ROWS_AT_ONCE = 10_000  # As Python objects, which are many times larger than Arrow's.

FORMATS = {
    f".{name}": name for name in ("csv", "tsv", "parquet", "json", "xlsx", "dta", "md", "tex")
}


class DelimitedEncoder:
    def __init__(self, sink: BinaryIO, findings: Findings, delimiter: str, raw_text: bool) -> None:
        self.sink, self.findings = sink, findings
        self.delimiter, self.raw_text = delimiter, raw_text
        self.started = False
        self.formulas = 0

    def write(self, table: pa.Table) -> None:
        if not self.started:
            self.write_lines([self.csv_cells(arrow.texts([name])) for name in table.column_names])
        self.started = True
        self.write_lines([self.csv_cells(column) for column in table.columns])

    def csv_cells(self, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Return cells as text, quoted only where they must be."""
        cells = arrow.call("coalesce", arrow.to_text(column), "")
        if arrow.is_number(column.type) or pa.types.is_duration(column.type):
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
        if self.formulas:
            self.findings.notice(
                "formulas_guarded",
                f"Put an apostrophe before {counted(self.formulas, 'text cell')} that a "
                "spreadsheet would run as a formula. --raw-text turns this off.",
            )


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


FORMATS |= {".pq": "parquet", ".markdown": "md", ".latex": "tex"}
DELIMITERS = {"csv": ",", "tsv": "\t"}
COMPRESSIONS = {".gz": "gzip", ".zst": "zstd"}
# Any other name gets CSV, but under one of these that would mislead.
OTHER_FORMATS = {
    "tables": "xls xlsm xlsb ods numbers sav zsav por sas7bdat xpt rds rda rdata fst qs mat dbf",
    "data": "feather arrow ipc orc avro jsonl ndjson geojson xml yaml yml toml h5 hdf hdf5 nc",
    "objects": "npy npz pkl pickle joblib onnx drrf",
    "databases": "sql db sqlite sqlite3 duckdb mdb accdb",
    "documents": "html htm xhtml doc docx odt rtf pdf ps ppt pptx odp epub rst adoc org typ",
    "programs": "ipynb rmd qmd py r do sas js",
    "pictures": "png jpg jpeg gif svg eps tif tiff bmp webp emf",
    "archives": "zip bz2 xz lz4 lzma br snappy 7z rar tar tgz gzip zstd",
}
UNSUPPORTED = {f".{ending}" for endings in OTHER_FORMATS.values() for ending in endings.split()}


class Encoder(Protocol):
    def write(self, table: pa.Table) -> None: ...

    def close(self) -> None: ...


def choose_format(path: str, stated: str | None) -> tuple[str, str | None]:
    """Return the format and the compression, from the file's extension if that is a known one."""
    stem, extension = os.path.splitext(path.lower())
    compression = COMPRESSIONS.get(extension)
    if compression:
        extension = os.path.splitext(stem)[1]
    if extension in UNSUPPORTED:
        raise InputError(
            f"Cannot write a table as {extension}. Use .csv, .tsv, .parquet, .json, .xlsx or .dta, "
            "or for a document .md or .tex."
        )
    implied = FORMATS.get(extension)
    if stated and implied and stated != implied:
        raise InputError(f"--format {stated} contradicts the name {path}. Drop one of them.")
    return stated or implied or "csv", compression


def encoder_of(format: str, sink: Any, findings: Findings, raw_text: bool) -> Encoder:
    if format in DELIMITERS:
        return DelimitedEncoder(sink, findings, DELIMITERS[format], raw_text)
    if format in ("xlsx", "dta"):
        return (WorkbookEncoder if format == "xlsx" else StataEncoder)(sink, findings)
    if format in ("md", "tex"):
        return DocumentEncoder(sink, is_latex=format == "tex")
    return ParquetEncoder(sink) if format == "parquet" else JsonEncoder(sink)


class TableWriter:
    """A table is written in batches that share their columns."""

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
        self.encoder = encoder_of(self.format, self.sink, findings, raw_text)

    @property
    def is_typed(self) -> bool:
        return self.format not in DELIMITERS

    def write(self, table: pa.Table) -> None:
        self.encoder.write(table)

    def mark_untyped(self, count: int) -> None:
        """Note that the first columns come from delimited text, so their text may be numbers."""
        if isinstance(self.encoder, WholeEncoder):
            self.encoder.untyped = count

    def close(self) -> None:
        self.encoder.close()
        self.sink.close()
