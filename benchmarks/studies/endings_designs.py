"""Designs with competing events or missing outcomes, in which the plain analysis is far off."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import expit

GRID = np.linspace(0.1, 0.9, 9)


@dataclass
class Draw:
    columns: dict[str, np.ndarray]
    options: dict[str, object]
    effects: np.ndarray  # Each row's, for the first arm.
    plain: float  # What the usual shortcut gives, without covariates.
    propensity: np.ndarray | None = None  # None where the arms were drawn at random.


def covariates(rng: np.random.Generator, rows: int, x: float | None) -> dict[str, np.ndarray]:
    """The target is `x` in every row, if that is given."""
    controls = {f"w{j}": rng.normal(size=rows) for j in range(4)}
    return {"x": rng.random(rows) if x is None else np.full(rows, x)} | controls


def kaplan_meier(times: np.ndarray, event: np.ndarray, kind: str) -> float:
    """Return the risk by time 1, or the time lost, with every other ending taken as censoring."""
    order = np.argsort(times)
    ends = event[order] & (times[order] <= 1)
    steps = -np.diff(np.cumprod(1 - ends / np.arange(len(times), 0, -1)), prepend=1)
    return float(steps @ (1 - times[order] * (kind == "mean")))


def competing(kind: str, rng: np.random.Generator, rows: int, x: float | None = None) -> Draw:
    """The treatment prevents the other cause most. Censoring depends on the arm and on risk."""
    c = covariates(rng, rows, x)
    d = rng.binomial(1, propensity := expit(0.3 * c["w1"] - 0.6 * c["w0"]))

    def rates(d: np.ndarray | int) -> list[np.ndarray]:
        cause = 0.8 * np.exp(0.6 * c["w0"] + 0.3 * np.abs(c["w2"]) - d * (0.1 + 1.2 * c["x"]))
        return [cause, np.exp(0.5 * c["w1"] - 0.3 * c["w0"] - 1.5 * d)]

    def mean(d: int) -> np.ndarray:
        cause, other = rates(d)
        ended = -np.expm1(-(total := cause + other))
        return cause / total * (ended if kind == "chance" else 1 - ended / total)

    dropping = 0.4 * np.exp(0.4 * d + np.tanh(c["w0"]) * (0.2 + 0.7 * d))
    times = rng.exponential(1 / np.array([dropping, *rates(d)]))
    y, status = times.min(axis=0), times.argmin(axis=0)
    without, given = (kaplan_meier(y[d == arm], status[d == arm] == 1, kind) for arm in (0, 1))
    options = {"event": "status", "cause": 1, "horizon": 1, "survival": kind}
    columns = c | {"y": y, "d": d, "status": status}
    return Draw(columns, options, mean(1) - mean(0), given - without, propensity)


def attrition(rng: np.random.Generator, rows: int, x: float | None = None) -> Draw:
    """The arm is confounded. Dropout follows the outcome's predictors, differently by arm."""
    c = covariates(rng, rows, x)
    propensity = expit(0.6 * c["w0"] - 0.3 * c["w1"])
    d, effects = rng.binomial(1, propensity), 2 * c["x"] + c["w1"]
    y = d * effects + c["w0"] + np.abs(c["w2"]) + rng.normal(size=rows)
    odds = 0.3 + c["x"] + 0.6 * c["w1"] + d * (0.4 + 0.7 * c["w0"]) - 0.4 * (1 - d) * c["w2"] ** 2
    y[rng.random(rows) > expit(odds.clip(-2))] = np.nan
    plain = np.nanmean(y[d == 1]) - np.nanmean(y[d == 0])
    return Draw(c | {"y": y, "d": d}, {"attrition": True}, effects, plain, propensity)


def villages(rng: np.random.Generator, rows: int, x: float | None = None) -> Draw:
    """Villages are assigned to three arms. The outcome is 0 or 1, and rows have weights."""
    c, village = covariates(rng, rows, x), np.arange(rows) // 10
    d, level = (draw[village] for draw in (rng.integers(0, 3, rows), rng.normal(size=rows)))
    index = 1.5 * c["w0"] + 0.5 * level - 0.5
    y = 1.0 * (rng.random(rows) < expit(index + (d > 0) * 1.5 * c["x"]))
    y[rng.random(rows) > expit(0.8 + np.where(d > 0, 1, -1) * c["w0"])] = np.nan
    options = {"attrition": True, "randomised": True, "cluster": "village", "weights": "weight"}
    columns = c | {"y": y, "d": d, "village": village, "weight": rng.uniform(0.5, 2, rows)}
    plain = np.nanmean(y[d == 1]) - np.nanmean(y[d == 0])
    return Draw(columns, options, expit(index + 1.5 * c["x"]) - expit(index), plain)


DESIGNS: dict[str, Callable[..., Draw]] = {
    "incidence": partial(competing, "chance"),
    "time-lost": partial(competing, "mean"),
    "attrition": attrition,
    "villages": villages,
}


@cache
def truth(design: str) -> tuple[float, np.ndarray]:
    """Return the average, and the effect at each target of the grid."""

    def mean(rows: int, x: float | None) -> float:
        return DESIGNS[design](np.random.default_rng(0), rows, x).effects.mean()

    return mean(1_000_000, None), np.array([mean(100_000, x) for x in GRID])
