"""The noise of a cluster that is alone on its side of a comparison.

Its own residual is zero by construction, so its noise is taken to be that of the other clusters
while they were untreated (Conley and Taber 2011).
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drrf_cli.arrays import Array, group_means
from drrf_cli.studies.panel.rollout import Rollout

MOST_CLUSTERS = 2000  # Enough to measure a variance.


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
    step = 1 + int(clusters.max()) // MOST_CLUSTERS
    rows = np.flatnonzero((sample.treatment == 0) & (clusters % step == 0))
    outcome, weights = sample.outcome[rows], sample.weights[rows]
    outcome = outcome - group_means(outcome, rollout.unit[rows], weights)
    places, size = clusters[rows] // step * periods + rollout.period[rows], MOST_CLUSTERS * periods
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
