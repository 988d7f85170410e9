"""What a smooth curve would miss if the truth had a jump, which its intervals allow for."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from drrf_cli.arrays import Array, subsample
from drrf_cli.forest.bins import encode_numbers

PLACES = 200  # Quantiles at which a jump is weighed.
PRIOR_ODDS = 1.0  # Of one jump, against none. Its size is taken to be about the curve's range.
# A band is missed only far in the tail, which for a doubtful jump is much heavier than a normal's.
# So it goes by this moment of the bias. Higher covers a step more often, and widens every band.
BAND_MOMENT = 7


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
    """The square of the smoother's bias at `grid`, over the posterior of one jump: for an
    interval, and then for a band.

    The spline's penalty is read as a Gaussian prior, so a step is judged by the part of it that the
    spline leaves. `weights` sum to one, and `inverse` is that of the penalised Gram matrix.
    """
    places = np.unique(np.quantile(subsample(values), np.linspace(0, 1, PLACES + 2)[1:-1]))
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
        return np.zeros((2, len(grid)))
    left = np.maximum(mass - np.sum(steps @ inverse * steps, axis=1), 0)
    variance = 1 / (left / noise + 1 / size**2)
    height = variance * pull / noise
    evidence = (
        np.log(PRIOR_ODDS / len(places) * np.sqrt(variance) / size) + height**2 / variance / 2
    )
    chances = softmax(np.append(evidence, 0))[:-1]
    squares = ((grid[:, None] > places) - smoother @ steps.T) ** 2 * (height**2 + variance)
    return np.array([(squares ** (k / 2) @ chances) ** (2 / k) for k in (2, BAND_MOMENT)])
