"""An honest forest over rows that are held in shards.

One shard chooses a tree's splits, and all of them fill its leaves. So a leaf's value rests on half
of all the rows, while no tree needs more than one shard in memory.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, single_precision
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import OutOfBag, Recipe, Rules, grow_bag
from drrf_cli.forest.rows import Rows, halve
from drrf_cli.forest.shrinkage import weight_from_sums
from drrf_cli.forest.summed import HeldRows, added, by_cluster
from drrf_cli.forest.trees import LEAF, Trees
from drrf_cli.forest.tuning import TRIAL_BAGS, TRIAL_EVIDENCE
from drrf_cli.seeds import child_seed


@dataclass
class Bags:
    """Pairs of bags, on two halves of the clusters."""

    each: list[Forest]
    halves: Array  # Bags × clusters: whether the bag has the cluster.

    def __getitem__(self, some: slice) -> "Bags":
        return Bags(self.each[some], self.halves[some])

    def left_out(self, rows: Rows) -> OutOfBag:
        sums = OutOfBag(max(len(self.each) // 2, 1), *np.zeros((3, len(rows))))
        for bag, half in zip(self.each, self.halves, strict=True):
            sums.add_bag(bag, rows.codes, np.flatnonzero(~half[rows.clusters]))
        return sums


def grow_own(
    rows: Rows, own: range, recipes: list[Recipe], halves: Array, seed: np.random.SeedSequence
) -> dict[int, Forest]:
    def grow(bag: int) -> Forest:
        index = np.flatnonzero(halves[bag, rows.clusters])
        return grow_bag(rows, index, recipes[bag], np.random.default_rng(child_seed(seed, bag)))

    return {bag: grow(bag) for bag in own}


def leaf_sums(rows: Rows, own: range, bags: Bags) -> list[Array]:
    """For each bag, the weight and the weighted labels at each node. Of the shard that grew it,
    only the estimation rows count, which its leaves already hold."""
    found = []
    for number, (bag, half) in enumerate(zip(bags.each, bags.halves, strict=True)):
        trees, index = bag.trees, np.flatnonzero(half[rows.clusters])
        if number in own:
            found.append(trees.cover * [np.ones(len(trees.value)), trees.value + bag.intercepts])
            continue
        leaves = trees.walker().leaves(rows.codes.take(index, axis=1)).ravel()
        weights = rows.weights[index]
        terms = (np.tile(v, len(trees)) for v in (weights, weights * rows.labels[index]))
        found.append(np.array([np.bincount(leaves, own, len(trees.value)) for own in terms]))
    return found


def filled(trees: Trees, weights: Array, totals: Array, intercept: float) -> Trees:
    is_leaf, cover = trees.cut == LEAF, weights.copy()
    inner = np.flatnonzero(~is_leaf)
    left = (np.repeat(np.cumsum(trees.sizes) - trees.sizes, trees.sizes) + trees.child)[inner]
    while not np.array_equal(cover[inner], below := cover[left] + cover[left + 1]):
        cover[inner] = below
    return replace(trees, value=np.where(is_leaf, totals / cover - intercept, 0), cover=cover)


def grow_bags(
    stage: str, held: HeldRows, means: Rows, recipes: list[Recipe], seed: np.random.SeedSequence
) -> Bags:
    """One for each recipe. `means` has the clusters'."""
    halves, rng = np.zeros((len(recipes), held.clusters), bool), np.random.default_rng(seed)
    for bag in range(0, len(recipes), 2):
        halves[bag, halve(means.clusters, rng)[0]] = True
        halves[bag + 1] = ~halves[bag]
    shards, grown = held.shards, dict[int, Forest]()
    own = [range(shard, len(recipes), len(shards)) for shard in range(len(shards))]
    for some in shards.map(stage, grow_own, recipes, halves, seed, along=[own[: len(recipes)]]):
        grown |= some
    bags = Bags([grown[bag] for bag in range(len(recipes))], halves)
    sums = added(shards.map(stage, leaf_sums, bags, along=[own]))
    for each, half, (weights, totals) in zip(bags.each, halves, sums, strict=True):
        each.intercepts = np.average(means.labels, weights=means.weights * half, keepdims=True)
        each.trees = filled(each.trees, weights, totals, each.intercepts[0])
    return bags


def agreement(rows: Rows, forests: list[Bags], mean: float) -> list[Array]:
    """For each forest, by cluster: its out-of-bag fit times the labels, and times itself."""
    fits, labels = (bags.left_out(rows).effect - mean for bags in forests), rows.labels - mean
    clusters = forests[0].halves.shape[1]
    return [np.array([by_cluster(rows, f * v, clusters) for v in (labels, f)]) for f in fits]


def agreements(stage: str, held: HeldRows, means: Rows, forests: list[Bags]) -> list[Array]:
    mean = np.average(means.labels, weights=means.weights)
    return added(held.shards.map(stage, agreement, forests, mean))


def best_rules(
    held: HeldRows, means: Rows, each: list[Rules], seed: np.random.SeedSequence
) -> tuple[Rules, bool]:
    """Those whose few trial trees explain the labels most clearly, and whether that is enough."""
    recipes = [Recipe(rules, 2) for rules in each for _ in range(TRIAL_BAGS)]
    bags = grow_bags("Tuning", held, means, recipes, seed)
    forests = [bags[first : first + TRIAL_BAGS] for first in range(0, len(recipes), TRIAL_BAGS)]
    evidence = [
        along.sum() / max(np.linalg.norm(along), 1e-300)
        for along, _ in agreements("Tuning", held, means, forests)
    ]
    best = int(np.argmax(single_precision(np.array(evidence))))
    return each[best], bool(evidence[best] > TRIAL_EVIDENCE)


def earned_weight(held: HeldRows, means: Rows, bags: Bags) -> float:
    """How much of the forest's variation the labels bear out, when none is presumed."""
    ((along, own),) = agreements("Forest", held, means, [bags])
    return weight_from_sums(along, own, 0) if own.any() else 0.0
