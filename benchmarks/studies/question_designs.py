"""Instruments, survival, before and after, shifts and logs, where plain comparisons fail."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit

ROWS = 2000
GRID = np.linspace(0.1, 0.9, 9)
HORIZON, SHIFT = 1.5, 0.5


@dataclass
class Draw:
    """A draw has columns, options, and each row's true effect with its weight in the average."""

    columns: dict[str, np.ndarray]
    options: dict[str, object]
    effect: np.ndarray
    weight: np.ndarray | float = 1.0


def covariates(rng: Generator, rows: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    x, w = rng.uniform(size=rows), rng.normal(size=(4, rows))
    return x, w, {"x": x} | {f"w{j}": column for j, column in enumerate(w)}


def instrument(rng: Generator, rows: int, one_sided: bool = False) -> Draw:
    """A hidden trait drives uptake and outcome, and those whom the offer moves gain less."""
    x, w, columns = covariates(rng, rows)
    hidden, z = rng.normal(size=rows), rng.binomial(1, expit(0.6 * w[0]))
    keen = hidden + 0.4 * w[1]
    without, with_offer = (keen > 1.1) * (not one_sided), keen > -0.1 - 0.8 * x
    d, effect = np.where(z, with_offer, without), 1 + np.sin(3 * x) + 0.5 * without
    y = effect * d + w[0] + 0.5 * w[1] ** 2 + hidden + rng.normal(size=rows) / 2
    moved = 1.0 * with_offer - without
    return Draw(columns | {"y": y, "d": 1 * d, "z": z}, {"instrument": "z"}, effect, moved)


def instrumented_dose(rng: Generator, rows: int) -> Draw:
    x, w, columns = covariates(rng, rows)
    hidden, z = rng.normal(size=rows), rng.binomial(1, expit(0.6 * w[0]))
    d, effect = (1 + x) * z + 0.5 * w[0] + hidden + rng.normal(size=rows) / 2, 0.5 + x
    y = effect * d + w[0] + np.abs(w[1]) + 1.5 * hidden + rng.normal(size=rows)
    return Draw(columns | {"y": y, "d": d, "z": z}, {"instrument": "z"}, effect, 1 + x)


def survival(rng: Generator, rows: int, kind: str) -> Draw:
    """The sick are treated more and drop out sooner, the treated most of all. Times are tied."""
    x, w, columns = covariates(rng, rows)
    d, ageing = rng.binomial(1, expit(0.7 * w[0])), rng.exponential(size=rows) ** 0.75
    scale = np.exp(-0.5 * w[0] + 0.2 * w[1])
    times = [np.ceil(20 * ageing * scale * gain) / 20 for gain in (1, np.exp(0.2 + 0.8 * x))]
    leaves = np.ceil(20 * rng.exponential(np.exp(1.4 - 0.4 * w[0] - 0.6 * d))) / 20
    event = np.where(d, times[1], times[0])
    gains = [np.minimum(t, HORIZON) if kind == "mean" else 1.0 * (t > HORIZON) for t in times]
    columns |= {"y": np.minimum(event, leaves), "d": d, "seen": 1 * (event <= leaves)}
    options = {"event": "seen", "horizon": HORIZON, "survival": kind}
    return Draw(columns, options, gains[1] - gains[0])


def before(rng: Generator, rows: int) -> Draw:
    """A hidden level drives the treatment, and trends and effects differ with the controls."""
    x, w, columns = covariates(rng, rows)
    level = rng.normal(size=rows)
    chance = expit(level + 0.7 * w[0] + x - 1.3)
    d, effect = rng.binomial(1, chance), 0.5 + 2 * x + 0.5 * w[0]
    earlier = 2 * level + w[1] + rng.normal(size=rows) * 0.7
    y = 2 * level + w[1] + w[0] + np.maximum(w[2], 0) + effect * d + rng.normal(size=rows) * 0.7
    return Draw(
        columns | {"y": y, "d": d, "earlier": earlier}, {"before": "earlier"}, effect, chance
    )


def shift(rng: Generator, rows: int) -> Draw:
    """A skewed dose's response flattens, so the slope times the shift is too large."""
    x, w, columns = covariates(rng, rows)
    d = 0.6 * w[0] + rng.gamma(4, 0.5, rows)

    def response(dose: np.ndarray) -> np.ndarray:
        return (1 + 2 * x) * (2 * np.tanh((dose - 1.5) / 1.2))

    y = response(d) + 1.5 * w[0] + w[1] + rng.normal(size=rows)
    return Draw(columns | {"y": y, "d": d}, {"shift": SHIFT}, response(d + SHIFT) - response(d))


def propensity(rng: Generator, rows: int) -> Draw:
    """Draw a bandit's log: the chance was set from a signal that the file does not hold."""
    x, w, columns = covariates(rng, rows)
    signal = rng.normal(size=rows)
    chance = 0.1 + 0.8 * expit(2 * signal + w[0])
    d, effect = rng.binomial(1, chance), 1 + np.sin(3 * x)
    y = effect * d + 1.5 * signal + w[1] + rng.normal(size=rows)
    return Draw(columns | {"y": y, "d": d, "p": chance}, {"propensity": "p"}, effect)


def counts(rng: Generator, rows: int) -> Draw:
    """Draw a hundred times the rows, collapsed to a table of about 180."""
    x, w = rng.choice(GRID, 100 * rows), rng.integers(5, size=100 * rows)
    d, effect = rng.binomial(1, 0.2 + 0.15 * w), 0.01 + 0.05 * x
    y = rng.binomial(1, 0.05 + 0.02 * w**2 + effect * d)
    keys = np.searchsorted(GRID, x) * 20 + w * 4 + d * 2 + y
    _, first, copies = np.unique(keys, return_index=True, return_counts=True)
    columns = {"x": x[first], "w0": w[first], "d": d[first], "y": y[first], "n": copies}
    return Draw(columns, {"counts": "n"}, effect[first], copies)


DESIGNS = {
    "instrument": instrument,
    "one-sided": partial(instrument, one_sided=True),
    "instrumented-dose": instrumented_dose,
    "survival-mean": partial(survival, kind="mean"),
    "survival-chance": partial(survival, kind="chance"),
    "before": before,
    "shift": shift,
    "propensity": propensity,
    "counts": counts,
}


@cache
def truth(design: str) -> tuple[float, np.ndarray]:
    """Return the average, and the curve on the grid, from one very large draw."""
    draw = DESIGNS[design](np.random.default_rng(0), 20_000 if design == "counts" else 2_000_000)
    x, weight = draw.columns["x"], draw.weight * np.ones(len(draw.effect))
    near = [np.abs(x - point) < 0.02 for point in GRID]
    curve = [np.average(draw.effect[rows], weights=weight[rows]) for rows in near]
    return float(np.average(draw.effect, weights=weight)), np.array(curve)
