"""An outcome that censoring has hidden in some rows, made whole (Cui and others 2023).

The pseudo-outcome has the true outcome's mean if either hazard, of censoring or of the event, is
modelled rightly. Where an event and a censoring share a time, the event comes first.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import build_covariates
from drrf_cli.estimator.auto.hazards import Spells, fit_hazard
from drrf_cli.estimator.auto.inputs import tree_inputs
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.workers.threads import chunks

MOST_TIMES = 200  # Of each kind. More distinct times are gathered at this many quantiles.
LEAST_FOLLOWED = (
    0.02  # A probability of staying uncensored is floored here, to bound a row's weight.
)
CHUNK = 4096


@dataclass
class Uncensored:
    outcome: Array
    times: Array  # At which rows were censored.
    followed: Array  # A low quantile of the rows' probabilities of being followed past each.


def time_grid(times: Array) -> Array:
    distinct = np.unique(times)
    if len(distinct) <= MOST_TIMES:
        return distinct
    return np.unique(
        np.quantile(times, (np.arange(MOST_TIMES) + 0.5) / MOST_TIMES, method="nearest")
    )


def spells_on(grid: Array, times: Array, ends: Array, side: str) -> Spells:
    """A row that ends does so at the nearest time of the grid."""
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, times)
    stay = np.where(ends, nearest + 1, np.searchsorted(grid, times, side))  # type: ignore[call-overload]
    return Spells(stay, ends, len(grid))


def expected_outcomes(hazards: Array, payoffs: Array, final: float) -> Array:
    """Rows × (steps + 1): the mean outcome of a row that has passed so many steps."""
    expected = np.full((hazards.shape[1] + 1, len(hazards)), final)
    for step in reversed(range(hazards.shape[1])):
        expected[step] = expected[step + 1] + hazards[:, step] * (
            payoffs[step] - expected[step + 1]
        )
    return expected.T


def pseudo_outcome(
    outcome: Array, censoring: Spells, rows: slice, hazards: Array, expected: Array
) -> tuple[Array, Array]:
    """The pseudo-outcome, and each row's probability of being followed past each time.

    1 / G rises at each time by just the hazard over G, so a constant outcome comes back exactly.
    """
    followed = np.cumprod(1 - hazards, axis=1)
    inverse = 1 / np.maximum(np.column_stack([np.ones(len(hazards)), followed]), LEAST_FOLLOWED)
    stay, everyone = censoring.stay[rows], np.arange(len(hazards))
    at_risk = np.arange(censoring.steps) < stay[:, None]
    last = np.where(censoring.ends[rows], expected[everyone, stay - 1], outcome[rows])
    correction = np.sum(at_risk * expected * np.diff(inverse, axis=1), axis=1)
    return last * inverse[everyone, stay] - correction, followed


def uncensor(
    cross: Crossfit, times: Array, seen: Array, horizon: float, as_chance: bool, quantile: float
) -> Uncensored:
    """`times` stops at the horizon, and `seen` marks the events up to it."""
    outcome, censored = 1.0 * ~seen if as_chance else times.copy(), ~seen & (times < horizon)
    if not censored.any():
        return Uncensored(outcome, np.empty(0), np.empty(0))
    covariates = build_covariates(cross.sample, cross.workers)
    trees = tree_inputs(cross, covariates.extra)
    event_times, censoring_times = time_grid(times[seen]), time_grid(times[censored])
    censoring = spells_on(censoring_times, times, censored, "left")
    leaving = fit_hazard(cross, covariates, trees, censoring)
    failing = fit_hazard(cross, covariates, trees, spells_on(event_times, times, seen, "right"))
    payoffs, final = (0 * event_times, 1.0) if as_chance else (event_times, horizon)
    passed, step = np.searchsorted(event_times, censoring_times, "right"), 1 + len(times) // CHUNK
    parts, some = [], []
    for rows in chunks(len(times), CHUNK):
        expected = expected_outcomes(failing.hazards(rows), payoffs, final)[:, passed]
        values, followed = pseudo_outcome(outcome, censoring, rows, leaving.hazards(rows), expected)
        parts.append(values)
        some.append(followed[::step])
    low = np.quantile(np.concatenate(some), quantile, axis=0)
    return Uncensored(np.concatenate(parts), censoring_times, low)
