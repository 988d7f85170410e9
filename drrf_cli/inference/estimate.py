"""Ratios of weighted sums, with jackknife standard errors that go by whole clusters."""

import math
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.wording import number, rounded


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
    degrees: float | None = None  # Of freedom, where they are not those of the clusters.

    @property
    def error(self) -> float:
        if self.clusters < 2:
            return np.nan
        variance = self.shifts @ self.shifts * (self.clusters - 1) / self.clusters
        return float(np.sqrt(variance + self.bias_allowance**2))

    def line(self, section: str, term: str, level: float) -> Line:
        from scipy.special import stdtr, stdtrit

        error = self.error
        if not error > 0:
            return Line(section, term, self.value, error)
        degrees = self.degrees or self.clusters - 1
        margin = -error * stdtrit(degrees, (1 - level) / 2)
        p_value = 2 * stdtr(degrees, -abs(self.value) / error)
        return Line(
            section, term, self.value, error, self.value - margin, self.value + margin, p_value
        )

    def __str__(self) -> str:
        return f"{number(self.value)} (standard error {number(self.error)})"

    def one_sided(self, section: str, term: str, level: float) -> Line:
        """Make the summary's row, with the p-value of a test that the value is above zero."""
        line = self.line(section, term, level)
        return replace(line, p_value=line.p_value / 2 if self.value > 0 else 1 - line.p_value / 2)


def ratio(
    numerator: Array, denominator: Array | float, weights: Array, clusters: Array
) -> Estimate:
    """Return the weighted sum of one over that of the other: a mean, or a mean within a group."""
    tops: Array = weights * numerator
    bottoms: Array = weights * denominator
    if not (clusters[-1] == len(clusters) - 1 and np.all(clusters[1:] > clusters[:-1])):
        tops, bottoms = np.bincount(clusters, tops), np.bincount(clusters, bottoms)
    total, informative = bottoms.sum(), np.count_nonzero(bottoms)
    if not total > 0:
        return Estimate(np.nan, np.zeros(len(tops)), 0)
    value = tops.sum() / total
    rest = np.maximum(total - bottoms, 1e-12 * total)
    return Estimate(float(value), (tops - value * bottoms) / rest, int(informative))


def counted_ratio(
    numerator: Array, denominator: Array | float, weights: Array, counts: Array
) -> Estimate:
    """Estimate a ratio where each row stands for `counts` independent ones, which share its
    weight."""
    rows = ratio(numerator, denominator, weights, np.arange(len(weights)))
    if not rows.clusters:
        return rows
    total, each = np.sum(weights * denominator), weights / counts
    shifts = (
        each
        * (numerator - rows.value * denominator)
        / np.maximum(total - each * denominator, 1e-12 * total)
    )
    return Estimate(
        rows.value, shifts * np.sqrt(counts), int(counts @ (weights * denominator != 0))
    )


def with_interval(line: Line, level: float) -> str:
    if math.isnan(line.ci_lower):
        return rounded(line.estimate)
    if math.isinf(line.ci_lower):
        return f"{rounded(line.estimate)} (the data rule out no range of values)"
    limits = f"{rounded(line.ci_lower)} to {rounded(line.ci_upper)}"
    return f"{rounded(line.estimate)} ({level * 100:g}% interval {limits})"


def joint_covariance(estimates: list[Estimate]) -> Array:
    """Return the jackknife's covariance of estimates over the same clusters."""
    shifts = np.array([estimate.shifts for estimate in estimates])
    return shifts @ shifts.T * (1 - 1 / shifts.shape[1])
