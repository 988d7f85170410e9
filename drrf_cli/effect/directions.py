"""Learned directions: weighted sums of the targets, which a forest takes as further columns."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest.bins import Bins

NEAR_ZERO = 0.05  # Deviations of a score, within which a slope would show only the bins' steps.


@dataclass
class Directions:
    """Each input looks up a value for the code of one column. A direction's own code counts the
    edges below its weighted sum of those values."""

    columns: Array
    starts: Array  # Where each input's values begin.
    values: Array  # Each input's have mean zero and variance one over the training rows.
    weights: Array  # Directions × inputs.
    edges: Array  # Directions × edges, at quantiles.

    def __len__(self) -> int:
        return len(self.weights)

    def inputs(self, codes: Array) -> Array:
        return self.values[codes[self.columns] + self.starts[:, None]]

    def scores(self, codes: Array) -> Array:
        """Summed in a fixed order, so that neither the batch nor the processor can move a code."""
        total = np.zeros((len(self), codes.shape[1]))
        for weights, values in zip(self.weights.T, self.inputs(codes), strict=True):
            total += weights[:, None] * values
        return total

    def extend(self, codes: Array) -> Array:
        own = map(np.searchsorted, self.edges, self.scores(codes))
        return np.vstack([codes, *own], dtype=np.uint16, casting="unsafe")

    def share_out(self, values: Array, curves: Array, codes: Array) -> Array:
        """The directions' SHAP `values` as inputs × rows, given their `curves` at each code.

        An input gets its own move along the direction, times the curve's mean slope from the
        average row to this one. The rest is no one input's doing, and goes by squared weight.
        """
        inputs, shared = self.inputs(codes), np.zeros((len(self.columns), codes.shape[1]))
        for weights, edges, score, value, curve in zip(
            self.weights, self.edges, self.scores(codes), values, curves, strict=True
        ):
            slope = mean_slopes(edges, curve)[np.searchsorted(edges, score)]
            rest = np.outer(weights**2 / np.sum(weights**2), value - slope * score)
            shared += slope * weights[:, None] * inputs + rest
        return shared

    def appended_to(self, bins: Bins) -> Bins:
        """The bins of the targets and then of the directions, as if those were targets too."""
        count, none = len(self), np.zeros(len(self), np.int32)
        own = Bins(
            target=bins.target.max() + 1 + np.arange(count, dtype=np.int32),
            levels=none,
            marks_blank=none,
            blank=none,
            edge_counts=none + self.edges.shape[1],
            edges=self.edges.ravel(),
        )
        return Bins(*map(np.append, vars(bins).values(), vars(own).values()))


def mean_slopes(edges: Array, curve: Array) -> Array:
    """From zero to each code. `curve` has a height for each."""
    padded = np.concatenate([edges[:1], edges, edges[-1:]])
    centres = (padded[1:] + padded[:-1]) / 2
    apart = np.abs(centres) > NEAR_ZERO
    rises = curve - np.interp(0, centres, curve)
    slopes = np.divide(rises, centres, np.zeros(len(curve)), where=apart)
    return np.interp(centres, centres[apart], slopes[apart]) if apart.any() else slopes
