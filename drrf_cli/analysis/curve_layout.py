"""Where a target's curve is given, and which of its values get a mean of their own."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.analysis.groups import FEW_VALUES, SMALL_GROUP
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.files.columns import DAY

# The quantiles at which a number's curve is given. Further out it would rest on very few rows.
GRID = np.linspace(0.02, 0.98, 49)
TRIMMED = 0.002  # Of the rows at each end, left out so that a stray value cannot tilt the curve.
# A value with this share of the rows, such as a spend of zero, may be a case apart. It gets its own
# mean, which is noisier than the curve but borrows nothing from its neighbours.
COMMON_SHARE = 0.2
NARROW_CELLS = 280  # Seven for each knot of the spline.


@dataclass
class Layout:
    """Where a curve is given: at values with a mean of their own, then at those of a grid."""

    own: Array
    groups: Array  # Each row's place in `own`, or -1.
    grid: Array
    fitted: Array  # The rows that the smooth part is fitted to.

    @property
    def values(self) -> Array:
        return np.append(self.own, self.grid)


def tidy_grid(values: Array, are_days: bool) -> Array:
    """Quantiles, rounded as far as keeps them apart. Days are left as they occur."""
    grid = np.unique(np.quantile(np.sort(values), GRID, method="inverted_cdf"))
    if len(grid) < 2 or are_days:
        return grid
    digits = 1 - int(np.floor(np.log10(np.diff(grid).min())))
    return np.unique(np.clip([round(v, digits) for v in grid.tolist()], values.min(), values.max()))


def lay_out(target: Encoding, values: Array) -> Layout:
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    blank = np.isnan(distinct)
    grid, fitted = np.empty(0), np.zeros(len(values), bool)
    known = counts[~blank]
    if target.levels:
        apart = np.ones(len(distinct), bool)
    elif known.sum() - np.sort(known)[-FEW_VALUES:].sum() <= GRID[0] * known.sum():
        # A count, say. Its rarest values are left out, as the tails of a grid are.
        apart = blank | (counts >= min(SMALL_GROUP, GRID[0] * known.sum()))
    else:
        apart = blank | (counts >= COMMON_SHARE * len(values))
        low, high = np.quantile(values[~apart[places]], [TRIMMED, 1 - TRIMMED], method="nearest")
        fitted = ~apart[places] & (values >= low) & (values <= high)
        grid = np.setdiff1d(tidy_grid(values[fitted], target.kind == DAY), distinct[apart])
    return Layout(distinct[apart], np.where(apart, np.cumsum(apart) - 1, -1)[places], grid, fitted)


class Cells:
    """Narrow ranges of a target, within which the scores of many rows can be added up. They are
    laid out from a sample. The values with a mean of their own come first, and the unused last."""

    def __init__(self, target: Encoding, sample: Array) -> None:
        every_level = np.arange(target.levels, dtype=float)
        self.layout = lay_out(target, every_level if target.levels else sample)
        fitted = np.empty(0) if target.levels else sample[self.layout.fitted]
        shares = np.linspace(0, 1, NARROW_CELLS + 1)
        self.span = (fitted.min(), fitted.max()) if len(fitted) else (np.inf, -np.inf)
        self.tops = np.unique(
            np.quantile(fitted, shares[1:], method="lower") if len(fitted) else []
        )
        places = np.searchsorted(self.tops, fitted)
        means = np.bincount(places, fitted) / np.bincount(places)
        self.own = self.layout.own
        if target.has_blanks and not target.levels:
            self.own = np.unique(np.append(self.own, np.nan))
        self.values = np.concatenate([self.own, means, [np.nan]])

    def of(self, values: Array) -> Array:
        cells = len(self.own) + np.searchsorted(self.tops, values)
        cells[~((self.span[0] <= values) & (values <= self.span[1]))] = len(self.values) - 1
        is_own = np.isin(values, self.own) | np.isnan(values)
        cells[is_own] = np.searchsorted(self.own, values[is_own])
        return cells

    def laid_out(self, cells: Array) -> Layout:
        """For entries that lie in these cells."""
        is_own = cells < len(self.own)
        present, places = np.unique(cells[is_own], return_inverse=True)
        groups = np.full(len(cells), -1)
        groups[is_own] = places
        fitted = ~is_own & (cells < len(self.values) - 1)
        return Layout(self.own[present], groups, self.layout.grid, fitted)
