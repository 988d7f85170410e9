"""Choosing the leaf size, by out-of-bag error against the labels."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.forest._walk import add_term
from drrf_cli.forest.additive import TermPlan
from drrf_cli.forest.growing import Bag, honest_rules
from drrf_cli.forest.rows import Rows, halve
from drrf_cli.seeds import child_seed
from drrf_cli.workers.threads import Workers

PAIRS = 6  # Of bags, for each candidate. More judge them more steadily, and take longer.
MAX_JUDGES = 100_000  # Rows on which candidates are compared.
LEAVES_PER_TREE = (4, 12, 36, 110, 330)  # The candidates. The finest cost the most to try.
LEAST_LEAF = 3
TOLERANCE = 1.5  # Standard errors of loss given up for a larger, and so steadier, leaf.


def leaf_sizes(rows: Rows) -> tuple[int, ...]:
    """From the largest down."""
    estimation_rows = len(rows) / 5
    return tuple(dict.fromkeys(max(LEAST_LEAF, int(estimation_rows / k)) for k in LEAVES_PER_TREE))


def try_pair(
    pair: int, rows: Rows, judges: Array, term: TermPlan | None, seed: np.random.SeedSequence
) -> Array:
    """The out-of-bag value at the judging rows: with no trees, then with each leaf size."""
    rng, leaves = np.random.default_rng(child_seed(seed, pair)), leaf_sizes(rows)
    found = np.empty((1 + len(leaves), len(judges)))
    for inside in halve(rows.clusters, rng):
        bag = Bag(rows, inside, rng, term)
        outside = ~np.isin(judges, inside, kind="table")
        codes = rows.codes.take(judges[outside], axis=1)
        base = np.full((1, codes.shape[1]), bag.intercept)
        add_term(base, *bag.term.locate(codes), bag.term.heights)
        found[0, outside] = base[0]
        for number, leaf in enumerate(leaves, start=1):
            trees = bag.grow(2, honest_rules(leaf, len(rows.levels)))
            found[number, outside] = (base + trees.walker().bag_values(codes, 1, 0, False)[0])[0]
    return found


def choose_leaf(
    rows: Rows, term: TermPlan | None, seed: np.random.SeedSequence, workers: Workers
) -> int:
    """The largest leaf whose error, with endless bags, is within the tolerance of the least.

    Where no trees at all would do as well, it is the largest of all.
    """
    judges = np.arange(len(rows))
    if len(rows) > MAX_JUDGES:
        judges = np.sort(np.random.default_rng(seed).choice(len(rows), MAX_JUDGES, replace=False))
    total: Array = np.zeros(1)
    squares: Array = np.zeros(1)
    for values in workers.map("Tuning", try_pair, range(PAIRS), rows, judges, term, seed):
        errors = values - rows.labels[judges]
        total, squares = total + errors, squares + errors**2
    # Products of two different bags' errors are free of the noise of using few bags.
    losses = rows.weights[judges] * (total**2 - squares) / (PAIRS * (PAIRS - 1))
    excess = losses - losses[np.argmin(losses.mean(axis=1))]
    error = excess.std(axis=1) / np.sqrt(len(judges))
    good = excess.mean(axis=1) <= TOLERANCE * error + 1e-12 * losses.mean()
    return leaf_sizes(rows)[max(int(np.argmax(good)) - 1, 0)]
