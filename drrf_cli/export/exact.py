"""The formulas that equal a forest: a table of all its values, or its own terms and trees."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.effect.curve import EffectForest
from drrf_cli.export.formula import (
    Among,
    AtMost,
    Formula,
    Line,
    Tree,
    branch,
    column_edges,
    from_trees,
    lookup,
)
from drrf_cli.files.columns import NUMBER
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import LEAF
from drrf_cli.model.model import Model

MOST_CELLS = 50_000  # In a table of all the values. Each is one prediction.
ROUNDING = 1e-12  # Of the effect's size, in each term.
LEAST_LEAF_CHARACTERS = 25  # For its test and its value.


@dataclass
class Axis:
    """An axis has a target's cells: its levels, or else its bins and then the blank."""

    target: int
    levels: int
    edges: Array
    may_slope: bool

    @property
    def examples(self) -> Array:
        if self.levels:
            return np.arange(float(self.levels))
        return np.append(self.edges, [np.inf, np.nan])


def axes_of(targets: list[Encoding], bins: Bins) -> list[Axis]:
    """Return the targets' axes, and then those of any learned directions."""
    edges, columns = column_edges(bins), bins.target.tolist()
    by_target = {target: edges[c] for c, target in enumerate(columns) if not bins.marks_blank[c]}
    return [
        Axis(i, target.levels, by_target.get(i, np.empty(0)), target.kind == NUMBER)
        for i, target in enumerate(targets)
    ] + [Axis(i, 0, edges, True) for i, edges in by_target.items() if i >= len(targets)]


def rounded(values: Array, unit: float) -> Array:
    """Round values to the power of ten at or below `unit`, so that they are short in print."""
    digits = -int(np.floor(np.log10(unit)))
    return np.array([round(value, digits) + 0.0 for value in values.tolist()])


def piece(axis: Axis, values: Array, start: int, stop: int, tolerance: float) -> Tree | None:
    """Find a constant or a line that is within the tolerance at both edges of each of these
    bins."""
    some = values[start:stop]
    if np.ptp(some) <= 2 * tolerance:
        return float(rounded(np.array([some.min() + some.max()]) / 2, tolerance / 10)[0])
    if not axis.may_slope or start == 0 or stop > len(axis.edges):  # The outer bins are endless.
        return None
    origin = float(axis.edges[start - 1])
    places = axis.edges[start - 1 : stop] - origin
    slope = float(f"{2 * (some[-1] - some[0]) / (places[-1] + places[-2] - places[1]):.7g}")
    gaps = np.concatenate([some - slope * places[:-1], some - slope * places[1:]])
    if not np.ptp(gaps) <= 2 * tolerance:
        return None
    height = rounded(np.array([gaps.min() + gaps.max()]) / 2, tolerance / 10)[0]
    return Line(axis.target, origin, float(height), slope)


def pieces(axis: Axis, values: Array, tolerance: float) -> list[Tree]:
    """Return each bin's leaf. A piece is as long as doubling and then halving can make it."""
    leaves: list[Tree] = []
    while (start := len(leaves)) < len(values):
        length, step, is_growing = 1, 1, True
        leaf: Tree = float(rounded(values[start : start + 1], tolerance / 10)[0])
        while step:
            stop = start + length + step
            longer = piece(axis, values, start, stop, tolerance) if stop <= len(values) else None
            if longer is None:
                is_growing = False
            else:
                leaf, length = longer, length + step
            step = 2 * step if is_growing else step // 2
        leaves += [leaf] * length
    return leaves


def pooled(values: Array, tolerance: float) -> list[Tree]:
    """Give levels a common value where they are close. Most get that of the other levels."""
    steps = np.round((values - values[-1]) / (2 * tolerance))
    return rounded(values[-1] + 2 * tolerance * steps, tolerance / 10).tolist()


def along(axis: Axis, leaves: list[Tree]) -> Tree:
    """Build a tree from a leaf for each of an axis's cells."""
    if axis.levels:
        groups: dict[Tree, list[int]] = {}
        for code, leaf in enumerate(leaves):
            groups.setdefault(leaf, []).append(code)
        groups[leaves[-1]] = groups.pop(leaves[-1])  # Last, since no list can name the unseen.
        return lookup([Among(axis.target, frozenset(c)) for c in groups.values()], list(groups))
    *known, blank = leaves
    ends = [i for i in range(len(axis.edges)) if known[i] != known[i + 1]]
    tests = [AtMost(axis.target, float(axis.edges[end])) for end in ends]
    tree = lookup(tests, [known[end] for end in (*ends, -1)])
    return branch(AtMost(axis.target, np.inf), tree, blank)


def tabulate(axes: list[Axis], values: Array, tolerance: float) -> Tree:
    """Turn a table with these axes into a tree that is everywhere within the tolerance, if any."""
    axis, *inner = axes
    if inner:
        return along(axis, [tabulate(inner, part, tolerance) for part in values])
    if not tolerance:
        return along(axis, values.tolist())
    if axis.levels:
        return along(axis, pooled(values, tolerance))
    blank = float(rounded(values[-1:], tolerance / 10)[0])
    return along(axis, [*pieces(axis, values[:-1], tolerance), blank])


class Parts:
    """This takes a forest apart into its additive term, its trees and its table of values."""

    def __init__(self, model: Model, effect: EffectForest) -> None:
        self.effect, self.forest, self.target_bins = effect, effect.forest, model.bins
        self.model = model
        self.bins = effect.all_bins(model.bins)
        self.axes = axes_of(model.schema.targets, self.bins)
        of_targets = self.axes[: len(model.schema.targets)]
        self.table_axes = sorted(of_targets, key=lambda axis: len(axis.examples))

    @cached_property
    def cell_codes(self) -> Array:
        """Return each column's code at each cell of its axis."""
        targets = np.zeros((len(self.axes), max(len(axis.examples) for axis in self.axes)))
        for axis in self.axes:
            targets[axis.target, : len(axis.examples)] = axis.examples
        return self.bins.encode(targets)

    def unlimited(self, targets: Array) -> Array:
        codes = self.effect.columns(self.target_bins.encode(targets))
        return replace(self.forest, limit=None).predict(codes)

    def inputs(self, tolerance: float) -> list[Tree]:
        """Tabulate the inputs of the learned directions."""
        directions = self.effect.directions
        assert directions
        axes = [self.axes[target] for target in self.bins.target[directions.columns]]
        pairs = zip(axes, directions.inputs(self.cell_codes), strict=True)
        return [tabulate([axis], values[: len(axis.examples)], tolerance) for axis, values in pairs]

    @cached_property
    def term(self) -> list[Array]:
        """Return the additive term at each axis's cells."""
        term, heights = self.forest.term, self.forest.mean_heights[:, 0]
        knots, shares = term.locate(self.cell_codes)
        low, high = heights[knots], heights[np.minimum(knots + 1, len(heights) - 1)]
        values = np.zeros((len(self.axes), knots.shape[1]))
        np.add.at(values, self.bins.target[term.columns], low + shares * (high - low))
        return [values[axis.target, : len(axis.examples)] for axis in self.axes]

    @cached_property
    def leaf_values(self) -> Array:
        """Return what each node adds to the effect, if it is a leaf."""
        trees = self.forest.trees
        weights = np.repeat(self.forest.tree_weights(), trees.sizes)
        return np.where(trees.cut == LEAF, trees.value * weights, 0)

    @cached_property
    def reach(self) -> float:
        """Return a size that no effect exceeds."""
        sizes = self.forest.trees.sizes
        trees = np.maximum.reduceat(abs(self.leaf_values), np.cumsum(sizes) - sizes).sum()
        term = sum(abs(values).max() for values in self.term)
        return float(abs(self.forest.intercepts.mean()) + trees + term) or 1.0

    @cached_property
    def table(self) -> Array | None:
        """Return the effect in every cell, if they are few, with the longest axis last."""
        if math.prod(len(axis.examples) for axis in self.table_axes) > MOST_CELLS:
            return None
        grid = np.meshgrid(*(axis.examples for axis in self.table_axes), indexing="ij")
        order = np.argsort([axis.target for axis in self.table_axes])
        alone = replace(self.model, effects=[self.effect])
        effects = alone.predict(np.array([grid[place].ravel() for place in order]))["effect"]
        values = rounded(effects[0], ROUNDING * self.reach)
        return values.reshape(grid[0].shape)

    def as_table(self, tolerance: float = 0.0) -> Formula:
        assert self.table is not None
        return Formula([tabulate(self.table_axes, self.table, tolerance)], averages_levels=True)

    def exact(self, room: int) -> Iterator[Formula]:
        """Yield the exact formulas that have a chance of fitting in so many characters."""
        most, unit = room // LEAST_LEAF_CHARACTERS, ROUNDING * self.reach
        if self.table is not None and len(np.unique(self.table)) <= most:
            yield self.as_table()
        forest, values = self.forest, self.leaf_values
        if self.effect.directions or np.count_nonzero(values) > most:
            return
        term = [rounded(heights, unit) for heights in self.term]
        if np.count_nonzero(values) + sum(len(np.unique(heights)) for heights in term) <= most:
            terms: list[Tree] = [float(forest.intercepts.mean())]
            terms += [
                tabulate([a], heights, 0.0) for a, heights in zip(self.axes, term, strict=True)
            ]
            terms += from_trees(forest.trees, rounded(values, unit), self.bins)
            may_bind = forest.limit is not None and self.reach > forest.limit
            yield Formula(terms, forest.limit if may_bind else None)
