"""How far a hidden confounder of a given strength could move an average effect.

The method is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short". It
needs only the residuals and the representer, so it is the same for every linear estimand.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtrit

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Estimate, Line


def strength(outcome_r2: Array | float, treatment_r2: Array | float) -> Array:
    """The greatest bias that these partial R² allow, in units of σν."""
    return np.sqrt(np.multiply(outcome_r2, treatment_r2) / np.subtract(1, treatment_r2))


def equal_partial_r2(needed: float) -> float:
    """The partial R² which, of both outcome and treatment, has this strength."""
    return 2 / (1 + float(np.sqrt(1 + 4 / needed**2))) if needed > 0 else 0.0


@dataclass
class Exposure:
    """An average effect, with σ² and ν², whose product's root is the scale of any bias."""

    effect: Estimate
    sigma2: Estimate
    nu2: Estimate

    @property
    def scale(self) -> float:
        return float(np.sqrt(self.sigma2.value * self.nu2.value))

    def moved(self, by: float) -> Estimate:
        """The effect plus `by` times σν, with the errors of all three."""
        sigma2, nu2, effect = self.sigma2, self.nu2, self.effect
        if not self.scale > 0:
            return effect
        shifts = (sigma2.value * nu2.shifts + nu2.value * sigma2.shifts) / (2 * self.scale)
        return Estimate(
            effect.value + by * self.scale, effect.shifts + by * shifts, effect.clusters
        )

    def robustness(self) -> float:
        return equal_partial_r2(abs(self.effect.value) / self.scale) if self.scale > 0 else np.nan

    def interval_robustness(self, level: float) -> float:
        """The equal partial R² at which the one-sided limit of the nearer bound reaches zero."""
        if not (self.scale > 0 and self.effect.error > 0):
            return np.nan
        sign, critical = (
            np.sign(self.effect.value),
            stdtrit(self.effect.clusters - 1, max(level, 0.5)),
        )

        def limit(by: float) -> float:
            bound = self.moved(-sign * by)
            return float(sign * bound.value - critical * bound.error)

        most = 1.000001 * abs(self.effect.value) / self.scale
        return equal_partial_r2(brentq(limit, 0, most)) if limit(0) > 0 else 0.0

    def bounds(self, section: str, suffix: str, by: float, level: float) -> list[Line]:
        """Each end of a bound's interval is a one-sided limit at `level`."""
        lines = (
            self.moved(sign * by).line(section, name + suffix, 2 * level - 1)
            for name, sign in (("lower", -1), ("upper", 1))
        )
        return [replace(line, p_value=np.nan) for line in lines]
