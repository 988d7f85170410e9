"""EconML's forests, stochtree's BCF and BART, and neural networks, set up for the same problems."""

from typing import Any

import numpy as np

from benchmarks.accuracy.problems import Columns, Problem

ECONML = ("dr", "dr-lasso", "ortho-dml", "ortho-dr")
BAYESIAN = ("bcf", "bart")
PEERS = (*ECONML, *BAYESIAN, "networks")
NETWORKS = 5


def matrix(columns: Columns, names: list[str], train: Columns) -> np.ndarray | None:
    """Return numbers with blanks at the training mean, and text as indicator columns."""
    parts = []
    for name in names:
        if train[name].dtype.kind in "OU":
            parts.append(columns[name][:, None] == np.unique(train[name]))
        else:
            parts.append(np.nan_to_num(columns[name], nan=np.nanmean(train[name]))[:, None])
    return np.hstack(parts).astype(float) if parts else None


def orthogonal_forest(name: str, discrete: bool) -> Any:
    """Build it with fixed penalties, as the cross-validated defaults take many minutes to fit."""
    from econml.orf import DMLOrthoForest, DROrthoForest
    from sklearn.linear_model import Lasso, LogisticRegression

    forest = {"n_trees": 100, "max_depth": 5, "subsample_ratio": 0.36, "verbose": 0}
    forest |= {"model_Y": Lasso(0.05), "model_Y_final": Lasso(0.05), "n_jobs": 1, "random_state": 0}
    model = LogisticRegression(C=0.05) if discrete else Lasso(0.05)
    if name == "ortho-dr":
        return DROrthoForest(propensity_model=model, propensity_model_final=model, **forest)
    return DMLOrthoForest(discrete_treatment=discrete, model_T=model, model_T_final=model, **forest)


def doubly_robust_forest(name: str) -> Any:
    from econml.dr import ForestDRLearner
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    lassos = {
        "model_regression": LassoCV(cv=3),
        "model_propensity": LogisticRegressionCV(Cs=5, cv=3),
    }
    return ForestDRLearner(random_state=0, n_jobs=1, **(lassos if name == "dr-lasso" else {}))


def econml_effects(name: str, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    train, targets = problem.train, problem.targets
    controls = [column for column in train if column not in ("y", "d", *targets)]
    if name.startswith("ortho"):
        peer = orthogonal_forest(name, discrete=len(np.unique(train["d"])) == 2)
    else:
        peer = doubly_robust_forest(name)
    x, w = (matrix(train, names, train) for names in (targets, controls))
    peer.fit(train["y"], train["d"], X=x, W=w)
    result = peer.effect_inference(matrix(problem.query, targets, train))
    return result.point_estimate.ravel(), result.stderr.ravel()


def propensity(x: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Average a forest's out-of-bag propensity and a logistic regression's, for BCF and BART."""
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.preprocessing import scale

    forest = RandomForestClassifier(
        100, min_samples_leaf=10, max_features=0.33, oob_score=True, random_state=0
    ).fit(x, d)
    linear = LogisticRegressionCV(Cs=5, cv=3, scoring="neg_log_loss").fit(scale(x), d)
    return (forest.oob_decision_function_[:, 1] + linear.predict_proba(scale(x))[:, 1]) / 2


def posterior_effects(
    name: str, x: np.ndarray, d: np.ndarray, y: np.ndarray, asked: slice, seed: int
) -> np.ndarray:
    """Return the effects as asked rows × posterior draws, with stochtree's default settings."""
    from stochtree import BARTModel, BCFModel

    chance, settings = propensity(x, d), {"random_seed": seed, "num_threads": 1}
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


def network_effects(
    x: np.ndarray, d: np.ndarray, y: np.ndarray, asked: slice, seed: int
) -> np.ndarray:
    """Return the effects as asked rows × T-learners, each with a network for either arm."""
    from sklearn.neural_network import MLPRegressor
    from sklearn.preprocessing import scale

    x, response = scale(x).astype(np.float32), scale(y).astype(np.float32)

    def arm(number: int, member: int) -> np.ndarray:
        model = MLPRegressor(
            hidden_layer_sizes=(64, 32), early_stopping=True, random_state=seed * NETWORKS + member
        )
        return model.fit(x[d == number], response[d == number]).predict(x[asked])

    return y.std() * np.column_stack([arm(1, k) - arm(0, k) for k in range(NETWORKS)])


def peer_effects(name: str, problem: Problem, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return effects and their errors. All but EconML take the first rows for the queries."""
    if name in ECONML:
        return econml_effects(name, problem)
    train, asked = problem.train, slice(len(problem.truth))
    rows = matrix(train, problem.targets, train), 1.0 * train["d"], 1.0 * train["y"]
    if name in BAYESIAN:
        draws = posterior_effects(name, *rows, asked, seed)
    else:
        draws = network_effects(*rows, asked, seed)
    return draws.mean(axis=1), draws.std(axis=1)
