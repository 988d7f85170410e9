"""Five of scikit-learn's networks for each arm, averaged: a T-learner."""

import numpy as np

NETWORKS = 5


def network_effects(
    x: np.ndarray, d: np.ndarray, y: np.ndarray, queries: int, seed: int
) -> np.ndarray:
    """The first training rows × networks."""
    from sklearn.neural_network import MLPRegressor
    from sklearn.preprocessing import scale

    x, response = scale(x).astype(np.float32), scale(y).astype(np.float32)

    def arm(number: int, member: int) -> np.ndarray:
        model = MLPRegressor(
            hidden_layer_sizes=(64, 32), early_stopping=True, random_state=seed * NETWORKS + member
        )
        return model.fit(x[d == number], response[d == number]).predict(x[:queries])

    return y.std() * np.column_stack([arm(1, k) - arm(0, k) for k in range(NETWORKS)])
