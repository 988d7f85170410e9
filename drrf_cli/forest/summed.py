"""Additive terms and trends over rows that are held in shards. Only sums come back.

Each shard's rows are in order of their cluster, and all shards number the clusters alike.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array
from drrf_cli.effect.trends import trend_errors, trend_sums
from drrf_cli.forest.additive import FOLDS, Dictionary, TermFit, choose_term, fold_losses
from drrf_cli.forest.rows import Rows
from drrf_cli.lasso.path import Quadratic
from drrf_cli.workers.held import Held
from drrf_cli.workers.threads import Workers


def added(each: Iterable[Iterable[Any]]) -> list[Any]:
    """Place by place."""
    return list(reduce(lambda totals, more: list(map(add, totals, more)), each))


def by_cluster(rows: Rows, values: Array | float, clusters: int) -> Array:
    return np.bincount(rows.clusters, rows.weights * values, clusters)


def masses(rows: Rows, clusters: int) -> list[Array]:
    return [by_cluster(rows, 1.0, clusters), by_cluster(rows, rows.labels, clusters)]


def losses_of(rows: Rows, dictionary: Dictionary) -> list[Quadratic]:
    """The clusters' numbers are random, so they give the folds."""
    interpolation = dictionary.interpolation(rows.codes)
    return fold_losses(dictionary, interpolation, rows, rows.clusters % FOLDS, FOLDS, Workers())


def moves_of(rows: Rows, fit: TermFit, multipliers: Array) -> list[Any]:
    shape = (multipliers.shape[1], len(rows))
    terms = (rows.weights * (rows.labels - fit.level), (rows.clusters, np.arange(len(rows))))
    sums = sparse.csr_array(terms, shape=shape) @ fit.dictionary.interpolation(rows.codes)
    return [multipliers @ sums.toarray(), rows.weights.sum()]


def trends_of(rows: Rows, dictionary: Dictionary, mean: float, clusters: int) -> list[Any]:
    starts = np.searchsorted(rows.clusters, np.arange(clusters + 1)).astype(np.int32)
    return added(trend_sums(dictionary, replace(rows, labels=rows.labels - mean), starts))


@dataclass
class HeldRows:
    """`Rows` for each shard."""

    shards: Held
    clusters: int

    def cluster_means(self) -> Rows:
        """Each cluster as one row, with no columns."""
        weights, totals = added(self.shards.map("Forest", masses, self.clusters))
        numbers = np.arange(self.clusters)
        return Rows(np.empty((0, self.clusters)), numbers[:0], totals / weights, weights, numbers)

    def fit_term(self, dictionary: Dictionary, evidence: float = 0) -> TermFit | None:
        losses = added(self.shards.map("Additive term", losses_of, dictionary))
        return choose_term(dictionary, losses, evidence)

    def sampling_errors(self, fit: TermFit, count: int, rng: np.random.Generator) -> Array:
        """How the term would move with another sample, where the labels are what it leaves."""
        multipliers = rng.standard_normal((count, self.clusters))
        moves, weight = added(self.shards.map("Intervals", moves_of, fit, multipliers))
        return fit.errors(moves / weight)

    def missed_trends(self, dictionary: Dictionary, count: int, rng: np.random.Generator) -> Array:
        means = self.cluster_means()
        mean = np.average(means.labels, weights=means.weights)
        sums, sizes = added(
            self.shards.map("Intervals", trends_of, dictionary, mean, self.clusters)
        )
        return trend_errors(dictionary, [(sums, sizes)], count, rng)
