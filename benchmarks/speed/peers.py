"""A peer's side of a timing, as a process of its own: python -m benchmarks.speed.peers WORK ...

Each loads only the libraries that its user would.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np


def by_prefix(columns: dict[str, np.ndarray], prefix: str) -> np.ndarray | None:
    from benchmarks.accuracy.peers import matrix

    return matrix(columns, [name for name in columns if name.startswith(prefix)], columns)


def econml_fit(train: str, model: str) -> None:
    """Fit CausalForestDML at its fastest: with lasso models and, like ours, 1,000 trees."""
    from econml.dml import CausalForestDML
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    from benchmarks.accuracy.problems import read_columns

    data = read_columns(Path(train))
    is_discrete = len(np.unique(data["d"])) == 2
    forest = CausalForestDML(
        model_y=LassoCV(cv=3),
        model_t=LogisticRegressionCV(Cs=5, cv=3) if is_discrete else LassoCV(cv=3),
        discrete_treatment=is_discrete,
        n_estimators=1000,
        random_state=0,
        n_jobs=-1,
    )
    forest.fit(data["y"], data["d"], X=by_prefix(data, "x"), W=by_prefix(data, "w"))
    Path(model).write_bytes(pickle.dumps(forest))


def econml_query(command: str, model: str, rows: str) -> None:
    import pyarrow.csv

    from benchmarks.accuracy.problems import read_columns

    forest, columns = pickle.loads(Path(model).read_bytes()), read_columns(Path(rows))
    targets = by_prefix(columns, "x")
    if command == "predict":
        columns["effect"] = forest.effect(targets)
    else:
        result = forest.effect_inference(targets)
        columns |= {"effect": result.point_estimate, "std_error": result.stderr}
        columns["ci_lower"], columns["ci_upper"] = result.conf_int(0.05)
    pyarrow.csv.write_csv(pyarrow.table(columns), sys.stdout.buffer)


def lightgbm_fit(train: str, effects: str, known_split: str | None = None) -> None:
    """Fit the DR-learner that a data scientist would write on LightGBM, with its defaults."""
    import pyarrow.parquet
    from lightgbm import LGBMClassifier, LGBMRegressor

    table = pyarrow.parquet.read_table(train)
    x = np.column_stack([table[name] for name in table.column_names if name[0] == "x"])
    d, y = table["d"].to_numpy(), table["y"].to_numpy()
    folds, scores = np.random.default_rng(0).integers(2, size=len(y)), np.empty(len(y))
    for held in (folds == 0, folds == 1):
        control, treated = (
            LGBMRegressor(verbose=-1).fit(x[rows], y[rows]).predict(x[held])
            for rows in (~held & (d == 0), ~held & (d == 1))
        )
        if known_split:
            propensity = float(known_split)
        else:
            classifier = LGBMClassifier(verbose=-1).fit(x[~held], d[~held])
            propensity = classifier.predict_proba(x[held])[:, 1].clip(0.02, 0.98)
        residuals = np.where(
            d[held], (y[held] - treated) / propensity, (control - y[held]) / (1 - propensity)
        )
        scores[held] = treated - control + residuals
    np.save(effects, LGBMRegressor(verbose=-1).fit(x, scores).predict(x))


def tea_readout(path: str) -> None:
    """Read out `experiment_designs.metrics` as a tea-tasting user would."""
    import polars as pl
    import tea_tasting as tt

    data = (pl.read_csv if path.endswith(".csv") else pl.read_parquet)(path)
    experiment = tt.Experiment(
        revenue=tt.Mean("revenue", "pre_revenue"),
        orders=tt.Mean("orders", "pre_orders"),
        visits=tt.Mean("visits", "pre_visits"),
        minutes=tt.Mean("minutes", "pre_visits"),
        per_visit=tt.RatioOfMeans("orders", "visits", "pre_orders", "pre_visits"),
    )
    print(experiment.analyze(data, control="control"))


def event_study(path: str) -> None:
    import pandas as pd

    from benchmarks.studies.panel_peers import callaway_santanna

    callaway_santanna(pd.read_csv(path), ["x", "w1", "w2", "w3"], aggregate="event_study")


PEER = (sys.executable, "-m", "benchmarks.speed.peers")

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = (econml_fit, econml_query, lightgbm_fit, tea_readout, event_study)
    {function.__name__: function for function in work}[sys.argv[1]](*sys.argv[2:])
