"""A natural cubic spline in the dose, which corrects the outcome model by the residuals around it.

With w = f(D) / f(D | z) and a spline b, the representer of E[Y(d)] is w b(D)' E[w b b']⁻¹ b(d).
Only the outcome model's error is smoothed, so whatever bend the model has found is kept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.regression import leave_one_out
from drrf_cli.learners.features import DoseCurves, effective_values
from drrf_cli.learners.global_lasso import Objective
from drrf_cli.learners.representer import FLOOR_SCALE, MOST_FLOOR
from drrf_cli.studies.dose.density import DensityRatios

# Zero has its own level if it holds this share of the rows. With few values each is a knot anyway.
PILE_SHARE, LEAST_VALUES = 0.02, 6
EDGE = 0.01  # The share of doses at each end that lie too far apart to smooth across.
QUANTILES = 100  # From which the density is read, to space the knots.
CLOSEST_KNOTS = 1e-4  # Of their range. Any closer, and the basis is lost to rounding.

# Knots grow as this power of the rows. There are more than the outcome model has, so that the
# smoothing bias is small beside the noise.
KNOT_SCALE, SMOOTHER_KNOT_POWER = 2.0, 0.2
FINER = (1, 1.5, 2.25, 3.4)  # Times as many knots, where the residuals show finer bends,
FINER_EVIDENCE = 1.0  # by a gain of so many standard errors in leave-one-out loss.
# At the least. Each common value, such as a price, has quirks that a finer spline would chase.
ROWS_PER_KNOT, VALUES_PER_KNOT = 10, 2
# Of the floor on an arm's propensity, over its share. One dose's estimate is noisier than an arm's,
# so it can bear more bias.
FLOOR_TIMES = 2


def quantiles(dose: Array, weights: Array, shares: Array | list[float]) -> Array:
    """Return weighted quantiles, which are always doses that occur."""
    return np.quantile(dose, shares, weights=weights, method="inverted_cdf")


def in_pile(dose: Array, weights: Array) -> Array:
    """Tell whether each row is in a pile at zero. None and a little may differ by a jump."""
    zero = dose == 0
    is_common = np.average(zero, weights=weights) >= PILE_SHARE
    return zero & (is_common and len(np.unique(dose)) >= LEAST_VALUES)


def spaced(values: Array, count: int) -> Array:
    """Choose some of these quantiles, as dense as the root of their density.

    Equal shares of the rows would leave a skewed dose's tail one piece, and equal lengths its bulk.
    """
    places = np.cumsum(np.sqrt(np.diff(values, prepend=values[0])))
    nearest = np.abs(places[:, None] - np.linspace(0, places[-1], count)).argmin(axis=0)
    distinct = np.unique(values)
    knots = distinct if len(distinct) <= count else np.unique(values[nearest])
    return knots[np.diff(knots, prepend=-np.inf) > CLOSEST_KNOTS * np.ptp(knots)]


def spanned(dose: Array, weights: Array, asked: Array) -> Array:
    """Find quantiles over the doses that a spline spans: all but the ends, unless those are
    asked."""
    values = quantiles(dose, weights, np.linspace(EDGE, 1 - EDGE, QUANTILES))
    if values[0] == values[-1]:
        return np.unique(dose)
    below, above = asked[asked < values[0]], asked[asked > values[-1]]
    ends = [dose[dose <= d].max(initial=dose.min()) for d in below]
    ends += [dose[dose >= d].min(initial=dose.max()) for d in above]
    return np.sort(np.append(values, ends))


@dataclass
class Spline:
    knots: Array
    has_pile: bool = False

    def __call__(self, dose: Array) -> Array:
        """Return the weights (doses × knots) that give the curve from its heights at the knots."""
        low, span = self.knots[0], np.ptp(self.knots)
        curves = DoseCurves((self.knots - low) / span, np.empty(0))
        curves.mixing = np.linalg.inv(curves.raw(curves.knots))
        basis = curves(np.clip((dose - low) / span, 0, 1))
        if not self.has_pile:
            return basis
        return np.column_stack([basis * (dose != 0)[:, None], dose == 0])

    def covers(self, dose: Array) -> Array:
        return (dose >= self.knots[0]) & (dose <= self.knots[-1]) | (self.has_pile & (dose == 0))


def knot_count(rows: float) -> int:
    return round(KNOT_SCALE * rows**SMOOTHER_KNOT_POWER)


def least_ratio(rows: float) -> float:
    """Return the least density ratio that a weight may divide by."""
    return min(MOST_FLOOR, FLOOR_TIMES * FLOOR_SCALE / (np.sqrt(rows) * np.log(rows)))


@dataclass
class Smoother:
    """Weighted least squares on a spline, for a mean over the rows that have `weights`."""

    spline: Spline
    dose: Array
    weights: Array
    inverse_ratios: Array

    @cached_property
    def basis(self) -> Array:
        return self.spline(self.dose) * self.spline.covers(self.dose)[:, None]

    @cached_property
    def inverse(self) -> Array:
        gram = (self.basis.T * (self.weights * self.inverse_ratios)) @ self.basis
        return np.linalg.pinv(gram / self.weights.sum(), 1e-10, hermitian=True)

    def kernel(self, heights: Array) -> Array:
        """Return each row's say in this mixture of the spline's heights, before its weight."""
        return self.basis @ (self.inverse @ heights)

    def left(self, residual: Array) -> Array:
        """Return each residual less the spline that the other rows' residuals give."""
        shares = self.weights * self.inverse_ratios / self.weights.sum()
        leverage = shares * np.einsum("iq,iq->i", self.basis @ self.inverse, self.basis)
        fitted = self.kernel((shares * residual) @ self.basis)
        return leave_one_out(residual - fitted, leverage)


def choose_spline(
    values: Array, has_pile: bool, dose: Array, weights: Array, residual: Array, rows: float
) -> Spline:
    """Choose a spline one step finer than the residuals call for, if that is more than the
    least."""
    least, common = knot_count(rows), effective_values(dose[dose != 0] if has_pile else dose)
    most = max(least, min(rows / ROWS_PER_KNOT, common / VALUES_PER_KNOT))
    counts = [round(min(least * times, most)) for times in FINER]
    splines = [Spline(spaced(values, count), has_pile) for count in counts]
    fits = [
        residual - Smoother(spline, dose, weights, np.ones(len(dose))).left(residual)
        for spline in splines[:-1]
    ]
    objective, best = Objective(np.empty(0), weights, residual), 0
    for step in range(1, len(fits)):
        if objective.gain(fits[best][None], fits[step][None]) > FINER_EVIDENCE:
            best = step
    return splines[best + 1 if best else 0]


def chance_bends(knots: Array, heights: Array, covariance: Array) -> Array:
    """Return the part of a correction's `heights` that James and Stein's estimator takes for noise.

    Their straight line is kept whole. An outcome model that is right leaves only noise beyond it.
    """
    if len(knots) <= 4:  # Shrinking fewer than three bends gains nothing.
        return np.zeros(len(knots))
    precision = np.linalg.pinv(covariance, 1e-10, hermitian=True)
    lines = np.vander((knots - knots[0]) / np.ptp(knots), 2)
    straight = lines @ np.linalg.pinv(lines.T @ precision @ lines) @ lines.T @ precision @ heights
    bends = heights - straight
    return bends * min(1, (len(knots) - 4) / max(bends @ precision @ bends, 1e-12))


def applied(kernel: Array, ratios: DensityRatios, weights: Array, floor: float) -> Array:
    """Return m(Z; α), as the mean of α² over the doses that each row might have had."""
    squares = np.bincount(ratios.cells, weights * kernel**2) / weights.sum()
    return ratios.by_cell / np.maximum(ratios.by_cell, np.float32(floor)) ** 2 @ squares
