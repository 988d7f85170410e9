"""Cross-fitted scikit-learn regressors: histogram boosting, or a user's own model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.inputs import BINS, Inputs, screen
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.forest.rows import child_seed, rounded
from drrf_cli.sample import Sample

# Boosting's trees. A high rate and little patience give up some accuracy for speed.
RATE, PATIENCE, LEAST_GAIN = 0.2, 8, 1e-4
ROUNDS, LARGE_ROWS = 150, 10_000  # From this many rows, twice the rounds are allowed.
LEAF_POWER, LEAF_RANGE = 0.27, (4, 31)  # Leaves grow in number as this power of the rows,
LEAF_SHARE, LEAF_ROW_RANGE = 100, (5, 20)  # and each holds one in this many rows.
WATCHED_ROWS = 30_000  # Held-out rows that decide when to stop.
TRIAL_FOLDS = 2  # Of six or fewer. If these gain nothing, the rest are not fitted.
TRIAL_EVIDENCE = 0.3  # Standard errors of gain. Higher saves time, and drops real gains.
THREAD_POOLS = ThreadpoolController()

# Has the signature of `boost`.
Booster = Callable[..., Array | None]


def fill_folds(
    stage: str,
    cross: Crossfit,
    fit_fold: Callable[..., Array],
    numbers: range,
    shared: tuple[Any, ...],
    values: Array,
) -> None:
    """Put each fold's held-out values in their place."""
    seed = int(child_seed(cross.seed, 1).generate_state(1)[0] >> 1)
    # scikit-learn swaps the warning filters as it works. On several threads that can leave them
    # wrong, and makes it warn about its own internals.
    with warnings.catch_warnings(record=True) as caught:
        results = list(cross.workers.map(stage, fit_fold, numbers, cross.folds, *shared, seed))
    for warning in caught:
        if "sklearn.utils.parallel" not in str(warning.message):
            warnings.warn(warning.message, stacklevel=1)
    for fold, held in zip(numbers, results, strict=True):
        values[:, cross.folds == fold] = held


def boost_fold(
    fold: int,
    folds: Array,
    inputs: Inputs,
    outcome: Array,
    response: Array,
    weights: Array,
    stencils: list[Stencil],
    seed: int,
) -> Array:
    train, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
    inputs = screen(inputs, train, [response, outcome])
    watched = held[:: 1 + len(held) // WATCHED_ROWS]
    model = HistGradientBoostingRegressor(
        learning_rate=RATE,
        max_iter=ROUNDS if len(train) < LARGE_ROWS else 2 * ROUNDS,
        max_leaf_nodes=int(np.clip(len(train) ** LEAF_POWER, *LEAF_RANGE)),
        min_samples_leaf=int(np.clip(len(train) // LEAF_SHARE, *LEAF_ROW_RANGE)),
        l2_regularization=1.0,
        max_bins=BINS,
        early_stopping=True,
        n_iter_no_change=PATIENCE,
        tol=LEAST_GAIN * float(np.average(response**2, weights=weights)),
        random_state=seed + fold,
    )
    even = np.ptp(weights) == 0
    # One thread: sums over several threads would run in an order that varies.
    with THREAD_POOLS.limit(limits=1, user_api="openmp"):
        model.fit(
            inputs.at_knots(train, seed),
            response[train],
            None if even else weights[train],
            X_val=inputs.at_knots(watched, seed),
            y_val=response[watched],
            sample_weight_val=None if even else weights[watched],
        )
        return inputs.held_out(model, held, stencils)


def boost(
    stage: str,
    cross: Crossfit,
    inputs: Inputs,
    residuals: Array,
    weights: Array,
    stencils: list[Stencil],
) -> Array | None:
    """Boost another fit's residuals. None if it gains nothing on the first folds."""
    spread = np.sqrt(np.average(residuals**2, weights=weights))
    if spread < 1e-6:
        return None
    response, weights = rounded(residuals / spread), rounded(weights / weights.mean())
    values = np.zeros((1 + len(stencils), len(response)))
    objective = Objective(np.empty(0), weights, response)
    shared = (inputs, cross.sample.outcome, response, weights, stencils)
    trial = TRIAL_FOLDS * (1 if len(cross.fold_numbers) < 10 else 2)
    for numbers in (cross.fold_numbers[:trial], cross.fold_numbers[trial:]):
        fill_folds(stage, cross, boost_fold, numbers, shared, values)
        if objective.gain(np.zeros_like(values), values) <= TRIAL_EVIDENCE:
            return None
    return values * spread


def user_fold(
    fold: int,
    folds: Array,
    inputs: Inputs,
    sample: Sample,
    stencils: list[Stencil],
    model: Any,
    seed: int,
) -> Array:
    train, model = np.flatnonzero(folds != fold), clone(model)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed + fold))
    with THREAD_POOLS.limit(limits=1, user_api="openmp"):
        model.fit(inputs.matrix(train), sample.outcome[train])
        return inputs.held_out(model, np.flatnonzero(folds == fold), stencils)


def fit_user_model(cross: Crossfit, inputs: Inputs, stencils: list[Stencil], model: Any) -> Array:
    values = np.empty((1 + len(stencils), len(cross.folds)))
    shared = (inputs, cross.sample, stencils, model)
    fill_folds("Outcome model", cross, user_fold, cross.fold_numbers, shared, values)
    return values
