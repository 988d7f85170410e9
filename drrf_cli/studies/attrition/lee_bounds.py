"""Lee (2009) bounds on the effect among those whose outcome is seen in either arm.

The arm that responds more is trimmed to the other's rate s. With t the point of trimming, the mean
of what is kept is t + E[S min(Y − t, 0)] / s, or the same with max. That keeps just the right part
of any rows tied at t, and an error in t has no effect of first order.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.regression import least_squares
from drrf_cli.inference.score import Score


@dataclass
class Arm:
    """Means over everyone, had they got one arm."""

    rows: Score  # Any score over the rows.
    weights: Array  # Inverse propensities in the arm, and 0 outside it.
    predictors: list[Array]  # Functions of the covariates, to adjust for.

    def mean(self, values: Array) -> Score:
        """Return doubly robust, and linear in the values. With no predictors it is their weighted
        mean."""
        fitted = np.zeros(len(values))
        if self.predictors:
            columns = np.vstack([np.ones(len(values)), *self.predictors])
            fitted = least_squares(columns.T, values, self.weights * self.rows.weights) @ columns
        return self.rows.of(fitted) + self.rows.of(self.weights * (values - fitted), self.weights)


def lowest(values: Array, weights: Array, fraction: float) -> float:
    """Return the value at which that fraction of the weight is reached."""
    order = np.argsort(values, kind="stable")
    order = order[weights[order] > 0]
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals[:-1], fraction * totals[-1])]])


def lee_bounds(outcome: Array, seen: Array, baseline: Arm, arm: Arm) -> list[Score]:
    """Return the lower bound and the upper, or none if no respondents can be compared."""
    if not all(np.any(each.weights * each.rows.weights * seen) for each in (baseline, arm)):
        return []
    rates = [(each.mean(1.0 * seen), each) for each in (baseline, arm)]
    (least, kept), (most, trimmed) = sorted(rates, key=lambda pair: pair[0].value)
    if not least.value > 0:
        return []
    weights, bounds = trimmed.weights * trimmed.rows.weights * seen, []
    for sign in (1, -1):
        point = lowest(sign * outcome, weights, least.value / most.value)
        beyond = seen * (sign * outcome - point)
        gap = trimmed.mean(np.minimum(beyond, 0)) - kept.mean(beyond)
        bounds.append(gap * (sign if trimmed is arm else -sign) / least)
    return sorted(bounds, key=lambda bound: bound.value)


def effect_interval(lower: Line, upper: Line, clusters: int, level: float) -> tuple[float, float]:
    """Return an interval for the effect, which can lie near only one end of wide bounds (Imbens and
    Manski 2004). So it is shorter than the two bounds' own intervals together."""
    from scipy.special import stdtr, stdtrit

    if not (error := max(lower.std_error, upper.std_error)) > 0:
        return np.nan, np.nan
    width, freedom = (upper.estimate - lower.estimate) / error, clusters - 1
    margins = np.linspace(stdtrit(freedom, level), stdtrit(freedom, (1 + level) / 2), 200)
    covered = stdtr(freedom, margins + width) - stdtr(freedom, -margins)
    margin = float(np.interp(level, covered, margins))
    return lower.estimate - margin * lower.std_error, upper.estimate + margin * upper.std_error
