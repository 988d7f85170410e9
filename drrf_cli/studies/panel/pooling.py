"""Pooling cells by their treated weight, with errors that hold when clusters are few.

Its own residual is zero by construction, so its noise is taken to be that of the other clusters
while they were untreated (Conley and Taber 2011).
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from drrf_cli.arrays import Array, group_means
from drrf_cli.inference.clusters import effective_count
from drrf_cli.studies.panel.cells import Cells, Rollout

VARIOGRAM_CLUSTERS = 2000  # Enough to measure a variance.

FEW_TREATED = 2  # Clusters. So few say next to nothing of their own noise.


class Load(NamedTuple):
    """An estimate holds `mass` times this cluster's change from the base to the period."""

    cluster: int
    base: int
    period: int
    mass: float


@dataclass
class Variogram:
    """The variance of a cluster's untreated change, by the number of periods that it spans."""

    by_lag: Array

    def variance(self, loads: list[Load]) -> float:
        periods = np.arange(len(self.by_lag))
        contrasts: dict[int, Array] = defaultdict(lambda: np.zeros(len(periods)))
        for load in loads:
            contrasts[load.cluster][[load.base, load.period]] += -load.mass, load.mass
        table = self.by_lag[np.abs(periods[:, None] - periods)]
        return float(sum(max(-c @ table @ c / 2, 0) for c in contrasts.values()))


def fit_variogram(rollout: Rollout, clusters: Array) -> Variogram:
    sample, periods = rollout.sample, rollout.shape[1]
    step = 1 + int(clusters.max()) // VARIOGRAM_CLUSTERS
    rows = np.flatnonzero((sample.treatment == 0) & (clusters % step == 0))
    outcome, weights = sample.outcome[rows], sample.weights[rows]
    outcome = outcome - group_means(outcome, rollout.unit[rows], weights)
    places, size = (
        clusters[rows] // step * periods + rollout.period[rows],
        VARIOGRAM_CLUSTERS * periods,
    )
    masses = np.bincount(places, weights, size).reshape(-1, periods)
    means = np.bincount(places, weights * outcome, size).reshape(-1, periods) / masses.clip(1e-300)

    # For every pair of periods: the clusters seen in both, and their changes' squared deviations.
    seen = 1.0 * (masses > 0)
    counts, sums, squares = seen.T @ seen, means.T @ seen, (means**2).T @ seen
    spread = squares + squares.T - 2 * means.T @ means - (sums - sums.T) ** 2 / counts.clip(1)
    lags = np.arange(periods)
    apart = np.abs(lags[:, None] - lags).ravel()
    degrees = np.bincount(apart, (counts - 1).clip(0).ravel())
    by_lag = np.bincount(apart, spread.ravel()) / degrees.clip(1)
    known = lags[1:][degrees[1:] > 0]
    if not len(known):
        return Variogram(np.full(periods, np.nan))
    # Past the longest lag that is seen, it grows as a random walk's would.
    return Variogram(np.interp(lags, [0, *known], [0, *by_lag[known]]) * (lags / known[-1]).clip(1))


@dataclass
class Pooled:
    """An effect whose variance is `shifts @ shifts + borrowed`, with so many degrees of freedom."""

    value: float
    shifts: Array  # By cluster.
    borrowed: float
    degrees: float
    treated_clusters: int


@dataclass
class Pool:
    """Sums over some cells. The arrays are by cluster."""

    total: float  # Of the cells' effects times their sizes.
    terms: Array  # The same, with residuals inflated.
    treated: Array  # The weight of the treated.
    loads: Array  # That, less the weight as a comparison.
    few_treated: list[Load] = field(default_factory=list)
    lone_comparisons: list[Load] = field(default_factory=list)

    def __add__(self, other: "Pool") -> "Pool":
        return Pool(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def pooled(self, variogram: Variogram) -> Pooled:
        size, count = self.treated.sum(), int(np.count_nonzero(self.treated))
        value = self.total / size
        shifts, shares = (self.terms - value * self.treated) / size, self.treated / size
        borrowed = variogram.variance(self.lone_comparisons) / size**2
        if count <= FEW_TREATED:
            squares = shifts[shares > 0] @ shifts[shares > 0]
            borrowed += max(variogram.variance(self.few_treated) / size**2 - squares, 0)
            degrees = float(np.count_nonzero(self.loads))
        else:
            shifts *= np.where(shares > 0, np.sqrt(1 - 1 / count) / (1 - shares), 1)
            # What is borrowed for a lone comparison is measured on all clusters.
            loads = self.loads.copy()
            lone = [load.cluster for load in self.lone_comparisons]
            loads[lone] = self.treated[lone]
            degrees = min(effective_count(loads**2), count)
        return Pooled(float(value), shifts, borrowed, max(degrees - 1, 1), count)


def pools_of(cells: Cells, clusters: Array, count: int) -> list[Pool]:
    """Make a pool for each period. `clusters` numbers those of the sample's rows."""
    totals, terms = np.zeros(len(cells.periods)), np.zeros((len(cells.periods), count))
    masses = []
    for side in (cells.treated, *cells.corrections):
        places, loads = clusters[side.rows], side.loads * side.inflation
        totals += side.loads @ side.values
        terms += [np.bincount(places, loads * column, count) for column in side.values.T]
        if not side.at_base:
            masses.append(np.bincount(places, side.loads, count))
    treated, compared = masses

    def loads_of(masses: Array, most: int, period: int) -> list[Load]:
        present = np.flatnonzero(masses)
        few: list[int] = present.tolist() if len(present) <= most else []
        return [Load(cluster, cells.base, period, masses[cluster]) for cluster in few]

    net = treated + compared
    return [
        Pool(
            total,
            term,
            treated,
            net,
            loads_of(treated, FEW_TREATED, period),
            loads_of(compared, 1, period),
        )
        for period, total, term in zip(cells.periods, totals, terms, strict=True)
    ]
