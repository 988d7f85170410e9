"""Logistic regression on a few columns. A library's would take longer to import than a fit does."""

import numpy as np
from scipy.special import expit, log_expit

from drrf_cli.arrays import Array

MOST_STEPS, MOST_HALVINGS = 60, 30
SETTLED = 1e-12  # A fall in the mean loss that is not worth another step.


def fit_logistic(
    design: Array,
    event: Array,
    weights: Array,
    *,
    ridge: Array | float = 0.0,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
) -> Array:
    """Minimise the mean loss + Σ ridge coef² / 2 within bounds, by projected Newton steps."""
    sign, weights = 2.0 * event - 1, weights / weights.sum()
    coef = np.clip(np.zeros(design.shape[1]), low, high)
    ridges = ridge + np.zeros(len(coef))

    def loss(coef: Array) -> float:
        return float(ridges @ coef**2 / 2 - weights @ log_expit(sign * (design @ coef)))

    least = loss(coef)
    for _ in range(MOST_STEPS):
        chance = expit(design @ coef)
        descent = (weights * (event - chance)) @ design - ridges * coef
        curvature = (design.T * (weights * chance * (1 - chance))) @ design + np.diag(ridges)
        step = free_step(curvature, descent, coef <= low, coef >= high)
        for halvings in range(MOST_HALVINGS):
            trial = np.clip(coef + step / 2**halvings, low, high)
            if (found := loss(trial)) <= least:
                break
        if found > least - SETTLED:
            return trial if found <= least else coef
        coef, least = trial, found
    return coef


def free_step(curvature: Array, descent: Array, at_low: Array, at_high: Array) -> Array:
    """Return newton's step in the coefficients that neither it nor the gradient pushes past a
    bound."""
    held = (at_low & (descent < 0)) | (at_high & (descent > 0))
    while True:
        step, free = np.zeros(len(descent)), np.flatnonzero(~held)
        step[free] = np.linalg.lstsq(curvature[np.ix_(free, free)], descent[free])[0]
        blocked = (at_low & (step < 0)) | (at_high & (step > 0))
        if not blocked.any():
            return step
        held |= blocked
