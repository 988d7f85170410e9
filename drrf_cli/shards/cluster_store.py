"""Shards on a Dask cluster: workers read the table, deal its rows among themselves, and keep them.

Values are kept as bytes, which Dask can measure and spill to disk.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask import delayed

from drrf_cli.shards.stores import tidily
from drrf_cli.workers.dask import ClusterWorkers, limit_threads
from drrf_cli.workers.held import Along, Held
from drrf_cli.workers.threads import Result, Workers


def run(call: bytes, *values: Any) -> Any:
    function, shared = pickle.loads(call)
    limit_threads()
    return tidily(function, *values, *shared)


def run_and_pack(call: bytes, *values: bytes) -> bytes:
    return pickle.dumps(run(call, *map(pickle.loads, values)), pickle.HIGHEST_PROTOCOL)


def cuts_frame(piece: range, call: bytes) -> pd.DataFrame:
    """Cut one piece of the table into a row for each shard, for Dask to shuffle."""
    return frame_of(run(call, piece), piece.start)


def frame_of(cuts: list[bytes], start: int) -> pd.DataFrame:
    column = pd.array(cuts, pd.ArrowDtype(pa.large_binary()))
    return pd.DataFrame({"shard": np.arange(len(cuts)), "start": start, "cut": column})


def packed_cuts(frame: pd.DataFrame) -> bytes:
    """Put a shard's cuts back in the table's order, which the shuffle has lost."""
    return pickle.dumps(frame.sort_values("start")["cut"].tolist(), pickle.HIGHEST_PROTOCOL)


class ClusterStore:
    def __init__(self, cluster: ClusterWorkers) -> None:
        self.cluster, self.workers = cluster, Workers(1)

    def share(self, function: Callable[..., Any], shared: tuple) -> Any:
        return self.cluster.submit(bytes, cloudpickle.dumps((function, shared)))

    def results(self, stage: str, futures: Iterator[Any], count: int) -> Iterator[Any]:
        return self.cluster.counting(stage, self.cluster.in_order(futures), count)

    def read(
        self, function: Callable[..., Result], pieces: list[range], *shared: Any
    ) -> Iterator[Result]:
        submit, call = self.cluster.submit, self.share(function, shared)
        futures = (submit(run_and_pack, call, pickle.dumps(piece)) for piece in pieces)
        return map(pickle.loads, self.results("Reading", futures, len(pieces)))

    def deal(
        self, function: Callable[..., list[bytes]], pieces: list[range], count: int, *shared: Any
    ) -> Held:
        """Deal by Dask's peer-to-peer shuffle, which takes a task for each piece and each shard."""
        call = cloudpickle.dumps((function, shared))
        cuts = dd.from_map(
            cuts_frame, pieces, args=[call], meta=frame_of([], 0), enforce_metadata=False
        )
        divisions = [*range(count), count - 1]
        shards = cuts.set_index("shard", divisions=divisions, shuffle_method="p2p").to_delayed()
        held = OnCluster(self, self.cluster.client.compute([*map(delayed(packed_cuts), shards)]))
        sizes = (self.cluster.submit(len, future) for future in held.futures)
        deque(self.results("Reading", sizes, count), 0)
        return held


class OnCluster:
    def __init__(self, store: ClusterStore, futures: list[Any]) -> None:
        self.store, self.futures = store, futures

    def __len__(self) -> int:
        return len(self.futures)

    def submitted(self, function: Callable[..., Any], shared: tuple, along: Any) -> Iterator[Any]:
        """Submit tasks as they are asked for, lest a worker fetch the rows of many shards at
        once."""
        call = self.store.share(function, shared)
        each = [x.futures if isinstance(x, OnCluster) else map(pickle.dumps, x) for x in along]
        for futures in zip(self.futures, *each, strict=False):
            yield self.store.cluster.submit(run_and_pack, call, *futures)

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
            return self.store.cluster.submit(len, future, priority=1)

        futures = map(awaited, self.submitted(function, shared, along))
        deque(self.store.results(stage, futures, len(self)), 0)
        return held
