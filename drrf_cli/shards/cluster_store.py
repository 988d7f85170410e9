"""Shards on a Dask cluster: workers read the table, deal its rows among themselves, and keep them.

Every value there is the result of a task, so Dask can make again what a dead worker held. Values
are kept as bytes, which Dask can measure and spill to disk.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator
from operator import getitem
from typing import Any

import cloudpickle

from drrf_cli.shards.stores import tidily
from drrf_cli.workers.dask import ClusterWorkers, limit_threads
from drrf_cli.workers.futures import Futures
from drrf_cli.workers.held import Along, Held
from drrf_cli.workers.threads import Result, Workers


def run_packed(call: bytes, *own: bytes | list[bytes]) -> Any:
    """A list is a shard's cuts."""
    function, shared = pickle.loads(call)
    limit_threads()
    values = (list(value) if isinstance(value, list) else pickle.loads(value) for value in own)
    return tidily(function, *values, *shared)


def run_and_pack(call: bytes, *own: bytes | list[bytes]) -> bytes:
    return pickle.dumps(run_packed(call, *own), pickle.HIGHEST_PROTOCOL)


class ClusterStore:
    def __init__(self, cluster: ClusterWorkers) -> None:
        self.outer, self.futures, self.workers = cluster, Futures(cluster.client), Workers(1)

    def share(self, function: Callable[..., Any], shared: tuple) -> Any:
        return self.futures.submit(bytes, cloudpickle.dumps((function, shared)))

    def results(self, stage: str, futures: Iterator[Any], count: int) -> Iterator[Any]:
        return self.outer.counting(stage, self.futures.in_order(futures), count)

    def read(
        self, function: Callable[..., Result], pieces: list[range], *shared: Any
    ) -> Iterator[Result]:
        submit, call = self.futures.submit, self.share(function, shared)
        futures = (submit(run_and_pack, call, pickle.dumps(piece)) for piece in pieces)
        return map(pickle.loads, self.results("Reading", futures, len(pieces)))

    def deal(
        self, function: Callable[..., list[bytes]], pieces: list[range], count: int, *shared: Any
    ) -> Held:
        submit, call = self.futures.submit, self.share(function, shared)
        shards: list[list[Any]] = [[] for _ in range(count)]

        def cut(piece: range) -> Any:
            cuts = submit(run_packed, call, pickle.dumps(piece))
            for number, shard in enumerate(shards):
                shard.append(submit(getitem, cuts, number, priority=1))
            return submit(len, cuts, priority=1)

        deque(self.results("Reading", map(cut, pieces), len(pieces)), 0)
        return OnCluster(self, shards)


class OnCluster:
    def __init__(self, store: ClusterStore, futures: list[Any]) -> None:
        self.store, self.futures = store, futures

    def __len__(self) -> int:
        return len(self.futures)

    def submitted(self, function: Callable[..., Any], shared: tuple, along: Any) -> Iterator[Any]:
        """As they are asked for, lest a worker fetch the rows of many shards at once."""
        call = self.store.share(function, shared)
        each = [x.futures if isinstance(x, OnCluster) else map(pickle.dumps, x) for x in along]
        for own in zip(self.futures, *each, strict=False):
            yield self.store.futures.submit(run_and_pack, call, *own)

    def map(
        self, stage: str, function: Callable[..., Result], *shared: Any, along: Along = ()
    ) -> Iterator[Result]:
        futures, count = self.submitted(function, shared, along), min(map(len, (self, *along)))
        return map(pickle.loads, self.store.results(stage, futures, count))

    def then(
        self, stage: str, function: Callable[..., Any], *shared: Any, along: Along = ()
    ) -> Held:
        held = OnCluster(self.store, [])

        def awaited(future: Any) -> Any:
            held.futures.append(future)
            return self.store.futures.submit(len, future, priority=1)

        futures = map(awaited, self.submitted(function, shared, along))
        deque(self.store.results(stage, futures, len(self)), 0)
        return held
