import numpy as np
import pytest
from scipy import sparse

from drrf_cli.forest._gram import sparse_gram
from drrf_cli.network.layers import suited_shape
from drrf_cli.network.training import Regression, train


def test_the_derivatives_equal_finite_differences():
    rng, shape = np.random.default_rng(0), suited_shape(100, 5, 3, 2)
    weights, inputs = rng.normal(size=len(shape)), rng.normal(size=(5, 7))
    basis = rng.normal(size=(2, 7))

    def value(at):
        return np.sum(shape.slopes(at, inputs) * basis, axis=0)

    slopes = [(value(weights + s) - value(weights - s)) / 2e-6 for s in 1e-6 * np.eye(len(shape))]
    np.testing.assert_allclose(shape.jacobian(weights, inputs, basis), slopes, atol=1e-6)
    np.testing.assert_allclose(shape.gradient(weights, inputs, basis), np.sum(slopes, 1), atol=1e-5)


def regression(inputs, response, **others):
    return Regression(
        inputs=inputs.astype(np.float32),
        groups=np.zeros(len(inputs), int),
        basis=np.ones((1, len(response)), np.float32),
        response=response,
        weights=np.ones(len(response)),
        **others,
    )


def test_without_units_it_is_bayesian_ridge_regression():
    from sklearn.linear_model import BayesianRidge

    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 400))
    y = 0.1 * rng.normal(size=30) @ x + rng.normal(size=400)
    network = train(regression(x, y), suited_shape(400, 30, 0, 1), rng)
    ridge, inputs = BayesianRidge().fit(x.T, y), x.astype(np.float32)
    np.testing.assert_allclose(network.slopes(inputs)[0], ridge.predict(x.T), atol=0.02)
    variance = np.mean(np.sum(x * (ridge.sigma_ @ x), axis=0)) + 1 / 400
    assert network.departures(inputs, 200, rng).var() == pytest.approx(variance, rel=0.15)


def test_it_finds_a_hump_in_log_odds():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(6, 2500))
    odds = 1.5 - 4 * np.exp(-(x[:4].sum(axis=0) ** 2) / 4)
    y = 1.0 * (rng.logistic(size=2500) < odds)
    network = train(regression(x, y, is_binary=True), suited_shape(2500, 6, 6, 1), rng)
    assert np.std(network.slopes(x.astype(np.float32))[0] - odds) < 0.3 * odds.std()


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_a_wave_in_the_log_odds_of_a_rare_event(seed):
    """A prior that suits a response of unit variance would close in before the wave was found."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(6, 3000))
    odds = 1.5 * np.sin(x[:4].sum(axis=0)) - 2
    y = 1.0 * (rng.logistic(size=3000) < odds)
    network = train(regression(x, y, is_binary=True), suited_shape(3000, 6, 6, 1), rng)
    assert np.std(network.slopes(x.astype(np.float32))[0] - odds) < 0.4 * odds.std()


def test_the_sparse_gram_matrix_equals_the_dense_one():
    rng = np.random.default_rng(3)
    dense, weights = rng.normal(size=(50, 9)) * (rng.random((50, 9)) < 0.3), rng.random(50)
    found = sparse_gram(sparse.csr_array(dense), weights)
    np.testing.assert_allclose(found, dense.T * weights @ dense, atol=1e-12)
