"""Bands that hold for many estimates at once, by the single-step max-t method."""

import numpy as np
from scipy.special import ndtr, ndtri

from drrf_cli.arrays import Array

DRAWS = 10_000  # More would steady the width of a uniform band in its third digit.
LEAST_TAIL_DRAWS = 10  # With fewer beyond a value, Bonferroni's bound serves instead.


class LargestError:
    """The law of the largest of some correlated errors, each in its own standard errors."""

    def __init__(self, covariance: Array) -> None:
        errors = np.sqrt(np.diag(covariance))
        varying = np.flatnonzero(errors > 0)
        correlation = covariance[np.ix_(varying, varying)] / np.outer(
            errors[varying], errors[varying]
        )
        sizes, axes = np.linalg.eigh(correlation)
        root = (axes * np.sqrt(sizes.clip(0))) @ axes.T
        draws = np.random.default_rng(0).standard_normal((DRAWS, len(varying))) @ root
        self.count, self.draws = max(1, len(varying)), np.abs(draws).max(axis=1, initial=0)

    def pointwise_miss(self, miss: float) -> float:
        """The probability of a miss at one point, for that of a miss anywhere."""
        if miss * DRAWS < LEAST_TAIL_DRAWS:
            return miss / self.count
        return float(np.clip(2 * ndtr(-np.quantile(self.draws, 1 - miss)), miss / self.count, miss))

    def adjusted(self, p_value: float) -> float:
        beyond, bonferroni = np.sum(self.draws > -ndtri(p_value / 2)), min(p_value * self.count, 1)
        if beyond < LEAST_TAIL_DRAWS:
            return bonferroni
        return float(np.clip(beyond / DRAWS, p_value, bonferroni))
