"""Growing honest forests over blocks of rows. Bags come in pairs, on halves of the clusters.

One block chooses a tree's splits, and all of them fill its leaves. So a leaf's value rests on half
of all the rows, while no tree needs more than one block in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.forest._grow import Grower, Labels
from drrf_cli.forest.additive import TermPlan
from drrf_cli.forest.forest import (
    LEAF,
    Forest,
    Trees,
    bare_leaves,
    join_bags,
    little_bag_variance,
    no_term,
)
from drrf_cli.forest.rows import Blocks, Rows, by_cluster, halve
from drrf_cli.seeds import child_seed
from drrf_cli.workers.threads import Workers

BAG_SIZE = 4  # More trees in fewer bags lower each bag's noise, and leave fewer to compare.
FEW_TREES = 40  # Below this, bags hold two trees.
EXTRA_TRIES = 20  # Columns searched beyond the root of their number. More finds sparse effects.


@dataclass(frozen=True)
class Rules:
    """How a tree is grown."""

    min_leaf: int  # Estimation rows in each leaf.
    min_splitting: int
    tries: int  # Columns searched at a node.
    share: float = 0.8  # Of the bag's clusters, drawn for each tree.
    balance: float = 0.05  # The least share of a node's estimation rows on each side.
    random_share: float = 0.05  # Of nodes, split on a column picked at random.
    max_depth: int = 48
    resolution: int = 64  # Cuts searched per column.
    columns: tuple[int, ...] = ()  # The only ones to split on, if any are named.


def honest_rules(min_leaf: int, columns: int, only: tuple[int, ...] = ()) -> Rules:
    tries = int(np.sqrt(columns)) + EXTRA_TRIES
    return Rules(min_leaf, (min_leaf + 1) // 2, tries=tries, columns=only)


@dataclass
class Recipe:
    """How to grow one forest for each of the rules, all on the same halves of the clusters."""

    rules: list[Rules]
    bags: int  # An even number.
    bag_size: int
    seed: np.random.SeedSequence
    term: TermPlan | None = None

    def halves(
        self, pair: int, rows: Rows, clusters: int
    ) -> tuple[tuple[Array, Array], np.random.Generator]:
        """Return the rows of a pair's two bags, and the generator that goes on to grow them."""
        rng = np.random.default_rng(child_seed(self.seed, pair))
        return halve(rows.clusters, clusters, rng), rng


@dataclass
class OutOfBag:
    """Sums, for each row, over the bags whose half left it out."""

    count: int
    total: Array
    squares: Array
    noise: Array

    @classmethod
    def empty(cls, pairs: int, rows: int) -> "OutOfBag":
        return cls(pairs, *np.zeros((3, rows)))

    def merge(self, other: "OutOfBag") -> None:
        self.count += other.count
        self.total += other.total
        self.squares += other.squares
        self.noise += other.noise

    def add_bag(self, bag: Forest, codes: Array, outside: Array) -> None:
        """Add a bag's values at the rows `outside` its half, whose codes are given."""
        _, (values,), noise = bag.bag_values(codes)
        self.total[outside] += values
        self.squares[outside] += values**2
        self.noise[outside] += noise

    @property
    def effect(self) -> Array:
        return self.total / self.count

    @property
    def between(self) -> Array:
        return np.maximum(self.squares - self.total * self.effect, 0) / max(self.count - 1, 1)

    @property
    def variance(self) -> Array:
        return little_bag_variance(self.between, self.noise / self.count, self.count)


class Bag:
    """One half of the rows, with its intercept and term taken off the labels.

    `relabel`, given the half's row numbers, makes labels that change from node to node instead.
    """

    def __init__(
        self,
        rows: Rows,
        index: Array,
        rng: np.random.Generator,
        plan: TermPlan | None = None,
        relabel: Callable[[Array], Labels] | None = None,
    ) -> None:
        self.rows = rows.take(index)
        labels, self.term = self.rows.labels, no_term(1)
        if plan:
            heights, values = plan.refit(index, self.rows.weights)
            self.term = replace(plan.dictionary.layout, heights=heights[:, None])
            labels = labels - values[index]
        self.intercept = np.average(labels, weights=self.rows.weights, keepdims=True)
        self.grower = Grower(
            self.rows.codes,
            rows.levels,
            self.rows.cluster_starts(),
            relabel(index) if relabel else Labels(labels - self.intercept),
            self.rows.weights,
            rng.integers(2**63),
        )

    def grow(self, count: int, rules: Rules, roles: Array | None = None) -> Trees:
        return Trees(*self.grower.grow(count, rules, 0, roles))

    def boost(self, steps: int, rules: Rules, rate: float) -> Trees:
        """Grow shallow trees in turn, each taken off the labels before the next."""
        return Trees(*self.grower.grow(steps, rules, rate, None))


@dataclass
class Grown:
    """The forests of a recipe, as bags × rules."""

    bags: list[list[Forest]]
    recipe: Recipe
    clusters: int

    @property
    def forest(self) -> Forest:
        """Return the forest of the first rules."""
        return join_bags([bag[0] for bag in self.bags])

    def left_out(self, rows: Rows, workers: Workers) -> list[OutOfBag]:
        """Return each forest's values at a block's rows, by the bags that left them out."""

        def of_pairs(pairs: range) -> list[OutOfBag]:
            sums = [OutOfBag.empty(len(pairs), len(rows)) for _ in self.bags[0]]
            for pair in pairs:
                halves, _ = self.recipe.halves(pair, rows, self.clusters)
                for bag, outside in zip(self.bags[2 * pair :], halves[::-1], strict=False):
                    codes = rows.codes.take(outside, axis=1)
                    for total, forest in zip(sums, bag, strict=True):
                        total.add_bag(forest, codes, outside)
            return sums

        tasks = in_tasks(range(self.recipe.bags // 2))
        results = workers.local().map("Out of bag", of_pairs, tasks)
        totals = next(results)
        for more in results:
            for total in totals:
                total.merge(more.pop(0))
        return totals


def in_tasks(pairs: range) -> list[range]:
    """Group pairs of bags into tasks that repay their start, and still fill a few cores."""
    return [pairs[part] for part in chunks(len(pairs), int(np.clip(len(pairs) // 6, 1, 5)))]


def grow_pairs(pairs: range, rows: Rows, recipe: Recipe, clusters: int) -> dict[int, list[Forest]]:
    grown = {}
    for pair in pairs:
        halves, rng = recipe.halves(pair, rows, clusters)
        for number, index in enumerate(halves, start=2 * pair):
            bag = Bag(rows, index, rng, recipe.term)
            trees = (bag.grow(recipe.bag_size, rules) for rules in recipe.rules)
            grown[number] = [Forest(each, bag.term, bag.intercept, steps=0) for each in trees]
    return grown


def grow_in_block(
    rows: Rows, pairs: range, stage: str, recipe: Recipe, clusters: int, workers: Workers
) -> dict[int, list[Forest]]:
    grown = workers.map(stage, grow_pairs, in_tasks(pairs), rows, recipe, clusters)
    return {number: bag for some in grown for number, bag in some.items()}


def leaf_sums(rows: Rows, grown_here: range, grown: Grown) -> list[Array]:
    """Sum the weights and the weighted labels at each forest's nodes, and last over its half.

    In the block that grew a tree only the estimation rows count, which its leaves already hold.
    """
    found = []
    for number, bag in enumerate(grown.bags):
        index = grown.recipe.halves(number // 2, rows, grown.clusters)[0][number % 2]
        codes, weights = rows.codes.take(index, axis=1), rows.weights[index]
        terms = np.array([weights, weights * rows.labels[index]])
        for forest in bag:
            trees, nodes = forest.trees, len(forest.trees.value)
            if number // 2 in grown_here:
                sums = trees.cover * [np.ones(nodes), trees.value + forest.intercepts]
            else:
                leaves = trees.walker().leaves(codes).ravel()
                sums = np.array([np.bincount(leaves, np.tile(x, len(trees)), nodes) for x in terms])
            found.append(np.column_stack([sums, terms.sum(axis=1)]))
    return found


def fill_leaves(forest: Forest, sums: Array) -> None:
    """Give a bag the leaves and the intercept that `leaf_sums` has found over all blocks."""
    trees, (cover, totals) = forest.trees, sums[:, :-1]
    is_leaf, forest.intercepts = trees.cut == LEAF, sums[1, -1:] / sums[0, -1]
    inner = np.flatnonzero(~is_leaf)
    left = (np.repeat(np.cumsum(trees.sizes) - trees.sizes, trees.sizes) + trees.child)[inner]
    while not np.array_equal(cover[inner], below := cover[left] + cover[left + 1]):
        cover[inner] = below
    values = np.where(is_leaf, totals / cover - forest.intercepts, 0)
    forest.trees = replace(trees, value=values, cover=cover)


def grow_forests(stage: str, blocks: Blocks, recipe: Recipe) -> Grown:
    """Grow each pair of bags in one of the blocks, and fill its leaves from the others."""
    count, bags = recipe.bags // 2, dict[int, list[Forest]]()
    pairs = [range(block, count, len(blocks)) for block in range(len(blocks))]
    shared = (stage, recipe, blocks.clusters, blocks.workers)
    for some in blocks.held.map(stage, grow_in_block, *shared, along=[pairs[:count]]):
        bags |= some
    grown = Grown([bags[number] for number in range(recipe.bags)], recipe, blocks.clusters)
    if len(blocks) > 1:
        sums = blocks.sums(stage, leaf_sums, grown, along=[pairs])
        for forest, totals in zip(chain.from_iterable(grown.bags), sums, strict=True):
            fill_leaves(forest, totals)
    return grown


def level_forest(blocks: Blocks, bags: int, seed: np.random.SeedSequence) -> Forest:
    """Make a forest of bare leaves, whose intercepts vary as the means of half-samples would."""
    mean, clusters = blocks.mean("Forest"), blocks.clusters
    sums, weight = blocks.sums(
        "Forest", lambda rows: [by_cluster(rows, rows.labels - mean, clusters), rows.weights.sum()]
    )
    draws = np.random.default_rng(seed).standard_normal(bags // 2)
    draws = np.outer(draws / np.sqrt(np.mean(draws**2)), [1, -1]).ravel()
    intercepts = mean + np.linalg.norm(sums) / weight * draws
    return Forest(bare_leaves(bags, blocks.levels), no_term(bags), intercepts, steps=0)


def bag_layout(trees: int, most_bags: int | None = None) -> tuple[int, int]:
    """Choose an even number of bags, and their size, that hold at least this many trees."""
    size = BAG_SIZE if trees >= FEW_TREES else 2
    bags = min(max(4, 2 * -(-trees // (2 * size))), most_bags or trees + 4)
    return bags, max(size, -(-trees // bags))
