"""Scored rows, which every study hands on, and the nuisances from which most studies make them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.inference.score import Score, Scores
from drrf_cli.inference.training import Diagnostic, Training
from drrf_cli.learners.moments import Moment
from drrf_cli.learners.nuisances import Nuisances

if TYPE_CHECKING:  # A query loads the estimands, and needs no learner and no forest's growing.
    from drrf_cli.effect.rough_curves import BinnedTargets, RatioCurves
    from drrf_cli.effect.second_stage import Contrast
    from drrf_cli.learners.crossfit import Task
    from drrf_cli.studies.estimand import Estimand


@dataclass(kw_only=True)
class ScoredRows:
    """All that the effect by targets, the checks and the model are given of a study."""

    estimand: "Estimand"  # With any facts that its summary needs of the fit.
    training: Training  # The scores, in the user's units. The rows have no effects yet.
    index: Array  # The row of the design that each stands for.
    targets: "BinnedTargets"
    contrasts: list["Contrast"]  # What the effect is grown from, if there are targets,
    unit: float  # and the unit of that.
    spread: float  # The bias allowance of an effect that nothing measures.
    choices: dict[str, str]
    ratios: list["RatioCurves"] = field(default_factory=list)  # Where the effect is a ratio.
    trees: int | None = None  # If the study needs fewer than is usual.
    fit: "NuisanceFit | None" = None  # If the scores are made of nuisances, which get checks.
    diagnostics: list[Diagnostic] = field(default_factory=list)  # Of those nuisances.


def training_rows(
    design: Design, index: Array | slice, scores: list[Scores], representer: Array, residual: Array
) -> Training:
    """Put the scores beside the design's rows that they are of."""
    unknown = np.broadcast_to(np.nan, representer.shape)
    return Training(
        scores=scores,
        rows=design.rows[index],
        treatment=design.treatment.values[index],
        outcome=design.response[index],
        targets=design.targets[:, index],
        representer=representer,
        residual=residual,
        effect=unknown,
        std_error=unknown,
    )


def unmeasured_spread(outcome: Array) -> float:
    """Return the bias allowance of an effect that nothing measures.

    A 95% interval then takes in any outcome within four standard deviations, or within the whole
    range if that is less.
    """
    return float(min(2 * np.std(outcome), np.ptp(outcome) / 2))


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

    @cached_property
    def scored(self) -> Array | slice:
        """Return the design's rows that have scores. A slice spares copies of all of them."""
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
        """Tell whether each row got the contrast's arm."""
        sample = self.design.sample
        return sample.treatment[self.scored] == np.arange(1, sample.arms)[:, None]

    @property
    def untreated_fit(self) -> Array:
        """Return the outcome model at the baseline arm."""
        effect = np.sum(self.treated * self.nuisances.plug_in * self.unit, axis=0)
        return self.design.outcome[self.scored] - self.residual - effect

    @cached_property
    def spread(self) -> float:
        return unmeasured_spread(self.design.outcome) * self.moments.unit

    @cached_property
    def faded(self) -> Array:
        """Mark, as contrasts × the design's rows, those whose propensity fades with no edge."""
        from drrf_cli.overlap.mapping import faded_rows

        return faded_rows(self.design, self.nuisances, self.no_overlap)

    @cached_property
    def clusters(self) -> Array:
        clusters = self.design.sample.clusters[self.scored]
        is_numbered = clusters[0] == 0 and np.diff(clusters).max() <= 1
        return clusters if is_numbered else np.cumsum(np.diff(clusters, prepend=clusters[0]) > 0)

    def score(self, contrast: int, numerator: Array) -> Score:
        """Return a score over the scored rows."""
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
    """Give the design the treatment model that was fitted for another response of its rows."""
    model = fit.nuisances.treatment_model
    if model.is_known or not np.array_equal(fit.design.rows, design.rows):
        return design
    shared = model.mean if model.spread is None else np.vstack([model.mean, model.spread])
    return replace(design, sample=replace(design.sample, shared_treatment=shared))


def plain_rows(fit: NuisanceFit, values: Array | None) -> Score:
    """Score the mean of some values, by default the response, over the rows that have an
    outcome."""
    design, index = fit.design, fit.scored
    if values is None:
        values = design.outcome if design.seen.all() else design.response
    rows = replace(fit.score(0, values[index]), extrapolated=None, spread=0.0)
    return rows if design.seen.all() else rows.within(design.seen[index])


def plain_mean(fit: NuisanceFit, arm: int, values: Array | None = None) -> Score:
    return plain_rows(fit, values).within(fit.design.sample.treatment[fit.scored] == arm)


def plain_difference(fit: NuisanceFit, contrast: int, values: Array | None = None) -> Score:
    return plain_mean(fit, contrast + 1, values) - plain_mean(fit, 0, values)


def plain_slope(fit: NuisanceFit) -> Score:
    """Score the least-squares slope of the response in the dose."""
    rows, dose = plain_rows(fit, None), fit.design.assignment.values[fit.scored]
    dose = (dose - np.average(dose, weights=rows.weights * rows.denominator)) * rows.denominator
    return rows.of(dose * (rows.numerator - rows.value), dose**2)
