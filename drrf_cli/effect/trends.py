"""Slopes, humps and levels that the scores still show after the fit, which intervals allow for.

A sparse prior is too sure of a flat effect when a trend is just short of being found.
"""

from typing import Any

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array, chunks
from drrf_cli.forest.additive import Dictionary
from drrf_cli.forest.rows import Blocks, Rows
from drrf_cli.forest.shrinkage import SCEPTICAL_CLUSTERS

SIGNAL_SHARES = np.linspace(0.005, 0.995, 100)  # Of an estimated trend's variance.
# The prior on that share falls as this power of what it leaves. Higher trusts more that the fit
# has found what there is, and narrows the intervals.
SCEPTICISM = 3
HELD_SUMS = 4_000_000  # Clusters × columns, whose trends are summed at once: about 100 MB.


def expected_squares(evidence: Array, scepticism: float = SCEPTICISM) -> Array:
    """Return each true trend's expected square, given its estimate's, both in units of its
    variance.

    Many small trends are taken to share one normal law, of unknown spread. One large trend would
    be lost among them, so it counts by how far it passes the largest that chance would give.
    """
    shares, count = SIGNAL_SHARES, len(evidence)
    logs = (count / 2 + scepticism) * np.log(1 - shares) - (1 - shares) * evidence.sum() / 2
    posterior = np.exp(logs - logs.max())
    posterior /= posterior.sum()
    together = posterior @ shares + posterior @ shares**2 * evidence
    return np.maximum(together, evidence - 1 - 2 * np.log(max(count, 1)))


def trend_sums(
    rows: Rows, dictionary: Dictionary, columns: slice, mean: float, clusters: int
) -> list[Any]:
    """Sum each trend's squares, and then for each column its products with the labels, as
    clusters × trends."""
    features = dictionary.features[:, np.flatnonzero(dictionary.trends)]
    starts = np.searchsorted(rows.clusters, np.arange(clusters + 1)).astype(np.int32)
    terms, squares, products = rows.weights * (rows.labels - mean), 0.0, []
    for column, at_knots in dictionary.by_code(columns):
        codes, at_codes = rows.codes[column], at_knots @ features
        shape = (clusters, at_codes.shape[0])
        products.append(sparse.csr_array((terms, codes.astype(np.int32), starts), shape) @ at_codes)
        squares += np.bincount(codes, rows.weights, shape[1]) @ at_codes**2
    return [squares, *products]


def missed_trends(
    dictionary: Dictionary, blocks: Blocks, count: int, rng: np.random.Generator
) -> Array:
    """Draw `count` errors, as heights at the knots, in which each trend has a random sign.

    The rows' labels are the residuals of the fit.
    """
    features = dictionary.features[:, np.flatnonzero(dictionary.trends)]
    totals, sizes, noise = np.zeros((3, features.shape[1]))
    mean, clusters = blocks.mean("Intervals"), blocks.clusters
    for columns in chunks(len(dictionary.layout.columns), 1 + HELD_SUMS // clusters):
        squares, *each = blocks.sums("Intervals", trend_sums, dictionary, columns, mean, clusters)
        sizes += squares
        for sums in each:
            totals += np.bincount(sums.indices, sums.data, len(totals))
            noise += np.bincount(sums.indices, sums.data**2, len(totals))
    scepticism = SCEPTICISM * min(clusters / SCEPTICAL_CLUSTERS, 1)
    expected = expected_squares(totals**2 / np.maximum(noise, 1e-100), scepticism)
    slopes = np.sqrt(expected * noise) / np.maximum(sizes, 1e-12)
    return features @ (slopes[:, None] * rng.choice([-1.0, 1.0], (len(slopes), count)))
