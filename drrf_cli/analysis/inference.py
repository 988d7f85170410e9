"""Means and regressions of scores, with jackknife errors that go by whole clusters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from drrf_cli.aliases import Array

MOST_LEVERAGE = 0.99  # A row that alone sets a coefficient would have an infinite error.
EXACT_JACKKNIFE = 500  # Up to this many clusters, each is left out in turn.


@dataclass
class Line:
    """One row of the summary. What does not apply is NaN."""

    section: str
    term: str
    estimate: float = np.nan
    std_error: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    p_value: float = np.nan


@dataclass
class Estimate:
    """A value, how far it moves when each cluster is left out, and how many inform it."""

    value: float
    shifts: Array
    clusters: int
    bias_allowance: float = 0.0  # An error that leaving clusters out cannot show.

    @property
    def error(self) -> float:
        if self.clusters < 2:
            return np.nan
        variance = self.shifts @ self.shifts * (self.clusters - 1) / self.clusters
        return float(np.sqrt(variance + self.bias_allowance**2))

    def line(self, section: str, term: str, level: float) -> Line:
        error = self.error
        if not error > 0:
            return Line(section, term, self.value, error)
        margin = -error * stdtrit(self.clusters - 1, (1 - level) / 2)
        p_value = 2 * stdtr(self.clusters - 1, -abs(self.value) / error)
        return Line(
            section, term, self.value, error, self.value - margin, self.value + margin, p_value
        )

    def one_sided(self, section: str, term: str, level: float) -> Line:
        """The same, with the p-value of a test that the value is above zero."""
        line = self.line(section, term, level)
        return replace(line, p_value=line.p_value / 2 if self.value > 0 else 1 - line.p_value / 2)


def ratio(numerator: Array, denominator: Array, weights: Array, clusters: Array) -> Estimate:
    """The weighted sum of one over that of the other: a mean, or a mean within a group."""
    tops, bottoms = (
        np.bincount(clusters, weights * numerator),
        np.bincount(clusters, weights * denominator),
    )
    total, informative = bottoms.sum(), np.count_nonzero(bottoms)
    if not total > 0:
        return Estimate(np.nan, np.zeros(len(tops)), 0)
    value = tops.sum() / total
    rest = np.maximum(total - bottoms, 1e-12 * total)
    return Estimate(float(value), (tops - value * bottoms) / rest, int(informative))


def counted_ratio(numerator: Array, denominator: Array, weights: Array, counts: Array) -> Estimate:
    """The same where each row stands for `counts` independent ones, which share its weight."""
    rows = ratio(numerator, denominator, weights, np.arange(len(weights)))
    if not rows.clusters:
        return rows
    total, each = weights @ denominator, weights / counts
    shifts = (
        each
        * (numerator - rows.value * denominator)
        / np.maximum(total - each * denominator, 1e-12 * total)
    )
    return Estimate(
        rows.value, shifts * np.sqrt(counts), int(counts @ (weights * denominator != 0))
    )


def regression(design: Array, response: Array, weights: Array, clusters: Array) -> list[Estimate]:
    """Least squares on columns of full rank. With no clusters the errors are HC3."""
    weighted = design * weights[:, None]
    gram = weighted.T @ design
    inverse = np.linalg.pinv(gram, hermitian=True)
    coef = inverse @ (weighted.T @ response)
    residuals, count = response - design @ coef, int(clusters[-1]) + 1
    starts = np.searchsorted(clusters, np.arange(count))
    if count < len(clusters) and count <= EXACT_JACKKNIFE:
        shifts = np.array(
            [
                np.linalg.lstsq(
                    gram - weighted[rows].T @ design[rows], weighted[rows].T @ residuals[rows], 1e-9
                )[0]
                for rows in np.split(np.arange(len(clusters)), starts[1:])
            ]
        )
    else:
        influence = weighted @ inverse
        leverage = np.minimum(np.einsum("ij,ij->i", influence, design), MOST_LEVERAGE)
        shifts = np.add.reduceat(influence * (residuals / (1 - leverage))[:, None], starts)
    return [
        Estimate(float(value), shift, count) for value, shift in zip(coef, shifts.T, strict=True)
    ]


def equality_p_value(estimates: list[Estimate]) -> float:
    """A Wald test that all are equal, against Hotelling's law since the errors are estimated."""
    first, *others = estimates
    gaps = np.array([estimate.value - first.value for estimate in others])
    shifts = np.array([estimate.shifts - first.shifts for estimate in others])
    count, clusters = len(gaps), len(first.shifts)
    if not 0 < count < clusters - 1:
        return np.nan
    statistic = (
        gaps @ np.linalg.pinv(shifts @ shifts.T * (clusters - 1) / clusters, hermitian=True) @ gaps
    )
    return float(
        fdtrc(count, clusters - count, statistic * (clusters - count) / (count * (clusters - 1)))
    )
