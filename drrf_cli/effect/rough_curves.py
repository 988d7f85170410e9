"""Small, untuned forests on the targets, for curves that need only be roughly right.

Two such curves turn a ratio of mean scores into one score. With r(x) near the denominator's mean,
such as a compliance score, and p(x) near the ratio, the mean of p + (top - p bottom) / r errs by
only the product of their errors. So rough curves will do, and no row divides by its own noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, chunks, single_precision
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.growing import BAG_SIZE, Grown, Recipe, grow_forests, honest_rules
from drrf_cli.forest.rows import Blocks, Rows
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

BAGS = 40  # More would only smooth the curve a little.
# Leaves hold rows ** LEAF_POWER over a divisor: a larger one suits labels with less noise.
LEAF_POWER, NOISY, SMOOTH = 0.7, 4, 32
LEAST_LEAF = 5

# The denominator's curve is floored at this share of its mean. A lower floor follows the rows where
# it is small more closely, at the cost of their noise.
LEAST_DENOMINATOR = 0.1
CHUNK = 2048  # Rows predicted at once, which then stay in the cache.


@dataclass
class BinnedTargets:
    """The targets of some rows as a forest sees them. The rows' labels are not yet set."""

    bins: Bins
    rows: Rows
    seed: np.random.SeedSequence
    workers: Workers


def rough_forest(targets: BinnedTargets, rows: Rows, divisor: int, key: int) -> Grown:
    rows = replace(rows, labels=single_precision(rows.labels))
    seed = child_seed(targets.seed, Stream.CURVES, key)
    workers = targets.workers.unless_small(rows.codes.size)
    rules = honest_rules(max(LEAST_LEAF, int(len(rows) ** LEAF_POWER / divisor)), len(rows.levels))
    recipe = Recipe([rules], BAGS, BAG_SIZE, seed, plan_term(targets.bins, rows, seed, workers))
    return grow_forests("Curves", Blocks.of(rows, workers), recipe)


@dataclass
class RatioCurves:
    denominator: Array
    pilot: Array
    is_empty: Array  # Whether the denominator is next to nothing at the row's targets.


def held_out_mean(
    targets: BinnedTargets, labels: Array, factors: Array | float, key: int, step: int
) -> tuple[Array, Array]:
    """Return the labels' held-out mean and its variance, by a forest on one cluster in `step`."""
    rows = replace(targets.rows, labels=labels, weights=targets.rows.weights * factors)
    is_seen = rows.clusters % step == 0
    grown = rough_forest(targets, seen := rows.take(np.flatnonzero(is_seen)), NOISY, key)
    (left_out,) = grown.left_out(seen, targets.workers.unless_small(seen.codes.size))
    found, others, forest = np.empty((2, len(rows))), np.flatnonzero(~is_seen), grown.forest
    found[:, is_seen] = left_out.effect, left_out.variance
    for part in chunks(len(others), CHUNK):
        found[:, others[part]] = forest.predict_with_variance(rows.codes.take(others[part], axis=1))
    return found[0], found[1]


def ratio_curves(
    targets: BinnedTargets, top: Array, bottom: Array, smooth_bottom: Array, step: int = 1
) -> RatioCurves:
    """Fit both curves of a ratio. `smooth_bottom` has the mean of `bottom`, and perhaps less
    noise."""
    weights = targets.rows.weights
    mean = np.average(bottom, weights=weights)
    size = np.copysign(max(abs(mean), bottom.std() / np.sqrt(len(bottom))), mean)
    overall = np.average(top, weights=weights) / size
    if not len(targets.rows.levels):  # There are no targets.
        return RatioCurves(*(np.full(len(top), value) for value in (size, overall, False)))
    found, variance = held_out_mean(targets, smooth_bottom / size, 1.0, 0, step)
    share = np.maximum(found, LEAST_DENOMINATOR)
    departures = (top - overall * bottom) / (size * share)
    spread = departures.std() or 1.0
    pilot = overall + spread * held_out_mean(targets, departures / spread, share, 1, step)[0]
    is_empty = found + np.sqrt(variance) < LEAST_DENOMINATOR
    return RatioCurves(size * share, pilot, is_empty)
