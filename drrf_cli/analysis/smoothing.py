"""The mean of the scores as a smooth function of one number: a penalised cubic spline.

Knots lie at quantiles, so the curve bends where the rows are, and a straight line costs nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from drrf_cli.aliases import Array
from drrf_cli.forest.rows import deal_folds

MOST_KNOTS = 40
UNITS_PER_KNOT = 8
FOLDS = 10
# The smoothest curve has this many degrees of freedom. A straight line, with two, would have an
# interval that is too narrow whenever the truth bends a little.
LEAST_FREEDOM = 3.0
# The penalty that predicts best leaves a bias near the size of the error. This share of it makes
# the bias small enough for intervals to hold, and widens them a little.
UNDERSMOOTHING = 0.25
RIDGE = 1e-9


@dataclass
class Means:
    """Estimates with their covariance, and the degrees of freedom of each one's error."""

    values: Array
    covariance: Array
    freedom: Array


def spline_knots(values: Array, count: int) -> Array:
    inner = np.unique(np.quantile(values, np.linspace(0, 1, count + 1)))
    return np.concatenate([[inner[0]] * 3, inner, [inner[-1]] * 3])


def roughness(knots: Array) -> Array:
    """The penalty on changes of slope between coefficients, each over its own local spacing."""
    places = np.convolve(knots[1:-1], np.ones(3) / 3, "valid")
    gaps = np.diff(places)
    slopes = np.diff(np.eye(len(places)), axis=0) / gaps[:, None]
    changes = np.diff(slopes, axis=0) * (2 / (1 / gaps[1:] + 1 / gaps[:-1]))[:, None]
    return changes.T @ changes


def candidate_penalties(gram: Array, rough: Array) -> Array:
    """From the smoothest fit that is allowed to nearly no penalty."""
    penalties = np.geomspace(1e7, 1e-3, 41) * np.trace(gram) / np.trace(rough)
    unit = penalties[len(penalties) // 2]
    kept = eigh(gram, gram + unit * rough, eigvals_only=True).clip(0, 1)
    freedom = np.sum(kept / (kept + np.outer(penalties / unit, 1 - kept)), axis=1)
    return penalties[freedom >= min(LEAST_FREEDOM, freedom[-1])]


def best_penalty(grams: Array, pulls: Array, rough: Array) -> float:
    """By the squared error on held-out folds, each given as its Gram matrix and its pull."""
    gram, pull = grams.sum(axis=0), pulls.sum(axis=0)
    penalties, losses = candidate_penalties(gram, rough), []
    for penalty in penalties:
        coef = np.linalg.solve(gram - grams + penalty * rough, (pull - pulls)[..., None])[..., 0]
        losses.append(np.einsum("fi,fij,fj->", coef, grams, coef) - 2 * np.sum(coef * pulls))
    return float(penalties[np.argmin(losses)])


def smooth_means(values: Array, scores: Array, weights: Array, units: Array, grid: Array) -> Means:
    """The curve at `grid`, with errors that go by whole units and allow for their leverage."""
    units = np.unique(units, return_inverse=True)[1]
    count, low, span = int(units.max()) + 1, values.min(), np.ptp(values)
    values, grid = (values - low) / span, np.clip((grid - low) / span, 0, 1)
    knots = spline_knots(values, int(np.clip(len(values) // UNITS_PER_KNOT, 1, MOST_KNOTS)))
    basis = BSpline.design_matrix(values, knots, 3)
    weights, centre = weights / weights.sum(), np.average(scores, weights=weights)
    weighted, scores = sparse.csr_array(basis * weights[:, None]), scores - centre

    folds = deal_folds(units, FOLDS, np.random.default_rng(0))
    parts = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
    ridge = RIDGE / basis.shape[1] * np.eye(basis.shape[1])
    grams = np.array([(weighted[rows].T @ basis[rows]).toarray() + ridge for rows in parts])
    pulls = np.array([weighted[rows].T @ scores[rows] for rows in parts])
    rough = roughness(knots)
    penalty = UNDERSMOOTHING * best_penalty(grams, pulls, rough)
    inverse = np.linalg.inv(grams.sum(axis=0) + penalty * rough)
    coef = inverse @ pulls.sum(axis=0)

    # Each row of the basis has four entries.
    entries, columns = basis.data.reshape(-1, 4), basis.indices.reshape(-1, 4)
    leverage = weights * sum(
        entries[:, i] * entries[:, j] * inverse[columns[:, i], columns[:, j]]
        for i in range(4)
        for j in range(4)
    )
    kept = 1 - np.minimum(np.bincount(units, leverage), 0.5)
    residuals = (scores - basis @ coef) / kept[units]
    shifts = sparse.csr_array((residuals, (units, np.arange(len(units))))) @ weighted
    at_grid = BSpline.design_matrix(grid, knots, 3).toarray()
    reach = at_grid @ inverse
    return Means(
        values=centre + at_grid @ coef,
        covariance=reach @ (shifts.T @ shifts).toarray() @ reach.T,
        freedom=np.full(len(grid), max(1.0, count / max(2.0, leverage.sum()))),
    )
