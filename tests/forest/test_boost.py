"""The boosting kernel against scikit-learn's, which grows the same trees on the same codes."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

from drrf_cli.forest._boost import BoostedTrees


@pytest.mark.parametrize("seed", range(3))
def test_it_predicts_and_stops_as_scikit_learn_does(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, [60, 60, 2, 5, 60], (3000, 5)).astype(np.uint8)
    y = np.sin(codes[:, 0] / 9) + codes[:, 2] * (codes[:, 1] > 20) + rng.normal(size=3000)
    weights = rng.uniform(0.5, 1.5, 3000) ** seed
    train, held = ((codes[part], y[part], weights[part]) for part in np.split(np.arange(3000), 2))
    ours = BoostedTrees(*train, rounds=100, leaves=7, min_leaf=20, rate=0.2)
    ours.fit(*held, 5, 2e-4)
    theirs = HistGradientBoostingRegressor(
        learning_rate=0.2,
        max_leaf_nodes=7,
        l2_regularization=1.0,
        early_stopping=True,
        n_iter_no_change=5,
        tol=1e-4,  # Of half the squared error.
    ).fit(*train, X_val=held[0], y_val=held[1], sample_weight_val=held[2])
    assert 5 < ours.trees == theirs.n_iter_ < 100
    np.testing.assert_allclose(ours.predict(train[0]), theirs.predict(train[0]), atol=1e-5)


def test_a_code_past_the_histograms_is_refused():
    with pytest.raises(ValueError, match="too large"):
        BoostedTrees(np.full((9, 1), 64, np.uint8), np.ones(9), np.ones(9), 1, 2, 1, 0.1)
