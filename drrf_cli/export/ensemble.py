"""A sum of trees that can be grown, pruned and refitted to follow labels that have no noise."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest.forest import LEAF, Trees, join_trees
from drrf_cli.forest.rows import Rows

RATE, DEPTH, LEAF_ROWS, BATCH = 0.7, 5, 5, 10
STEADYING_ROWS = 3  # Added to each leaf's count, so that a few rows do not move it far.


class Ensemble:
    def __init__(self, rows: Rows, trees: Trees, prices: Array) -> None:
        """`prices` has the characters that a split on each column takes."""
        self.rows, self.trees, self.prices = rows, trees, prices
        self.rng = np.random.default_rng(0)
        self.leaves = list(np.asarray(trees.walker().leaves(rows.codes)))  # Each tree's, by row.
        self.update()

    def update(self) -> None:
        self.residuals, self.counts = self.rows.labels.copy(), np.zeros(len(self.trees.value))
        for leaves in self.leaves:
            self.residuals -= self.trees.value.take(leaves)
            self.counts += np.bincount(leaves, minlength=len(self.counts))

    def __call__(self, codes: Array) -> Array:
        return self.trees.value[np.asarray(self.trees.walker().leaves(codes))].sum(axis=0)

    @property
    def cost(self) -> int:
        return int(self.prices[self.trees.column[self.trees.cut != LEAF]].sum())

    def boost(self) -> None:
        from drrf_cli.forest.growing import Bag, Rules  # It loads SciPy.

        tries = max(10, len(self.rows.levels) // 2)
        rules = Rules(LEAF_ROWS, 1, tries, share=1, balance=0, random_share=0, max_depth=DEPTH)
        left = replace(self.rows, labels=self.residuals)
        new = Ensemble(
            left, Bag(left, left.clusters, self.rng).boost(BATCH, rules, RATE), self.prices
        )
        self.leaves += [leaves + len(self.counts) for leaves in new.leaves]
        self.trees, self.residuals = join_trees([self.trees, new.trees]), new.residuals
        self.counts = np.append(self.counts, new.counts)

    def refit(self) -> None:
        """Each tree's leaves in turn take up what the others leave."""
        for leaves in self.leaves:
            sums = np.bincount(leaves, self.residuals, len(self.counts))
            steps = sums / (self.counts + STEADYING_ROWS)
            self.trees.value += steps
            self.residuals -= steps.take(leaves)

    def prune(self, cost: int) -> None:
        """Down to this cost, by undoing the last splits that matter least for their price."""
        trees, owner = self.trees, np.arange(len(self.counts), dtype=np.int32)
        roots = np.repeat(np.cumsum(trees.sizes) - trees.sizes, trees.sizes)
        mass = self.counts + 0.5  # New rows reach the leaves that these rows missed.
        while (excess := self.cost - cost) > 0:
            nodes = np.flatnonzero(trees.cut != LEAF)
            pairs = roots[nodes] + trees.child[nodes] + np.array([[0], [1]])
            is_last = np.all(trees.cut[pairs] == LEAF, axis=0)
            nodes, pairs = nodes[is_last], pairs[:, is_last]
            losses = np.diff(trees.value[pairs], axis=0)[0] ** 2 / np.sum(1 / mass[pairs], axis=0)
            prices = self.prices[trees.column[nodes]]
            order = np.argsort(losses / prices, kind="stable")
            # A few at a time, since each that is undone lays bare its parent.
            weakest = order[: 1 + np.sum(np.cumsum(prices[order]) < min(excess, prices.sum()) / 4)]
            nodes, pairs = nodes[weakest], pairs[:, weakest]
            trees.value[nodes] = np.average(trees.value[pairs], axis=0, weights=mass[pairs])
            mass[nodes], owner[pairs] = mass[pairs].sum(axis=0), nodes
            trees.cut[nodes], trees.child[nodes] = LEAF, nodes - roots[nodes]
        while not np.array_equal(owner, owner[owner]):
            owner = owner[owner]
        self.leaves = [owner.take(leaves) for leaves in self.leaves]
        self.update()
