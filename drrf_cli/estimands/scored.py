"""Scores as an estimand hands them on, and the means of making them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Moment
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import Grow, Task


@dataclass
class Moments:
    """One moment for each contrast, on the standardised sample."""

    main: list[Moment]
    on_treated: list[Moment] = field(default_factory=list)
    unit: float = 1.0  # Turns the moment of an outcome in the user's units into their answer.


@dataclass(kw_only=True)
class Quotient:
    """For an effect that is a ratio of two means. Each array is contrasts × rows.

    `reach` estimates the denominator's mean from the targets. Both parts are given over it, and
    averages weigh rows by it, so that they are exactly the ratio of the parts' sums.
    """

    numerator: Array
    denominator: Array
    reach: Array
    unreached: Array  # Whether the denominator is next to nothing at the row's targets.


@dataclass(kw_only=True)
class Scored:
    """`design` is as the method saw it. Arrays but `scores` are in the user's units."""

    design: Design
    moments: Moments
    task: Task
    scores: Scores
    grow: Grow
    uncompared: Array  # Contrasts × the design's rows.
    baseline: Array | None = None  # Scores for the mean outcome that the effect adds to.
    quotient: Quotient | None = None

    @property
    def unit(self) -> float:
        return self.design.outcome_scaling.scale * self.moments.unit

    @property
    def plug_in(self) -> Array:
        return self.scores.plug_in * self.unit

    @property
    def residual(self) -> Array:
        return self.scores.residual * self.design.outcome_scaling.scale

    @property
    def score(self) -> Array:
        return self.scores.score * self.unit

    def untreated_fit(self) -> Array:
        """With arms, the outcome model at the baseline, as contrasts × scored rows."""
        index, sample = self.scores.index, self.design.sample
        own = sample.treatment[index] == np.arange(1, sample.arms)[:, None]
        return self.design.outcome[index] - self.residual - np.sum(own * self.plug_in, axis=0)


class Scorer(Protocol):
    """Runs the method on a design, for the moments that an estimand asks for."""

    def __call__(self, design: Design, moments_of: Callable[[Design], Moments]) -> Scored: ...

    @property
    def crossfit(self) -> Callable[[Design], Crossfit]:
        """Gives one shard's sample and folds, for an estimand that has learners of its own."""
