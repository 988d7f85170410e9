"""Cross-fitted histogram boosting, on covariates that are coarsened and screened."""

import numpy as np

from drrf_cli.arrays import Array, single_precision, subsample, unit_variance
from drrf_cli.forest.bins import encode_numbers
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.global_lasso import Objective
from drrf_cli.sample import Sample
from drrf_cli.workers.threads import one_thread_each

# Boosting's trees. A high rate and little patience give up some accuracy for speed.
RATE, PATIENCE, LEAST_GAIN = 0.2, 8, 2e-4
ROUNDS, LARGE_ROWS = 150, 10_000  # From this many rows, twice the rounds are allowed.
LEAF_POWER, LEAF_RANGE = 0.27, (4, 31)  # Leaves grow in number as this power of the rows,
LEAF_SHARE, LEAF_ROW_RANGE = 100, (5, 20)  # and each holds one in this many rows.
WATCHED_ROWS = 30_000  # Held-out rows that decide when to stop.
TRIAL_FOLDS = 2  # Of six or fewer. If these gain nothing, the rest are not fitted.
TRIAL_EVIDENCE = 0.3  # Standard errors of gain. Higher saves time, and drops real gains.


# What boosting sees. More of each finds finer patterns, and costs time in proportion.
BINS = 63
COMMON_LEVELS = 16  # Of a category.
ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS = 90, 30, 200
SCREEN_ROWS, SCREEN_GROUPS = 50_000, 5  # A column is screened by the means of so many groups.


def boost_fold(
    fold: int,
    folds: Array,
    inputs: Array,
    outcome: Array,
    response: Array,
    weights: Array,
    seed: int,
) -> Array:
    from sklearn.ensemble import HistGradientBoostingRegressor  # It takes a second to load.

    train, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
    inputs = screen(inputs, train, [response, outcome])
    watched = held[:: 1 + len(held) // WATCHED_ROWS]
    model = HistGradientBoostingRegressor(
        learning_rate=RATE,
        max_iter=ROUNDS if len(train) < LARGE_ROWS else 2 * ROUNDS,
        max_leaf_nodes=int(np.clip(len(train) ** LEAF_POWER, *LEAF_RANGE)),
        min_samples_leaf=int(np.clip(len(train) // LEAF_SHARE, *LEAF_ROW_RANGE)),
        l2_regularization=1.0,  # In rows of average weight. It keeps a light leaf's value small.
        early_stopping=True,
        n_iter_no_change=PATIENCE,
        tol=LEAST_GAIN * float(np.average(response**2, weights=weights)) / 2,  # Its loss is halved.
        random_state=seed,
    )
    watching = {
        "X_val": inputs[watched],
        "y_val": response[watched],
        "sample_weight_val": weights[watched],
    }
    with one_thread_each("openmp"):
        model.fit(inputs[train], response[train], weights[train], **watching)
        return model.predict(inputs[held])


def boost(
    stage: str,
    cross: Crossfit,
    inputs: Array,
    residuals: Array,
    weights: Array,
) -> Array | None:
    """Boost another fit's residuals on `inputs`, which are rows × columns of small integers.

    None if it gains nothing on the first folds.
    """
    spread = np.sqrt(np.average(residuals**2, weights=weights))
    if spread < 1e-6:
        return None
    response, weights = (
        single_precision(residuals / spread),
        single_precision(weights / weights.mean()),
    )
    values = np.zeros((1, len(response)))
    objective = Objective(np.empty(0), weights, response)
    shared = (inputs, cross.sample.outcome, response, weights)
    trial = TRIAL_FOLDS * (1 if len(cross.fold_numbers) < 10 else 2)
    for numbers in (cross.fold_numbers[:trial], cross.fold_numbers[trial:]):
        cross.fill_folds(stage, boost_fold, numbers, shared, values)
        if objective.gain(np.zeros_like(values), values) <= TRIAL_EVIDENCE:
            return None
    return values * spread


def quantile_cuts(values: Array) -> Array:
    subset = subsample(values)
    subset = np.sort(subset[~np.isnan(subset)])
    cuts = np.unique(subset)
    if len(cuts) > BINS - 2:
        return np.unique(subset[np.arange(1, BINS - 1) * len(subset) // (BINS - 1)])
    return cuts


def coarsen(values: Array) -> Array:
    """Turn a column into quantile ranks, with blanks lowest."""
    ranks = 1 + encode_numbers(quantile_cuts(values).astype(float), values, 0)
    return np.where(np.isnan(values), 0, ranks).astype(np.uint8)


def coarsen_covariate(column: int, sample: Sample) -> Array:
    """Coarsen a number, or give a category an indicator for each of its commonest levels."""
    values = sample.covariates[column]
    if not sample.levels[column]:
        return coarsen(values)[None]
    counts = np.bincount(values.astype(np.intp))
    common = np.argsort(-counts, kind="stable")[
        : 1 if sample.levels[column] <= 2 else COMMON_LEVELS
    ]
    return (values == common[counts[common] > 0, None]).astype(np.uint8)


def tree_inputs(cross: Crossfit, products: Array) -> Array:
    """Return the covariates and some of their products, as rows × columns of small integers."""
    sample, workers = cross.sample, cross.workers.local().unless_small(len(cross.sample))
    parts = workers.map("Features", coarsen_covariate, range(len(sample.levels)), sample)
    columns = [*parts, *map(coarsen, products.T)] or [np.zeros(len(sample), np.uint8)]
    return np.ascontiguousarray(np.vstack(columns).T)


def screen(inputs: Array, train: Array, responses: list[Array]) -> Array:
    """Keep, of many columns, those along which some response's mean varies most."""
    room = int(np.clip(len(train) / ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS))
    if inputs.shape[1] <= room:
        return inputs
    rows = train[:: 1 + len(train) // SCREEN_ROWS]
    responses = [unit_variance(response[rows]) for response in responses]
    strength = []
    for column in np.ascontiguousarray(inputs[rows].T):
        groups = column.astype(np.intp) * SCREEN_GROUPS // (int(column.max()) + 1)
        counts = np.bincount(groups)
        explained = [np.sum(np.bincount(groups, r) ** 2 / np.maximum(counts, 1)) for r in responses]
        strength.append(max(explained) - np.count_nonzero(counts))
    best = np.argsort(np.array(strength, np.float32), kind="stable")[-room:]
    return inputs.take(np.sort(best), axis=1)
