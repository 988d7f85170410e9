"""Where, among the targets, the training data could not compare the arms."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.conditions import Condition, inside


@dataclass
class Region:
    contrast: int
    conditions: list[Condition]


@dataclass
class Overlap:
    """`spread` is the bias allowance of an effect that nothing measures, and `everywhere`
    that of every row, for rows without overlap that the targets do not tell apart."""

    violations: list[Region]
    spread: float
    everywhere: float = 0.0

    def holds(self, targets: Array, contrasts: int) -> Array:
        """Contrasts × rows."""
        found = np.ones((contrasts, targets.shape[1]), bool)
        for region in self.violations:
            found[region.contrast] &= ~inside(region.conditions, targets)
        return found

    def widen(self, error: Array, overlap: Array) -> Array:
        return np.hypot(error, np.where(overlap, self.everywhere, self.spread))
