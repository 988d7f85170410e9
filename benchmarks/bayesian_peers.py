"""stochtree's BCF and BART, with their default settings, on problems with two arms."""

import numpy as np

BAYESIAN_PEERS = ("bcf", "bart")


def propensity(x: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The mean of a forest's out-of-bag chance and a logistic regression's. Both peers get it."""
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.preprocessing import scale

    forest = RandomForestClassifier(
        100, min_samples_leaf=10, max_features=0.33, oob_score=True, random_state=0
    ).fit(x, d)
    linear = LogisticRegressionCV(Cs=5, cv=3, scoring="neg_log_loss").fit(scale(x), d)
    return (forest.oob_decision_function_[:, 1] + linear.predict_proba(scale(x))[:, 1]) / 2


def posterior_effects(
    name: str, x: np.ndarray, d: np.ndarray, y: np.ndarray, queries: int, seed: int
) -> np.ndarray:
    """The first training rows × draws."""
    from stochtree import BARTModel, BCFModel

    chance, settings = propensity(x, d), {"random_seed": seed, "num_threads": 1}
    asked = slice(queries)
    if name == "bcf":
        model = BCFModel()
        model.sample(
            X_train=x, Z_train=d, y_train=y, propensity_train=chance, general_params=settings
        )
        return model.predict(X=x[asked], Z=d[asked], propensity=chance[asked], terms="cate")
    model = BARTModel()
    model.sample(X_train=np.column_stack([x, chance, d]), y_train=y, general_params=settings)
    control, treated = (
        model.predict(np.column_stack([x, chance, np.full(len(x), arm)])[asked], terms="y_hat")
        for arm in (0.0, 1.0)
    )
    return treated - control
