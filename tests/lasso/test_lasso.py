import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LinearRegression

from drrf_cli.lasso._solver import Solver
from drrf_cli.lasso.path import Quadratic, follow_path
from drrf_cli.learners.paper._lassos import LassoPair


def weighted_problem(seed, rows=80, columns=30, correlation=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns)) + correlation * rng.normal(size=(rows, 1))
    y = x[:, :3] @ [2, -1, 0.5] + rng.normal(size=rows)
    weights = rng.uniform(0.1, 2, rows)
    return x, y, weights / weights.sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("columns", "correlation"), [(30, 0), (30, 5), (150, 1)])
@pytest.mark.parametrize("penalty", [0.03, 0.5])
def test_solver_matches_scikit_learns_weighted_lasso(seed, columns, correlation, penalty):
    x, y, weights = weighted_problem(seed, 80, columns, correlation)
    coef = np.zeros(columns)
    gram, linear_term = (x.T * weights) @ x, (x.T * weights) @ y
    assert Solver(columns).solve(gram, linear_term, np.full(columns, penalty), coef, 1e-20)
    reference = Lasso(penalty / 2, fit_intercept=False, tol=1e-14, max_iter=10**6)
    np.testing.assert_allclose(coef, reference.fit(x, y, weights).coef_, atol=1e-6)


def test_solver_reports_a_loss_with_no_minimum():
    assert not Solver(2).solve(np.ones((2, 2)), np.array([1.0, -1.0]), np.zeros(2), np.zeros(2))


def test_path_relaxes_to_least_squares_and_scores_held_out_rows():
    x, y, _ = weighted_problem(0, 200)
    train, held = (
        Quadratic(a.T @ a, a.T @ b, 100, 100) for a, b in ((x[:100], y[:100]), (x[100:], y[100:]))
    )
    path = follow_path(train, held, np.ones(30), np.array([2.0, 0.5]))
    refit = path.at(1, 2)
    support = np.flatnonzero(refit)
    reference = LinearRegression(fit_intercept=False).fit(x[:100, support], y[:100])
    np.testing.assert_allclose(refit[support], reference.coef_, atol=1e-5)
    error = np.sum((y[100:] - x[100:] @ refit) ** 2)
    assert path.losses[1, 2] + y[100:] @ y[100:] == pytest.approx(error)


def test_forest_lasso_is_a_weighted_lasso_with_a_free_intercept():
    x, y, weights = weighted_problem(1)
    features = np.column_stack([np.ones(80), x])
    pair = LassoPair(
        features, 0 * features, y + 100, np.append(0.0, np.ones(30)), 0.3, 0.3, 0, 1e-20
    )
    fitted = pair.localise(sparse.csr_array(np.tile(weights, (80, 1))), features, features)[0]
    scaled = x / np.sqrt(np.average((x - weights @ x) ** 2, axis=0, weights=weights))
    reference = Lasso(0.15, tol=1e-14).fit(scaled, y + 100, weights).predict(scaled)
    np.testing.assert_allclose(fitted, reference, atol=1e-6)
