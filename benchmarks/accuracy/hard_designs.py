"""Simulations of what real data does, each with a closed-form effect curve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtr

from benchmarks.accuracy.problems import Problem

GRID = np.linspace(0.02, 0.98, 49)


def curve(x: np.ndarray) -> np.ndarray:
    return 1 + np.sin(4 * x)


def draw(rng: Generator, rows: int, controls: int = 10) -> tuple[np.ndarray, np.ndarray]:
    return rng.uniform(size=rows), rng.standard_normal((controls, rows))


def one_target(
    y: np.ndarray, d: np.ndarray, x: np.ndarray, w: np.ndarray, truth: np.ndarray
) -> Problem:
    train = {"y": y, "d": d, "x": x} | {f"w{j}": column for j, column in enumerate(w)}
    return Problem(train, ["x"], {"x": GRID}, truth)


def nonlinear_confounding(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    hidden = np.abs(w[0]) - 0.8 + np.tanh(w[1] * w[2]) + 0.5 * np.sin(2 * w[3])
    d = rng.binomial(1, expit(hidden))
    return one_target(curve(x) * d + 2 * hidden + rng.normal(size=rows), d, x, w, curve(GRID))


def shifting_confounding(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    hidden = np.cos(5 * x) * (w[0] + w[1]) + (2 * x - 1) * w[2]
    d = rng.binomial(1, expit(0.8 * hidden))
    return one_target(curve(x) * d + 2 * hidden + rng.normal(size=rows), d, x, w, curve(GRID))


def local_confounding(rng: Generator, rows: int) -> Problem:
    """Each of thirty districts on a map has its own uptake, and an outcome that goes with it."""
    centres, level = rng.uniform(size=(30, 2)), rng.normal(size=30)
    x, w = draw(rng, rows)
    hidden = level[np.square(ndtr(w[:2].T)[:, None] - centres).sum(axis=2).argmin(axis=1)]
    d = rng.binomial(1, expit(0.8 * hidden))
    return one_target(curve(x) * d + hidden + rng.normal(size=rows), d, x, w, curve(GRID))


def effect_in_controls(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = rng.binomial(1, expit(w[0] - 0.7))
    y = (2 * x + w[0] + w[0] ** 2) * d + w[0] + w[1] + rng.normal(size=rows)
    return one_target(y, d, x, w, 2 * GRID + 1)


def weak_overlap(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = rng.binomial(1, expit(2 * w[0] + w[1] + 2 * x - 1))
    y = curve(x) * d + 2 * w[0] + np.maximum(w[1], 0) + rng.normal(size=rows)
    return one_target(y, d, x, w, curve(GRID))


def rare_outcome(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = rng.binomial(1, expit(0.7 * w[0]))
    y = rng.binomial(1, ndtr(-2.3 + 0.5 * w[0] + 0.7 * x * d))
    spread = np.sqrt(1.25)
    return one_target(y, d, x, w, ndtr((-2.3 + 0.7 * GRID) / spread) - ndtr(-2.3 / spread))


def heavy_tails(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = rng.binomial(1, expit(0.7 * w[0]))
    noise = rng.standard_t(3, rows) * (0.3 + 1.5 * x) * (1 + 0.5 * d)
    return one_target(curve(x) * d + w[0] + w[1] + noise, d, x, w, curve(GRID))


def skewed_dose(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = np.exp(0.4 * w[0] + 0.5 * x + 0.5 * rng.normal(size=rows))
    y = 2 * (1 + x) * np.sqrt(d) + w[0] + w[1] + rng.normal(size=rows)
    return one_target(y, d, x, w, (1 + GRID) * np.exp(-0.25 * GRID + 0.41 / 8))


def uneven_dose(rng: Generator, rows: int) -> Problem:
    """The dose is varied ten times as much in half of the rows."""
    x, w = draw(rng, rows)
    hidden = np.tanh(w[0] * w[1]) + w[2]
    d = np.where(x > 0.5, 1, 0.1) * (hidden + rng.normal(size=rows))
    problem = one_target(curve(x) * d + hidden + rng.normal(size=rows), d, x, w, curve(GRID))
    return replace(problem, average=curve(x).mean())


def policy(rng: Generator, rows: int) -> Problem:
    x, w = draw(rng, rows)
    d = 0.7 * w[0] + np.abs(w[1]) + rng.normal(size=rows)
    y = (curve(x) + w[0]) * d + w[0] + w[1] ** 2 + rng.normal(size=rows)
    # The dose goes up where w0 > 0 and down by half as much elsewhere.
    problem = one_target(y, d, x, w, 0.25 * curve(GRID) + 1.5 / np.sqrt(2 * np.pi))
    problem.train["direction"] = np.where(w[0] > 0, 1.0, -0.5)
    problem.options["policy_direction"] = "direction"
    return problem


def linear(
    rng: Generator,
    rows: int,
    controls: int = 10,
    effect: Callable[[np.ndarray], np.ndarray] = curve,
) -> Problem:
    x, w = draw(rng, rows, controls)
    d = rng.binomial(1, expit(0.6 * w[0] - 0.4 * w[1] + 0.3 * w[2]))
    y = effect(x) * d + w[0] - w[1] + 0.5 * w[2] + 0.5 * w[3] + x + rng.normal(size=rows)
    return one_target(y, d, x, w, effect(GRID))


def weak_confounders(rng: Generator, rows: int) -> Problem:
    """Draw a hundred correlated controls, of which each matters less than the one before."""
    x, w = draw(rng, rows, 100)
    for j in range(1, len(w)):
        w[j] = 0.5 * w[j - 1] + np.sqrt(0.75) * w[j]
    hidden = 1 / np.arange(1, len(w) + 1) @ w
    d = hidden + rng.normal(size=rows)
    return one_target((1 + x) * d + hidden + rng.normal(size=rows), d, x, w, 1 + GRID)


def messy(rng: Generator, rows: int) -> Problem:
    """Draw a confounder with 200 levels, and blanks in a confounder and in the target."""
    x, w = draw(rng, rows)
    site = rng.integers(200, size=rows)
    level = rng.normal(size=200)[site]
    w[0, rng.uniform(size=rows) < 0.2] = np.nan
    seen = np.nan_to_num(w[0], nan=1.0)
    d = rng.binomial(1, expit(0.5 * level + 0.5 * seen))
    y = curve(x) * d + level + seen + rng.normal(size=rows)
    x[rng.uniform(size=rows) < 0.1] = np.nan
    problem = one_target(y, d, x, w, curve(GRID))
    problem.train["site"] = np.char.add("site ", site.astype(str))
    return problem


def many_targets(rng: Generator, rows: int, targets: int, queries: int = 300) -> Problem:
    def effect(x: np.ndarray) -> np.ndarray:
        return curve(x[0]) + 1.5 * x[1] + (x[2] > 0.5) * x[3] - 0.5 * x[4]

    x, query = rng.uniform(size=(targets, rows)), rng.uniform(size=(targets, queries))
    w = rng.standard_normal((5, rows))
    d = rng.binomial(1, expit(0.6 * w[0] + 1.5 * (x[0] - 0.5)))
    y = effect(x) * d + w[0] + 2 * x[0] * x[1] + rng.normal(size=rows)
    names = [f"x{j}" for j in range(targets)]
    train = {"y": y, "d": d} | dict(zip(names, x, strict=True))
    train |= {f"w{j}": column for j, column in enumerate(w)}
    return Problem(train, names, dict(zip(names, query, strict=True)), effect(query))


# Each design with its usual number of rows.
DESIGNS: dict[str, tuple[Callable[[Generator, int], Problem], int]] = {
    "nonlinear_confounding": (nonlinear_confounding, 4000),
    "shifting_confounding": (shifting_confounding, 4000),
    "local_confounding": (local_confounding, 4000),
    "effect_in_controls": (effect_in_controls, 4000),
    "weak_overlap": (weak_overlap, 4000),
    "rare_outcome": (rare_outcome, 4000),
    "heavy_tails": (heavy_tails, 4000),
    "skewed_dose": (skewed_dose, 4000),
    "uneven_dose": (uneven_dose, 4000),
    "policy": (policy, 4000),
    "no_effect": (partial(linear, effect=np.zeros_like), 4000),
    "few_rows": (linear, 300),
    "wide": (partial(linear, controls=600), 500),
    "weak_confounders": (weak_confounders, 600),
    "messy": (messy, 4000),
    "targets_5": (partial(many_targets, targets=5), 4000),
    "targets_30": (partial(many_targets, targets=30), 4000),
}


def hard_problem(name: str, seed: int, growth: int = 1) -> Problem:
    """Return one draw of a design, with `growth` times its usual rows."""
    design, rows = DESIGNS[name]
    return design(np.random.default_rng(seed), rows * growth)
