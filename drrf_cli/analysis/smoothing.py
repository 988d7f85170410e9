"""The mean of the scores as a smooth function of one number: a penalised cubic spline.

Knots lie at quantiles, so the curve bends where the rows are, and a straight line costs nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.special import softmax

from drrf_cli.arrays import Array, subsample
from drrf_cli.forest._gram import sparse_gram
from drrf_cli.forest.bins import encode_numbers
from drrf_cli.forest.rows import deal_folds
from drrf_cli.inference.regression import leave_one_out

MOST_KNOTS = 40  # More would follow a jump more closely, at more time.
ROWS_PER_KNOT = 8
FOLDS = 10
ENTRIES = 4  # In each row of a cubic spline's basis, side by side.
LEAST_FREEDOM = 3.0  # Of the smoothest candidate. A line's interval is too narrow for any bend.
# The chosen penalty leaves a bias as large as the error. This share of it gives about twice the
# degrees of freedom, which lets intervals hold and adds about a tenth to the error of a flat curve.
UNDERSMOOTHING = 0.03
COUNTED_CLUSTERS = 20_000  # A sample that is enough to count degrees of freedom by.
# The sum over a cluster's rows overstates its leverage, and can pass 1. So its cap is low.
MOST_CLUSTER_LEVERAGE = 0.5
RIDGE = 1e-9  # Keeps a fold solvable where it leaves a stretch of the curve without rows.

PLACES = 200  # Quantiles at which a jump is weighed.
PRIOR_ODDS = 1.0  # Of one jump, against none. Its size is taken to be about the curve's range.
# A band is missed only far in the tail, which for a doubtful jump is much heavier than a normal's.
# So it goes by this moment of the bias. Higher covers a step more often, and widens every band.
BAND_MOMENT = 7


@dataclass
class Means:
    """These estimates come with their covariance, and the degrees of freedom of each one's
    error."""

    values: Array
    covariance: Array
    freedom: Array
    band_allowance: Array  # Further variance, that only a uniform band needs.


def spline_knots(values: Array, count: int) -> Array:
    inner = np.unique(np.quantile(np.sort(values), np.linspace(0, 1, count + 1)))
    return np.concatenate([[inner[0]] * 3, inner, [inner[-1]] * 3])


def roughness(knots: Array) -> Array:
    """Return the penalty on changes of slope between coefficients, each over its local spacing."""
    places = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
    gaps = np.diff(places)
    slopes = np.diff(np.eye(len(places)), axis=0) / gaps[:, None]
    changes = np.diff(slopes, axis=0) * (2 / (1 / gaps[1:] + 1 / gaps[:-1]))[:, None]
    return changes.T @ changes


def candidate_penalties(gram: Array, rough: Array) -> Array:
    """Return penalties from that of the smoothest fit that is allowed to nearly none."""
    penalties = np.geomspace(1e7, 1e-3, 41) * np.trace(gram) / np.trace(rough)
    unit = penalties[len(penalties) // 2]
    kept = eigh(gram, gram + unit * rough, eigvals_only=True).clip(0, 1)
    freedom = np.sum(kept / (kept + np.outer(penalties / unit, 1 - kept)), axis=1)
    return penalties[freedom >= min(LEAST_FREEDOM, freedom[-1])]


def best_penalty(grams: Array, xtys: Array, rough: Array) -> float:
    """Return the greatest penalty whose held-out error is within one standard error of the least.

    Each fold is given as its Gram matrix and its Xᵀy. The least itself would follow a few large
    scores, and so change much with the seed.
    """
    gram, xty = grams.sum(axis=0), xtys.sum(axis=0)
    penalties = candidate_penalties(gram, rough)
    systems = gram - grams + penalties[:, None, None, None] * rough
    coef = np.linalg.solve(systems, (xty - xtys)[None, ..., None])
    losses = np.sum(coef * (grams @ coef - 2 * xtys[..., None]), axis=(2, 3))
    excess = losses - losses[np.argmin(losses.sum(axis=1))]
    error = excess.std(axis=1) / np.sqrt(max(1, len(grams) - 1))
    return float(penalties[np.argmax(excess.mean(axis=1) <= error)])


def informing_clusters(cluster_bases: sparse.csr_array, smoother: Array) -> Array:
    """Count, at each point, the equal clusters that would inform it as well (Satterthwaite)."""
    step = 1 + cluster_bases.shape[0] // COUNTED_CLUSTERS
    squares = (cluster_bases[::step] @ smoother.T) ** 2
    return np.maximum(step * squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0) - 1, 1)


def fold_sums(
    basis: sparse.csr_array, weights: Array, scores: Array, folds: Array
) -> tuple[Array, Array]:
    """Return each fold's Gram matrix and Xᵀy in one pass, by giving each fold separate columns."""
    count, size = int(folds.max()) + 1, basis.shape[1]
    columns = basis.indices + np.repeat(folds * size, ENTRIES)
    apart = sparse.csr_array((basis.data, columns, basis.indptr), shape=(len(folds), count * size))
    blocks = sparse_gram(apart, weights).reshape(count, size, count, size)
    return np.einsum("fifj->fij", blocks), ((weights * scores) @ apart).reshape(count, size)


def cluster_sums(basis: sparse.csr_array, factors: Array, starts: Array) -> sparse.csr_array:
    """Sum the basis's rows by cluster, each times its factor. `starts` has the first rows."""
    entries = (basis.data * np.repeat(factors, ENTRIES), basis.indices.copy(), ENTRIES * starts)
    sums = sparse.csr_array(entries, shape=(len(starts) - 1, basis.shape[1]))
    sums.sum_duplicates()
    return sums


def smooth_means(
    values: Array, scores: Array, weights: Array, clusters: Array, grid: Array
) -> Means:
    """Fit the curve at `grid`, with errors that go by whole clusters and allow for their leverage.

    Rows come in order of their cluster.
    """
    is_first = np.diff(clusters, prepend=-1) != 0
    clusters, starts = np.cumsum(is_first) - 1, np.flatnonzero(np.append(is_first, True))
    low, span = values.min(), np.ptp(values)
    values, grid = (values - low) / span, np.clip((grid - low) / span, 0, 1)
    knots = spline_knots(values, int(np.clip(len(values) // ROWS_PER_KNOT, 1, MOST_KNOTS)))
    # All lie within the knots, and the check of that would take as long as the rest.
    basis = BSpline.design_matrix(values, knots, 3, extrapolate=True)
    weights, centre = weights / weights.sum(), np.average(scores, weights=weights)
    scores = scores - centre

    folds = deal_folds(clusters, FOLDS, np.random.default_rng(0))
    grams, xtys = fold_sums(basis, weights, scores, folds)
    grams = grams + RIDGE / basis.shape[1] * np.eye(basis.shape[1])
    rough = roughness(knots)
    penalty = UNDERSMOOTHING * best_penalty(grams, xtys, rough)
    inverse = np.linalg.inv(grams.sum(axis=0) + penalty * rough)
    coef = inverse @ xtys.sum(axis=0)

    entries, first = basis.data.reshape(-1, ENTRIES).T.copy(), basis.indices[::ENTRIES].astype(int)
    leverage = weights * sum(
        entries[i] * entries[j] * ((1 + (i < j)) * inverse.diagonal(j - i))[i:][first]
        for i in range(ENTRIES)
        for j in range(i, ENTRIES)
    )
    residuals, leverage = scores - basis @ coef, np.bincount(clusters, leverage)
    held_out = leave_one_out(residuals, leverage[clusters], MOST_CLUSTER_LEVERAGE)
    shifts = cluster_sums(basis, weights * held_out, starts)
    at_grid = BSpline.design_matrix(grid, knots, 3).toarray()
    smoother = at_grid @ inverse
    jumps, in_band = jump_variance(
        values=values,
        residuals=residuals,
        weights=weights,
        basis=basis,
        inverse=inverse,
        grid=grid,
        smoother=smoother,
        size=float(np.ptp(at_grid @ coef)),
    )
    return Means(
        values=centre + at_grid @ coef,
        covariance=smoother @ sparse_gram(shifts, np.ones(len(leverage))) @ smoother.T
        + np.diag(jumps),
        freedom=informing_clusters(cluster_sums(basis, weights, starts), smoother),
        band_allowance=np.maximum(in_band - jumps, 0),
    )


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
    """Return the square of the smoother's bias at `grid`, over the posterior of one jump: for an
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
    totals = (np.bincount(cells, v, count) for v in (weights * residuals, weights))
    sums = np.column_stack([*totals, bases.reshape(count, -1)])
    above = np.cumsum(sums[::-1], axis=0)[-2::-1]
    xty, mass, steps = above[:, 0], above[:, 1], above[:, 2:]
    noise = np.sum((weights * residuals) ** 2)
    if noise * size <= 0:
        return np.zeros((2, len(grid)))
    left = np.maximum(mass - np.sum(steps @ inverse * steps, axis=1), 0)
    variance = 1 / (left / noise + 1 / size**2)
    height = variance * xty / noise
    log_odds = np.log(PRIOR_ODDS / len(places) * np.sqrt(variance) / size)
    evidence = log_odds + height**2 / variance / 2
    chances = softmax(np.append(evidence, 0))[:-1]
    squares = ((grid[:, None] > places) - smoother @ steps.T) ** 2 * (height**2 + variance)
    return np.array([(squares ** (k / 2) @ chances) ** (2 / k) for k in (2, BAND_MOMENT)])
