"""The tree with the greatest reward: exact to depth two, and a search over roots at three."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drrf_cli.analysis.policy._search import root_values
from drrf_cli.analysis.policy.tree import Branch, Tree, assign, branch, nodes
from drrf_cli.arrays import Array

# At depth three, the columns tried as the root. Each costs about two searches of depth two.
ROOT_COLUMNS = 4


@dataclass
class Problem:
    """Rows to assign. `rewards` is arms × rows, already weighted, and zero for the baseline."""

    codes: Array
    sizes: Array
    rewards: Array
    min_leaf: int

    def take(self, chosen: Array) -> "Problem":
        return replace(
            self, codes=self.codes.compress(chosen, 1), rewards=self.rewards.compress(chosen, 1)
        )

    def value(self, tree: Tree) -> float:
        return float(np.take_along_axis(self.rewards, assign(tree, self.codes)[None], 0).sum())

    @cached_property
    def tolerance(self) -> float:
        """What rounding may add to a sum. A split must gain more."""
        return 1e-11 * float(np.abs(self.rewards).sum())

    def sums_to_each_cut(self, quantities: Array) -> Array:
        """For each quantity, columns × cuts of its sum over the rows that would go left."""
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
    """The best tree with this first split."""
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
    """The best first split over the same two subtrees."""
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
    tree = simplest_best(
        problem, [shallower, under_root(problem, *best_cut(values), min(depth, 2))]
    )
    return tree if depth <= 2 else three_levels(problem, values, tree)
