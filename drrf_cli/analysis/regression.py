"""Regressions of scores, and tests between estimates, with errors that go by whole clusters."""

import numpy as np
from scipy.special import fdtrc

from drrf_cli.aliases import Array
from drrf_cli.scores.estimate import Estimate
from drrf_cli.scores.linear import Score

MOST_LEVERAGE = 0.99  # A row that alone sets a coefficient would have an infinite error.
EXACT_JACKKNIFE = 500  # Up to this many clusters, each is left out in turn.


def regression(design: Array, score: Score) -> list[Estimate]:
    """Least squares on columns of full rank. With no clusters the errors are HC3."""
    response, clusters = score.numerator, score.clusters
    weighted = design * score.weights[:, None]
    gram = weighted.T @ design
    inverse = np.linalg.pinv(gram, hermitian=True)
    coef = inverse @ (weighted.T @ response)
    residuals, count = response - design @ coef, int(clusters[-1]) + 1
    starts = np.searchsorted(clusters, np.arange(count))
    if count < len(clusters) and count <= EXACT_JACKKNIFE:
        shifts = np.array(
            [
                np.linalg.lstsq(
                    gram - weighted[rows].T @ design[rows], weighted[rows].T @ residuals[rows], 1e-9
                )[0]
                for rows in np.split(np.arange(len(clusters)), starts[1:])
            ]
        )
    else:
        influence = weighted @ inverse
        leverage = np.minimum(np.einsum("ij,ij->i", influence, design), MOST_LEVERAGE)
        shifts = np.add.reduceat(influence * (residuals / (1 - leverage))[:, None], starts)
    return [
        Estimate(float(value), shift, count) for value, shift in zip(coef, shifts.T, strict=True)
    ]


def equality_p_value(estimates: list[Estimate]) -> float:
    """A Wald test that all are equal, against Hotelling's law since the errors are estimated."""
    first, *others = estimates
    gaps = np.array([estimate.value - first.value for estimate in others])
    shifts = np.array([estimate.shifts - first.shifts for estimate in others])
    count, clusters = len(gaps), len(first.shifts)
    if not 0 < count < clusters - 1:
        return np.nan
    statistic = (
        gaps @ np.linalg.pinv(shifts @ shifts.T * (clusters - 1) / clusters, hermitian=True) @ gaps
    )
    return float(
        fdtrc(count, clusters - count, statistic * (clusters - count) / (count * (clusters - 1)))
    )
