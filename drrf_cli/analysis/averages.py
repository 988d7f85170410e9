"""Means of scores, some of which may be extrapolated into a region that lacks an arm."""

from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.inference import Estimate, counted_ratio, ratio
from drrf_cli.model.model import Model, Training

# With fewer compared rows than this in a group, they say nothing of it.
LEAST_COMPARED = 20
# A void's share of the rows, to this power, is the part of the outcome's spread that it adds to an
# error. A small void lies near compared rows; one that holds all rows leaves nothing measured.
VIOLATION_POWER = 3


def mean_over(training: Training, weights: Array, numerator: Array, denominator: Array) -> Estimate:
    if len(training.counts):
        return counted_ratio(numerator, denominator, weights, training.counts[0])
    return ratio(numerator, denominator, weights, training.clusters)


def compared_mean(model: Model, contrast: int, numerator: Array, denominator: Array) -> Estimate:
    """A ratio of sums over the compared rows alone."""
    training = model.training
    weights = training.weights_of(contrast) * training.compared(contrast)
    return mean_over(training, weights, numerator, denominator)


def score_mean(
    model: Model, contrast: int, numerator: Array, denominator: Array, unit: float = 1.0
) -> Estimate:
    """A ratio of sums over all rows. `unit` turns an effect into the ratio's own unit.

    Extrapolated scores have no noise. So the error is that of the compared rows, and gains all that
    the extrapolation changes, and an allowance for what it cannot see.
    """
    training, counted = model.training, denominator != 0
    everyone = mean_over(training, training.weights_of(contrast), numerator, denominator)
    compared = np.count_nonzero(counted & training.compared(contrast))
    if model.overlap is None or compared == counted.sum():
        return everyone
    doubt = model.overlap.doubt * unit
    if compared < min(LEAST_COMPARED, counted.sum() / 2):
        return replace(everyone, bias_allowance=doubt)
    measured = compared_mean(model, contrast, numerator, denominator)
    unseen = doubt * (1 - compared / counted.sum()) ** VIOLATION_POWER
    return replace(
        measured,
        value=everyone.value,
        bias_allowance=float(np.hypot(everyone.value - measured.value, unseen)),
    )
