"""The targets as columns of ordered codes, so that every split of a rule is one cut.

A number has one ordering, or two if it has blanks, which may then join either side. A category has
as many as it takes to offer its subsets.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, permutations
from typing import TypeAlias

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.schema import Encoding
from drrf_cli.forest.bins import encode_numbers

# Cells in all the two-way tables of one search, which sets the bins. More give finer thresholds.
TABLE_CELLS = 4e7
LEAST_BINS, MOST_BINS = 32, 512
THRESHOLD_ROWS = 100_000  # That the bins are read from. A leaf needs more than lie between two.
ALL_SUBSETS = 6  # Up to this many levels, every subset is offered. Six take about ten orderings.


@dataclass
class Thresholds:
    """A number's code counts the edges below it. An infinite edge sets the blanks apart."""

    target: int
    edges: Array
    blank_code: int

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def encode(self, values: Array) -> Array:
        return encode_numbers(self.edges, values, self.blank_code)


@dataclass
class Ranks:
    """Each level's place in an order. One that the rows lack goes with the commonest."""

    target: int
    ranks: Array

    @property
    def size(self) -> int:
        return int(self.ranks.max()) + 1

    def encode(self, values: Array) -> Array:
        return self.ranks[values.astype(np.intp)]


Ordering: TypeAlias = Thresholds | Ranks


def roundest_between(low: Array, high: Array) -> Array:
    """Numbers of few digits, from `low` up to but not including `high`."""
    found, middle = low.copy(), low + (high - low) / 2
    whole = (low % 1 == 0) & (high - low == 1)
    for i in np.flatnonzero(~whole):
        rounded = (float(f"{middle[i]:.{digits}e}") for digits in range(17))
        found[i] = next((value for value in rounded if low[i] <= value < high[i]), low[i])
    return found


def number_orderings(target: int, values: Array, bins: int) -> list[Ordering]:
    blank = np.isnan(values)
    known = np.sort(subsample(values[~blank], THRESHOLD_ROWS))
    distinct = known[np.append(True, known[1:] > known[:-1])]
    below = np.arange(len(distinct) - 1)
    if len(distinct) > bins:
        # Both sides of a quantile's value, since it may be a common one.
        places = np.searchsorted(distinct, known[np.arange(1, bins) * len(known) // bins])
        repeated = places[1:][np.diff(places) == 0]
        below = np.unique(np.append(places, repeated - 1))
        below = below[(below >= 0) & (below < len(distinct) - 1)]
    edges = roundest_between(distinct[below], distinct[below + 1])
    if not blank.any():
        return [Thresholds(target, edges, int(np.searchsorted(edges, np.median(known))))]
    return [
        Thresholds(target, np.append(-np.inf, edges), 0),
        Thresholds(target, np.append(edges, np.inf), len(edges) + 1),
    ]


@cache
def covering_orders(count: int) -> list[tuple[int, ...]]:
    """Orders of a few levels whose cuts, together, part them in every possible way."""

    def partings(order: tuple[int, ...]) -> set[frozenset[int]]:
        sides = ((order[:cut], order[cut:]) for cut in range(1, count))
        return {frozenset(left if 0 in left else right) for left, right in sides}

    offers = {order: partings(order) for order in permutations(range(count))}
    wanted, orders = set().union(*offers.values()), []
    while wanted:
        orders.append(max(offers, key=lambda order: len(offers[order] & wanted)))
        wanted -= offers[orders[-1]]
    return orders or [(0,)]


def category_orderings(
    target: int, levels: int, values: Array, rewards: Array, weights: Array, bins: int
) -> list[Ordering]:
    """With many levels, one order for each pair of leading arms, by which of the two is better."""
    codes = values.astype(np.intp)
    mass = np.bincount(codes, weights, levels)
    present = np.flatnonzero(mass)
    if len(present) <= ALL_SUBSETS:
        orders = [np.array(order) for order in covering_orders(len(present))]
    else:
        means = np.array([np.bincount(codes, r, levels)[present] for r in rewards]) / mass[present]
        wins = np.bincount(means.argmax(axis=0), mass[present], len(rewards))
        leading = np.argsort(-wins, kind="stable")[:4]
        orders = [np.argsort(means[a] - means[b]) for a, b in combinations(leading, 2)]
    found: list[Ordering] = []
    for order in orders:
        ranks = np.zeros(levels, np.intp)
        ranks[present[order]] = np.arange(len(order)) * min(len(order), bins) // len(order)
        found.append(Ranks(target, np.where(mass > 0, ranks, ranks[np.argmax(mass)])))
    return found


def find_orderings(
    encodings: list[Encoding], targets: Array, rewards: Array, weights: Array
) -> list[Ordering]:
    pairs = len(encodings) * (len(encodings) + 1) / 2
    bins = int(np.clip(np.sqrt(TABLE_CELLS / (pairs * len(rewards))), LEAST_BINS, MOST_BINS))
    found = []
    for target, (encoding, values) in enumerate(zip(encodings, targets, strict=True)):
        if encoding.levels:
            found += category_orderings(target, encoding.levels, values, rewards, weights, bins)
        else:
            found += number_orderings(target, values, bins)
    return found


def encode(orderings: list[Ordering], targets: Array) -> Array:
    return np.array([o.encode(targets[o.target]) for o in orderings], np.uint16)
