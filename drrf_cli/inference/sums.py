"""Scores of many rows, added up by cluster. The sums give the rows' estimates and errors."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.score import Score

# Cells × clusters. Past it, clusters are merged: with 1,000 left, an error is off by about 2%.
MOST_ENTRIES = 300_000


class Sums:
    """One entry for each cluster, cell of rows, and whether those rows are extrapolated."""

    def __init__(self, clusters: int, cells: int = 1) -> None:
        self.cells, self.merged = cells, -(-clusters * cells // MOST_ENTRIES)
        self.totals = np.zeros((5, -(-clusters // self.merged) * cells * 2))
        self.allowances, self.parts = np.zeros(4), 0
        self.has_denominator = False

    def add(self, score: Score, cells: Array | int = 0) -> "Sums":
        places = (score.clusters // self.merged * self.cells + cells) * 2 + ~score.compared
        weights, bottom = score.weights, np.broadcast_to(score.denominator, len(places))
        terms = (None, bottom != 0, weights, weights * score.numerator, weights * bottom)
        for total, values in zip(self.totals, terms, strict=True):
            total += np.bincount(places, values, len(total))
        self.allowances += (score.spread, score.spread_power, score.bias_allowance, score.unscored)
        self.parts += 1
        self.has_denominator |= bool(np.ndim(score.denominator))
        return self

    def merge(self, other: "Sums") -> None:
        self.totals += other.totals
        self.allowances += other.allowances
        self.parts += other.parts
        self.has_denominator |= other.has_denominator

    @property
    def clusters(self) -> Array:
        """Return the clusters that have rows."""
        return np.unique(np.flatnonzero(self.totals[0]) // (2 * self.cells))

    def score(self) -> tuple[Score, Array]:
        """Return the score in which each entry stands as a row, and each entry's cell."""
        places = np.flatnonzero(self.totals[0])
        _, sizes, weights, top, bottom = self.totals[:, places]
        spread, power, allowance, unscored = (self.allowances / self.parts).tolist()
        divisor, extrapolated = np.where(weights > 0, weights, 1), places % 2 == 1
        score = Score(
            numerator=top / divisor,
            weights=weights,
            clusters=np.searchsorted(self.clusters, places // (2 * self.cells)),
            sizes=sizes,
            extrapolated=extrapolated if extrapolated.any() else None,
            spread=spread,
            spread_power=power,
            bias_allowance=allowance,
            unscored=unscored,
        )
        if self.has_denominator:
            score = replace(score, denominator=bottom / divisor)
        return score, places // 2 % self.cells
