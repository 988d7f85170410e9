"""Regressions of scores, and tests between estimates, with errors that go by whole clusters."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.special import fdtrc

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Estimate
from drrf_cli.inference.score import Score
from drrf_cli.inference.training import Training

MOST_LEVERAGE = 0.99  # A row that alone sets a coefficient would have an infinite error.
EXACT_JACKKNIFE = 500  # Up to this many clusters, each is left out in turn.


def least_squares(parts: Callable[[], Iterable[tuple[Array, Score]]], count: int) -> list[Estimate]:
    """Each part has some rows' design and scores, in order of their cluster, of which there are at
    most `count`. The columns are of full rank. With no clusters the errors are HC3."""
    gram: Array = np.zeros(1)
    pull, sizes = gram, np.zeros(count)
    for design, score in parts():
        weighted = design * score.weights[:, None]
        gram, pull = gram + weighted.T @ design, pull + weighted.T @ score.numerator
        sizes += np.bincount(score.clusters, minlength=count)
    inverse = np.linalg.pinv(gram, hermitian=True)
    coef, present = inverse @ pull, np.flatnonzero(sizes)
    is_exact = sizes.max() > 1 and len(present) <= EXACT_JACKKNIFE
    shifts = np.zeros((len(present), len(coef)))
    grams = np.zeros((len(present) * is_exact, *gram.shape))
    for design, score in parts():
        weighted, residuals = design * score.weights[:, None], score.numerator - design @ coef
        starts = np.flatnonzero(np.diff(score.clusters, prepend=-1))
        places = np.searchsorted(present, score.clusters[starts])
        if is_exact:
            for place, rows in zip(places, map(slice, starts, [*starts[1:], None]), strict=False):
                grams[place] += weighted[rows].T @ design[rows]
                shifts[place] += weighted[rows].T @ residuals[rows]
        elif len(starts):
            influence = weighted @ inverse
            leverage = np.minimum(np.einsum("ij,ij->i", influence, design), MOST_LEVERAGE)
            influence *= (residuals / (1 - leverage))[:, None]
            shifts[places] += np.add.reduceat(influence, starts)
    for place, own in enumerate(grams):
        shifts[place] = np.linalg.lstsq(gram - own, shifts[place], 1e-9)[0]
    pairs = zip(coef, shifts.T, strict=True)
    return [Estimate(float(value), shift, len(present)) for value, shift in pairs]


def regression(design: Array, score: Score) -> list[Estimate]:
    return least_squares(lambda: [(design, score)], int(score.clusters[-1]) + 1)


def regression_over_parts(
    training: Training, contrast: int, design_at: Callable[[Training, Array | slice], Array]
) -> list[Estimate]:
    """Of the compared rows' scores. `design_at` is given a part, and those of its rows."""

    def parts() -> Iterator[tuple[Array, Score]]:
        for part in training.parts():
            score, rows = part.score(contrast).compared_rows()
            yield design_at(part, rows), score

    return least_squares(parts, training.cluster_count)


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
