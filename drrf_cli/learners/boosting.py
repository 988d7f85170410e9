"""Cross-fitted histogram boosting, for the models of panels, dropout, hazards and densities."""

import numpy as np

from drrf_cli.arrays import Array, single_precision
from drrf_cli.forest._boost import BoostedTrees
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.inputs import coarsen, screen
from drrf_cli.learners.objective import Objective
from drrf_cli.learners.treatment import MOST_LOG_ODDS, calibrate, working

# Boosting's trees. A high rate and little patience give up some accuracy for speed.
RATE, PATIENCE, LEAST_GAIN = 0.2, 8, 2e-4
ROUNDS, LARGE_ROWS = 150, 10_000  # From this many rows, twice the rounds are allowed.
LEAF_POWER, LEAF_RANGE = 0.27, (4, 31)  # Leaves grow in number as this power of the rows,
LEAF_SHARE, LEAF_ROW_RANGE = 100, (5, 20)  # and each holds one in this many rows.
WATCHED_ROWS = 30_000  # Held-out rows that decide when to stop.
TRIAL_FOLDS = 2  # Of six or fewer. If these gain nothing, the rest are not fitted.
TRIAL_EVIDENCE = 0.3  # Standard errors of gain. Higher saves time, and drops real gains.

MOST_STEP = 1.5  # Early stopping falls short, so a step may be stretched this far.


def boost_fold(
    fold: int,
    folds: Array,
    inputs: Array,
    outcome: Array,
    response: Array,
    weights: Array,
    seed: int,
) -> Array:
    train, held = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
    inputs = screen(inputs, train, [response, outcome])
    watched = held[:: 1 + len(held) // WATCHED_ROWS]
    model = BoostedTrees(
        inputs[train],
        response[train],
        weights[train],
        rounds=ROUNDS if len(train) < LARGE_ROWS else 2 * ROUNDS,
        leaves=int(np.clip(len(train) ** LEAF_POWER, *LEAF_RANGE)),
        min_leaf=int(np.clip(len(train) // LEAF_SHARE, *LEAF_ROW_RANGE)),
        rate=RATE,
    )
    tolerance = LEAST_GAIN * float(np.average(response**2, weights=weights))
    model.fit(inputs[watched], response[watched], weights[watched], PATIENCE, tolerance)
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


def boost_log_odds(
    stage: str, cross: Crossfit, trees: Array, log_odds: Array, event: Array
) -> Array:
    """One Newton step of a logistic regression, by trees that see the log-odds too."""
    weights, inputs = (
        cross.sample.weights,
        np.column_stack([coarsen(single_precision(log_odds)), trees]),
    )
    if (step := boost(stage, cross, inputs, *working(log_odds, event, weights))) is None:
        return log_odds
    return calibrate([log_odds, step[0]], event, weights).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
