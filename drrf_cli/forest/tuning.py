"""Choosing the leaf size and what lies under the forest, by out-of-bag error against the scores."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.forest._walk import add_term
from drrf_cli.forest.additive import TermPlan
from drrf_cli.forest.growing import Bag, honest_rules
from drrf_cli.forest.rows import Rows, child_seed, halve
from drrf_cli.workers.threads import Workers

PAIRS = 12
BOOSTING_PAIRS = 4
CHECKPOINTS = (0, 5, 10, 20, 40, 60, 90, 120)
MAX_JUDGES = 100_000  # Rows on which candidates are compared.


@dataclass
class Trial:
    """One family of candidates: the leaf sizes to try after each number of boosting steps."""

    term: TermPlan | None
    steps: tuple[int, ...]
    leaves: tuple[int, ...] = ()


def leaf_sizes(rows: Rows) -> tuple[int, ...]:
    """From a quarter of a tree's estimation rows, halving at most seven times."""
    estimation_rows = len(rows) / 5
    return tuple(dict.fromkeys(max(3, int(estimation_rows / 2**k)) for k in range(2, 10)))


def try_pair(
    pair: int, rows: Rows, judges: Array, trial: Trial, seed: np.random.SeedSequence
) -> Array:
    """Each candidate's out-of-bag value at the judging rows."""
    rng = np.random.default_rng(child_seed(seed, pair))
    halves = halve(rows.units, rng)
    found = np.empty((len(trial.steps) * max(1, len(trial.leaves)), len(judges)))
    for inside in halves:
        bag = Bag(rows, inside, rng, trial.term)
        outside = ~np.isin(judges, inside, kind="table")
        codes = rows.codes.take(judges[outside], axis=1)
        base = np.full((1, codes.shape[1]), bag.intercept)
        add_term(base, *bag.term.locate(codes), bag.term.heights)
        values = []
        for more in np.diff(trial.steps, prepend=0).tolist():
            if more:
                base = base + bag.boost(more).walker().bag_values(codes, 1, more, False)[0]
            for leaf in trial.leaves:
                trees = bag.grow(2, honest_rules(leaf, len(rows.levels)))
                values.append(base + trees.walker().bag_values(codes, 1, 0, False)[0])
            if not trial.leaves:
                values.append(base)
        found[:, outside] = np.concatenate(values)
    return found


def trial_losses(
    rows: Rows, trial: Trial, pairs: int, seed: np.random.SeedSequence, workers: Workers
) -> Array:
    """Candidates × judging rows: the weighted squared error that endless bags would have."""
    judges = np.arange(len(rows))
    if len(rows) > MAX_JUDGES:
        judges = np.sort(np.random.default_rng(seed).choice(len(rows), MAX_JUDGES, replace=False))
    total: Array = np.zeros(1)
    squares: Array = np.zeros(1)
    for values in workers.map("Tuning", try_pair, range(pairs), rows, judges, trial, seed):
        errors = values - rows.labels[judges]
        total, squares = total + errors, squares + errors**2
    # Products of two different bags' errors are free of the noise of using few bags.
    return rows.weights[judges] * (total**2 - squares) / (pairs * (pairs - 1))


def simplest_good(losses: Array, tolerance: float) -> int:
    """The first candidate whose loss is within `tolerance` standard errors of the least."""
    excess = losses - losses[np.argmin(losses.mean(axis=1))]
    error = excess.std(axis=1) / np.sqrt(excess.shape[1])
    return int(np.argmax(excess.mean(axis=1) <= tolerance * error + 1e-12 * losses.mean()))


def choose_steps(
    rows: Rows, term: TermPlan | None, seed: np.random.SeedSequence, workers: Workers
) -> int:
    """Boost only for a clear gain, and give up early when the first steps bring none."""
    for checkpoints in (CHECKPOINTS[:3], CHECKPOINTS):
        losses = trial_losses(rows, Trial(term, checkpoints), BOOSTING_PAIRS, seed, workers)
        steps = checkpoints[simplest_good(losses, 1.0)]
        if steps == 0:
            break
    return steps


def choose_leaf(
    rows: Rows, term: TermPlan | None, steps: int, seed: np.random.SeedSequence, workers: Workers
) -> int:
    trial = Trial(term, (steps,), leaf_sizes(rows))
    losses = trial_losses(rows, trial, BOOSTING_PAIRS if steps else PAIRS, seed, workers)
    return trial.leaves[simplest_good(losses, 1.0)]
