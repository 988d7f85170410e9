"""The small logistic regression against scikit-learn's, and with bounds against SciPy's search."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from sklearn.linear_model import LogisticRegression

from drrf_cli.inference.logistic import fit_logistic


def draw(seed, slopes):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, 1)) + rng.normal(size=(500, 2))
    event = 1.0 * (rng.random(500) < expit(x @ slopes - 1))
    return np.column_stack([np.ones(500), x]), event, rng.uniform(0.5, 2, 500)


def test_with_a_ridge_it_matches_scikit_learn():
    design, event, weights = draw(0, [1, -2])
    theirs = LogisticRegression(C=0.1, tol=1e-10).fit(design[:, 1:], event, weights)
    ours = fit_logistic(design, event, weights, ridge=np.array([0, 10, 10]) / weights.sum())
    np.testing.assert_allclose(ours, [*theirs.intercept_, *theirs.coef_[0]], atol=1e-5)


@pytest.mark.parametrize("slopes", [[1, 1], [1, -1], [-1, -1], [-1, 9], [9, 1], [500, 500]])
@pytest.mark.parametrize("seed", range(3))
def test_within_bounds_it_finds_the_least_loss(slopes, seed):
    design, event, weights = draw(seed, slopes)

    def loss(coef):
        return -np.average(log_expit((2 * event - 1) * (design @ coef)), weights=weights)

    low, high = np.array([-np.inf, 0, 0]), np.array([np.inf, 4, 4])
    theirs = minimize(loss, np.ones(3), bounds=np.column_stack([low, high]), tol=1e-14)
    ours = fit_logistic(design, event, weights, low=low, high=high)
    np.testing.assert_allclose(ours, theirs.x, atol=1e-3)
