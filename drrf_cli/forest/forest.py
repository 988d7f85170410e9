"""A fitted forest as flat arrays: bags of honest trees, over additive terms and boosting steps."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest._shap import Explainer
from drrf_cli.forest._walk import Walker, add_term, truncated_mean

LEAF = 65535


@dataclass
class Trees:
    """Nodes of all trees, end to end. See docs/model-format.md for the meaning of each array."""

    sizes: Array
    child: Array
    column: Array
    cut: Array
    value: Array
    cover: Array
    ranks: Array
    levels: Array

    def __len__(self) -> int:
        return len(self.sizes)

    def walker(self) -> Walker:
        return Walker(self)

    def means(self) -> Array:
        """Return each tree's value averaged over the rows that filled it."""
        roots = np.cumsum(self.sizes) - self.sizes
        weighted = np.where(self.cut == LEAF, self.value * self.cover, 0)
        return np.add.reduceat(weighted, roots) / self.cover[roots]


def bare_leaves(count: int, levels: Array) -> Trees:
    """Make trees that never split, and whose value is zero."""
    ranks = np.concatenate([np.arange(size, dtype=np.uint16) for size in levels])
    return Trees(
        sizes=np.ones(count, np.int32),
        child=np.zeros(count, np.int32),
        column=np.zeros(count, np.uint16),
        cut=np.full(count, LEAF, np.uint16),
        value=np.zeros(count),
        cover=np.ones(count),
        ranks=np.tile(ranks, (count, 1)),
        levels=levels,
    )


def join_trees(parts: Sequence[Trees]) -> Trees:
    names = [field.name for field in fields(Trees) if field.name != "levels"]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Trees(**arrays, levels=parts[0].levels)


@dataclass
class Term:
    """A sum of piecewise linear functions of single columns, with one set of heights per bag.

    `positions` says where each code of each of `columns` lies among the knots: 3.25 is a quarter
    of the way from knot 3 to knot 4. Each function has mean zero over the training rows.
    """

    columns: Array
    starts: Array  # Where each column's codes begin in `positions`.
    positions: Array
    heights: Array  # Knots × bags.

    def locate(self, codes: Array) -> tuple[Array, Array]:
        """Return each row's knot and its share of the way to the next, as columns × rows."""
        positions = self.positions[codes[self.columns] + self.starts[:, None]]
        knots = positions.astype(np.int32)
        return knots, positions - knots


def little_bag_variance(between: Array, noise: Array, bags: float) -> Array:
    """Estimate the sampling variance by the bootstrap of little bags (Sexton and Laake 2009).

    It is the variance `between` the bags' means, less the `noise` that is due to few trees. That
    difference can be negative, so it is taken as the centre of a normal law cut off at zero.
    """
    return truncated_mean(between - noise, np.maximum(between, noise) * np.sqrt(2 / bags))


def no_term(bags: int) -> Term:
    return Term(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty((0, bags)))


@dataclass
class Forest:
    """The first `shared` trees are summed in every bag, and the rest are dealt to the bags in turn.

    A bag's value is that sum, its intercept, its term, its own `steps` first trees summed, and the
    mean of its other trees. The forest's value is the mean over bags, kept within ± `limit`.
    Only models of format 1 have steps.
    """

    trees: Trees
    term: Term
    intercepts: Array
    steps: int
    shared: int = 0
    limit: float | None = None

    @property
    def bags(self) -> int:
        return len(self.intercepts)

    @property
    def bag_size(self) -> int:
        """Count the honest trees in each bag."""
        return (len(self.trees) - self.shared) // self.bags - self.steps

    @property
    def honest_sizes(self) -> Array:
        """Return the nodes in each honest tree, as bags × trees."""
        return self.trees.sizes[self.shared :].reshape(self.bags, -1)[:, self.steps :]

    @property
    def walker(self) -> Walker:
        return self.trees.walker()

    @cached_property
    def mean_heights(self) -> Array:
        return self.term.heights.mean(axis=1, keepdims=True)

    def predict(self, codes: Array) -> Array:
        values, _ = self.walker.bag_values(codes, self.bags, self.steps, False, self.shared)
        return self.within_limit(self.mean_of(values, codes))

    def within_limit(self, effect: Array) -> Array:
        return effect if self.limit is None else np.clip(effect, -self.limit, self.limit)

    def mean_of(self, tree_values: Array, codes: Array) -> Array:
        total = np.zeros((1, codes.shape[1]))
        for values in tree_values:  # In a fixed order, so that the batch cannot change the sum.
            total += values
        total /= self.bags
        add_term(total, *self.term.locate(codes), self.mean_heights)
        return total[0] + self.intercepts.mean()

    def bag_values(self, codes: Array) -> tuple[Array, Array, Array]:
        """Return the mean of the bags, each bag's value, and the variance that few trees add to a
        bag."""
        values, within = self.walker.bag_values(codes, self.bags, self.steps, True, self.shared)
        effect = self.mean_of(values, codes)
        add_term(values, *self.term.locate(codes), self.term.heights)
        values += self.intercepts[:, None]
        return effect, values, within / max(self.bag_size - 1, 1)

    def predict_with_variance(self, codes: Array) -> tuple[Array, Array]:
        effect, values, noise = self.bag_values(codes)
        between = np.zeros(len(effect))
        for value in values:
            between += np.square(value - effect)
        return self.within_limit(effect), little_bag_variance(between / self.bags, noise, self.bags)

    def tree_weights(self) -> Array:
        """Return what each tree counts for in the forest's value."""
        bag = np.append(np.ones(self.steps), np.full(self.bag_size, 1 / self.bag_size))
        return np.append(np.ones(self.shared), np.tile(bag, self.bags) / self.bags)

    @cached_property
    def mean_value(self) -> Array:
        return self.intercepts.mean() + np.sum(self.tree_weights() * self.trees.means())

    @property
    def base_value(self) -> float:
        return float(self.within_limit(self.mean_value))

    def shap(self, codes: Array, players: Array) -> Array:
        """Return exact SHAP values as targets × rows, given the target behind each column.

        Where the limit binds, a row's values shrink in proportion, so that they still add up.
        """
        degree = min(int(players.max()) + 1, self.depth)
        values = Explainer(self.walker, players, degree).explain(codes, self.tree_weights())
        knots, shares = self.term.locate(codes)
        for i, column in enumerate(self.term.columns):
            add_term(
                values[players[column], None], knots[i, None], shares[i, None], self.mean_heights
            )
        if self.limit is not None:
            total = sum(values[1:], values[0])
            allowed = self.within_limit(self.mean_value + total) - self.base_value
            binds = np.maximum(abs(self.mean_value + total), abs(self.mean_value)) > self.limit
            values *= np.divide(allowed, total, np.ones(len(total)), where=binds & (total != 0))
        return values

    def curve(self, column: int, size: int) -> Array:
        """Return a column's additive term at each of its codes."""
        found = np.flatnonzero(self.term.columns == column)
        if not len(found):
            return np.zeros(size)
        positions, heights = self.term.positions[self.term.starts[found[0]] :], self.mean_heights
        return np.interp(positions[:size], np.arange(len(heights)), heights[:, 0])

    @cached_property
    def depth(self) -> int:
        return self.walker.depth()

    def scaled(self, factor: float) -> "Forest":
        trees = replace(self.trees, value=self.trees.value * factor)
        term = replace(self.term, heights=self.term.heights * factor)
        limit = None if self.limit is None else self.limit * abs(factor)
        return replace(
            self, trees=trees, term=term, intercepts=self.intercepts * factor, limit=limit
        )


def join_bags(parts: list[Forest]) -> Forest:
    heights = np.concatenate([part.term.heights for part in parts], axis=1)
    return Forest(
        join_trees([part.trees for part in parts]),
        replace(parts[0].term, heights=heights),
        np.concatenate([part.intercepts for part in parts]),
        parts[0].steps,
    )
