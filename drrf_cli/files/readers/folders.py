"""A folder as one table: partitioned Parquet, or a lakehouse table."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import common_schema
from drrf_cli.files.readers.parquet import Parts, read_parts, stored_schema
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError

# Each keeps files of rows that are gone, so it cannot be read as plain Parquet.
LAKEHOUSE_MARKS = {
    "a Delta": "_delta_log",
    "a Hudi": ".hoodie",
    "an Iceberg": "metadata/*.metadata.json*",
}
NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def lakehouse_of(folder: Path) -> str | None:
    return next((kind for kind, mark in LAKEHOUSE_MARKS.items() if any(folder.glob(mark))), None)


def refuse_lakehouse(folder: Path) -> None:
    if kind := lakehouse_of(folder):
        remedy = "Name that folder itself" if kind == "a Delta" else "Export it to Parquet"
        raise InputError(
            f"{folder} is {kind} table, whose files also hold rows that were since changed or "
            f"deleted. {remedy}."
        )


def data_files(root: Path) -> list[Path]:
    """In order of their paths, without the markers and checksums that writers leave."""

    def fail(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from error

    found = []
    for folder, subfolders, names in os.walk(root, onerror=fail, followlinks=True):
        refuse_lakehouse(Path(folder))
        subfolders[:] = [name for name in subfolders if name[0] not in "._" or "=" in name[1:]]
        found += [
            Path(folder, name)
            for name in names
            if name[0] not in "._" and not name.endswith("_$folder$")
        ]
    return sorted(found, key=Path.as_posix)


def key_column(texts: list[str]) -> pa.Array:
    """Whole numbers only if nothing is lost that way, so that 02134 and 01 stay text."""
    known = [text for text in texts if text not in NULL_KEYS]
    if not all(map(PLAIN_INTEGER.fullmatch, known)):
        return arrow.optional_texts(
            [None if text in (NULL_KEYS[0], "") else text for text in texts]
        )
    kind = pa.int32() if all(abs(int(text)) < 2**31 for text in known) else pa.int64()
    return arrow.cast(arrow.optional_texts([None if t in NULL_KEYS else t for t in texts]), kind)


def list_parts(root: Path, reading: Reading) -> tuple[Parts, pa.Schema]:
    """Each `name=value` folder on the way to a file gives a column."""
    inner = root.resolve()
    while "=" in inner.name or inner.name == "data":  # One partition, or Iceberg's files alone.
        inner = inner.parent
        refuse_lakehouse(inner)
    paths = data_files(root)
    if not paths:
        raise InputError(f"The folder {reading.label} holds no Parquet files.")
    steps = [[step.partition("=") for step in p.relative_to(root).parent.parts] for p in paths]
    keys = [{unquote(name): unquote(value) for name, sign, value in s if sign} for s in steps]
    names = dict.fromkeys(name for found in keys for name in found)
    columns = {name: key_column([found.get(name, "") for found in keys]) for name in names}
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
        from drrf_cli.files.readers.delta import read_delta

        return read_delta(Path(path).resolve(), reading)
    return read_parts(*list_parts(Path(path), reading), reading)
