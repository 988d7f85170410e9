"""What an estimand may ask of a method, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.inference.score import Score
from drrf_cli.learners.moments import Moment
from drrf_cli.learners.nuisances import Nuisances

if TYPE_CHECKING:  # A query loads the estimands, and needs no forest's growing.
    from drrf_cli.effect.ratios import RatioCurves
    from drrf_cli.learners.crossfit import Crossfit
    from drrf_cli.learners.task import Task


@dataclass
class Moments:
    """One moment for each contrast, on the standardised sample."""

    main: list[Moment]
    on_treated: list[Moment] = field(default_factory=list)
    unit: float = 1.0  # Turns the moment of an outcome in the user's units into their answer.
    wants_representers: bool = True  # If not, they come back as zeros, for the estimand to fill in.


@dataclass(kw_only=True)
class NuisanceFit:
    """One response's nuisances, with `design` as the method saw it.

    Properties are in the user's units, as contrasts × scored rows.
    """

    design: Design
    moments: Moments
    task: "Task"
    nuisances: Nuisances
    no_overlap: Array  # Contrasts × the design's rows.
    ratios: list["RatioCurves"] = field(default_factory=list)  # Where the effect is a ratio.
    extrapolated: Nuisances | None = None  # The same, filled in where there is no overlap.
    observed: "NuisanceFit | None" = None  # The outcome's own, if this is of a pseudo-outcome.
    own: Any = None  # What else the estimand has worked out along the way.

    @cached_property
    def scored(self) -> Array | slice:
        """The design's rows that have scores. A slice spares copies of all of them."""
        index = self.nuisances.index
        return slice(None) if np.array_equal(index, np.arange(len(self.design.sample))) else index

    @property
    def unit(self) -> float:
        return self.design.outcome_scaling.scale * self.moments.unit

    @property
    def plug_in(self) -> Array:
        return (self.extrapolated or self.nuisances).plug_in * self.unit

    @cached_property
    def representer(self) -> Array:
        return (self.extrapolated or self.nuisances).representer * self.moments.unit

    @cached_property
    def residual(self) -> Array:
        return self.nuisances.residual * self.design.outcome_scaling.scale

    @cached_property
    def pseudo_outcome(self) -> Array:
        return self.plug_in + self.representer * self.residual

    @cached_property
    def treated(self) -> Array:
        """Whether each row got the contrast's arm."""
        sample = self.design.sample
        return sample.treatment[self.scored] == np.arange(1, sample.arms)[:, None]

    @property
    def untreated_fit(self) -> Array:
        """With arms, the outcome model at the baseline."""
        own = np.sum(self.treated * self.nuisances.plug_in * self.unit, axis=0)
        return self.design.outcome[self.scored] - self.residual - own

    @cached_property
    def spread(self) -> float:
        """The bias allowance of an effect that nothing measures. A 95% interval then takes in
        any outcome within four standard deviations, or within the whole range if that is less."""
        outcome = self.design.outcome
        return float(min(2 * np.std(outcome), np.ptp(outcome) / 2) * self.moments.unit)

    @cached_property
    def clusters(self) -> Array:
        clusters = self.design.sample.clusters[self.scored]
        is_numbered = clusters[0] == 0 and np.diff(clusters).max() <= 1
        return clusters if is_numbered else np.cumsum(np.diff(clusters, prepend=clusters[0]) > 0)

    def score(self, contrast: int, numerator: Array) -> Score:
        """A score over the scored rows."""
        index, counts = self.scored, self.design.independent_counts
        extrapolated = self.no_overlap[contrast, index]
        return Score(
            numerator=numerator,
            weights=self.design.sample.weights[index],
            clusters=self.clusters,
            counts=None if counts is None else counts[index],
            extrapolated=extrapolated if extrapolated.any() else None,
            spread=self.spread,
        )


def sharing_treatment(design: Design, fit: NuisanceFit) -> Design:
    """The design, with the treatment model that was fitted for another response of its rows."""
    model = fit.nuisances.treatment_model
    if model.is_known or not np.array_equal(fit.design.rows, design.rows):
        return design
    shared = model.mean if model.spread is None else np.vstack([model.mean, model.spread])
    return replace(design, sample=replace(design.sample, shared_treatment=shared))


class Learner(Protocol):
    def nuisances(self, design: Design, moments_of: Callable[[Design], Moments]) -> NuisanceFit: ...

    def task(self, design: Design, moments: Moments) -> "Task":
        """Folds and binned targets, for an estimand that makes its own nuisances."""

    def crossfit(self, design: Design) -> "Crossfit":
        """The sample and its folds, for an estimand that has learners of its own."""
