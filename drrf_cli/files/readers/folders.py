"""A folder as one table: partitioned Parquet, or a lakehouse table."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import common_schema
from drrf_cli.files.readers.listing import data_files, lakehouse_of, refuse_lakehouse
from drrf_cli.files.readers.parquet import Parts, read_parts, stored_schema
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError

NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def key_column(texts: list[str]) -> pa.Array:
    """Whole numbers only if nothing is lost that way, so that 02134 and 01 stay text."""
    known = [text for text in texts if text not in NULL_KEYS]
    if not all(map(PLAIN_INTEGER.fullmatch, known)):
        return arrow.optional_texts(
            [None if text in (NULL_KEYS[0], "") else text for text in texts]
        )
    kind = pa.int32() if all(abs(int(text)) < 2**31 for text in known) else pa.int64()
    return arrow.optional_texts([None if t in NULL_KEYS else t for t in texts]).cast(kind)


def list_parts(root: Path, reading: Reading) -> tuple[Parts, pa.Schema]:
    """Each `name=value` folder on the way to a file gives a column."""
    inner = root.resolve()
    while "=" in inner.name or inner.name == "data":  # One partition, or Iceberg's files alone.
        inner = inner.parent
        refuse_lakehouse(inner)
    paths = data_files(root, reading)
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
