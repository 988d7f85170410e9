"""An effect as a sum of small decision trees on the targets' own values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import LEAF, Trees
from drrf_cli.overlap.regions import BLANK, NUMERIC, Condition

FAN = 4  # Ways out of one level of a lookup. More need fewer levels, and more tests for a row.


@dataclass(frozen=True)
class AtMost:
    """This passes a number or a date up to `cut`. An infinite cut passes all that are known."""

    target: int
    cut: float
    passes_blanks: bool = False

    def __call__(self, values: Array) -> Array:
        return ~(values > self.cut) if self.passes_blanks else values <= self.cut


@dataclass(frozen=True)
class Among:
    target: int
    codes: frozenset[int]

    def __call__(self, values: Array) -> Array:
        return np.isin(values, list(self.codes))


@dataclass(frozen=True)
class Line:
    """A line is a leaf that slopes. Its target is never blank there."""

    target: int
    origin: float
    height: float
    slope: float


@dataclass(frozen=True)
class Branch:
    test: AtMost | Among
    passed: "Tree"
    failed: "Tree"


Tree: TypeAlias = Branch | Line | float | str  # A leaf of text is SQL already.


def branch(test: AtMost | Among, passed: Tree, failed: Tree) -> Tree:
    return passed if passed == failed else Branch(test, passed, failed)


def value_of(tree: Tree, targets: Array, rows: Array) -> Array:
    if isinstance(tree, Line):
        return tree.height + tree.slope * (targets[tree.target, rows] - tree.origin)
    if not isinstance(tree, Branch):
        return np.full(len(rows), tree)
    values, passes = np.empty(len(rows)), tree.test(targets[tree.test.target, rows])
    for side, inside in ((tree.passed, passes), (tree.failed, ~passes)):
        if inside.any():
            values[inside] = value_of(side, targets, rows[inside])
    return values


@dataclass
class Scores:
    """Trees take these weighted sums of functions of single targets as further targets."""

    inputs: list[Tree]
    weights: Array  # Scores × inputs.

    def appended_to(self, targets: Array) -> Array:
        rows = np.arange(targets.shape[1])
        return np.vstack(
            [targets, self.weights @ [value_of(i, targets, rows) for i in self.inputs]]
        )


@dataclass
class Formula:
    terms: list[Tree]
    limit: float | None = None  # On the size of the result.
    unit: float = 1.0  # Of the terms. Whole numbers of a small unit are the shortest in print.
    scores: Scores | None = None
    averages_levels: bool = False  # Whether it gives a new level the mean over the known ones.

    def __call__(self, targets: Array) -> Array:
        targets = self.scores.appended_to(targets) if self.scores else targets
        rows = np.arange(targets.shape[1])
        total = sum((value_of(term, targets, rows) for term in self.terms), np.zeros(len(rows)))
        total *= self.unit
        return total if self.limit is None else np.clip(total, -self.limit, self.limit)


def lookup(tests: Sequence[AtMost | Among], leaves: Sequence[Tree]) -> Tree:
    """Build a tree that finds, in a few tests, the first leaf whose test passes, or else the
    last."""
    if len(leaves) == 1:
        return leaves[0]
    size = -(-len(leaves) // FAN)
    *starts, last = range(0, len(leaves), size)
    tree = lookup(tests[last:], leaves[last:])
    for start in reversed(starts):
        part, test = slice(start, start + size), tests[start + size - 1]
        if isinstance(test, Among):
            sets = (other.codes for other in tests[part] if isinstance(other, Among))
            test = Among(test.target, frozenset().union(*sets))
        tree = Branch(test, lookup(tests[part], leaves[part]), tree)
    return tree


def column_edges(bins: Bins) -> list[Array]:
    return np.split(bins.edges, np.cumsum(bins.edge_counts))[:-1]


def from_trees(trees: Trees, values: Array, bins: Bins) -> list[Tree]:
    """Convert a forest's trees, with these values at their nodes and cuts in the user's units."""
    edges, offsets = column_edges(bins), np.cumsum(bins.levels) - bins.levels

    def convert(number: int, root: int, node: int) -> Tree:
        column, cut = int(trees.column[node]), int(trees.cut[node])
        if cut == LEAF:
            return float(values[node])
        target, child = int(bins.target[column]), root + int(trees.child[node])
        test: AtMost | Among = AtMost(target, np.inf)
        if bins.levels[column]:
            ranks = trees.ranks[number, offsets[column] :][: bins.levels[column]]
            test = Among(target, frozenset(np.flatnonzero(ranks <= cut).tolist()))
        elif cut >= bins.sizes[column] - 1:
            return convert(number, root, child)
        elif not bins.marks_blank[column]:
            test = AtMost(target, float(edges[column][cut]), bool(bins.blank[column] <= cut))
        return branch(test, convert(number, root, child), convert(number, root, child + 1))

    roots = (np.cumsum(trees.sizes) - trees.sizes).tolist()
    return [convert(number, root, root) for number, root in enumerate(roots)]


def region_tree(conditions: list[Condition]) -> Tree:
    """Build a tree that is 1 inside the region, and 0 outside."""
    tree: Tree = "1"
    for condition in reversed(conditions):
        yes, no = (tree, "0") if condition.holds else ("0", tree)
        if condition.level == NUMERIC:
            tree = Branch(AtMost(condition.column, condition.cut, passes_blanks=True), no, yes)
        elif condition.level == BLANK:
            tree = Branch(AtMost(condition.column, np.inf), no, yes)
        else:
            tree = Branch(Among(condition.column, frozenset([condition.level])), yes, no)
    return tree
