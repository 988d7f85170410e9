"""The clearest difference between groups of one target, cheaply enough for every fit to give it."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.analysis.groups import SMALL_GROUP, find_groups, group_lines
from drrf_cli.arrays import subsample
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.model.model import Model

# That a group must count for, by its weights, to be named: about 15 rows in its rarer arm.
NAMED_ROWS = 50
CLEAR = 0.01  # A p-value. Every fit makes this test unasked, so it is stricter than the usual one.


@dataclass
class Difference:
    low: Line
    high: Line
    p_value: float  # It allows for all the targets, outcomes and arms that were looked at.


def leading_target(model: Model, contrast: int) -> int:
    """The one whose groups differ most in their rows' effects."""
    some = model.training.first_part
    effects, spreads = subsample(some.effect[contrast]), []
    for target, values in zip(model.schema.targets, some.targets, strict=True):
        groups = find_groups(target, subsample(values)).of(subsample(values))
        sizes, sums = np.bincount(groups), np.bincount(groups, effects - effects.mean())
        spreads.append(np.sum((sums**2 / np.maximum(sizes, 1))[sizes >= SMALL_GROUP]))
    return int(np.argmax(spreads))


def clear_difference(model: Model, contrast: int, effects: int) -> Difference | None:
    """`effects` counts the outcomes and arms of the fit."""
    if not model.schema.targets:
        return None
    target = leading_target(model, contrast)
    if not (lines := group_lines(model, target, contrast, 0.95, Findings(), least_rows=NAMED_ROWS)):
        return None
    groups = [line for line in lines if line.section == "group" and line.std_error > 0]
    p_value = lines[-1].p_value * len(model.schema.targets) * effects
    if lines[-1].section != "group_test" or not p_value < CLEAR:
        return None
    low, high = min(groups, key=lambda g: g.ci_upper), max(groups, key=lambda g: g.ci_lower)
    return Difference(low, high, p_value) if low is not high else None
