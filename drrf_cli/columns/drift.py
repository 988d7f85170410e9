"""Whether a target is spread over new rows as it was in training.

A model keeps each target's shares of rows in a few bins. Queries add up their own as they stream.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from drrf_cli.arrays import Array, as_groups, subsample
from drrf_cli.inference.clusters import cluster_variance

BINS, LEVELS = 10, 40
# A gap between two shares of the rows. A normal target shows it once its mean moves by 0.4 of its
# standard deviation, or once that doubles.
MOVED = 0.15
GRID_ROWS, GRID_VALUES = 1_000_000, 20_000  # No grid is looked for past these.
TYPED_VALUES = 30  # Up to so many values of a grid may be spaced in any way.


@dataclass
class Distribution:
    """A number's bins end at its `cuts`, and one lies above them. A category's bins are its
    commonest codes, which `cuts` lists, and one for the rest. The last bin is for blanks."""

    cuts: list[float] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    rows: int = 0
    design_effect: float = 1.0  # How many times as far clusters make a share vary, in variance.

    def is_valid(self, levels: int) -> bool:
        cuts = np.array(self.cuts)
        return bool(
            len(self.shares) == (len(cuts) + 2 if self.rows else 0)
            and 0 <= min(self.shares, default=0) <= max(self.shares, default=0) <= 1
            and 0 <= self.rows < 1e15
            and self.design_effect >= 1
            and np.all(np.diff(cuts) > 0)
            and (not levels or np.all((cuts >= 0) & (cuts < levels)))
        )

    def bins(self, values: Array, is_category: bool) -> Array:
        cuts = np.array(self.cuts)
        places = np.searchsorted(cuts, values)
        if is_category:
            places[np.append(cuts, np.nan)[places] != values] = len(cuts)
        places[np.isnan(values)] = len(cuts) + 1
        return places

    def counts(self, values: Array, is_category: bool) -> Array:
        return np.bincount(self.bins(values, is_category), minlength=len(self.cuts) + 2)

    def is_surprising(self, before: float, now: float, rows: int, chance: float) -> bool:
        """Test a share of the training rows against a share of `rows` new ones."""
        sizes = (self.rows / self.design_effect, rows / min(self.design_effect, rows))
        return shares_differ(before, now, *sizes, chance)

    def moved_bins(self, counts: Array, is_category: bool, chance: float) -> slice | None:
        """Return the run of bins whose share has moved most, if that is far and beyond chance."""
        if not (self.shares and (rows := int(counts.sum()))):
            return None
        runs = [slice(i, i + 1) for i in range(len(counts))]
        if not is_category:
            runs += [slice(0, end) for end in range(2, len(counts) - 1)]
        gaps = counts / rows - self.shares
        run = max(runs, key=lambda run: round(abs(gaps[run].sum()) + 1e-6 * gaps[run].sum(), 9))
        before, now = sum(self.shares[run]), counts[run].sum() / rows
        is_far = abs(now - before) > MOVED
        return run if is_far and self.is_surprising(before, now, rows, chance / len(runs)) else None


def shares_differ(first: float, second: float, rows: float, others: float, chance: float) -> bool:
    """Test two shares by Chernoff's bound on the likelihood ratio, which holds for few rows too."""
    pooled = (first * rows + second * others) / (rows + others)

    def divergence(share: float) -> float:
        sides = ((share, pooled), (1 - share, 1 - pooled))
        return sum(share * math.log(share / both) for share, both in sides if min(share, both) > 0)

    return rows * divergence(first) + others * divergence(second) > -math.log(chance)


def design_effect_of_shares(bins: Array, clusters: Array) -> float:
    """Return the variance of the bins' shares by cluster, over that of independent rows."""
    clusters = as_groups(clusters)
    each = (1.0 * (bins == number) for number in np.unique(bins))
    sums = [(cluster_variance(x - x.mean(), clusters), len(x) * x.var()) for x in each]
    by_cluster, by_row = np.sum(sums, axis=0)
    return max(1.0, float(by_cluster / by_row)) if by_row else 1.0


def find_distribution(values: Array, is_category: bool, clusters: Array | None) -> Distribution:
    if not len(known := subsample(values[~np.isnan(values)])):
        return Distribution()
    if is_category:
        codes, counts = np.unique(known, return_counts=True)
        cuts = codes[np.argsort(-counts, kind="stable")[:LEVELS]]
    else:
        cuts = np.quantile(known, np.arange(1, BINS) / BINS, method="inverted_cdf")
        # A cut that one row alone has moves halfway to the next value, and so tells nothing of it.
        distinct, counts = np.unique(known, return_counts=True)
        places = np.searchsorted(distinct, cuts)
        following = distinct[np.minimum(places + 1, len(distinct) - 1)]
        cuts = np.where(counts[places] > 1, cuts, (cuts + following) / 2)
    found = Distribution(np.unique(cuts).astype(float).tolist(), rows=len(values))
    found.shares = (found.counts(values, is_category) / len(values)).tolist()
    if clusters is not None:
        found.design_effect = design_effect_of_shares(found.bins(values, is_category), clusters)
    return found


class GridWatch:
    """A grid is chosen and not drawn, so it need not look like the training rows."""

    def __init__(self, targets: int) -> None:
        self.tallies: list[tuple[Array, Array]] | None = [(np.empty(0), np.empty(0))] * targets
        self.rows = 0

    def add(self, targets: Array) -> None:
        self.rows += targets.shape[1]
        if self.tallies is None or self.rows > GRID_ROWS:
            self.tallies = None
            return
        for i, column in enumerate(targets):
            new = np.unique(column, return_counts=True)
            values, counts = map(np.concatenate, zip(self.tallies[i], new, strict=True))
            if len(distinct := np.unique(values)) > GRID_VALUES:
                self.tallies = None
                return
            self.tallies[i] = distinct, np.bincount(np.searchsorted(distinct, values), counts)

    @property
    def is_grid(self) -> bool:
        """Tell whether each target takes its values equally often, and at even steps if they are
        many. Many rows that are all alike are a fault, and no grid."""
        if self.tallies is None or not self.rows:
            return False
        varies = self.rows <= TYPED_VALUES or any(len(values) > 1 for values, _ in self.tallies)
        return varies and all(
            np.ptp(counts) == 0 and (len(values) <= TYPED_VALUES or is_regular(values))
            for values, counts in self.tallies
        )


def is_regular(values: Array) -> bool:
    """Tell whether steps change slowly, as on a linear or a log scale, even after rounding."""
    steps = np.diff(values)
    return bool(np.mean(np.abs(np.log(steps[1:] / steps[:-1])) < 0.75) > 0.9)
