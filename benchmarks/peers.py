"""EconML's forests, set up to answer the same problems."""

import warnings
from typing import Any

import numpy as np
from problems import Columns, Problem

PEERS = ("dml", "dml-lasso", "dr", "dr-lasso")
ORTHOGONAL = ("ortho-dml", "ortho-dr")


def orthogonal_forest(name: str, discrete: bool) -> Any:
    """With fixed penalties, as their cross-validated defaults take many minutes to fit."""
    from econml.orf import DMLOrthoForest, DROrthoForest
    from sklearn.linear_model import Lasso, LogisticRegression

    forest = {"n_trees": 100, "max_depth": 5, "subsample_ratio": 0.36, "verbose": 0}
    forest |= {"model_Y": Lasso(0.05), "model_Y_final": Lasso(0.05), "n_jobs": 1, "random_state": 0}
    model = LogisticRegression(C=0.05) if discrete else Lasso(0.05)
    if name == "ortho-dr":
        return DROrthoForest(propensity_model=model, propensity_model_final=model, **forest)
    return DMLOrthoForest(discrete_treatment=discrete, model_T=model, model_T_final=model, **forest)


def build(name: str, discrete: bool, jobs: int = -1, trees: int = 1000) -> Any:
    """CausalForestDML (`dml`) or ForestDRLearner (`dr`), with its defaults or lasso models."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    if name in ORTHOGONAL:
        return orthogonal_forest(name, discrete)
    common = {"random_state": 0, "n_jobs": jobs}
    propensity = LogisticRegressionCV(Cs=5, cv=3)
    if name.startswith("dml"):
        from econml.dml import CausalForestDML

        if name == "dml-lasso":
            model_t = propensity if discrete else LassoCV(cv=3)
            common |= {"model_y": LassoCV(cv=3), "model_t": model_t, "n_estimators": trees}
        return CausalForestDML(discrete_treatment=discrete, **common)
    from econml.dr import ForestDRLearner

    if name == "dr-lasso":
        common |= {"model_regression": LassoCV(cv=3), "model_propensity": propensity}
    return ForestDRLearner(**common)


def matrix(columns: Columns, names: list[str], train: Columns) -> np.ndarray | None:
    """Numbers with blanks at the training mean, and text as indicator columns."""
    parts = []
    for name in names:
        if train[name].dtype.kind in "OU":
            parts.append(columns[name][:, None] == np.unique(train[name]))
        else:
            parts.append(np.nan_to_num(columns[name], nan=np.nanmean(train[name]))[:, None])
    return np.hstack(parts).astype(float) if parts else None


def run_peer(name: str, problem: Problem, jobs: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Effects and standard errors, or None where the peer does not cover the estimand."""
    train = problem.train
    discrete = len(np.unique(train["d"])) == 2
    if problem.options or ("dr" in name and not discrete):
        return None
    controls = [column for column in train if column not in ("y", "d", *problem.targets)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = build(name, discrete, jobs)
        peer.fit(
            train["y"],
            train["d"],
            X=matrix(train, problem.targets, train),
            W=matrix(train, controls, train),
        )
        result = peer.effect_inference(matrix(problem.query, problem.targets, train))
    return result.point_estimate.ravel(), result.stderr.ravel()
