"""The plain comparison that a reader would make, with no covariate."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.score import Score
from drrf_cli.studies.learner import NuisanceFit


def plain_rows(fit: NuisanceFit, values: Array | None) -> Score:
    """For the mean of some values, by default the response, over the rows that have an outcome."""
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
    """That of least squares."""
    rows, dose = plain_rows(fit, None), fit.design.assignment.values[fit.scored]
    dose = (dose - np.average(dose, weights=rows.weights * rows.denominator)) * rows.denominator
    return rows.of(dose * (rows.numerator - rows.value), dose**2)
