"""The two curves that turn a ratio of mean scores into one score.

With r(x) near the denominator's mean, such as a compliance score,
and p(x) near the ratio, the mean of p + (top - p bottom) / r errs by only the product of their
errors. So rough curves will do, and no row divides by its own noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.effect.rough_forest import NOISY, rough_forest
from drrf_cli.learners.task import Task

# The denominator's curve is floored at this share of its mean. A lower floor follows the rows where
# it is small more closely, at the cost of their noise.
LEAST_DENOMINATOR = 0.1
CHUNK = 2048  # Rows predicted at once, which then stay in the cache.


@dataclass
class RatioCurves:
    denominator: Array
    pilot: Array
    is_empty: Array  # Whether the denominator is next to nothing at the row's targets.


def held_out_mean(
    task: Task, labels: Array, factors: Array | float, key: int, step: int
) -> tuple[Array, Array]:
    """And its variance. The forest grows on one cluster in `step`."""
    rows = replace(task.rows, labels=labels, weights=task.rows.weights * factors)
    grown = rows.clusters % step == 0
    forest, left_out = rough_forest(task, rows.take(np.flatnonzero(grown)), NOISY, key)
    found, others = np.empty((2, len(rows))), np.flatnonzero(~grown)
    found[:, grown] = left_out.effect, left_out.variance
    for part in chunks(len(others), CHUNK):
        found[:, others[part]] = forest.predict_with_variance(rows.codes.take(others[part], axis=1))
    return found[0], found[1]


def ratio_curves(
    task: Task, top: Array, bottom: Array, smooth_bottom: Array, step: int = 1
) -> RatioCurves:
    """`smooth_bottom` has the mean of `bottom` at each target, and perhaps less noise."""
    weights = task.rows.weights
    mean = np.average(bottom, weights=weights)
    size = np.copysign(max(abs(mean), bottom.std() / np.sqrt(len(bottom))), mean)
    overall = np.average(top, weights=weights) / size
    if not len(task.rows.levels):  # There are no targets.
        return RatioCurves(*(np.full(len(top), value) for value in (size, overall, False)))
    found, variance = held_out_mean(task, smooth_bottom / size, 1.0, 0, step)
    share = np.maximum(found, LEAST_DENOMINATOR)
    departures = (top - overall * bottom) / (size * share)
    spread = departures.std() or 1.0
    pilot = overall + spread * held_out_mean(task, departures / spread, share, 1, step)[0]
    is_empty = found + np.sqrt(variance) < LEAST_DENOMINATOR
    return RatioCurves(size * share, pilot, is_empty)
