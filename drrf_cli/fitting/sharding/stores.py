"""What all stores of controls do alike, and the store on this machine's disk."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import ColumnReader, Covariate, Found
from drrf_cli.design.covariates import SIZE_REMEDY
from drrf_cli.design.design import Design, Shards
from drrf_cli.design.shards import Result, with_controls
from drrf_cli.files.scratch import as_scratch_error
from drrf_cli.files.stored import StoredTable
from drrf_cli.fitting.sharding.dealing import plan_shards
from drrf_cli.limits import enforce
from drrf_cli.workers.threads import Workers, allowed_cores, in_threads

# Of 8 bytes a row, that any model keeps beside its targets. Too many are refused before the work.
LEAST_MODEL_COLUMNS = 11
READERS = 2  # Columns that are read at once. Each takes about 70 bytes a row.


def read_control(
    column: int, reader: ColumnReader, table: StoredTable
) -> tuple[Found, Array | None]:
    found = reader.read_stored(column, table)
    pa.default_memory_pool().release_unused()
    return found


def itself(value: Result) -> Result:
    return value


class BaseStore:
    """`outer` shows the progress from shard to shard, and `workers` works within one."""

    def __init__(self, table: StoredTable, seed: int, outer: Workers, workers: Workers) -> None:
        self.table, self.seed, self.outer, self.workers = table, seed, outer, workers
        self.readers = Workers(1)  # That can open the table.

    def read(self, reader: ColumnReader, columns: list[int]) -> Iterator[Found]:
        """Read each control, and keep its values."""
        raise NotImplementedError

    def cut(self, columns: list[int], places: list[Array]) -> None:
        """Turn the columns that were read into one block, of columns × places, for each shard."""
        raise NotImplementedError

    def run(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        raise NotImplementedError

    def map(
        self, stage: str, function: Callable[..., Result], tasks: Iterable[tuple], count: int
    ) -> Iterator[Result]:
        return self.outer.counting(stage, self.run(function, tasks), count)

    def divide(
        self, design: Design, controls: list[Covariate], order: Array, informative: list[Array]
    ) -> Design:
        """Deal the controls to shards. `order` has each row's place among their values.

        A design that needs only one shard comes back whole, as if read into memory.
        """
        least = len(design.sample) * 8 * (LEAST_MODEL_COLUMNS + len(design.targets))
        enforce("bytes in a model", least, "The model", "Fit on a random sample of the rows.")
        width = sum(e.width for e in (*design.covariates, *(c.encoding for c in controls)))
        rows = plan_shards(design, informative, width, self.seed, self.table.reading.findings)
        enforce("rows × encoded features", width * max(map(len, rows)), "The table", SIZE_REMEDY)
        self.cut([control.column for control in controls], [order[shard] for shard in rows])
        if len(rows) == 1:
            return with_controls(design, controls, *self.run(itself, [()]))
        return replace(design, shards=Shards(self, controls, rows))


class DiskStore(BaseStore):
    """`at_once` shards are worked on at a time, so that memory does not grow with the cores."""

    def __init__(
        self, table: StoredTable, seed: int, workers: Workers, folder: str, at_once: int
    ) -> None:
        jobs = workers.jobs or allowed_cores()
        self.at_once = min(at_once, jobs)
        super().__init__(table, seed, workers, workers.quietly(jobs // self.at_once))
        self.folder = folder
        self.sizes: list[int] = []

    def path(self, kind: str, number: int) -> str:
        return os.path.join(self.folder, f"{kind}-{number}")

    def read(self, reader: ColumnReader, columns: list[int]) -> Iterator[Found]:
        threads = Workers(min(self.outer.jobs or allowed_cores(), READERS), self.outer.progress)
        results = threads.map("Reading", read_control, columns, reader, self.table)
        for column, (found, values) in zip(columns, results, strict=True):
            if values is not None:
                with as_scratch_error(self.folder), open(self.path("column", column), "wb") as file:
                    file.write(values.data)
            yield found

    def cut(self, columns: list[int], places: list[Array]) -> None:
        self.sizes = list(map(len, places))
        with as_scratch_error(self.folder):
            for number in range(len(places)):
                open(self.path("shard", number), "wb").close()
            for column in columns:
                values = np.fromfile(self.path("column", column), np.float32)
                os.unlink(self.path("column", column))
                for number, index in enumerate(places):
                    with open(self.path("shard", number), "ab") as file:
                        file.write(values[index].data)

    def run(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        def run_one(numbered: tuple[int, tuple]) -> Result:
            number, task = numbered
            values = np.fromfile(self.path("shard", number), np.float32)
            return function(values.reshape(-1, self.sizes[number]), *task)

        if self.at_once == 1:
            return map(run_one, enumerate(tasks))
        return in_threads(run_one, enumerate(tasks), self.at_once)
