"""Slopes and levels that the scores still show after the fit, which the intervals should allow for.

A sparse prior is too sure of a flat effect when a trend is just short of being found.
"""

import numpy as np
from scipy import sparse

from drrf_cli.aliases import Array
from drrf_cli.forest.additive import Dictionary
from drrf_cli.forest.rows import Rows
from drrf_cli.forest.shares import centred


def missed_trends(
    dictionary: Dictionary, rows: Rows, count: int, rng: np.random.Generator
) -> Array:
    """`count` errors, as heights at the knots, given the residuals as the rows' labels.

    Each trend enters with a random sign. Its square is the residuals' squared slope, less what the
    largest of so many would be by chance.
    """
    features = dictionary.features[:, np.flatnonzero(dictionary.trends)]
    design, residuals = dictionary.interpolation(rows.codes), centred(rows.labels, rows.weights)
    places = (rows.units, np.arange(len(rows)))
    sums = sparse.csr_array((rows.weights * residuals, places)) @ design
    squares = design.T @ design.multiply(rows.weights[:, None]).tocsr()
    sizes, noise = (features.multiply(m @ features).sum(axis=0) for m in (squares, sums.T @ sums))
    by_chance = (1 + 2 * np.log(max(features.shape[1], 1))) * noise
    excess = np.maximum((features.T @ sums.sum(axis=0)) ** 2 - by_chance, 0)
    slopes = np.sqrt(excess) / np.maximum(sizes, 1e-12)
    return features @ (slopes[:, None] * rng.choice([-1.0, 1.0], (len(slopes), count)))
