"""Where shards are kept and worked on, and the store on this machine's disk."""

import os
import pickle
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any, Protocol

import pyarrow as pa

from drrf_cli.files.scratch import as_scratch_error, remove, scratch_folder
from drrf_cli.files.stored import ParquetTable, StoredTable
from drrf_cli.specification import Runtime
from drrf_cli.workers.held import Along, Held
from drrf_cli.workers.threads import Result, Workers, allowed_cores, in_threads

SHARDS_AT_ONCE = 2  # The second fills the first one's serial steps. Each takes about a gigabyte.


class Store(Protocol):
    """A place for shards. Both methods call `function(piece, *shared)` for each piece of the
    table."""

    workers: Workers  # For the work within a shard.

    def read(
        self, function: Callable[..., Result], pieces: list[range], *shared: Any
    ) -> Iterator[Result]: ...

    def deal(
        self, function: Callable[..., list[bytes]], pieces: list[range], count: int, *shared: Any
    ) -> Held:
        """Deal the cuts that the function makes of each piece. Each shard's value is its list of
        them."""


def tidily(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call the function, and then release the memory that Arrow would keep from NumPy."""
    try:
        return function(*arguments)
    finally:
        pa.default_memory_pool().release_unused()


class DiskStore:
    """Shards on disk, of which `at_once` are worked on, so that memory does not grow with the
    cores."""

    def __init__(self, workers: Workers, folder: str, at_once: int) -> None:
        jobs = workers.jobs or allowed_cores()
        self.outer, self.folder, self.at_once = workers, folder, min(at_once, jobs)
        self.workers = workers.quietly(jobs // self.at_once)

    def run(self, stage: str, function: Callable[[Any], Result], tasks: Any) -> Iterator[Result]:
        def call(task: Any) -> Result:
            return tidily(function, task)

        alone = self.at_once == 1
        results = map(call, tasks) if alone else in_threads(call, tasks, self.at_once, ahead=1)
        return self.outer.counting(stage, results, len(tasks))

    def read(
        self, function: Callable[..., Result], pieces: list[range], *shared: Any
    ) -> Iterator[Result]:
        return self.run("Reading", lambda piece: function(piece, *shared), pieces)

    def deal(
        self, function: Callable[..., list[bytes]], pieces: list[range], count: int, *shared: Any
    ) -> Held:
        held = OnDisk(self, count, is_list=True)
        for cuts in self.read(function, pieces, *shared):
            for shard in reversed(range(count)):
                held.append(shard, cuts.pop())
        return held


class OnDisk:
    """A file of pickles for each shard, in a folder that only this user can open."""

    def __init__(self, store: DiskStore, count: int, is_list: bool = False) -> None:
        self.store, self.count, self.is_list = store, count, is_list
        with as_scratch_error(store.folder):
            self.folder = tempfile.mkdtemp(dir=store.folder)
        weakref.finalize(self, remove, self.folder)

    def __len__(self) -> int:
        return self.count

    def append(self, shard: int, value: Any) -> None:
        path = os.path.join(self.folder, str(shard))
        with as_scratch_error(self.store.folder), open(path, "ab") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, shard: int) -> Any:
        values = []
        with open(os.path.join(self.folder, str(shard)), "rb") as file:
            while file.peek(1):
                values.append(pickle.load(file))
        return values if self.is_list else values[0]

    def each(
        self, stage: str, function: Callable[[int, Iterable[Any]], Result], along: Any
    ) -> Iterator[Result]:
        def call(shard: int) -> Result:
            return function(shard, (values[shard] for values in (self, *along)))

        return self.store.run(stage, call, range(min(map(len, (self, *along)))))

    def map(
        self, stage: str, function: Callable[..., Result], *shared: Any, along: Along = ()
    ) -> Iterator[Result]:
        return self.each(stage, lambda _, inputs: function(*inputs, *shared), along)

    def then(
        self, stage: str, function: Callable[..., Any], *shared: Any, along: Along = ()
    ) -> Held:
        held = OnDisk(self.store, self.count)
        deque(
            self.each(stage, lambda i, inputs: held.append(i, function(*inputs, *shared)), along), 0
        )
        return held


def open_store(table: StoredTable, runtime: Runtime, workers: Workers, cleanup: ExitStack) -> Store:
    if runtime.scheduler is not None:
        from drrf_cli.shards.cluster_store import ClusterStore
        from drrf_cli.workers.dask import ClusterWorkers

        assert isinstance(workers, ClusterWorkers)
        if isinstance(table, ParquetTable) and workers.all_agree(table.is_here):
            return ClusterStore(workers)
        table.reading.findings.notice(
            "read_locally",
            "This machine reads the data and sends it to the workers. They would read it "
            "themselves if it were Parquet, under the same path for all.",
        )
    at_once = 1 if runtime.scheduler else SHARDS_AT_ONCE  # A cluster's threads are its own to fill.
    return DiskStore(workers, cleanup.enter_context(scratch_folder()), at_once)
