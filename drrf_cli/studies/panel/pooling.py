"""Pooling cells by their treated weight, with errors that hold when clusters are few."""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.clusters import effective_count
from drrf_cli.studies.panel.lone import Load, Variogram
from drrf_cli.studies.panel.rollout import Cells

FEW_TREATED = 2  # Clusters. So few say next to nothing of their own noise.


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
            own = shifts[shares > 0] @ shifts[shares > 0]
            borrowed += max(variogram.variance(self.few_treated) / size**2 - own, 0)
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
    """One for each period. `clusters` numbers those of the sample's rows."""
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
