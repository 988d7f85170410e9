"""Learned directions: weighted sums of the targets, which a forest takes as further columns."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.forest.bins import Bins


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
