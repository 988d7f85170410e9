"""The current rows of a Delta table, in an order that is the same at every reading."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import pyarrow as pa

from drrf_cli.files.readers.batches import first_line, sheets
from drrf_cli.files.readers.parquet import read_parts
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

# With no feature but these, and the last two unused, the table is just the files in its log.
PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}
PLAIN_FEATURES |= {"columnMapping", "deletionVectors"}


def is_plain(table: Any) -> bool:
    return (
        set(table.protocol().reader_features or ()) <= PLAIN_FEATURES
        and table.metadata().configuration.get("delta.columnMapping.mode", "none") == "none"
        and not any(batch.num_rows for batch in table.deletion_vectors())
    )


def local_path(root: Path, address: str) -> str:
    """The log names a file from the table's folder or, as in a shallow clone, in full."""
    parts = urlsplit(address)
    if parts.scheme == "file" and parts.netloc in ("", "localhost"):
        return url2pathname(parts.path)
    if parts.scheme and parts.path.startswith("/"):
        raise InputError(
            f"its rows lie elsewhere, in {quote(address)}. Make a deep clone of it, or export it "
            "to Parquet."
        )
    return str(root / unquote(address))


def read_listed_files(root: Path, table: Any, reading: Reading) -> Iterator[Sheet]:
    """The oldest first, which keeps appended rows in order."""
    files = pa.table(table.get_add_actions(flatten=True))
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    keys = table.metadata().partition_columns
    parts = {
        local_path(root, path): {key: files[f"partition.{key}"][i : i + 1] for key in keys}
        for i, path in enumerate(files["path"].to_pylist())
    }
    return read_parts(parts, pa.schema(table.schema().to_arrow()), reading)


def read_by_engine(table: Any, reading: Reading) -> Iterator[Sheet]:
    """The library applies deletion vectors and renamed columns, but in any order, so we sort."""
    rows = pa.table(table.scan()).cast(pa.schema(table.schema().to_arrow()))
    keys = [(field.name, "ascending") for field in rows.schema if not field.type.num_fields]
    return sheets([rows.sort_by(keys)], rows.schema, reading)


def read_delta(root: Path, reading: Reading) -> Iterator[Sheet]:
    try:
        from deltalake import DeltaTable
    except ImportError as error:
        raise InputError(
            f"{reading.label} is a Delta table. To read it, install drrf with its `delta` extra, "
            "or run `pip install deltalake`."
        ) from error
    try:
        table = DeltaTable(root)
        for address in pa.table(table.get_add_actions(flatten=True))["path"].to_pylist():
            local_path(root, address)  # Or the library would go to the network for it.
        if is_plain(table):
            return read_listed_files(root, table, reading)
        return read_by_engine(table, reading)
    except MemoryError:
        raise
    except Exception as error:  # The library raises many types, the bare one among them.
        raise InputError(
            f"Cannot read the Delta table {reading.label}: {first_line(error)}"
        ) from error
