"""What a smooth curve would miss if the truth had a jump, which its intervals allow for."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from drrf_cli.aliases import Array
from drrf_cli.forest.bins import encode_numbers
from drrf_cli.sample import thinned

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
    places = np.unique(np.quantile(thinned(values), np.linspace(0, 1, PLACES + 2)[1:-1]))
    cells, count = encode_numbers(places, values, 0).astype(np.int32), len(places) + 1
    row_of = np.repeat(np.arange(len(cells)), np.diff(basis.indptr))
    bases = np.bincount(
        cells[row_of] * basis.shape[1] + basis.indices,
        weights[row_of] * basis.data,
        count * basis.shape[1],
    )
    sums = np.column_stack(
        [
            *(np.bincount(cells, v, count) for v in (weights * residuals, weights)),
            bases.reshape(count, -1),
        ]
    )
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
