"""The rows that a forest learns from, and the ways of dividing them by whole units."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array


@dataclass
class Rows:
    """Rows in order of their unit: a cluster, or the row itself. Units are numbered from zero."""

    codes: Array  # Columns × rows.
    levels: Array
    labels: Array
    weights: Array
    units: Array

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def unit_count(self) -> int:
        return int(self.units[-1]) + 1

    def unit_starts(self) -> Array:
        return np.flatnonzero(np.diff(self.units, prepend=-1, append=-2)).astype(np.int32)

    def take(self, index: Array) -> "Rows":
        """The rows at a rising index, with their units numbered afresh."""
        units = self.units[index]
        return replace(
            self,
            codes=self.codes.take(index, axis=1),
            labels=self.labels[index],
            weights=self.weights[index],
            units=np.cumsum(np.diff(units, prepend=units[0]) != 0),
        )


def halve(units: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The row numbers of two random halves of the units."""
    count = int(units[-1]) + 1
    draws = rng.random(count)
    first = (draws < np.partition(draws, count // 2)[count // 2])[units]
    return np.flatnonzero(first), np.flatnonzero(~first)


def deal_folds(
    units: Array, count: int, rng: np.random.Generator, strata: Array | None = None
) -> Array:
    """Each row's fold. Units are dealt in order of their mean stratum, which evens those out."""
    order = rng.permutation(int(units.max()) + 1)
    if strata is not None:
        means = np.bincount(units, strata) / np.bincount(units)
        order = order[np.argsort(means[order], kind="stable")]
    folds = np.empty(len(order), np.int32)
    folds[order] = np.arange(len(order)) % count
    return folds[units]


def child_seed(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """The spawned stream at `key`, which does not depend on what was spawned before."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def rounded(values: Array) -> Array:
    """Without the last digits, which depend on units, and which trees would turn into splits."""
    return values.astype(np.float32).astype(np.float64)
