"""The formulas that equal a forest: a table of all its values, or its own terms and trees."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.curve import EffectForest
from drrf_cli.export.formula import Formula, Tree, from_trees
from drrf_cli.export.tables import axes_of, rounded, tabulate
from drrf_cli.forest.forest import LEAF
from drrf_cli.model.model import Model

MOST_CELLS = 50_000  # In a table of all the values. Each is one prediction.
ROUNDING = 1e-12  # Of the effect's size, in each term.
LEAST_LEAF_CHARACTERS = 25  # For its test and its value.


class Parts:
    """A forest, taken apart."""

    def __init__(self, model: Model, effect: EffectForest) -> None:
        self.effect, self.forest, self.target_bins = effect, effect.forest, model.bins
        self.model = model
        self.bins = effect.all_bins(model.bins)
        self.axes = axes_of(model.schema.targets, self.bins)
        own = self.axes[: len(model.schema.targets)]
        self.table_axes = sorted(own, key=lambda axis: len(axis.examples))

    @cached_property
    def cell_codes(self) -> Array:
        """Each column's code at each cell of its axis."""
        targets = np.zeros((len(self.axes), max(len(axis.examples) for axis in self.axes)))
        for axis in self.axes:
            targets[axis.target, : len(axis.examples)] = axis.examples
        return self.bins.encode(targets)

    def unlimited(self, targets: Array) -> Array:
        codes = self.effect.columns(self.target_bins.encode(targets))
        return replace(self.forest, limit=None).predict(codes)

    def inputs(self, tolerance: float) -> list[Tree]:
        """Those of the learned directions."""
        directions = self.effect.directions
        assert directions
        axes = [self.axes[target] for target in self.bins.target[directions.columns]]
        each = zip(axes, directions.inputs(self.cell_codes), strict=True)
        return [tabulate([axis], values[: len(axis.examples)], tolerance) for axis, values in each]

    @cached_property
    def term(self) -> list[Array]:
        """The additive term, at each axis's cells."""
        term, heights = self.forest.term, self.forest.mean_heights[:, 0]
        knots, shares = term.locate(self.cell_codes)
        low, high = heights[knots], heights[np.minimum(knots + 1, len(heights) - 1)]
        values = np.zeros((len(self.axes), knots.shape[1]))
        np.add.at(values, self.bins.target[term.columns], low + shares * (high - low))
        return [values[axis.target, : len(axis.examples)] for axis in self.axes]

    @cached_property
    def leaf_values(self) -> Array:
        """What each node adds to the effect, if it is a leaf."""
        trees = self.forest.trees
        weights = np.repeat(self.forest.tree_weights(), trees.sizes)
        return np.where(trees.cut == LEAF, trees.value * weights, 0)

    @cached_property
    def reach(self) -> float:
        """No effect is larger than this."""
        sizes = self.forest.trees.sizes
        trees = np.maximum.reduceat(abs(self.leaf_values), np.cumsum(sizes) - sizes).sum()
        term = sum(abs(values).max() for values in self.term)
        return float(abs(self.forest.intercepts.mean()) + trees + term) or 1.0

    @cached_property
    def table(self) -> Array | None:
        """The effect in every cell, if they are few, with the longest axis last."""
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
        """Those that have a chance of fitting in so many characters."""
        most, unit = room // LEAST_LEAF_CHARACTERS, ROUNDING * self.reach
        if self.table is not None and len(np.unique(self.table)) <= most:
            yield self.as_table()
        forest, values = self.forest, self.leaf_values
        if self.effect.directions or np.count_nonzero(values) > most:
            return
        term = [rounded(own, unit) for own in self.term]
        if np.count_nonzero(values) + sum(len(np.unique(own)) for own in term) <= most:
            terms: list[Tree] = [float(forest.intercepts.mean())]
            terms += [tabulate([a], own, 0.0) for a, own in zip(self.axes, term, strict=True)]
            terms += from_trees(forest.trees, rounded(values, unit), self.bins)
            may_bind = forest.limit is not None and self.reach > forest.limit
            yield Formula(terms, forest.limit if may_bind else None)
