"""Each side's rows as a few bins, on which any bandwidth can be tried at no cost in the rows."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre

from drrf_cli.arrays import Array
from drrf_cli.studies.cutoff.local_linear import Running

BINS = 80  # On a side. More change nothing but the time.
GRADING = 1.5  # Their edges are at this power of even quantiles: finest next to the cutoff.
# Rows past this many upper quartiles of the distance are left out. A long tail says nothing of
# the curve at the cutoff, and one wild value would set the scale.
REACH = 3
LEAST_REACHED = 12  # Values, and clusters, on each side that has so many.
NOISE_DEGREE = 5  # Of the polynomial whose residuals are taken as noise.
NOISE_CELLS, NOISE_SHARE = 60, 0.2  # The noise is averaged over so many neighbours, or this share.
LEAST_NOISE = 0.02  # Of the mean. A stretch of equal outcomes would otherwise count as exact.


@dataclass
class Binned:
    """One side, from the cutoff outward."""

    distance: Array
    weight: Array
    mean: Array
    variance: Array  # Of the mean.
    units: Array  # How many clusters, or rows, have been met up to and including the bin.


def reach_of(running: Running, bandwidth: float | None = None, most: float = np.inf) -> float:
    """How far out rows say something of the curves at the cutoff: at most so many bandwidths."""
    distances = [running.distance[side] for side in running.sides]
    reach = REACH * max(np.quantile(distance, 0.75) for distance in distances)
    if bandwidth:
        reach = np.clip(reach, bandwidth, most * bandwidth)
    for side, distance in zip(running.sides, distances, strict=True):
        order = np.argsort(distance, kind="stable")
        firsts = np.unique(running.clusters[side[order]], return_index=True)[1]
        for nearest in (np.unique(distance), np.sort(distance[order[firsts]])):
            reach = max(reach, nearest[:LEAST_REACHED][-1])
    return float(min(reach, running.distance.max()))


def bin_numbers(distance: Array) -> Array:
    """A value is never split, and few values have a bin each."""
    edges = np.unique(distance)
    if len(edges) > BINS:
        places = (np.arange(BINS) / BINS) ** GRADING
        edges = np.union1d(np.quantile(distance, places, method="lower"), edges[:3])
    return np.searchsorted(edges, distance, "right") - 1


def _bin_side(rows: Running, values: Array) -> Binned:
    bins = bin_numbers(rows.distance)
    weight = np.bincount(bins, rows.weights)
    distance, mean = (np.bincount(bins, rows.weights * v) / weight for v in (rows.distance, values))

    # A cell is the part of a cluster that lies in one bin, so that its rows' shared noise counts.
    keys, cells = np.unique(bins * len(rows) + rows.clusters, return_inverse=True)
    owners, clusters = np.divmod(keys, len(rows))
    degree = min(NOISE_DEGREE, len(mean) - 1, max(len(keys) // 4, 1))
    curve = Legendre.fit(distance, mean, degree, w=np.sqrt(weight), full=True)[0]
    residuals = values - curve(np.minimum(rows.distance, distance[-1]))
    squares = np.bincount(cells, rows.weights * residuals) ** 2
    sizes = np.bincount(cells, rows.weights) ** 2
    noise, size = np.bincount(owners, squares), np.bincount(owners, sizes)
    middles = np.cumsum(np.bincount(owners)) - np.bincount(owners) / 2
    near = np.abs(middles[:, None] - middles) <= max(NOISE_CELLS, NOISE_SHARE * len(keys)) / 2
    local = np.maximum(near @ noise / (near @ size), LEAST_NOISE * noise.sum() / size.sum())
    local *= len(keys) / max(len(keys) - degree - 1, 1)

    firsts = owners[np.unique(clusters, return_index=True)[1]]
    units = np.cumsum(np.bincount(firsts, minlength=len(mean)))
    return Binned(distance, weight, mean, local * size / weight**2, units)


def bin_sides(running: Running, values: Array, reach: float) -> list[Binned]:
    """The side below and the side above, as far as `reach`."""
    within = (side[running.distance[side] <= reach] for side in running.sides)
    sides = [_bin_side(running.take(side), values[side]) for side in within]
    pooled = np.mean([side.variance @ side.weight / len(side.mean) for side in sides])
    for side in sides:  # One may have no noise at all, as when nobody there is treated.
        least = max(LEAST_NOISE**2 * pooled, 1e-16 * np.var(values), 1e-100)
        side.variance = np.maximum(side.variance, least / side.weight)
    return sides
