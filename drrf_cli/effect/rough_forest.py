"""A small, untuned forest on the targets, for curves that need only be roughly right."""

from dataclasses import replace

import numpy as np

from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import BAG_SIZE, OutOfBag, Recipe, grow_forest, honest_rules
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.task import Task
from drrf_cli.seeds import Stream, child_seed

BAGS = 40  # More would only smooth the curve a little.
# Leaves hold rows ** LEAF_POWER over a divisor: a larger one suits labels with less noise.
LEAF_POWER, NOISY, SMOOTH = 0.7, 4, 32
LEAST_LEAF = 5


def rough_forest(task: Task, rows: Rows, divisor: int, key: int) -> tuple[Forest, OutOfBag]:
    rows = replace(rows, labels=rows.labels.astype(np.float32).astype(np.float64))
    seed = child_seed(task.cross.seed, Stream.CURVES, key)
    workers = task.cross.workers.unless_small(rows.codes.size)
    rules = honest_rules(max(LEAST_LEAF, int(len(rows) ** LEAF_POWER / divisor)), len(rows.levels))
    recipe = Recipe(rules, BAG_SIZE, plan_term(task.bins, rows, seed, workers))
    return grow_forest("Curves", rows, recipe, BAGS, seed, workers)
