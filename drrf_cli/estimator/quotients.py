"""The two curves that turn a ratio of mean scores into one score.

With r(x) near the denominator's mean, such as a compliance score,
and p(x) near the ratio, the mean of p + (top - p bottom) / r errs by only the product of their
errors. So rough curves will do, and no row divides by its own noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.rough_forest import NOISY, rough_forest
from drrf_cli.estimator.task import Task
from drrf_cli.forest.growing import OutOfBag

# The denominator's curve is floored at this share of its mean. A lower floor follows the rows where
# it is small more closely, at the cost of their noise.
LEAST_DENOMINATOR = 0.1


@dataclass
class RatioCurves:
    denominator: Array
    pilot: Array
    is_empty: Array  # Whether the denominator is next to nothing at the row's targets.


def out_of_bag_mean(task: Task, labels: Array, factors: Array | float, key: int) -> OutOfBag:
    rows = replace(task.rows, labels=labels, weights=task.rows.weights * factors)
    return rough_forest(task, rows, NOISY, key)[1]


def ratio_curves(task: Task, top: Array, bottom: Array, smooth_bottom: Array) -> RatioCurves:
    """`smooth_bottom` has the mean of `bottom` at each target, and perhaps less noise."""
    weights = task.rows.weights
    mean = np.average(bottom, weights=weights)
    size = np.copysign(max(abs(mean), bottom.std() / np.sqrt(len(bottom))), mean)
    overall = np.average(top, weights=weights) / size
    if not len(task.rows.levels):  # There are no targets.
        return RatioCurves(*(np.broadcast_to(value, len(top)) for value in (size, overall, False)))
    found = out_of_bag_mean(task, smooth_bottom / size, 1.0, 0)
    share = np.maximum(found.effect, LEAST_DENOMINATOR)
    departures = (top - overall * bottom) / (size * share)
    spread = departures.std() or 1.0
    pilot = overall + spread * out_of_bag_mean(task, departures / spread, share, 1).effect
    is_empty = found.effect + np.sqrt(found.variance) < LEAST_DENOMINATOR
    return RatioCurves(size * share, pilot, is_empty)
