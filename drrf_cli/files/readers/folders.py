"""A folder as one table: each committed file of partitioned Parquet once, or a Delta table."""

import filecmp
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import common_schema, first_line, sheets
from drrf_cli.files.readers.parquet import Parts, read_parts, stored_schema
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.wording import counted, listing, quote

WRITE_ID = re.compile(r"-tid-(\d+)-")
STREAM_LOG = "_spark_metadata"
BATCH = re.compile(r"(\d+)(\.compact)?")

# Each keeps files of rows that are gone, so it cannot be read as plain Parquet.
LAKEHOUSE_MARKS = {
    "a Delta": "_delta_log",
    "a Hudi": ".hoodie",
    "an Iceberg": "metadata/*.metadata.json*",
}
WORKING_COPY = re.compile(r"(?i).*(~|\.(bak|old|orig|tmp|partial|inprogress|_copying_))")
NAMED_AS_COPY = re.compile(r"(?i)( \(\d+\)| (- )?copy( \d+)?)(?=\.|$)")

# With no feature but these, and the last two unused, the table is just the files in its log.
PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}

NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@contextmanager
def record(path: Path) -> Iterator[str]:
    try:
        yield path.read_text("utf-8")
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read {path}, which says which files beside it are data. Copy the folder "
            "again once it is written."
        ) from error


def uncommitted(folder: Path, names: list[str]) -> set[str]:
    """Return the files that Databricks' `_started_ID` and `_committed_ID` marks disown.

    It keeps the files of a write that failed, of a task that ran twice, and of one that was
    overwritten. Where old marks have been cleared away, the files that remain are data.
    """
    added: dict[str, set[str]] = {}
    removed: set[str] = set()
    for name in names:
        if name.startswith("_started_"):
            added.setdefault(name.removeprefix("_started_"), set())
        elif name.startswith("_committed_"):
            with record(folder / name) as text:
                commit = json.loads(text)
                added[name.removeprefix("_committed_")] = set(commit["added"])
                removed.update(commit.get("removed", ()))
    writes = {name: match[1] for name in names if (match := WRITE_ID.search(name))}
    return removed | {
        name for name, write in writes.items() if name not in added.get(write, [name])
    }


def streamed_files(root: Path) -> set[str] | None:
    """Return the names that a stream committed, if one wrote here. A retry leaves others."""
    if not (root / STREAM_LOG).is_dir():
        return None
    names = set()
    for path in (root / STREAM_LOG).iterdir():
        if BATCH.fullmatch(path.name):
            with record(path) as text:
                entries = map(json.loads, text.splitlines()[1:])  # The first line is a version.
                names |= {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
    return names


def lakehouse_of(folder: Path) -> str | None:
    return next((kind for kind, mark in LAKEHOUSE_MARKS.items() if any(folder.glob(mark))), None)


def refuse_lakehouse(folder: Path) -> None:
    if kind := lakehouse_of(folder):
        remedy = "Name that folder itself" if kind == "a Delta" else "Export it to Parquet"
        raise InputError(
            f"{folder} is {kind} table, whose files also hold rows that were since changed or "
            f"deleted. {remedy}."
        )


def walk(folder: Path, entered: tuple[Path, ...]) -> Iterator[Path]:
    """Yield every file, but no marker or checksum that a writer left, and no link that loops."""
    real = folder.resolve()
    if any(outer.is_relative_to(real) for outer in entered):
        return
    refuse_lakehouse(folder)
    for path in folder.iterdir():
        is_hidden = path.name[0] in "._"
        if not path.is_dir():
            if not is_hidden and not path.name.endswith("_$folder$"):
                yield path
        elif not is_hidden or "=" in path.name[1:]:
            yield from walk(path, (*entered, real))


def dead_files(root: Path, paths: list[Path]) -> set[Path]:
    """Return the files that the folder's records disown."""
    dead = set()
    for folder in {path.parent for path in paths}:
        dead |= {folder / name for name in uncommitted(folder, os.listdir(folder))}
    real = root.resolve()
    for table in (real, *(folder.parent for folder in (real, *real.parents) if "=" in folder.name)):
        if (streamed := streamed_files(table)) is not None:
            dead |= {path for path in paths if path.name not in streamed}
    return dead


def linked_again(root: Path, paths: list[Path]) -> set[Path]:
    """Return all ways to a file but the one with most partition keys, and then with no link."""
    real_root, real = root.resolve(), {path: path.resolve() for path in paths}

    def merit(path: Path) -> tuple[int, bool]:
        inner = path.relative_to(root)
        return sum("=" in step for step in inner.parent.parts), real[path] == real_root / inner

    return set(paths) - set({real[path]: path for path in sorted(paths, key=merit)}.values())


def spare_copies(root: Path, paths: list[Path]) -> set[Path]:
    """Return `a.parquet.bak`, and `a (1).parquet` where it has the same bytes as `a.parquet`."""

    def is_copy(path: Path) -> bool:
        original = path.parent / NAMED_AS_COPY.sub("", path.name)
        return original != path and original.is_file() and filecmp.cmp(path, original, False)

    return {path for path in paths if WORKING_COPY.fullmatch(path.name) or is_copy(path)}


def data_files(root: Path, reading: Reading) -> list[Path]:
    """Return each committed file once, in order of their paths."""
    try:
        paths = sorted(walk(root, ()), key=Path.as_posix)
        for find, reason in (
            (dead_files, "never committed, or since overwritten"),
            (spare_copies, "backups or unfinished copies"),
            (linked_again, "links to files that are read already"),
        ):
            unwanted = find(root, paths)
            if names := [path.relative_to(root).as_posix() for path in paths if path in unwanted]:
                reading.findings.notice(
                    "files_skipped",
                    f"Skipped {counted(len(names), 'file')} of {reading.label}, as {reason}: "
                    f"{listing(names, 3)}.",
                )
                paths = [path for path in paths if path not in unwanted]
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error
    return paths


PLAIN_FEATURES |= {"columnMapping", "deletionVectors"}


def is_plain(table: Any) -> bool:
    """Say whether a Delta table is just the files in its log.

    Then we read those, since the library's scan keeps no order of rows, and to sort them would
    hold the whole table in memory.
    """
    return (
        set(table.protocol().reader_features or ()) <= PLAIN_FEATURES
        and table.metadata().configuration.get("delta.columnMapping.mode", "none") == "none"
        and not any(batch.num_rows for batch in table.deletion_vectors())
    )


def local_path(root: Path, address: str) -> str:
    """Return the path of a file that the log names from the table's folder, or in full."""
    parts = urlsplit(address)
    if parts.scheme == "file" and parts.netloc in ("", "localhost"):
        from urllib.request import url2pathname

        return url2pathname(parts.path)
    if parts.scheme and parts.path.startswith("/"):
        raise InputError(
            f"its rows lie elsewhere, in {quote(address)}. Make a deep clone of it, or export it "
            "to Parquet."
        )
    return str(root / unquote(address))


def read_listed_files(root: Path, table: Any, reading: Reading) -> Iterator[Sheet]:
    """Read a Delta table's files, the oldest first, which keeps appended rows in order."""
    files = pa.table(table.get_add_actions(flatten=True))
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    keys = table.metadata().partition_columns
    parts = {
        local_path(root, path): {key: files[f"partition.{key}"][i : i + 1] for key in keys}
        for i, path in enumerate(files["path"].to_pylist())
    }
    return read_parts(parts, pa.schema(table.schema().to_arrow()), reading)


def read_by_engine(table: Any, reading: Reading) -> Iterator[Sheet]:
    """Have the library apply deletion vectors and renamed columns, and then sort the rows."""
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


def key_column(texts: list[str]) -> pa.Array:
    """Return keys as whole numbers only if nothing is lost, so that 02134 and 01 stay text."""
    known = [text for text in texts if text not in NULL_KEYS]
    if not all(map(PLAIN_INTEGER.fullmatch, known)):
        return arrow.optional_texts(
            [None if text in (NULL_KEYS[0], "") else text for text in texts]
        )
    kind = pa.int32() if all(abs(int(text)) < 2**31 for text in known) else pa.int64()
    return arrow.optional_texts([None if t in NULL_KEYS else t for t in texts]).cast(kind)


def list_parts(root: Path, reading: Reading) -> tuple[Parts, pa.Schema]:
    """Return the files and their schema. Each `name=value` folder on the way gives a column."""
    inner = root.resolve()
    while "=" in inner.name or inner.name == "data":  # One partition, or Iceberg's files alone.
        inner = inner.parent
        refuse_lakehouse(inner)
    paths = data_files(root, reading)
    if not paths:
        raise InputError(f"The folder {reading.label} holds no Parquet files.")
    steps = [[step.partition("=") for step in p.relative_to(root).parent.parts] for p in paths]
    keys = [{unquote(name): unquote(value) for name, sign, value in s if sign} for s in steps]
    names = dict.fromkeys(name for of_file in keys for name in of_file)
    columns = {name: key_column([of_file.get(name, "") for of_file in keys]) for name in names}
    stored = common_schema(stored_schema(str(path)) for path in paths)
    added = [(name, cells.type) for name, cells in columns.items() if name not in stored.names]
    parts = {
        str(path): {name: cells[i : i + 1] for name, cells in columns.items()}
        for i, path in enumerate(paths)
    }
    return parts, pa.schema([*stored, *added])


def is_delta(path: str) -> bool:
    return lakehouse_of(Path(path)) == "a Delta"


def read_folder(path: str, reading: Reading) -> Iterator[Sheet]:
    if is_delta(path):
        return read_delta(Path(path).resolve(), reading)
    return read_parts(*list_parts(Path(path), reading), reading)
