"""Regions of the covariates as conditions, and those in which the arms could not be compared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array

NUMERIC, BLANK = -1, -2


@dataclass
class Condition:
    """The condition that a column passes a test, or with `holds` false, fails it.

    The test is that a category has this `level`. For a number it is that the value lies above
    `cut` (level NUMERIC; a blank does not), or that it is blank (level BLANK).
    """

    column: int
    level: int
    cut: float = 0.0
    holds: bool = True

    def test(self, columns: Array | Sequence[Array]) -> Array:
        values = columns[self.column]
        if self.level == NUMERIC:
            return (values > self.cut) == self.holds
        return (np.isnan(values) if self.level == BLANK else values == self.level) == self.holds


def inside(conditions: list[Condition], columns: Array | Sequence[Array]) -> Array:
    found = np.ones(columns.shape[1] if isinstance(columns, np.ndarray) else len(columns[0]), bool)
    for condition in conditions:
        found &= condition.test(columns)
    return found


@dataclass
class Region:
    contrast: int
    conditions: list[Condition]


@dataclass
class Overlap:
    """The map of overlap. `spread` is the bias allowance of an effect that nothing measures, and
    `everywhere` that of every row, for rows without overlap that the targets do not tell apart."""

    violations: list[Region]
    spread: float
    everywhere: float = 0.0

    def holds(self, targets: Array, contrasts: int) -> Array:
        """Tell, as contrasts × rows, where there is overlap."""
        found = np.ones((contrasts, targets.shape[1]), bool)
        for region in self.violations:
            found[region.contrast] &= ~inside(region.conditions, targets)
        return found

    def widen(self, error: Array, overlap: Array) -> Array:
        return np.hypot(error, np.where(overlap, self.everywhere, self.spread))
