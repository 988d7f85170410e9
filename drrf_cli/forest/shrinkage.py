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
LEAST_OPENING = 0.05  # down to this. Lower would keep out a part that is real but faint.


def weight_prior(presumed: float | None, clusters: int) -> Array:
    opening = 1 - PRESUMPTION
    if presumed == 0:
        opening = np.clip(opening * np.sqrt(SCEPTICAL_CLUSTERS / clusters), LEAST_OPENING, opening)
    prior = np.full(len(WEIGHTS), opening / len(WEIGHTS))
    if presumed is not None:
        prior[[0, -1]] += (1 - opening) * np.array([1 - presumed, presumed])
    return prior


def shrinkage_weight(
    fit: Array, labels: Array, *, weights: Array, clusters: Array, presumed: float | None
) -> float:
    """The multiple of `fit`, from 0 to 1, that predicts `labels`. Its error goes by cluster.

    `presumed` is the prior probability of all of it as against none. None favours neither end.
    """
    size = weights @ fit**2
    if size <= 1e-20 * (weights @ labels**2):
        return 0.5 if presumed is None else float(presumed)
    along, own = (np.bincount(clusters, weights * fit * values) for values in (labels, fit))
    return weight_from_sums(along, own, presumed)


def weight_from_sums(along: Array, own: Array, presumed: float | None) -> float:
    """The same from each cluster's sums: of the fit times the labels, and of its squares."""
    along, own = along / own.sum(), own / own.sum()
    slope = along.sum()
    # Each share is judged by its own residuals. A handful of rows that agree by chance leave none
    # under the fitted share, and would overturn any doubt.
    variance = along @ along - 2 * WEIGHTS * (along @ own) + WEIGHTS**2 * (own @ own)
    # Twice the usual variance: two rows each help to predict the other, so their noise recurs.
    distances = (WEIGHTS - slope) ** 2 / np.maximum(2 * variance, 1e-12)
    posterior = weight_prior(presumed, len(along)) * np.exp((distances.min() - distances) / 2)
    return round(float(posterior @ WEIGHTS / posterior.sum()), 4)


def shrink_variation(fit: Array, rows: Rows, presumed: float) -> float:
    """How much of a held-out fit's variation the rows' labels bear out."""
    fit, labels = centred(fit, rows.weights), centred(rows.labels, rows.weights)
    return shrinkage_weight(
        fit, labels, weights=rows.weights, clusters=rows.clusters, presumed=presumed
    )
