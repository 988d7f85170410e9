"""The bootstrap of little bags (Sexton and Laake 2009; Athey, Tibshirani and Wager 2019)."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest._walk import truncated_mean


def little_bag_variance(between: Array, noise: Array, bags: float) -> Array:
    """The sampling variance, from the variance of bag means and the part of it due to few trees.

    Their difference can be negative, so it is taken as the centre of a normal law cut off at zero.
    """
    return truncated_mean(between - noise, np.maximum(between, noise) * np.sqrt(2 / bags))
