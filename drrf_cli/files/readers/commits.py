"""Which files of a folder are data, where Spark has left a record of its writes beside them."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from drrf_cli.findings import InputError

WRITE_ID = re.compile(r"-tid-(\d+)-")
STREAM_LOG = "_spark_metadata"
BATCH = re.compile(r"(\d+)(\.compact)?")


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
    """Databricks marks a write with `_started_ID`, and lists its files in `_committed_ID`.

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
    """The names that a stream has committed, if one wrote the folder. A retry leaves others."""
    if not (root / STREAM_LOG).is_dir():
        return None
    names = set()
    for path in (root / STREAM_LOG).iterdir():
        if BATCH.fullmatch(path.name):
            with record(path) as text:
                entries = map(json.loads, text.splitlines()[1:])  # The first line is a version.
                names |= {unquote(entry["path"]).rpartition("/")[2] for entry in entries}
    return names
