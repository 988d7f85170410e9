"""The effects that a ratio's data do not rule out. Unlike an interval, this holds however weak the
denominator is."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.inference.score import Score
from drrf_cli.wording import number


@dataclass
class EffectSet:
    """All from `low` to `high` or, unless `is_bounded`, all but those."""

    low: float
    high: float
    is_bounded: bool

    def __str__(self) -> str:
        if self.is_bounded:
            return f"{number(self.low)} to {number(self.high)}"
        if self.low < self.high:
            return f"anything under {number(self.low)} or over {number(self.high)}"
        return "any value at all"


def anderson_rubin(score: Score, level: float) -> EffectSet:
    """Each effect for which the mean of numerator - effect × denominator is near enough to zero."""
    from scipy.special import stdtrit

    parts = np.broadcast_arrays(score.numerator, score.denominator)
    top, bottom = (score.of(part).measured().jackknife() for part in parts)
    values, shifts = np.array([top.value, bottom.value]), np.array([top.shifts, bottom.shifts])
    critical = stdtrit(top.clusters - 1, (1 + level) / 2)
    (c, b), (_, a) = np.outer(values, values) - critical**2 * shifts @ shifts.T
    c -= (critical * score.bias_allowance * bottom.value) ** 2
    if not b * b > a * c:
        return EffectSet(0.0, 0.0, False)
    low, high = np.sort((b + np.array([-1, 1]) * np.sqrt(b * b - a * c)) / a)
    return EffectSet(float(low), float(high), bool(a > 0))
