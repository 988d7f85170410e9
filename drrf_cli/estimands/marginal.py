"""The slope of the outcome in a dose, at each row's own dose."""

from dataclasses import dataclass

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.learner import Moments, NuisanceFit
from drrf_cli.estimands.unadjusted import plain_slope
from drrf_cli.estimator.moments import Moment
from drrf_cli.findings import Remedy
from drrf_cli.scores.linear import Score

# Of a central difference, in standard deviations of the dose. A smaller one would magnify rounding.
STEP = 1e-3


def slope(direction: Array | float = 1.0) -> Moment:
    return lambda g, dose: direction * (g(dose + STEP) - g(dose - STEP)) / (2 * STEP)


@dataclass(frozen=True, kw_only=True)
class Marginal(Estimand):
    kind = "marginal"
    as_curve = Remedy(set={"doses": "auto", "estimand": None, "method": None})

    def moments(self, design: Design) -> Moments:
        return Moments([slope()], unit=1 / design.dose_scaling.scale)

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        return plain_slope(fits[0])
