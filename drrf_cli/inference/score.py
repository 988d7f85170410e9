"""The one form that scores take. Arithmetic on scores keeps their influence functions."""

import math
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.clusters import effective_count
from drrf_cli.inference.estimate import Estimate, counted_ratio, ratio

LEAST_COMPARED = 20  # With fewer compared rows than this in a group, they say nothing of it.

# A contrast's scores go by labels, which are "section/term" for those that `summary` gives.
# EFFECT has a denominator of 1, and the mean of its numerator given the targets is the effect.
EFFECT, ATE, BASELINE, NU2 = "effect", "average/ate", "relative/baseline_mean", "nu2"
UNADJUSTED = "comparison/unadjusted"
Scores: TypeAlias = dict[str, "Score"]
# The average again. Where a model holds it, the average's interval is the Anderson-Rubin set.
WEAK_AVERAGE = "anderson_rubin/ate"

FEW_DEGREES = 30  # With more, Student's interval is within 4% of the normal one.
FEW_EVENTS = 10  # In an arm. With fewer, their own variance may be far too small by chance.


@dataclass(frozen=True, kw_only=True, eq=False)
class Score:
    """Estimates the θ for which Σ weights × (numerator − θ × denominator) = 0."""

    numerator: Array
    denominator: Array | float = 1.0
    weights: Array
    clusters: Array  # Rising, and numbered from zero.
    counts: Array | None = None  # How many independent copies each row stands for.
    sizes: Array | None = None  # Where each entry is a sum: how many rows count in it.
    extrapolated: Array | None = None  # Whether a row lies where the arms do not overlap.
    spread: float = 0.0  # The bias allowance of an estimate that nothing measures.
    # The share of the rows that are not measured, to this power, is the part of `spread` that an
    # error gains. Model files of format 3 and older have 3.
    spread_power: float = 1.0
    unscored: float = 0.0  # The share of those that it is for who offered no comparison at all.
    bias_allowance: float = 0.0  # Of any estimate from it, as for smoothing at a cutoff.
    degrees: float | None = None  # Of freedom, where a few of the clusters carry the error.

    def of(self, numerator: Array, denominator: Array | float = 1.0) -> "Score":
        """Return another score over the same rows."""
        return replace(self, numerator=numerator, denominator=denominator)

    def within(self, inside: Array) -> "Score":
        return self.of(self.numerator * inside, self.denominator * inside)

    @property
    def compared(self) -> Array:
        return np.ones(len(self.weights), bool) if self.extrapolated is None else ~self.extrapolated

    @property
    def rows(self) -> Array:
        """Count the rows that each entry holds."""
        return np.ones(len(self.weights)) if self.sizes is None else self.sizes

    @property
    def is_measurable(self) -> bool:
        """Tell whether enough rows are left without the extrapolated ones."""
        return self.extrapolated is None or bool(self.rows @ self.compared >= LEAST_COMPARED)

    @property
    def is_partial(self) -> bool:
        """Tell whether it is measured over some of those that it is for, and not over all."""
        return self.is_measurable and (self.extrapolated is not None or self.unscored > 0)

    @property
    def measured_share(self) -> float:
        sizes = self.weights * (self.denominator != 0)
        return float(sizes @ self.compared / sizes.sum() * (1 - self.unscored))

    def measured(self) -> "Score":
        """Take all weight off the extrapolated rows."""
        return replace(self, weights=self.weights * self.compared, extrapolated=None, unscored=0.0)

    def compared_rows(self) -> tuple["Score", Array | slice]:
        """Drop the extrapolated rows, and say which were kept. Clusters keep their numbers."""
        if self.extrapolated is None:
            return self, slice(None)
        kept = self.compared
        parts: dict[str, Any] = {k: v[kept] for k, v in vars(self).items() if np.ndim(v)}
        parts["extrapolated"] = None
        return replace(self, **parts), kept

    def compared_part(self) -> tuple["Score", Array | slice]:
        """Drop the extrapolated rows and number the clusters afresh, unless too few would be
        left."""
        if self.extrapolated is None or not self.is_measurable:
            return self, slice(None)
        score, kept = self.compared_rows()
        return replace(score, clusters=np.unique(score.clusters, return_inverse=True)[1]), kept

    @property
    def value(self) -> float:
        total = np.sum(self.weights * self.denominator)
        return float(self.weights @ self.numerator / total) if total else np.nan

    def jackknife(self) -> Estimate:
        """Estimate with a jackknife by cluster, taking every row as measured."""
        found = ratio(self.numerator, self.denominator, self.weights, self.clusters)
        return replace(found, degrees=self.degrees and min(self.degrees, found.clusters - 1))

    def estimate(self) -> Estimate:
        """Estimate with all allowances. Extrapolated scores have no noise. So the error is that of
        the compared rows, and gains all that the extrapolation changes, and an allowance for what
        it cannot see."""
        if self.counts is None:
            everyone = self.jackknife()
        else:
            everyone = counted_ratio(self.numerator, self.denominator, self.weights, self.counts)
        allowance = math.hypot(self.bias_allowance, self.spread * self.unscored)
        if self.extrapolated is None:
            return replace(everyone, bias_allowance=allowance)
        counted = self.rows * (self.denominator != 0)
        rows, compared = counted.sum(), counted @ self.compared
        if compared == rows:
            return replace(everyone, bias_allowance=allowance)
        if compared < min(LEAST_COMPARED, rows / 2):
            return replace(everyone, bias_allowance=self.spread)
        measured = self.measured().estimate()
        unseen = self.spread * (1 - compared / rows) ** self.spread_power
        allowance = math.hypot(everyone.value - measured.value, unseen, allowance)
        return replace(measured, value=everyone.value, bias_allowance=allowance)

    def linearised(self, weights: Array) -> "Score":
        """Return the estimate plus each row's influence: a score with that mean under `weights`."""
        value, size = self.value, np.sum(self.weights * self.denominator) / weights.sum()
        influence = (self.numerator - value * self.denominator) / size
        influence *= 1 if weights is self.weights else self.weights / weights
        return replace(self.of(value + influence), weights=weights)

    def aligned(self, other: "Score | float") -> tuple["Score", "Score"]:
        """Put two scores of the same rows over one denominator and one set of weights."""
        if not isinstance(other, Score):
            constant = np.full(len(self.weights), other) * self.denominator
            return self, replace(self, numerator=constant, spread=0.0, bias_allowance=0.0)
        first, second = self, other
        if not np.array_equal(self.weights, other.weights):
            first, second = (s.linearised(np.ones(len(self.weights))) for s in (self, other))
        elif np.any(self.denominator != other.denominator):
            first, second = (s.linearised(s.weights) for s in (self, other))
        if second.extrapolated is not None:
            first = replace(first, extrapolated=~first.compared | second.extrapolated)
        return first, second

    def with_allowances(self, times: float) -> "Score":
        return replace(self, spread=self.spread * times, bias_allowance=self.bias_allowance * times)

    def __add__(self, other: "Score | float") -> "Score":
        a, b = self.aligned(other)
        a = replace(a, bias_allowance=a.bias_allowance + b.bias_allowance)
        a = replace(a, spread=max(a.spread, b.spread), unscored=max(a.unscored, b.unscored))
        return replace(a, numerator=a.numerator + b.numerator)

    def __sub__(self, other: "Score | float") -> "Score":
        return self + other * -1.0

    def __mul__(self, other: "Score | float") -> "Score":
        if isinstance(other, Score):
            return self * other.value + (other - other.value) * self.value
        return self.of(self.numerator * other, self.denominator).with_allowances(abs(other))

    def __truediv__(self, other: "Score | float") -> "Score":
        a, b = self.aligned(other)
        sign = np.sign(b.value)
        return a.of(sign * a.numerator, sign * b.numerator).with_allowances(1 / abs(b.value or 1))


def where_compared(scores: Scores) -> Scores:
    """Restrict scores to the rows at which the arms could be compared, if those are only some."""
    if not scores[ATE].is_partial:
        return scores
    return {label: s.measured() if s.is_measurable else s for label, s in scores.items()}


def allowing_for(scores: Scores, bias: float) -> Scores:
    """Add a bias allowance to the effect and its averages."""
    return scores | {
        label: replace(score, bias_allowance=float(np.hypot(score.bias_allowance, bias)))
        for label, score in scores.items()
        if label == EFFECT or label.startswith("average/")
    }


def for_small_samples(
    scores: Scores, representer: Array, residual: Array, fewest_events: float
) -> Scores:
    """Widen the average's interval where few rows or events carry it. The degrees of freedom are
    those of the clusters that carry the weight (Satterthwaite). With few events, the variance is at
    least that of arms that are equally noisy."""
    average = scores[ATE]
    if average.counts is not None or np.ndim(average.denominator) or average.degrees:
        return scores
    loads = average.weights * representer / average.weights.sum()
    if not loads.any():
        return scores
    if (
        degrees := effective_count(np.bincount(average.clusters, abs(loads)) ** 2) - 1
    ) < FEW_DEGREES:
        average = replace(average, degrees=max(float(degrees), 1.0))
    if fewest_events < FEW_EVENTS:
        lacking = loads @ loads * np.mean(residual**2) - average.jackknife().error ** 2
        allowance = np.hypot(average.bias_allowance, np.sqrt(max(lacking, 0)))
        average = replace(average, bias_allowance=float(allowance))
    return scores | {ATE: average}
