"""The one way out for tables, a batch at a time."""

import os
from typing import Any, Protocol

import pyarrow as pa

from drrf_cli.files.destinations import Destination
from drrf_cli.files.writers.delimited import DelimitedEncoder
from drrf_cli.files.writers.json_array import JsonEncoder
from drrf_cli.files.writers.parquet import ParquetEncoder
from drrf_cli.files.writers.whole import WholeEncoder
from drrf_cli.findings import Findings, InputError

FORMATS = {
    f".{name}": name for name in ("csv", "tsv", "parquet", "json", "xlsx", "dta", "md", "tex")
}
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
    """The format and the compression, from the file's extension where it has a known one."""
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
    if format == "xlsx":
        from drrf_cli.files.writers.workbook import WorkbookEncoder

        return WorkbookEncoder(sink, findings)
    if format == "dta":
        from drrf_cli.files.writers.stata import StataEncoder

        return StataEncoder(sink, findings)
    if format in ("md", "tex"):
        from drrf_cli.files.writers.document import LatexEncoder, MarkdownEncoder

        return MarkdownEncoder(sink) if format == "md" else LatexEncoder(sink)
    return ParquetEncoder(sink) if format == "parquet" else JsonEncoder(sink)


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
        self.encoder = encoder_of(self.format, self.sink, findings, raw_text)

    @property
    def is_typed(self) -> bool:
        return self.format not in DELIMITERS

    def write(self, table: pa.Table) -> None:
        self.encoder.write(table)

    def mark_untyped(self, count: int) -> None:
        """The first columns come from delimited text, so their text may be numbers."""
        if isinstance(self.encoder, WholeEncoder):
            self.encoder.untyped = count

    def close(self) -> None:
        self.encoder.close()
        self.sink.close()
