"""The DR-learner that a data scientist would write on LightGBM, with its defaults and every core.

lightgbm_peer.py DATA EFFECTS [PROPENSITY]
"""

import sys

import numpy as np
import pyarrow.parquet
from lightgbm import LGBMClassifier, LGBMRegressor


def effects(x: np.ndarray, d: np.ndarray, y: np.ndarray, known: float | None) -> np.ndarray:
    folds, scores = np.random.default_rng(0).integers(2, size=len(y)), np.empty(len(y))
    for held in (folds == 0, folds == 1):
        control, treated = (
            LGBMRegressor(verbose=-1).fit(x[rows], y[rows]).predict(x[held])
            for rows in (~held & (d == 0), ~held & (d == 1))
        )
        chance = known or np.clip(
            LGBMClassifier(verbose=-1).fit(x[~held], d[~held]).predict_proba(x[held])[:, 1],
            0.02,
            0.98,
        )
        residuals = np.where(
            d[held], (y[held] - treated) / chance, (control - y[held]) / (1 - chance)
        )
        scores[held] = treated - control + residuals
    return LGBMRegressor(verbose=-1).fit(x, scores).predict(x)


if __name__ == "__main__":
    table = pyarrow.parquet.read_table(sys.argv[1])
    targets = np.column_stack([table[name] for name in table.column_names if name[0] == "x"])
    given = float(sys.argv[3]) if sys.argv[3:] else None
    np.save(sys.argv[2], effects(targets, table["d"].to_numpy(), table["y"].to_numpy(), given))
