"""A user's scikit-learn regressor, cross-fitted. That library is slow to import: load this late."""

import warnings
from typing import Any

import numpy as np
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.inputs import Inputs
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil


def fit_fold(
    fold: int,
    folds: Array,
    inputs: Inputs,
    outcome: Array,
    stencils: list[Stencil],
    model: Any,
    seed: int,
) -> Array:
    train, model = np.flatnonzero(folds != fold), clone(model)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed + fold))
    # One thread: sums over several threads would run in an order that varies.
    with threadpool_limits(limits=1, user_api="openmp"):
        model.fit(inputs.matrix(train), outcome[train])
        return inputs.held_out(model, np.flatnonzero(folds == fold), stencils)


def fit_own_model(cross: Crossfit, inputs: Inputs, stencils: list[Stencil], model: Any) -> Array:
    values = np.empty((1 + len(stencils), len(cross.folds)))
    shared = (inputs, cross.sample.outcome, stencils, model)
    # scikit-learn swaps the warning filters as it works. On several threads that can leave them
    # wrong, and makes it warn about its own internals.
    with warnings.catch_warnings(record=True) as caught:
        cross.fill_folds("Outcome model", fit_fold, cross.fold_numbers, shared, values)
    for warning in caught:
        if "sklearn.utils.parallel" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=1)
    return values
