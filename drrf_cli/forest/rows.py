"""The rows that a forest learns from, in blocks, and the ways of dividing them by cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, attrgetter
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.workers.held import Along, Held, InMemory
from drrf_cli.workers.threads import Workers

SAMPLED_CLUSTERS = 1000  # A sample of fewer would leave out too much of what the others hold.


@dataclass
class Rows:
    """Rows in order of their cluster, which may be one row. Clusters are numbered from zero."""

    codes: Array  # Columns × rows.
    levels: Array
    labels: Array
    weights: Array
    clusters: Array

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def cluster_count(self) -> int:
        return int(self.clusters[-1]) + 1

    def cluster_starts(self) -> Array:
        return np.flatnonzero(np.diff(self.clusters, prepend=-1, append=-2)).astype(np.int32)

    def some(self, most: int, rng: np.random.Generator) -> Array:
        """Return the index of about so many rows at most, in whole clusters if there are enough."""
        if len(self) <= most:
            return np.arange(len(self))
        if self.cluster_count * most < SAMPLED_CLUSTERS * len(self):
            return np.flatnonzero(rng.random(len(self)) < most / len(self))
        return np.flatnonzero((rng.random(self.cluster_count) < most / len(self))[self.clusters])

    def take(self, index: Array) -> "Rows":
        """Return the rows at a rising index, with their clusters numbered afresh."""
        clusters = self.clusters[index]
        return replace(
            self,
            codes=self.codes.take(index, axis=1),
            labels=self.labels[index],
            weights=self.weights[index],
            clusters=np.cumsum(np.diff(clusters, prepend=clusters[0]) != 0),
        )


@dataclass
class Blocks:
    """Rows in blocks that number their clusters alike. Only sums and trees leave a block.

    A fit in memory has one block, and a fit in shards has one for each.
    """

    held: Held  # Of `Rows`.
    levels: Array
    rows: int
    clusters: int
    workers: Workers  # For the work within a block.

    @classmethod
    def of(cls, rows: Rows, workers: Workers) -> "Blocks":
        return cls(InMemory([rows]), rows.levels, len(rows), rows.cluster_count, workers)

    def __len__(self) -> int:
        return len(self.held)

    def then(self, stage: str, function: Callable[..., Rows], *shared: Any) -> "Blocks":
        """Replace each block's rows by `function(rows, *shared)`."""
        return replace(self, held=self.held.then(stage, function, *shared))

    def sums(
        self, stage: str, function: Callable[..., Any], *shared: Any, along: Along = ()
    ) -> list[Any]:
        """Add up, place by place, the lists that `function(rows, *shared)` gives."""
        each = self.held.map(stage, function, *shared, along=along)
        return list(reduce(lambda totals, more: list(map(add, totals, more)), each))

    def mean(self, stage: str, values: Callable[[Any], Array] = attrgetter("labels")) -> float:
        """Return the weighted mean of some values of the rows, by default their labels."""
        total, weight = self.sums(stage, lambda x: [x.weights @ values(x), x.weights.sum()])
        return float(total / weight)


def by_cluster(rows: Rows, values: Array, clusters: int) -> Array:
    """Return each cluster's weighted sum of the values."""
    return np.bincount(rows.clusters, rows.weights * values, clusters)


def halve(clusters: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the rows of two random halves of the clusters, of which there are `count`."""
    draws = rng.random(count)
    first = (draws < np.partition(draws, count // 2)[count // 2])[clusters]
    return np.flatnonzero(first), np.flatnonzero(~first)


def deal_folds(
    clusters: Array, count: int, rng: np.random.Generator, strata: Array | None = None
) -> Array:
    """Deal clusters into folds in order of their mean stratum, and return each row's fold."""
    order = rng.permutation(int(clusters.max()) + 1)
    if strata is not None:
        means = np.bincount(clusters, strata) / np.bincount(clusters)
        whole = means.astype(np.int8)  # Arms' numbers sort far faster as such.
        keys: Array = whole if np.array_equal(whole, means) else means
        order = order[np.argsort(keys[order], kind="stable")]
    folds = np.empty(len(order), np.int32)
    folds[order] = np.arange(len(order)) % count
    return folds[clusters]
