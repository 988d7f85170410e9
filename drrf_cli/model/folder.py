"""Training rows that are too many for a model file, and lie in a folder beside it."""

import os
import re
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Schema
from drrf_cli.files.scratch import as_scratch_error, cause_of, scratch_folder
from drrf_cli.findings import InputError
from drrf_cli.inference.score import Score, Scores
from drrf_cli.inference.sums import Sums
from drrf_cli.inference.training import CellScores, Training
from drrf_cli.model.shard_files import (
    KEYS,
    ROWS,
    Columns,
    as_training,
    at_rows,
    read_columns,
    stack_columns,
)
from drrf_cli.model.validation import Damaged, check_training

ENDING = ".scores"  # After the model's own name.
FILE_NAME = re.compile(r"\d{5,}-[0-9a-f]{8}\.parquet")
# Clusters are thrown at random into so many pools, which then stand as the clusters. That moves a
# standard error by about 1%. More would move it less, and make every sum longer.
POOL_BITS = 12
POOLS = 2**POOL_BITS
# What needs all its rows at once takes whole shards up to so many rows, or cells of targets. A
# policy then needs about 3 GB.
HELD_ROWS, HELD_CELLS = 5_000_000, 60_000_000
RUN_ROWS = 1_000_000  # That are put in order at a time.


def pools_of(keys: Array) -> Array:
    """Return the pools of random keys of 63 bits. Rows in order of key are in order of pool too."""
    return keys >> (63 - POOL_BITS)


def file_name(number: int, content: bytes) -> str:
    """Name a file by its content, so that no new one can replace one that an older model needs."""
    return f"{number:05d}-{zlib.crc32(content):08x}.parquet"


def close_all(files: dict[int, pa.NativeFile]) -> None:
    for file in files.values():
        file.close()


@dataclass(eq=False)
class Folder:
    """A file for each shard."""

    path: str | None  # None for a model that came through a pipe.
    names: list[str]
    sizes: list[int]  # In rows.
    last_row: int  # Its number in the input.
    pools: list[int]  # Those that hold any.
    checked: set[int] = field(default_factory=set)
    opened: dict[int, pa.NativeFile] = field(default_factory=dict)

    @classmethod
    def temporary(
        cls, contents: Iterable[bytes], sizes: list[int], last_row: int, pools: list[int]
    ) -> "Folder":
        """Write the files to a folder that lasts as long as this object does."""
        with ExitStack() as cleanup:
            path, names = cleanup.enter_context(scratch_folder()), []
            for number, content in enumerate(contents):
                names.append(file_name(number, content))
                with as_scratch_error(path), open(os.path.join(path, names[-1]), "wb") as file:
                    file.write(content)
            folder = cls(path, names, sizes, last_row, pools, {*range(len(names))})
            cleanup.callback(close_all, folder.opened)
            weakref.finalize(folder, cleanup.pop_all().close)
        return folder

    def refusal(self, cause: str) -> InputError:
        place = self.path or f"a folder named as its file is, with {ENDING} added"
        return InputError(
            f"This needs the training rows' scores, which so large a model keeps in {place}, but "
            f"{cause}. Name the model's file, with that folder beside it, or fit again. Without "
            "it, the model serves only predict, ci and explain on new rows."
        )

    def open(self, number: int) -> pa.NativeFile:
        if number not in self.opened:
            if self.path is None or not os.path.isdir(self.path):
                raise self.refusal("that is missing" if self.path else "it came through a pipe")
            try:
                self.opened[number] = pa.OSFile(os.path.join(self.path, self.names[number]))
            except OSError as error:
                cause = f"its file {self.names[number]} cannot be read ({cause_of(error)})"
                raise self.refusal(cause) from error
        return self.opened[number]

    def open_all(self) -> bool:
        """Open all the files, and tell whether they are there. An open one outlasts a new fit's
        removing it."""
        try:
            for number in range(len(self.names)):
                self.open(number)
        except InputError:
            return False
        return True

    def content(self, number: int) -> bytes:
        """Return a file's bytes, if they are those that the fit wrote."""
        file, name = self.open(number), self.names[number]
        content = file.read_at(file.size(), 0)
        if file_name(number, content) != name:
            raise self.refusal(f"its file {name} was altered")
        self.checked.add(number)
        return content

    def file(self, number: int) -> pa.NativeFile:
        if number not in self.checked:
            self.content(number)
        return self.open(number)

    def read(self, number: int, outcome: int, rows: range | None = None) -> Columns:
        from drrf_cli.files.readers.parquet import open_parquet

        file = self.file(number)
        try:
            return read_columns(open_parquet(file), outcome, rows)
        except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
            raise self.refusal(f"its file {self.names[number]} is not valid") from error


class ShardedTraining(Training):
    """Whatever asks for the rows themselves gets those of `held`."""

    def __init__(self, folder: Folder, outcome: int, totals: list[Scores], schema: Schema) -> None:
        self.folder, self.number, self.sums, self.schema = folder, outcome, totals, schema

    def __repr__(self) -> str:
        return f"ShardedTraining({self.folder.path!r})"

    def __getattr__(self, name: str) -> Any:
        if name not in Training.__annotations__:
            raise AttributeError(name)
        return getattr(self.held, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle all the rows, since a pickle may outlive the folder."""
        return object.__new__, (Training,), vars(self.whole())

    def __len__(self) -> int:
        return sum(self.folder.sizes)

    @property
    def totals(self) -> list[Scores]:
        return self.sums

    def checked(self, columns: Columns, by_pool: bool) -> Training:
        try:
            columns = at_rows(columns, np.argsort(columns[KEYS], kind="stable"))
            clusters = np.cumsum(np.diff(keys := columns[KEYS], prepend=keys[:1]) != 0)
            check_training(rows := as_training(columns, clusters, self.sums), self.schema)
            if by_pool:
                clusters[:] = np.searchsorted(self.folder.pools[:-1], pools_of(keys))
        except (Damaged, LookupError) as error:
            raise self.folder.refusal("its scores are invalid") from error
        return rows

    def part(self, number: int) -> Training:
        return self.checked(self.folder.read(number, self.number), by_pool=True)

    def stacked(self, shards: int, rows: range | None = None) -> Columns:
        return stack_columns([self.folder.read(n, self.number, rows) for n in range(shards)])

    @cached_property
    def first_part(self) -> Training:
        return self.part(0)

    def parts(self) -> Iterator[Training]:
        yield self.first_part
        yield from map(self.part, range(1, len(self.folder.names)))

    @cached_property
    def held(self) -> Training:
        most = min(HELD_ROWS, HELD_CELLS // max(len(self.schema.targets), 1))
        shards = int(np.searchsorted(np.cumsum(self.folder.sizes), most, side="right"))
        return self.checked(self.stacked(max(shards, 1)), by_pool=False)

    def whole(self) -> Training:
        return self.checked(self.stacked(len(self.folder.names)), by_pool=False)

    def by_cell(self, ask: CellScores, cells: int) -> list[tuple[Score, Array]]:
        sums: dict[int, Sums] = {}
        for part in self.parts():
            for number, (score, places) in enumerate(ask(part)):
                if number not in sums:
                    sums[number] = Sums(self.cluster_count, cells)
                sums[number].add(score, places)
        return [of_score.score() for of_score in sums.values()]

    def in_order(self) -> Iterator[Training]:
        for start in range(1, self.folder.last_row + 1, RUN_ROWS):
            columns = self.stacked(len(self.folder.names), range(start, start + RUN_ROWS))
            if count := len(columns[ROWS]):
                yield as_training(columns, np.arange(count), self.sums)

    @property
    def are_at_hand(self) -> bool:
        try:
            return all(self.folder.file(number) for number in range(len(self.folder.names)))
        except InputError:
            return False
