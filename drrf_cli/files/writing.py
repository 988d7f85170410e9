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

FORMATS = {f".{name}": name for name in ("csv", "tsv", "parquet", "json", "xlsx", "dta")}
FORMATS[".pq"] = "parquet"
DELIMITERS = {"csv": ",", "tsv": "\t"}
COMPRESSIONS = {".gz": "gzip", ".zst": "zstd"}
# Any other name gets CSV, but under one of these that would mislead.
UNSUPPORTED = {".xls", ".xlsm", ".xlsb", ".ods", ".sav", ".sas7bdat", ".xpt", ".feather", ".arrow"}
UNSUPPORTED |= {".jsonl", ".ndjson", ".zip", ".bz2", ".xz", ".drrf"}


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
            f"Cannot write {extension} files. Use .csv, .tsv, .parquet, .json, .xlsx or .dta."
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
