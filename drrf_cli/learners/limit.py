"""The largest effect that an outcome of two values can have."""

import numpy as np

from drrf_cli.learners.moments import Moment, tabulate
from drrf_cli.sample import Sample

INSIDE = 1 - 1e-12  # So that rounding in the user's units cannot carry an effect past the limit.


def largest_effect(sample: Sample, moment: Moment) -> float | None:
    """None for other outcomes, for a dose, and for a moment that is no comparison of arms."""
    if not sample.arms or (span := sample.span) is None:
        return None
    weights = tabulate(moment, sample.treatment).weights
    if weights.sum(axis=0).any() or not weights.any():
        return None
    return float(INSIDE * span * np.maximum(weights, 0).sum(axis=0).max())
