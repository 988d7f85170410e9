"""Controls on a Dask cluster: workers read them, pass them on to their shards, and keep those.

Every value there is the result of a task, so Dask can make again what a dead worker held.
"""

from collections.abc import Callable, Iterable, Iterator
from operator import getitem
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import ColumnReader, Found
from drrf_cli.design.shards import Result
from drrf_cli.files.stored import ParquetTable
from drrf_cli.fitting.sharding.stores import BaseStore, itself, read_control
from drrf_cli.workers.dask import ClusterWorkers
from drrf_cli.workers.futures import Futures
from drrf_cli.workers.threads import Workers


def cut_piece(control: tuple[Found, Array], places: Array) -> Array:
    return control[1][places]


def stack_pieces(size: int, *pieces: Array) -> Array:
    return np.array(pieces, np.float32).reshape(-1, size)


class ClusterStore(BaseStore):
    def __init__(self, table: ParquetTable, seed: int, cluster: ClusterWorkers) -> None:
        super().__init__(table, seed, cluster, Workers(1))
        self.futures, self.readers = Futures(cluster.client), cluster
        self.columns: dict[int, Any] = {}
        self.blocks: list[Any] = []

    def read(self, reader: ColumnReader, columns: list[int]) -> Iterator[Found]:
        submit = self.futures.submit
        shared = submit(itself, reader), submit(itself, self.table)

        def found(column: int) -> Any:
            self.columns[column] = submit(read_control, column, *shared)
            return submit(getitem, self.columns[column], 0, priority=1)

        results = self.futures.in_order(map(found, columns))
        return self.outer.counting("Reading", results, len(columns))

    def cut(self, columns: list[int], places: list[Array]) -> None:
        submit, homes = self.futures.submit, sorted(self.futures.client.nthreads())
        indices = [submit(itself, index) for index in places]
        # One column after another, so that each is loaded once if it has been spilled to disk.
        pieces = [
            [submit(cut_piece, self.columns[column], index, priority=-turn) for index in indices]
            for turn, column in enumerate(columns)
        ]
        self.columns.clear()
        self.blocks = [
            submit(
                stack_pieces,
                len(index),
                *(column[number] for column in pieces),
                workers=homes[number % len(homes) :][:1] if homes else None,
                allow_other_workers=bool(homes),
            )
            for number, index in enumerate(places)
        ]

    def run(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        pairs = zip(self.blocks, tasks, strict=False)
        return self.futures.in_order(self.futures.call(function, *pair) for pair in pairs)
