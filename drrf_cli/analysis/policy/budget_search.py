"""A good tree within a budget.

Charging a price for each unit of cost makes the problem one without a budget. No price may spend
just the budget, so the trees found on either side of it are then changed one node at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from drrf_cli.analysis.policy.prices import of_arms
from drrf_cli.analysis.policy.search import Problem, best_cut, best_tree, simplest_best
from drrf_cli.analysis.policy.tree import (
    Branch,
    Tree,
    assign,
    branch,
    graft,
    leaves,
    nodes,
    reaches,
)
from drrf_cli.arrays import Array

PRICES = 6  # Each costs a whole search, and later ones change little.
CHANGES = 4  # Of single nodes, in turn. Each costs a pass over the rows for every level.


@dataclass
class Budget:
    """`costs` is arms × rows, weighted as the rewards are, and `limit` is their greatest sum."""

    costs: Array
    limit: float

    def spent(self, arms: Array) -> Array:
        return of_arms(self.costs, arms)


def best_within(left: Array, right: Array, allowed: Array, room: float) -> tuple[float, int, int]:
    """The best cut, given reward and cost summed up to each cut under either side's choice."""
    value, cost = left + right[..., -1:] - right
    value = np.where(allowed & (cost <= room), value, -np.inf)
    return float(value.max()), *best_cut(value)


def replacements(problem: Problem, budget: Budget, node: Tree, may_split: bool) -> Iterator[Tree]:
    """What could stand in a node's place: a leaf, one split, or its own subtrees cut anew."""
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
    """The best tree within the budget that differs from this one in at most one node."""
    spent = budget.spent(assign(tree, problem.codes))
    found = [tree] if spent.sum() <= budget.limit else []
    for node, path in nodes(tree):
        inside = reaches(path, problem.codes)
        room = Budget(budget.costs[:, inside], budget.limit - spent[~inside].sum())
        options = replacements(problem.take(inside), room, node, len(path) < depth)
        found += [graft(path, option) for option in options]

    def has_full_leaves(tree: Tree) -> bool:
        sizes = (reaches(path, problem.codes).sum() for _, path in leaves(tree) if path)
        return all(size >= problem.min_leaf for size in sizes)

    return simplest_best(problem, [tree for tree in dict.fromkeys(found) if has_full_leaves(tree)])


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
