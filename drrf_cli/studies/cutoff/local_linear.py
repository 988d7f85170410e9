"""A line on each side of the cutoff, under a triangular kernel, and the gap between the two.

The gap is a weighted sum of the rows' values, so its weights are a known Riesz representer.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.inference.clusters import cluster_variance, effective_count

LEAST_SPREAD = 1e-6  # Of the line's determinant. With less, one cluster alone has set the slope.


@dataclass
class Running:
    """Where each row lies: how far from the cutoff, and on which side."""

    distance: Array
    above: Array
    weights: Array
    clusters: Array  # Numbered from zero.

    def __len__(self) -> int:
        return len(self.distance)

    def take(self, index: Array) -> "Running":
        clusters = np.unique(self.clusters[index], return_inverse=True)[1]
        return Running(self.distance[index], self.above[index], self.weights[index], clusters)

    @property
    def sides(self) -> tuple[Array, Array]:
        """Return the row numbers below the cutoff, and above it."""
        return np.flatnonzero(~self.above), np.flatnonzero(self.above)


def triangular(distance: Array, bandwidth: Array | float) -> Array:
    return np.maximum(1 - distance / bandwidth, 0)


def boundary_weights(distance: Array, weights: Array) -> Array:
    """Return the weights that give a weighted line's height at distance zero, along the last
    axis."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    mean = np.sum(shares * distance, axis=-1, keepdims=True)
    spread = np.sum(shares * (distance - mean) ** 2, axis=-1, keepdims=True)
    return shares * (1 - mean * (distance - mean) / spread)


@dataclass
class Window:
    """The rows within a bandwidth. Their weights include the kernel."""

    bandwidth: float
    index: Array
    rows: Running
    gap_weights: Array  # The jump in any values is their sum under these.

    @classmethod
    def of(cls, running: Running, bandwidth: float) -> "Window":
        index = np.flatnonzero(running.distance < bandwidth)
        rows = running.take(index)
        rows = replace(rows, weights=rows.weights * triangular(rows.distance, bandwidth))
        gap = np.empty(len(index))
        for sign, side in zip((-1, 1), rows.sides, strict=True):
            gap[side] = sign * boundary_weights(rows.distance[side], rows.weights[side])
        return cls(bandwidth, index, rows, gap)

    @property
    def representer(self) -> Array:
        """Return the representer: the jump in any values is their weighted mean product with it."""
        return self.gap_weights * self.rows.weights.sum() / self.rows.weights

    @property
    def effective_clusters(self) -> float:
        """Count the equal clusters that would tell the jump's variance as well (Satterthwaite)."""
        return effective_count(np.bincount(self.rows.clusters, np.abs(self.gap_weights)) ** 2)

    def jump(self, values: Array) -> float:
        """Return the jump in some values. Here and below, they are those of the window's rows."""
        return float(self.gap_weights @ values)

    def lines(self, values: Array) -> Array:
        """Return each side's height at the cutoff and its slope in the distance, the lower side
        first."""
        found = []
        for side in self.rows.sides:
            sums = _moments(self.rows.distance[side], self.rows.weights[side], values[side])
            found.append(_line(sums.sum(axis=1)))
        return np.array(found)

    def trend(self, values: Array) -> Array:
        heights, slopes = self.lines(values)[self.rows.above.astype(np.intp)].T
        return heights + slopes * self.rows.distance

    def held_out_residuals(self, values: Array) -> Array:
        """Return residuals from lines that did not see the row's cluster, as a jackknife would."""
        residuals, rows = values - self.trend(values), self.rows
        for side in rows.sides:
            place, clusters = rows.distance[side] / self.bandwidth, rows.clusters[side]
            terms = _moments(place, rows.weights[side], residuals[side])
            total = terms.sum(axis=1)
            rest = total[:, None] - [np.bincount(clusters, term)[clusters] for term in terms]
            usable = _determinant(rest) > LEAST_SPREAD * _determinant(total)
            height, slope = _line(rest[:, usable])
            residuals[side[usable]] -= height + slope * place[usable]
        return residuals

    def scores(self, values: Array) -> Array:
        """Score each row. The scores' weighted mean is the jump, and their spread gives its
        error."""
        terms = self.representer * self.held_out_residuals(values)
        return self.jump(values) + terms - np.average(terms, weights=self.rows.weights)

    def variance(self, values: Array) -> float:
        terms = self.gap_weights * self.held_out_residuals(values)
        return cluster_variance(terms, self.rows.clusters)


def _moments(distance: Array, weights: Array, values: Array) -> Array:
    return weights * [np.ones(len(values)), distance, distance**2, values, distance * values]


def _determinant(sums: Array) -> Array:
    return sums[0] * sums[2] - sums[1] ** 2


def _line(sums: Array) -> Array:
    count, first, second, value, product = sums
    line = np.array([second * value - first * product, count * product - first * value])
    return line / _determinant(sums)


def running_of(design: Design) -> Running:
    sample = design.sample
    return Running(
        np.abs(design.roles["offset"]), sample.treatment == 1, sample.weights, sample.clusters
    )
