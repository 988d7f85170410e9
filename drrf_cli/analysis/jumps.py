"""What a smooth curve would miss if the truth had a jump, which its intervals allow for."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from drrf_cli.aliases import Array

PLACES = 200  # Quantiles at which a jump is weighed.
PRIOR_ODDS = 1.0  # Of one jump, against none. Its size is taken to be about the curve's range.


def jump_variance(
    *,
    values: Array,
    residuals: Array,
    weights: Array,
    basis: sparse.csr_array,
    inverse: Array,
    grid: Array,
    smoother: Array,
    size: float,
) -> Array:
    """The expected square of the smoother's bias at `grid`, over the posterior of one jump.

    The spline's penalty is read as a Gaussian prior, so a step is judged by the part of it that the
    spline leaves. `weights` sum to one, and `inverse` is that of the penalised Gram matrix.
    """
    places = np.unique(np.quantile(values, np.linspace(0, 1, PLACES + 2)[1:-1]))
    cells = (np.searchsorted(places, values), np.arange(len(values)))
    by_cell = sparse.csr_array((weights, cells), shape=(len(places) + 1, len(values)))
    sums = np.column_stack([by_cell @ residuals, by_cell.sum(axis=1), (by_cell @ basis).toarray()])
    above = np.cumsum(sums[::-1], axis=0)[-2::-1]
    pull, mass, steps = above[:, 0], above[:, 1], above[:, 2:]
    noise = np.sum((weights * residuals) ** 2)
    if noise * size <= 0:
        return np.zeros(len(grid))
    left = np.maximum(mass - np.sum(steps @ inverse * steps, axis=1), 0)
    variance = 1 / (left / noise + 1 / size**2)
    height = variance * pull / noise
    evidence = (
        np.log(PRIOR_ODDS / len(places) * np.sqrt(variance) / size) + height**2 / variance / 2
    )
    chances = softmax(np.append(evidence, 0))[:-1]
    missed = (grid[:, None] > places) - smoother @ steps.T
    return missed**2 @ (chances * (height**2 + variance))
