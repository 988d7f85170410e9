"""Growing bags of trees. Bags come in pairs, on two random halves of the clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.forest._grow import Grower, Labels
from drrf_cli.forest.additive import TermPlan
from drrf_cli.forest.forest import Forest, join_bags, no_term
from drrf_cli.forest.little_bags import little_bag_variance
from drrf_cli.forest.rows import Rows, halve
from drrf_cli.forest.trees import Trees, bare_leaves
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
    """What goes into each bag."""

    rules: Rules
    bag_size: int
    term: TermPlan | None = None


@dataclass
class OutOfBag:
    """Sums, for each row, over the bags whose half left it out."""

    count: int
    total: Array
    squares: Array
    noise: Array

    def merge(self, other: "OutOfBag") -> None:
        self.count += other.count
        self.total += other.total
        self.squares += other.squares
        self.noise += other.noise

    def add_bag(self, bag: Forest, codes: Array, outside: Array) -> None:
        _, (values,), noise = bag.bag_values(codes.take(outside, axis=1))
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
        """Shallow trees in turn, each taken off the labels before the next."""
        return Trees(*self.grower.grow(steps, rules, rate, None))


def grow_bag(rows: Rows, index: Array, recipe: Recipe, rng: np.random.Generator) -> Forest:
    bag = Bag(rows, index, rng, recipe.term)
    return Forest(bag.grow(recipe.bag_size, recipe.rules), bag.term, bag.intercept, steps=0)


def grow_pairs(
    pairs: slice, rows: Rows, recipe: Recipe, seed: np.random.SeedSequence
) -> tuple[list[Forest], OutOfBag]:
    bags = []
    left_out = OutOfBag(pairs.stop - pairs.start, *np.zeros((3, len(rows))))
    for pair in range(pairs.start, pairs.stop):
        rng = np.random.default_rng(child_seed(seed, pair))
        halves = halve(rows.clusters, rng)
        for inside, outside in (halves, halves[::-1]):
            bags.append(grow_bag(rows, inside, recipe, rng))
            left_out.add_bag(bags[-1], rows.codes, outside)
    return bags, left_out


def grow_forest(
    stage: str,
    rows: Rows,
    recipe: Recipe,
    bags: int,
    seed: np.random.SeedSequence,
    workers: Workers,
) -> tuple[Forest, OutOfBag]:
    """A forest of an even number of bags, and its out-of-bag view of the training rows."""
    tasks = chunks(bags // 2, max(1, min(5, bags // 12)))
    results = workers.map(stage, grow_pairs, tasks, rows, recipe, seed)
    grown, left_out = next(results)
    for more, sums in results:
        grown += more
        left_out.merge(sums)
        del sums  # Or it would be held while the next are grown.
    return join_bags(grown), left_out


def grow_plainly(rows: Rows, recipe: Recipe, bags: int, seed: np.random.SeedSequence) -> Forest:
    """The same forest on one thread, with no out-of-bag view."""
    generators = (np.random.default_rng(child_seed(seed, pair)) for pair in range(bags // 2))
    return join_bags(
        [
            grow_bag(rows, half, recipe, rng)
            for rng in generators
            for half in halve(rows.clusters, rng)
        ]
    )


def level_forest(rows: Rows, bags: int, seed: np.random.SeedSequence) -> tuple[Forest, OutOfBag]:
    """One leaf in each bag. The intercepts vary as the means of half-samples would."""
    mean, weights = np.average(rows.labels, weights=rows.weights), rows.weights
    error = (
        np.linalg.norm(np.bincount(rows.clusters, weights * (rows.labels - mean))) / weights.sum()
    )
    draws = np.random.default_rng(seed).standard_normal(bags // 2)
    draws = np.outer(draws / np.sqrt(np.mean(draws**2)), [1, -1]).ravel()
    forest = Forest(bare_leaves(bags, rows.levels), no_term(bags), mean + error * draws, steps=0)
    return forest, OutOfBag(bags // 2, *np.zeros((3, len(rows))))


def bag_layout(trees: int, most_bags: int | None = None) -> tuple[int, int]:
    """An even number of bags, and their size, that hold at least this many trees."""
    size = BAG_SIZE if trees >= FEW_TREES else 2
    bags = min(max(4, 2 * -(-trees // (2 * size))), most_bags or trees + 4)
    return bags, max(size, -(-trees // bags))
