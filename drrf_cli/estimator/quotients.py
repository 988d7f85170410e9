"""The two curves that turn a ratio of mean scores into one score.

With r(x) near the denominator's mean and p(x) near the ratio, the mean of p + (top - p bottom) / r
errs by only the product of their errors. So rough curves will do, and no row divides by its own
noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.task import Task
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.growing import BAG_SIZE, OutOfBag, Recipe, grow_forest, honest_rules
from drrf_cli.forest.rows import child_seed

BAGS = 40  # More would only smooth the curves a little.
LEAF_POWER, LEAF_DIVISOR = 0.7, 4  # Twice the leaves that suit an effect: noise here is a cost.
# The denominator's curve is floored at this share of its mean. A lower floor follows the rows that
# are hardly reached more closely, at the cost of their noise.
LEAST_REACH = 0.1
STAGE = "Ratio"


@dataclass
class RatioCurves:
    reach: Array
    pilot: Array
    unreached: Array


def out_of_bag_mean(task: Task, labels: Array, factors: Array | float, key: int) -> OutOfBag:
    labels = labels.astype(np.float32).astype(np.float64)
    rows = replace(task.rows, labels=labels, weights=task.rows.weights * factors)
    seed, workers = child_seed(task.cross.seed, 7, key), task.cross.workers.unless_small(len(rows))
    leaf = max(5, int(len(rows) ** LEAF_POWER / LEAF_DIVISOR))
    recipe = Recipe(
        honest_rules(leaf, len(rows.levels)), BAG_SIZE, plan_term(task.bins, rows, seed, workers)
    )
    return grow_forest(STAGE, rows, recipe, BAGS, seed, workers)[1]


def ratio_curves(task: Task, top: Array, bottom: Array, smooth_bottom: Array) -> RatioCurves:
    """`smooth_bottom` has the mean of `bottom` at each target, and perhaps less noise."""
    weights = task.rows.weights
    mean = np.average(bottom, weights=weights)
    size = np.copysign(max(abs(mean), bottom.std() / np.sqrt(len(bottom))), mean)
    found = out_of_bag_mean(task, smooth_bottom / size, 1.0, 0)
    share = np.maximum(found.effect, LEAST_REACH)
    overall = np.average(top, weights=weights) / size
    departures = (top - overall * bottom) / (size * share)
    spread = departures.std() or 1.0
    pilot = overall + spread * out_of_bag_mean(task, departures / spread, share, 1).effect
    unreached = found.effect + np.sqrt(found.variance) < LEAST_REACH
    return RatioCurves(size * share, pilot, unreached)
