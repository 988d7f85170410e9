"""Narrower designs: the rows near a cutoff, and the covariates that may be used there."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.columns.subsets import take_rows
from drrf_cli.learners.treatment_model import unconditional
from drrf_cli.studies.arms import contrast
from drrf_cli.studies.cutoff.local_linear import Running
from drrf_cli.studies.learner import Learner, Moments, NuisanceFit

GAP = Moments([contrast(1)])


def running_of(design: Design) -> Running:
    sample = design.sample
    return Running(
        np.abs(design.roles["offset"]), sample.treatment == 1, sample.weights, sample.clusters
    )


def within(design: Design, index: Array) -> Design:
    return take_rows(design, index)


def held_fixed(design: Design, columns: list[int]) -> Design:
    """With those covariates the same in all rows: as they are nearest to the cutoff."""
    covariates, targets = design.sample.covariates.copy(), design.targets.copy()
    nearest = np.argmin(np.abs(design.roles["offset"]))
    for column in columns:
        covariates[column] = np.nan_to_num(covariates[column, nearest])
        if column < len(targets):
            targets[column] = targets[column, nearest]
    return replace(design, sample=replace(design.sample, covariates=covariates), targets=targets)


def has_no_covariate(design: Design) -> bool:
    """None that varies, that is."""
    columns = design.sample.covariates
    return bool(np.all((columns == columns[:, :1]) | np.isnan(columns).all(axis=1, keepdims=True)))


def targets_alone(design: Design) -> Design:
    sample, kept = design.sample, slice(len(design.targets))
    sample = replace(sample, covariates=sample.covariates[kept], levels=sample.levels[kept])
    return replace(
        design, sample=sample, covariates=design.covariates[kept], scalings=design.scalings[kept]
    )


def learn_sides(design: Design, values: Array, learner: Learner) -> NuisanceFit:
    """The side's effect on some values, as if it had been drawn at random."""
    sample = design.sample
    sample = replace(sample, known_propensity=unconditional(sample).mean)
    design = replace(design, sample=sample).with_outcome(values)
    return learner.nuisances(design, lambda _: GAP)
