"""A natural cubic spline in the dose, with a level of its own for a pile at zero."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.learners.features import DoseCurves

# Zero has its own level if it holds this share of the rows. With few values each is a knot anyway.
PILE_SHARE, LEAST_VALUES = 0.02, 6
EDGE = 0.01  # The share of doses at each end that lie too far apart to smooth across.
QUANTILES = 100  # From which the density is read, to space the knots.
CLOSEST_KNOTS = 1e-4  # Of their range. Any closer, and the basis is lost to rounding.


def quantiles(dose: Array, weights: Array, shares: Array | list[float]) -> Array:
    """Always doses that occur."""
    return np.quantile(dose, shares, weights=weights, method="inverted_cdf")


def in_pile(dose: Array, weights: Array) -> Array:
    """Whether each row is in a pile at zero. None and a little may differ by a jump."""
    zero = dose == 0
    is_common = np.average(zero, weights=weights) >= PILE_SHARE
    return zero & (is_common and len(np.unique(dose)) >= LEAST_VALUES)


def spaced(values: Array, count: int) -> Array:
    """Some of these quantiles, as dense as the root of their density.

    Equal shares of the rows would leave a skewed dose's tail one piece, and equal lengths its bulk.
    """
    places = np.cumsum(np.sqrt(np.diff(values, prepend=values[0])))
    nearest = np.abs(places[:, None] - np.linspace(0, places[-1], count)).argmin(axis=0)
    distinct = np.unique(values)
    knots = distinct if len(distinct) <= count else np.unique(values[nearest])
    return knots[np.diff(knots, prepend=-np.inf) > CLOSEST_KNOTS * np.ptp(knots)]


def spanned(dose: Array, weights: Array, asked: Array) -> Array:
    """Quantiles over the doses that a spline spans: all but the ends, unless those are asked."""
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
        """Doses × knots: the weights that give the curve there from its heights at the knots."""
        low, span = self.knots[0], np.ptp(self.knots)
        curves = DoseCurves((self.knots - low) / span, np.empty(0))
        curves.mixing = np.linalg.inv(curves.raw(curves.knots))
        basis = curves(np.clip((dose - low) / span, 0, 1))
        if not self.has_pile:
            return basis
        return np.column_stack([basis * (dose != 0)[:, None], dose == 0])

    def covers(self, dose: Array) -> Array:
        return (dose >= self.knots[0]) & (dose <= self.knots[-1]) | (self.has_pile & (dose == 0))
