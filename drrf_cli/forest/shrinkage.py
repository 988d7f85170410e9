"""Shrinkage weights: how much of a held-out fit to believe. No seed flips one, as it can a test."""

import numpy as np

from drrf_cli.arrays import Array, centred
from drrf_cli.forest.rows import Rows

WEIGHTS = np.linspace(0, 1, 101)
# The prior probability that the weight is all or none; any other is equally likely. Higher
# is steadier, and slower to follow the evidence.
PRESUMPTION = 0.85
# A fit of pure noise has as unclear a slope on many rows as on few, and would keep as much. A real
# one grows clearer. So past this many clusters, the prior on any weight but 0 falls as their root,
SCEPTICAL_CLUSTERS = 1000
LEAST_SLAB_MASS = 0.05  # down to this. Lower would keep out a part that is real but faint.


def weight_prior(prior_inclusion: float | None, clusters: int) -> Array:
    slab_mass = 1 - PRESUMPTION
    if prior_inclusion == 0:
        slab_mass = np.clip(
            slab_mass * np.sqrt(SCEPTICAL_CLUSTERS / clusters), LEAST_SLAB_MASS, slab_mass
        )
    prior = np.full(len(WEIGHTS), slab_mass / len(WEIGHTS))
    if prior_inclusion is not None:
        prior[[0, -1]] += (1 - slab_mass) * np.array([1 - prior_inclusion, prior_inclusion])
    return prior


def shrinkage_weight(
    fit: Array, labels: Array, *, weights: Array, clusters: Array, prior_inclusion: float | None
) -> float:
    """Find the multiple of `fit`, from 0 to 1, that predicts `labels`. Its error goes by cluster.

    `prior_inclusion` is the prior probability of 1 as against 0. None favours neither end.
    """
    products, squares = (np.bincount(clusters, weights * fit * values) for values in (labels, fit))
    return weight_from_sums(products, squares, weights @ labels**2, prior_inclusion)


def weight_from_sums(
    products: Array, squares: Array, total: float, prior_inclusion: float | None
) -> float:
    """Find the weight from each cluster's sums of fit × labels and fit², and the sum of labels²."""
    if squares.sum() <= 1e-20 * total:
        return 0.5 if prior_inclusion is None else float(prior_inclusion)
    products, squares = products / squares.sum(), squares / squares.sum()
    slope = products.sum()
    # Each share is judged by its own residuals. A handful of rows that agree by chance leave none
    # under the fitted share, and would overturn any doubt.
    variance = (
        products @ products - 2 * WEIGHTS * (products @ squares) + WEIGHTS**2 * (squares @ squares)
    )
    # Twice the usual variance: two rows each help to predict the other, so their noise recurs.
    distances = (WEIGHTS - slope) ** 2 / np.maximum(2 * variance, 1e-12)
    posterior = weight_prior(prior_inclusion, len(products)) * np.exp(
        (distances.min() - distances) / 2
    )
    return round(float(posterior @ WEIGHTS / posterior.sum()), 4)


def shrink_variation(fit: Array, rows: Rows, prior_inclusion: float) -> float:
    """Find how much of a held-out fit's variation the rows' labels bear out."""
    fit, labels = centred(fit, rows.weights), centred(rows.labels, rows.weights)
    return shrinkage_weight(
        fit, labels, weights=rows.weights, clusters=rows.clusters, prior_inclusion=prior_inclusion
    )
