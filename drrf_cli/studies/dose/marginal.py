"""The slope of the outcome in a dose, at each row's own dose."""

from dataclasses import dataclass

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.findings import Remedy
from drrf_cli.inference.score import Score
from drrf_cli.learners.moments import Moment
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Moments, NuisanceFit
from drrf_cli.studies.unadjusted import plain_slope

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
