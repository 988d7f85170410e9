"""The rows near a cutoff in bins: whether they crowd onto one side, and the plotted means."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtrc, stdtr

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.columns.schema import MIN_LEVEL_ROWS
from drrf_cli.studies.cutoff.bandwidth import (
    LEAST_UNITS,
    Binned,
    choose_bandwidth,
    errors_at,
    reach_of,
)
from drrf_cli.studies.cutoff.estimand import Side
from drrf_cli.studies.cutoff.local_linear import Running, Window, boundary_weights, triangular

MOST_BINS, BIN_ROWS = 60, 10  # On the longer side. With fewer rows, a count's root is not normal.
LEAST_BINS = 5  # On each side, to tell the counts' own scatter from a jump.
NEIGHBOURS = 4  # Values on each side of a heap. Heaps at every fifth value do not hide each other.
HEAP_RATIO, HEAP_CHANCE = 2, 1e-4

SHOWN_BANDWIDTHS = 3
SHOWN_BINS, SHOWN_BIN_ROWS = 24, 15  # On a side. Finer bins would show more noise than shape.


@dataclass
class DensityJump:
    ratio: float  # The density just above the cutoff, over that just below.
    p_value: float


def histogram_edges(running: Running, reach: float, count: float) -> list[Array]:
    """Find each side's whole bins, of which about `count` would span the reach.

    Their edges fall between the values of a rounded variable, so that each holds as many of those.
    """
    distances = [running.distance[side] for side in running.sides]
    step = float(np.median(np.concatenate([np.diff(np.unique(d)) for d in distances])))
    width, found = step * max(np.round(reach / count / step), 1), []
    for distance in distances:
        start = min(distance.min(), step) - step / 2
        bins = int((min(distance.max(), reach) + step / 2 - start) / width + 1e-6)
        found.append(start + width * np.arange(max(bins, 1) + 1))
    return found


def density_jump(running: Running) -> DensityJump | None:
    """Run McCrary's test on the roots of a histogram's counts, allowing for smoothing bias.

    Counts that scatter more than chance, as those of cohorts or clusters do, widen its error.
    """
    count = np.clip(len(running) / (2 * BIN_ROWS), 2 * LEAST_BINS, MOST_BINS)
    edges = histogram_edges(running, reach_of(running), count)
    histograms = [
        (np.maximum(e[1:] + e[:-1], 0) / 2, np.histogram(running.distance[side], e)[0])
        for side, e in zip(running.sides, edges, strict=True)
    ]
    if min(len(counts) for _, counts in histograms) < LEAST_BINS:
        return None
    roots = [2 * np.sqrt(counts + 3 / 8) for _, counts in histograms]  # Of variance one.
    # The bins by the cutoff are on trial, and the far half says little of the scatter near it.
    bends = np.concatenate([np.diff(r[1 : max(len(r) // 2, 2 * LEAST_BINS)], 2) for r in roots])
    scatter = max(float(np.mean(bends**2)) / 6, 1.0)
    sides = []
    for (middles, _), root in zip(histograms, roots, strict=True):
        ones = np.ones(len(root))
        sides.append(Binned(middles, ones, root, scatter * ones, LEAST_UNITS * ones))
    bandwidth = choose_bandwidth(sides)
    errors = errors_at(sides, np.array([bandwidth]))
    statistic = abs(errors.jump[0]) / np.sqrt(errors.variance[0] + errors.squared_bias[0])
    heights = [
        max(float(boundary_weights(s.distance, triangular(s.distance, bandwidth)) @ s.mean), 1.0)
        for s in sides
    ]
    return DensityJump((heights[1] / heights[0]) ** 2, float(2 * stdtr(len(bends), -statistic)))


def find_heap(offsets: Array, clusters: Array) -> tuple[float, int] | None:
    """Find the value at or next to the cutoff that far more clusters have than its neighbours, if
    any.

    `offsets` are signed distances. The value comes with its number of rows.
    """
    values, places, rows = np.unique(offsets, return_inverse=True, return_counts=True)
    counts = np.bincount(np.unique(places * len(offsets) + clusters) // len(offsets))
    first = int(np.searchsorted(values, 0))
    for place in (first, first - 1):
        low = max(place - NEIGHBOURS, 0)
        usual = np.delete(counts[low : place + NEIGHBOURS + 1], place - low).max()
        if counts[place] >= HEAP_RATIO * usual and pdtrc(counts[place] - 1, usual) < HEAP_CHANCE:
            return float(values[place]), int(rows[place])
    return None


def side_records(design: Design, running: Running, window: Window) -> list[Side]:
    reach = min(SHOWN_BANDWIDTHS * window.bandwidth, running.distance.max())
    count = np.clip(np.sum(running.distance <= reach) / (2 * SHOWN_BIN_ROWS), 5, SHOWN_BINS)
    columns = [design.outcome, design.treatment.values]
    lines, records = [window.lines(values[window.index]) for values in columns], []
    for number, edges in enumerate(histogram_edges(running, reach, count)):
        side = running.sides[number]
        distance, weights = running.distance[side], running.weights[side]
        counts = np.histogram(distance, edges)[0]
        shown = counts >= min(MIN_LEVEL_ROWS, counts.max())  # A report gives no single row away.
        total, *sums = (
            np.histogram(distance, edges, weights=weights * values)[0][shown]
            for values in (1.0, distance, *(column[side] for column in columns))
        )
        offsets, outcome, treatment = np.array(sums) / total
        records.append(
            Side(
                rows=len(window.rows.sides[number]),
                offsets=(offsets * (2 * number - 1)).tolist(),
                counts=counts[shown].tolist(),
                outcome=outcome.tolist(),
                treatment=treatment.tolist(),
                outcome_line=lines[0][number].tolist(),
                treatment_line=lines[1][number].tolist(),
            )
        )
    return records
