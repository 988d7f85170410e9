"""Where, among the targets, the training data could not compare the arms."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.conditions import Condition, inside


@dataclass
class Gap:
    contrast: int
    conditions: list[Condition]


@dataclass
class Overlap:
    """`doubt` is the error of an effect that nothing measures: the outcome's own spread."""

    gaps: list[Gap]
    doubt: float

    def holds(self, targets: Array, contrasts: int) -> Array:
        """Contrasts × rows."""
        found = np.ones((contrasts, targets.shape[1]), bool)
        for gap in self.gaps:
            found[gap.contrast] &= ~inside(gap.conditions, targets)
        return found

    def widen(self, error: Array, overlap: Array) -> Array:
        return np.where(overlap, error, np.hypot(error, self.doubt))
