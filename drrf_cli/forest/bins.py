"""Targets as small integers. Everything that the forest does is a function of these codes."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest._walk import count_below

MAX_BINS = 4096  # Codes must fit in 16 bits; fewer would blur a sharp step.
LEAST_BIN_ROWS = 5  # So that the edges, which a shared model holds, give away no row's value.


def encode_numbers(edges: Array, values: Array, blank: int) -> Array:
    """Count the edges below each value."""
    codes = np.empty(len(values), np.uint16)
    count_below(edges, np.ascontiguousarray(values, np.float64), codes)
    codes[np.isnan(values)] = blank
    return codes


@dataclass
class Bins:
    """The forest's columns: one per target, and one more per numeric target that had blanks.

    A numeric column's code counts the edges below the value; a blank gets the code in `blank`.
    A column with no edges and no levels is constant, unless `marks_blank` makes it 1 for a blank.
    """

    target: Array
    levels: Array  # The number of a category's levels, or 0.
    marks_blank: Array
    blank: Array
    edge_counts: Array
    edges: Array

    @property
    def sizes(self) -> Array:
        """Count each column's codes."""
        return np.where(self.levels > 0, self.levels, self.edge_counts + 1 + self.marks_blank)

    def encode(self, targets: Array) -> Array:
        """Turn targets (columns × rows, categories as level numbers) into codes of the same
        shape."""
        codes = np.empty((len(self.target), targets.shape[1]), np.uint16)
        for column, edges in enumerate(np.split(self.edges, np.cumsum(self.edge_counts))[:-1]):
            values = targets[self.target[column]]
            if self.levels[column]:
                codes[column] = values
            elif self.marks_blank[column]:
                codes[column] = np.isnan(values)
            else:
                codes[column] = encode_numbers(edges, values, self.blank[column])
        return codes


def find_edges(known: Array) -> Array:
    """Place edges between distinct ones of the sorted values."""
    least = max(LEAST_BIN_ROWS, -(-len(known) // MAX_BINS))
    starts, places = np.flatnonzero(known[1:] > known[:-1]) + 1, [0]
    while (at := starts.searchsorted(places[-1] + least)) < len(starts):
        places.append(starts[at])
    above = np.array([p for p in places[1:] if p <= len(known) - LEAST_BIN_ROWS], np.intp)
    low, high = known[above - 1], known[above]
    # Just past the middle, so that a query halfway between falls alike in any units.
    nudge = 1e-9 * (known[-1] / 2 - known[0] / 2)
    edges = low + (high - low) / 2 + np.minimum(nudge, (high - low) / 4)
    return np.where(edges < high, edges, low)


def fit_bins(targets: Array, levels: Array) -> Bins:
    """Fit bins of about equal count."""
    columns: list[tuple[int, int, int, int, Array]] = []
    for target, values in enumerate(targets):
        known = np.sort(values[~np.isnan(values)])
        if levels[target] or not len(known):
            columns.append((target, levels[target], 0, 0, np.empty(0)))
            continue
        edges = find_edges(known)
        median_code = int(np.searchsorted(edges, known[len(known) // 2]))
        columns.append((target, 0, 0, median_code, edges))
        if len(known) < len(values):
            columns.append((target, 0, 1, 0, np.empty(0)))
    *fields, all_edges = zip(*columns, strict=True) if columns else [()] * 5
    arrays = [np.array(values, np.int32) for values in (*fields, list(map(len, all_edges)))]
    return Bins(*[*arrays, np.concatenate([np.empty(0), *all_edges])])
