"""Means of scores over the rows at which the arms could be compared."""

from dataclasses import replace

from drrf_cli.aliases import Array
from drrf_cli.analysis.inference import Estimate, counted_ratio, ratio
from drrf_cli.model.model import Model

# With fewer compared rows than this in a group, they say nothing of it.
LEAST_COMPARED = 20


def compared_mean(model: Model, contrast: int, numerator: Array, denominator: Array) -> Estimate:
    """A ratio of sums over the compared rows. With none, an extrapolation and its wide error."""
    training = model.training
    counted, compared = denominator != 0, training.compared(contrast)
    is_lacking = (counted & compared).sum() < min(LEAST_COMPARED, counted.sum() / 2)
    weights, units = training.weights_of(contrast) * (compared | is_lacking), training.units
    if len(training.counts):
        estimate = counted_ratio(numerator, denominator, weights, training.counts[0])
    else:
        estimate = ratio(numerator, denominator, weights, units)
    return (
        replace(estimate, doubt=model.overlap.doubt) if model.overlap and is_lacking else estimate
    )
