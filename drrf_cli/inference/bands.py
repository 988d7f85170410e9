"""Bands that hold for many estimates at once, by the single-step max-t method."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from drrf_cli.arrays import Array

DRAWS = 10_000  # More would steady the width of a uniform band in its third digit.
LEAST_TAIL_DRAWS = 5  # With fewer beyond a value, Bonferroni's bound serves instead.


def normal_critical(miss: float) -> float:
    """Return how many standard errors a two-sided normal interval reaches on each side."""
    return -NormalDist().inv_cdf(miss / 2)


@dataclass
class LargestError:
    """The law of the largest of `count` correlated errors, each in its own standard errors."""

    draws: Array
    count: int

    @classmethod
    def of(cls, covariance: Array) -> "LargestError":
        errors = np.sqrt(np.diag(covariance))
        varying = np.flatnonzero(errors > 0)
        scales = np.outer(errors[varying], errors[varying])
        sizes, axes = np.linalg.eigh(covariance[np.ix_(varying, varying)] / scales)
        root = (axes * np.sqrt(sizes.clip(0))) @ axes.T
        draws = np.random.default_rng(0).standard_normal((DRAWS, len(varying))) @ root
        return cls(np.abs(draws).max(axis=1, initial=0), max(1, len(varying)))

    def critical(self, miss: float) -> float:
        """Return the band's reach in standard errors, given its probability of a miss anywhere."""
        bonferroni = normal_critical(miss / self.count)
        if miss * len(self.draws) < LEAST_TAIL_DRAWS:
            return bonferroni
        return float(np.clip(np.quantile(self.draws, 1 - miss), normal_critical(miss), bonferroni))

    def pointwise_miss(self, miss: float) -> float:
        """Return the probability of a miss at one point, given that of a miss anywhere."""
        return math.erfc(self.critical(miss) / math.sqrt(2))

    def adjusted(self, p_value: float) -> float:
        """Return the p-value that allows for all the estimates having been looked at."""
        bonferroni = min(p_value * self.count, 1)
        beyond = np.sum(self.draws > normal_critical(p_value)) if p_value > 1e-300 else 0
        if beyond < LEAST_TAIL_DRAWS:
            return bonferroni
        return float(np.clip(beyond / len(self.draws), p_value, bonferroni))
