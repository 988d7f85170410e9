"""Choosing how to grow trees, and whether to at all, by out-of-bag error."""

from statistics import median_low

import numpy as np

from drrf_cli.arrays import Array, centred
from drrf_cli.forest._walk import add_term
from drrf_cli.forest.additive import TermPlan
from drrf_cli.forest.growing import Bag, Recipe, Rules, grow_forest, honest_rules
from drrf_cli.forest.rows import Rows, halve
from drrf_cli.seeds import child_seed
from drrf_cli.workers.threads import Workers

PAIRS = 6  # Of bags, for each candidate. More judge them more steadily, and take longer.
LEAVES_PER_TREE = (4, 12, 36, 110, 330, 1000)  # The candidates. The finest cost the most to try.
LEAST_LEAF = 3
TOLERANCE = 1.5  # Standard errors of loss given up for a larger, and so steadier, leaf.
# Past this many rows a forest takes most of a fit's time, so a few trees are tried first. They
# must explain the labels by so many standard errors. Noise passes about one time in fifty.
COSTLY_ROWS, TRIAL_BAGS, TRIAL_EVIDENCE = 100_000, 4, 3.0


def candidates(
    shape: tuple[int, ...], leading: tuple[int, ...], leaves: tuple[int, ...]
) -> list[Rules]:
    """From the largest leaf down, on all columns and then on the `leading` ones.

    What a pilot leaves has no broad pattern to guide the first splits, which are then wasted on
    columns of pure noise. The pilot's own columns are the likeliest to hold the rest.
    """
    columns, rows = shape
    sizes = dict.fromkeys(max(LEAST_LEAF, int(rows / 5 / count)) for count in leaves)
    sets = dict.fromkeys([(), leading])
    return [honest_rules(size, columns, only) for size in sizes for only in sets]


def promising_columns(
    rows: Rows, leading: tuple[int, ...], seed: np.random.SeedSequence, workers: Workers
) -> tuple[int, ...] | None:
    """Those on which trial trees explain most: `leading`, or () for all. None if neither does."""

    def evidence(rules: Rules) -> float:
        fit = grow_forest("Tuning", rows, Recipe(rules, 2), TRIAL_BAGS, seed, workers)[1].effect
        terms = rows.weights * centred(fit, rows.weights) * centred(rows.labels, rows.weights)
        return float(terms.sum() / (np.linalg.norm(np.bincount(rows.clusters, terms)) + 1e-30))

    each = candidates(rows.codes.shape, leading, (median_low(LEAVES_PER_TREE),))
    most, columns = max((evidence(rules), rules.columns) for rules in each)
    return columns if most > TRIAL_EVIDENCE else None


def try_pair(
    pair: int, rows: Rows, term: TermPlan | None, each: list[Rules], seed: np.random.SeedSequence
) -> Array:
    """The out-of-bag value at each row: with no trees, then by each of the rules."""
    rng, found = np.random.default_rng(child_seed(seed, pair)), np.empty((1 + len(each), len(rows)))
    halves = halve(rows.clusters, rng)
    for inside, outside in (halves, halves[::-1]):
        bag, codes = Bag(rows, inside, rng, term), rows.codes.take(outside, axis=1)
        base = np.full((1, codes.shape[1]), bag.intercept)
        add_term(base, *bag.term.locate(codes), bag.term.heights)
        found[0, outside] = base[0]
        for number, rules in enumerate(each, start=1):
            trees = bag.grow(2, rules)
            found[number, outside] = (base + trees.walker().bag_values(codes, 1, 0, False)[0])[0]
    return found


def choose_rules(
    rows: Rows,
    term: TermPlan | None,
    each: list[Rules],
    seed: np.random.SeedSequence,
    workers: Workers,
) -> Rules:
    """The first candidate whose error, with endless bags, is within the tolerance of the least.

    Where no trees at all would do as well, it is the first of all.
    """
    pairs = PAIRS if len(rows) <= COSTLY_ROWS else 2
    total: Array = np.zeros(1)
    squares: Array = np.zeros(1)
    for values in workers.map("Tuning", try_pair, range(pairs), rows, term, each, seed):
        errors = values - rows.labels
        total, squares = total + errors, squares + errors**2
    # Products of two different bags' errors are free of the noise of using few bags.
    losses = rows.weights * (total**2 - squares) / (pairs * (pairs - 1))
    excess = losses - losses[np.argmin(losses.mean(axis=1))]
    error = excess.std(axis=1) / np.sqrt(len(rows))
    good = excess.mean(axis=1) <= TOLERANCE * error + 1e-12 * losses.mean()
    return each[max(int(np.argmax(good)) - 1, 0)]
