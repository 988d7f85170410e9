"""The data files of a folder: each committed one, once."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from drrf_cli.files.readers.commits import streamed_files, uncommitted
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import InputError
from drrf_cli.wording import counted, listing

# Each keeps files of rows that are gone, so it cannot be read as plain Parquet.
LAKEHOUSE_MARKS = {
    "a Delta": "_delta_log",
    "a Hudi": ".hoodie",
    "an Iceberg": "metadata/*.metadata.json*",
}
WORKING_COPY = re.compile(r"(?i).*(~|\.(bak|old|orig|tmp|partial|inprogress|_copying_))")
NAMED_AS_COPY = re.compile(r"(?i)( \(\d+\)| (- )?copy( \d+)?)(?=\.|$)")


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
    """Every file, without the markers and checksums that writers leave, or a link that loops."""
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
    """Those that the folder's own records disown."""
    dead = set()
    for folder in {path.parent for path in paths}:
        dead |= {folder / name for name in uncommitted(folder, os.listdir(folder))}
    real = root.resolve()
    for table in (real, *(folder.parent for folder in (real, *real.parents) if "=" in folder.name)):
        if (streamed := streamed_files(table)) is not None:
            dead |= {path for path in paths if path.name not in streamed}
    return dead


def linked_again(root: Path, paths: list[Path]) -> set[Path]:
    """All ways to a file but one: the one with most partition keys, and then with no link."""
    real_root, real = root.resolve(), {path: path.resolve() for path in paths}

    def merit(path: Path) -> tuple[int, bool]:
        inner = path.relative_to(root)
        return sum("=" in step for step in inner.parent.parts), real[path] == real_root / inner

    return set(paths) - set({real[path]: path for path in sorted(paths, key=merit)}.values())


def spare_copies(root: Path, paths: list[Path]) -> set[Path]:
    """`a.parquet.bak`, and `a (1).parquet` where it has the same bytes as `a.parquet`."""
    import filecmp

    def is_copy(path: Path) -> bool:
        original = path.parent / NAMED_AS_COPY.sub("", path.name)
        return original != path and original.is_file() and filecmp.cmp(path, original, False)

    return {path for path in paths if WORKING_COPY.fullmatch(path.name) or is_copy(path)}


def data_files(root: Path, reading: Reading) -> list[Path]:
    """In order of their paths."""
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
