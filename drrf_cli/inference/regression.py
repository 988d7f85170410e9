"""Least squares, its jackknife by cluster, and the Wald test."""

from collections.abc import Callable, Iterable

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Estimate, joint_covariance
from drrf_cli.inference.score import Score

MOST_LEVERAGE = 0.9  # A row that alone sets a coefficient would have an infinite error.
# Of the largest eigenvalue, once the columns are of one size. A smaller one is only rounding.
LEAST_EIGENVALUE = 1e-10
EXACT_JACKKNIFE = 500  # Up to this many clusters, each is left out in turn.


def solve_normal_equations(gram: Array, xty: Array, ridge: float = 0.0) -> Array:
    """Return the coefficients of least norm. The ridge is relative to each column's square."""
    sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    correlation = gram / np.outer(sizes, sizes) + ridge * np.eye(len(gram))
    return (np.linalg.lstsq(correlation, (xty.T / sizes).T, LEAST_EIGENVALUE)[0].T / sizes).T


def least_squares(
    design: Array, response: Array, weights: Array | float = 1.0, ridge: float = 0.0
) -> Array:
    """Return the coefficients of a weighted regression on a design of rows × columns."""
    weighted = design.T * weights
    return solve_normal_equations(weighted @ design, weighted @ response, ridge)


def leave_one_out(residuals: Array | float, leverage: Array, most: float = MOST_LEVERAGE) -> Array:
    """Return the residuals that a regression would leave if it did not see their own rows."""
    return residuals / (1 - np.minimum(leverage, most))


def jackknife_regression(
    parts: Callable[[], Iterable[tuple[Array, Score]]], count: int
) -> list[Estimate]:
    """Regress scores that come in parts, with errors by cluster, of which there are at most
    `count`. A part's rows are in order of their cluster, and the columns are of full rank. With no
    clusters the errors are HC3."""
    gram: Array = np.zeros(1)
    xty, sizes = gram, np.zeros(count)
    for design, score in parts():
        weighted = design * score.weights[:, None]
        gram, xty = gram + weighted.T @ design, xty + weighted.T @ score.numerator
        sizes += np.bincount(score.clusters, minlength=count)
    inverse = np.linalg.pinv(gram, hermitian=True)
    coef, present = inverse @ xty, np.flatnonzero(sizes)
    is_exact = sizes.max() > 1 and len(present) <= EXACT_JACKKNIFE
    shifts = np.zeros((len(present), len(coef)))
    grams = np.zeros((len(present) * is_exact, *gram.shape))
    for design, score in parts():
        weighted, residuals = design * score.weights[:, None], score.numerator - design @ coef
        starts = np.flatnonzero(np.diff(score.clusters, prepend=-1))
        places = np.searchsorted(present, score.clusters[starts])
        if is_exact:
            for place, rows in zip(places, map(slice, starts, [*starts[1:], None]), strict=False):
                grams[place] += weighted[rows].T @ design[rows]
                shifts[place] += weighted[rows].T @ residuals[rows]
        elif len(starts):
            influence = weighted @ inverse
            influence *= leave_one_out(residuals, np.einsum("ij,ij->i", influence, design))[:, None]
            shifts[places] += np.add.reduceat(influence, starts)
    for place, square in enumerate(grams):
        shifts[place] = np.linalg.lstsq(gram - square, shifts[place], LEAST_EIGENVALUE)[0]
    pairs = zip(coef, shifts.T, strict=True)
    return [Estimate(float(value), shift, len(present)) for value, shift in pairs]


def regression(design: Array, score: Score) -> list[Estimate]:
    return jackknife_regression(lambda: [(design, score)], int(score.clusters[-1]) + 1)


def wald_p_value(values: Array, covariance: Array, degrees: float) -> float:
    """Test that the values are all zero. Their errors are estimated, so the law is Hotelling's."""
    from scipy.special import fdtrc

    count, statistic = len(values), values @ np.linalg.pinv(covariance, hermitian=True) @ values
    left = degrees - count + 1
    return float(fdtrc(count, left, statistic * left / (count * degrees)))


def equality_p_value(estimates: list[Estimate]) -> float:
    """Test that the estimates are all equal."""
    first, *others = estimates
    gaps = [Estimate(e.value - first.value, e.shifts - first.shifts, e.clusters) for e in others]
    if not 0 < len(gaps) < (degrees := len(first.shifts) - 1):
        return np.nan
    return wald_p_value(np.array([gap.value for gap in gaps]), joint_covariance(gaps), degrees)
