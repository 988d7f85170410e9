"""Cross-fitted scikit-learn regressors: histogram boosting, or a user's own model."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import QUANTILE_ROWS, dose_knots, unit_variance
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.forest.rows import child_seed, rounded
from drrf_cli.sample import Sample
from drrf_cli.workers.threads import chunks

# What boosting sees. More of each finds finer patterns, and costs time in proportion.
BINS = 63
COMMON_LEVELS = 16  # Of a category.
ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS = 90, 30, 200
SCREEN_ROWS, SCREEN_GROUPS = 50_000, 5  # A column is screened by the means of so many groups.
KNOT_POWER, KNOT_RANGE = 0.22, (4, 16)  # A dose's knots grow as this power of the rows.

# Its trees. A high rate and little patience give up some accuracy for speed.
RATE, PATIENCE, LEAST_GAIN = 0.2, 8, 1e-4
ROUNDS, LARGE_ROWS = 150, 10_000  # From this many rows, twice the rounds are allowed.
LEAF_POWER, LEAF_RANGE = 0.27, (4, 31)  # Leaves grow in number as this power of the rows,
LEAF_SHARE, LEAF_ROW_RANGE = 100, (5, 20)  # and each holds one in this many rows.
WATCHED_ROWS = 30_000  # Held-out rows that decide when to stop.
TRIAL_FOLDS = 2  # Of six or fewer. If these gain nothing, the rest are not fitted.
TRIAL_EVIDENCE = 0.3  # Standard errors of gain. Higher saves time, and drops real gains.
THREAD_POOLS = ThreadpoolController()

# Gives a learner's input columns that depend on the treatment, from treatments and row numbers.
TreatmentInputs = Callable[[Array, Array], Array]
# Has the signature of `boost`.
Booster = Callable[..., Array | None]


@dataclass
class Inputs:
    """What a learner sees: fixed columns, and columns that change with the treatment."""

    fixed: Array
    varying: TreatmentInputs | None = None
    treatment: Array | None = None
    knots: Array | None = None  # The doses at which the learner is asked.

    def matrix(self, index: Array, treatment: Array | None = None) -> Array:
        if self.varying is None or self.treatment is None:
            return self.fixed[index].astype(np.float64)
        at = self.treatment[index] if treatment is None else treatment
        return np.hstack([self.varying(at, index), self.fixed[index]])

    def at_knots(self, index: Array, seed: int) -> Array:
        """Training inputs, with each dose moved at random to a knot beside it, without bias.

        A tree's value at a knot is then a smooth mean around it, and not that of one popular dose.
        """
        if self.knots is None or self.treatment is None:
            return self.matrix(index)
        places = np.interp(self.treatment[index], self.knots, np.arange(len(self.knots)))
        draws = np.random.default_rng(seed).random(len(index))
        return self.matrix(
            index, self.knots[np.minimum(places + draws, len(self.knots) - 1).astype(np.intp)]
        )

    def predict(self, model: Any, index: Array, treatment: Array | None = None) -> Array:
        """A tree's steps in a dose have no slope, so doses are joined by lines between knots."""
        if self.knots is None or treatment is None:
            return np.ravel(model.predict(self.matrix(index, treatment)))
        above = np.clip(np.searchsorted(self.knots, treatment), 1, len(self.knots) - 1)
        low, high = self.knots[above - 1], self.knots[above]
        at_low, at_high = (np.ravel(model.predict(self.matrix(index, d))) for d in (low, high))
        return at_low + (at_high - at_low) * (treatment - low) / (high - low)

    def held_out(self, model: Any, index: Array, stencils: list[Stencil]) -> Array:
        """The model at the observed treatment, then under each moment."""
        parts = []
        for chunk in chunks(len(index), 32_768):
            rows = index[chunk]
            known: dict[bytes, Array] = {}

            def at(treatment: Array, rows: Array = rows, known: Any = known) -> Array:
                if treatment.tobytes() not in known:
                    known[treatment.tobytes()] = self.predict(model, rows, treatment)
                return known[treatment.tobytes()]

            observed = (
                self.predict(model, rows) if self.treatment is None else at(self.treatment[rows])
            )
            parts.append([observed, *(stencil.take(rows).apply(at) for stencil in stencils)])
        return np.concatenate(parts, axis=1)


def learner_knots(sample: Sample) -> Array | None:
    return (
        None
        if sample.arms
        else dose_knots(sample.treatment, np.clip(len(sample) ** KNOT_POWER, *KNOT_RANGE))
    )


def coarsen(values: Array) -> Array:
    """A column as quantile ranks, with blanks lowest. Boosting then finds its bins at once."""
    subset = values[:: 1 + len(values) // QUANTILE_ROWS]
    subset = np.sort(subset[~np.isnan(subset)])
    cuts = np.unique(subset)
    if len(cuts) > BINS - 2:
        cuts = np.unique(subset[np.arange(1, BINS - 1) * len(subset) // (BINS - 1)])
    return np.where(np.isnan(values), 0, 1 + np.searchsorted(cuts, values)).astype(np.uint8)


def coarsen_covariate(column: int, sample: Sample) -> Array:
    """A category gets an indicator for each of its commonest levels."""
    values = sample.covariates[column]
    if not sample.levels[column]:
        return coarsen(values)[None]
    counts = np.bincount(values.astype(np.intp))
    common = np.argsort(-counts, kind="stable")[
        : 1 if sample.levels[column] <= 2 else COMMON_LEVELS
    ]
    return (values == common[counts[common] > 0, None]).astype(np.uint8)


def tree_inputs(cross: Crossfit, products: Array) -> Array:
    """The covariates and some of their products, as rows × columns of small integers."""
    sample, workers = cross.sample, cross.workers.local().unless_small(len(cross.sample))
    parts = workers.map("Features", coarsen_covariate, range(len(sample.levels)), sample)
    return np.ascontiguousarray(np.vstack([*parts, *map(coarsen, products.T)]).T)


def screen(inputs: Inputs, train: Array, responses: list[Array]) -> Inputs:
    """Of many fixed columns, keep those along which some response's mean varies most."""
    room = int(np.clip(len(train) / ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS))
    if inputs.fixed.shape[1] <= room:
        return inputs
    rows = train[:: 1 + len(train) // SCREEN_ROWS]
    responses = [unit_variance(response[rows]) for response in responses]
    strength = []
    for column in np.ascontiguousarray(inputs.fixed[rows].T):
        groups = column.astype(np.intp) * SCREEN_GROUPS // (int(column.max()) + 1)
        counts = np.bincount(groups)
        explained = [np.sum(np.bincount(groups, r) ** 2 / np.maximum(counts, 1)) for r in responses]
        strength.append(max(explained) - np.count_nonzero(counts))
    best = np.argsort(np.array(strength, np.float32), kind="stable")[-room:]
    return replace(inputs, fixed=inputs.fixed.take(np.sort(best), axis=1))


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
