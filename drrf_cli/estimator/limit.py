"""The largest effect that an outcome of two values can have."""

import numpy as np

from drrf_cli.estimator.moments import Moment, tabulate
from drrf_cli.sample import Sample

INSIDE = 1 - 1e-12  # So that rounding in the user's units cannot carry an effect past the limit.


def largest_effect(sample: Sample, moment: Moment) -> float | None:
    """None for other outcomes, for a dose, and for a moment that is no comparison of arms."""
    low, high = sample.outcome.min(), sample.outcome.max()
    if not sample.arms or low == high or np.any((sample.outcome > low) & (sample.outcome < high)):
        return None
    weights = tabulate(moment, sample.treatment).weights
    if weights.sum(axis=0).any() or not weights.any():
        return None
    return float(INSIDE * (high - low) * np.maximum(weights, 0).sum(axis=0).max())
