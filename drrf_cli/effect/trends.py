"""Slopes, humps and levels that the scores still show after the fit, which intervals allow for.

A sparse prior is too sure of a flat effect when a trend is just short of being found.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array, centred
from drrf_cli.forest.additive import Dictionary
from drrf_cli.forest.rows import Rows
from drrf_cli.forest.shrinkage import SCEPTICAL_CLUSTERS

SIGNAL_SHARES = np.linspace(0.005, 0.995, 100)  # Of an estimated trend's variance.
# The prior on that share falls as this power of what it leaves. Higher trusts more that the fit
# has found what there is, and narrows the intervals.
SCEPTICISM = 3


def expected_squares(evidence: Array, scepticism: float = SCEPTICISM) -> Array:
    """Each true trend's expected square, given its estimate's, both in units of its variance.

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
    dictionary: Dictionary, rows: Rows, starts: Array
) -> Iterator[tuple[sparse.csr_array, Array]]:
    """A column at a time: its trends' products with the labels, as clusters × trends, and their
    sums of squares. `starts` has each cluster's first row."""
    features = dictionary.features[:, np.flatnonzero(dictionary.trends)]
    terms = rows.weights * rows.labels
    for column, at_knots in dictionary.by_code():
        codes, at_codes = rows.codes[column], at_knots @ features
        shape = (len(starts) - 1, at_codes.shape[0])
        sums = sparse.csr_array((terms, codes.astype(np.int32), starts), shape=shape) @ at_codes
        yield sums, np.bincount(codes, rows.weights, shape[1]) @ at_codes**2


def trend_errors(
    dictionary: Dictionary,
    parts: Iterable[tuple[sparse.csr_array, Array]],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """`count` errors, as heights at the knots, in which each trend has a random sign."""
    features = dictionary.features[:, np.flatnonzero(dictionary.trends)]
    totals, sizes, noise = np.zeros((3, features.shape[1]))
    for sums, squares in parts:
        totals += np.bincount(sums.indices, sums.data, len(totals))
        noise += np.bincount(sums.indices, sums.data**2, len(totals))
        sizes += squares
    scepticism = SCEPTICISM * min(sums.shape[0] / SCEPTICAL_CLUSTERS, 1)
    squares = expected_squares(totals**2 / np.maximum(noise, 1e-100), scepticism)
    slopes = np.sqrt(squares * np.maximum(noise, 0)) / np.maximum(sizes, 1e-12)
    return features @ (slopes[:, None] * rng.choice([-1.0, 1.0], (len(slopes), count)))


def missed_trends(
    dictionary: Dictionary, rows: Rows, count: int, rng: np.random.Generator
) -> Array:
    """The rows' labels are the residuals of the fit."""
    rows = replace(rows, labels=centred(rows.labels, rows.weights))
    return trend_errors(dictionary, trend_sums(dictionary, rows, rows.cluster_starts()), count, rng)
