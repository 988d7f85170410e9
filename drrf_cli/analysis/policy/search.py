"""The policy tree with the greatest reward: exact to depth two, and a search over roots at three.

Charging a price for each unit of cost turns a problem with a budget into one without. No price may
spend just the budget, so the trees found on either side of it are then changed one node at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import TypeAlias

import numpy as np

from drrf_cli.analysis.policy._search import root_values
from drrf_cli.analysis.policy.objective import of_arms
from drrf_cli.arrays import Array

# At depth three, the columns tried as the root. Each costs about two searches of depth two.
ROOT_COLUMNS = 4

PRICES = 6  # Each costs a whole search, and later ones change little.
CHANGES = 4  # Of single nodes, in turn. Each costs a pass over the rows for every level.


@dataclass(frozen=True)
class Branch:
    """Codes up to and including `cut` go left."""

    column: int
    cut: int
    left: "Tree"
    right: "Tree"


Tree: TypeAlias = Branch | int  # A leaf is the number of its arm.
Path: TypeAlias = tuple[tuple[Branch, bool], ...]  # The branches above, and whether we went left.


def branch(column: int, cut: int, left: Tree, right: Tree) -> Tree:
    """Make a branch, unless its two sides say the same."""
    return left if left == right else Branch(column, cut, left, right)


def assign(tree: Tree, codes: Array) -> Array:
    if not isinstance(tree, Branch):
        return np.full(codes.shape[1], tree)
    goes_left = codes[tree.column] <= tree.cut
    return np.where(goes_left, assign(tree.left, codes), assign(tree.right, codes))


def nodes(tree: Tree, path: Path = ()) -> Iterator[tuple[Tree, Path]]:
    """Yield every subtree, parents first and then from left to right."""
    yield tree, path
    if isinstance(tree, Branch):
        yield from nodes(tree.left, (*path, (tree, True)))
        yield from nodes(tree.right, (*path, (tree, False)))


def leaves(tree: Tree) -> list[tuple[int, Path]]:
    return [(node, path) for node, path in nodes(tree) if not isinstance(node, Branch)]


def reaches(path: Path, codes: Array) -> Array:
    """Tell which rows follow a path."""
    inside = np.ones(codes.shape[1], bool)
    for node, went_left in path:
        inside &= (codes[node.column] <= node.cut) == went_left
    return inside


def graft(path: Path, subtree: Tree) -> Tree:
    """Return the whole tree, with another subtree at the end of a path."""
    for node, went_left in reversed(path):
        node = replace(node, left=subtree) if went_left else replace(node, right=subtree)
        subtree = branch(node.column, node.cut, node.left, node.right)
    return subtree


@dataclass
class Problem:
    """These rows are to be assigned. `rewards` is arms × rows, weighted, and 0 for the baseline."""

    codes: Array
    sizes: Array
    rewards: Array
    min_leaf: int

    def take(self, chosen: Array) -> "Problem":
        codes, rewards = self.codes.compress(chosen, 1), self.rewards.compress(chosen, 1)
        return replace(self, codes=codes, rewards=rewards)

    def value(self, tree: Tree) -> float:
        return float(np.take_along_axis(self.rewards, assign(tree, self.codes)[None], 0).sum())

    @cached_property
    def tolerance(self) -> float:
        """Return what rounding may add to a sum. A split must gain more."""
        return 1e-11 * float(np.abs(self.rewards).sum())

    def sums_to_each_cut(self, quantities: Array) -> Array:
        """Sum each quantity over the rows that would go left, as columns × cuts."""
        most = int(self.sizes.max())
        sums = [[np.bincount(codes, q, most) for codes in self.codes] for q in quantities]
        return np.cumsum(sums, axis=-1)

    def allowed_cuts(self) -> Array:
        rows = self.codes.shape[1]
        (left,) = self.sums_to_each_cut(np.ones((1, rows)))
        return (left >= self.min_leaf) & (rows - left >= self.min_leaf)


def best_cut(values: Array) -> tuple[int, int]:
    column, cut = np.unravel_index(np.argmax(values), values.shape)
    return int(column), int(cut)


def simplest_best(problem: Problem, trees: list[Tree]) -> Tree:
    values = np.array([problem.value(tree) for tree in trees])
    best = np.flatnonzero(values >= values.max() - problem.tolerance)
    return min((trees[i] for i in best), key=lambda tree: len(list(nodes(tree))))


def under_root(problem: Problem, column: int, cut: int, depth: int) -> Tree:
    """Return the best tree with this first split."""
    goes_left = problem.codes[column] <= cut
    left, right = (best_tree(problem.take(side), depth - 1) for side in (goes_left, ~goes_left))
    return branch(column, cut, left, right)


def one_level_values(problem: Problem) -> Array:
    left = problem.sums_to_each_cut(problem.rewards)
    return left.max(axis=0) + (left[..., -1:] - left).max(axis=0)


def two_level_values(problem: Problem) -> Array:
    tallies = np.array(problem.rewards.T, order="C")
    tallies[:, 0] = 1
    return root_values(problem.codes, problem.sizes, tallies, problem.min_leaf)


def recut(problem: Problem, tree: Branch, allowed: Array) -> tuple[int, int]:
    """Return the best first split over the same two subtrees."""
    rows = np.arange(problem.codes.shape[1])
    left, right = (problem.rewards[assign(t, problem.codes), rows] for t in (tree.left, tree.right))
    return best_cut(np.where(allowed, problem.sums_to_each_cut((left - right)[None])[0], -np.inf))


def three_levels(problem: Problem, values: Array, shallower: Tree) -> Tree:
    """Try roots that are good at depth two, and middle cuts, which show what no pair of columns
    does. Solve both sides of each exactly, then move the winner's root to suit its subtrees."""
    allowed = np.isfinite(values)
    leading = np.argsort(-values.max(axis=1), kind="stable")[:ROOT_COLUMNS].tolist()
    roots = [(node.column, node.cut) for node, _ in nodes(shallower) if isinstance(node, Branch)]
    roots += [(column, int(np.argmax(values[column]))) for column in leading]
    roots += [(column, int(np.median(problem.codes[column]))) for column in leading]
    trees = [under_root(problem, *root, 3) for root in dict.fromkeys(roots) if allowed[root]]
    best = simplest_best(problem, [shallower, *trees])
    while isinstance(best, Branch) and (root := recut(problem, best, allowed)) not in roots:
        roots.append(root)
        best = simplest_best(problem, [best, under_root(problem, *root, 3)])
    return best


def best_tree(problem: Problem, depth: int) -> Tree:
    leaf = int(np.argmax(problem.rewards.sum(axis=1)))
    if depth == 0 or not (allowed := problem.allowed_cuts()).any():
        return leaf
    values = one_level_values(problem) if depth == 1 else two_level_values(problem)
    values = np.where(allowed, values, -np.inf)
    shallower = leaf if depth == 1 else best_tree(problem, 1)
    deeper = under_root(problem, *best_cut(values), min(depth, 2))
    tree = simplest_best(problem, [shallower, deeper])
    return tree if depth <= 2 else three_levels(problem, values, tree)


@dataclass
class Budget:
    """`costs` is arms × rows, weighted as the rewards are, and `limit` is their greatest sum."""

    costs: Array
    limit: float

    def spent(self, arms: Array) -> Array:
        return of_arms(self.costs, arms)


def best_within(left: Array, right: Array, allowed: Array, room: float) -> tuple[float, int, int]:
    """Return the best cut, given reward and cost summed up to each cut for either side's choice."""
    value, cost = left + right[..., -1:] - right
    value = np.where(allowed & (cost <= room), value, -np.inf)
    return float(value.max()), *best_cut(value)


def replacements(problem: Problem, budget: Budget, node: Tree, may_split: bool) -> Iterator[Tree]:
    """Yield what could stand in a node's place: a leaf, one split, or its subtrees cut anew."""
    arms, rows = problem.rewards.shape
    yield from (arm for arm in range(arms) if budget.costs[arm].sum() <= budget.limit)
    if not may_split or not (allowed := problem.allowed_cuts()).any():
        return
    sides: list[Tree] = [*range(arms)]
    pairs = list(permutations(range(arms), 2))
    if isinstance(node, Branch):
        sides += [node.left, node.right]
        pairs.append((arms, arms + 1))
    sums = []
    for side in sides:
        given = assign(side, problem.codes)
        quantities = np.array([problem.rewards[given, np.arange(rows)], budget.spent(given)])
        sums.append(problem.sums_to_each_cut(quantities))
    for left, right in pairs:
        value, column, cut = best_within(sums[left], sums[right], allowed, budget.limit)
        if np.isfinite(value):
            yield branch(column, cut, sides[left], sides[right])


def best_change(problem: Problem, budget: Budget, tree: Tree, depth: int) -> Tree:
    """Return the best tree within the budget that differs from this one in at most one node."""
    spent = budget.spent(assign(tree, problem.codes))
    candidates = [tree] if spent.sum() <= budget.limit else []
    for node, path in nodes(tree):
        inside = reaches(path, problem.codes)
        room = Budget(budget.costs[:, inside], budget.limit - spent[~inside].sum())
        options = replacements(problem.take(inside), room, node, len(path) < depth)
        candidates += [graft(path, option) for option in options]

    def has_full_leaves(tree: Tree) -> bool:
        sizes = (reaches(path, problem.codes).sum() for _, path in leaves(tree) if path)
        return all(size >= problem.min_leaf for size in sizes)

    return simplest_best(
        problem, [tree for tree in dict.fromkeys(candidates) if has_full_leaves(tree)]
    )


def improve(problem: Problem, budget: Budget, tree: Tree, depth: int) -> Tree:
    for _ in range(CHANGES):
        previous, tree = tree, best_change(problem, budget, tree, depth)
        if tree == previous:
            break
    return tree


def best_tree_within(problem: Problem, budget: Budget, depth: int) -> Tree:
    def cost(tree: Tree) -> float:
        return float(budget.spent(assign(tree, problem.codes)).sum())

    within: Tree = 0
    over = best_tree(problem, depth)
    if cost(over) <= budget.limit:
        return over
    for _ in range(PRICES):
        # The price at which the two trees tie. Any better tree at that price lies between them.
        price = (problem.value(over) - problem.value(within)) / (cost(over) - cost(within))
        tree = best_tree(replace(problem, rewards=problem.rewards - price * budget.costs), depth)
        if tree in (within, over):
            break
        within, over = (tree, over) if cost(tree) <= budget.limit else (within, tree)
    return simplest_best(problem, [improve(problem, budget, t, depth) for t in (within, over)])
