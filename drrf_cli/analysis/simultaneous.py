"""Intervals and p-values that hold for all outcomes and arms at once (the single-step max-t)."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from drrf_cli.aliases import Array
from drrf_cli.model.model import Model
from drrf_cli.scores.estimate import Line
from drrf_cli.scores.linear import ATE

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


def adjusted_lines(models: list[Model], level: float) -> list[list[list[Line]]]:
    """For each outcome and contrast, its average again. There is none if it is the only one."""
    shifts = [scores[ATE].estimate().shifts for m in models for scores in m.training.totals]
    if len(shifts) == 1:
        return [[[]]]
    covariance = np.eye(len(shifts))  # Safe for averages that are over different rows.
    if len(set(map(len, shifts))) == 1:
        covariance = np.array([[first @ second for second in shifts] for first in shifts])
    largest = LargestError(covariance)
    each = 1 - largest.pointwise_miss(1 - level)

    def adjusted(line: Line) -> list[Line]:
        return [replace(line, section="adjusted", p_value=largest.adjusted(line.p_value))]

    return [[adjusted(m.estimand.lines(s, each)[0]) for s in m.training.totals] for m in models]
