"""A learned tree as a rule on the user's own targets, and its leaves in words."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.analysis.policy.budget_search import Budget, best_tree_within
from drrf_cli.analysis.policy.orderings import Ordering, Ranks, Thresholds, encode, find_orderings
from drrf_cli.analysis.policy.search import Problem, best_tree
from drrf_cli.analysis.policy.tree import Branch, Path, Tree, assign, leaves, nodes, reaches
from drrf_cli.analysis.values import value_label
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.files.columns import DAY, FLAG

# A leaf holds at least this times the root of the rows. Smaller ones chase single large scores.
LEAF_SCALE = 0.5


@dataclass
class Leaf:
    condition: str
    arm: int
    share: float


def levels_condition(encoding: Encoding, inside: Array, seen: Array) -> str:
    """By the levels that are in, or by those that are not where a new level would be in."""
    labels = np.array(encoding.code_labels, object)
    chosen, others = labels[inside & seen], labels[~inside & seen]
    negated = inside[-1] and len(others) < len(chosen)
    named = others if negated else chosen
    if len(named) == 1:
        return f"{encoding.name} {'!=' if negated else '='} {named[0]}"
    return f"{encoding.name} {'not in' if negated else 'in'} {{{', '.join(named)}}}"


def range_condition(encoding: Encoding, low: float, high: float, with_blanks: bool) -> str:
    """Values above `low` and up to `high`."""
    name = encoding.name

    def show(value: float) -> str:
        return (
            value_label(encoding, value) if encoding.kind == DAY else repr(value).removesuffix(".0")
        )

    if low >= high:
        return f"{name} is blank"
    if np.isinf([low, high]).all():
        return f"{name} is not blank"
    if encoding.kind == FLAG:
        text = f"{name} = {value_label(encoding, float(low >= 0))}"
    elif np.isinf(low):
        text = f"{name} <= {show(high)}"
    else:
        text = (
            f"{name} > {show(low)}" if np.isinf(high) else f"{show(low)} < {name} <= {show(high)}"
        )
    return f"({text} or blank)" if with_blanks and encoding.has_blanks else text


@dataclass
class Rule:
    orderings: list[Ordering]
    tree: Tree

    def codes(self, targets: Array) -> Array:
        """Zero in the columns that the tree does not split on."""
        used = {node.column for node, _ in nodes(self.tree) if isinstance(node, Branch)}
        codes = np.zeros((len(self.orderings), targets.shape[1]), np.uint16)
        for column in used:
            codes[column] = self.orderings[column].encode(targets[self.orderings[column].target])
        return codes

    def assign(self, targets: Array) -> Array:
        return assign(self.tree, self.codes(targets))

    def condition(self, path: Path, target: int, encoding: Encoding, values: Array) -> str:
        """All that a path says of one target."""
        inside = np.ones(encoding.levels, bool)
        low, high, with_blanks = -np.inf, np.inf, True
        for node, went_left in path:
            ordering = self.orderings[node.column]
            if isinstance(ordering, Ranks) and ordering.target == target:
                inside &= (ordering.ranks <= node.cut) == went_left
            elif isinstance(ordering, Thresholds) and ordering.target == target:
                edge = float(ordering.edges[node.cut])
                low, high = (low, min(high, edge)) if went_left else (max(low, edge), high)
                with_blanks &= (ordering.blank_code <= node.cut) == went_left
        if not encoding.levels:
            return range_condition(encoding, low, high, with_blanks)
        return levels_condition(encoding, inside, np.isin(np.arange(encoding.levels), values))

    def describe(self, encodings: list[Encoding], targets: Array, weights: Array) -> list[Leaf]:
        codes, found = self.codes(targets), []
        for arm, path in leaves(self.tree):
            asked = dict.fromkeys(self.orderings[node.column].target for node, _ in path)
            conditions = (self.condition(path, t, encodings[t], targets[t]) for t in asked)
            share = float(np.average(reaches(path, codes), weights=weights))
            found.append(Leaf(" and ".join(conditions) or "everyone", arm, share))
        return found


def learn_rule(
    encodings: list[Encoding],
    targets: Array,
    *,
    rewards: Array,
    costs: Array,
    weights: Array,
    limit: float | None,
    depth: int,
) -> Rule:
    """`rewards` and `costs` are arms × rows, and `limit` is the greatest weighted cost."""
    rewards = rewards * weights
    orderings = find_orderings(encodings, targets, rewards, weights)
    problem = Problem(
        codes=encode(orderings, targets),
        sizes=np.array([ordering.size for ordering in orderings], np.intc),
        rewards=rewards,
        min_leaf=int(LEAF_SCALE * np.sqrt(len(weights))),
    )
    if limit is None:
        return Rule(orderings, best_tree(problem, depth))
    budget = Budget(costs * weights, limit)
    return Rule(orderings, best_tree_within(problem, budget, depth))
