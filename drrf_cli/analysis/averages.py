"""Means of scores over the rows at which the arms could be compared."""

from dataclasses import replace

from drrf_cli.aliases import Array
from drrf_cli.analysis.inference import Estimate, ratio
from drrf_cli.model.model import Model

# With fewer compared rows than this in a group, they say nothing of it.
LEAST_COMPARED = 20


def compared_mean(model: Model, contrast: int, numerator: Array, denominator: Array) -> Estimate:
    """A ratio of sums over the compared rows. With none, an extrapolation and its wide error."""
    training = model.training
    counted = denominator != 0
    compared = training.compared(contrast)
    if model.overlap and (counted & compared).sum() < min(LEAST_COMPARED, counted.sum() / 2):
        estimate = ratio(numerator, denominator, training.weights, training.units)
        return replace(estimate, doubt=model.overlap.doubt)
    return ratio(numerator, denominator, training.weights * compared, training.units)
