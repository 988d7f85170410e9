"""Regression discontinuities, in which the plain comparison of the two sides is far off."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.random import Generator
from scipy.special import expit, ndtr

GRID = np.linspace(0.1, 0.9, 9)


@dataclass
class Draw:
    """A draw has `y`, `d` and `r`, cut at zero, with the true effect there and on GRID."""

    columns: dict[str, np.ndarray]
    average: float
    curve: np.ndarray | None = None
    options: dict[str, object] = field(default_factory=dict)


def sharp(running: np.ndarray, untreated: np.ndarray, effect: float) -> Draw:
    treated = 1 * (running >= 0)
    return Draw({"y": untreated + effect * treated, "d": treated, "r": running}, effect)


def quintics(rng: Generator, below: list[float], above: list[float], effect: float) -> Draw:
    """Draw the literature's usual test: quintics fitted to real files, on 500 rows."""
    r = 2 * rng.beta(2, 4, 500) - 1
    mean = np.where(r < 0, polyval(r, [0, *below]), polyval(r, [0, *above]))
    return sharp(r, mean + 0.1295 * rng.normal(size=len(r)), effect)


def shaped(rng: Generator, mean: Callable[[np.ndarray], np.ndarray], rows: int = 2000) -> Draw:
    r = rng.uniform(-1, 1, rows)
    return sharp(r, mean(r) + rng.normal(size=rows), 1.0)


def random_curves(rng: Generator) -> Draw:
    """Draw a new pair of smooth curves in each draw, so that no rule can be fitted to them."""
    r = rng.normal(0.2, 0.5, 2000)
    heights, waves = rng.normal(size=(2, 2, 8, 1))
    phases = rng.uniform(0, 2 * np.pi, (2, 8, 1))
    curves = np.sum(heights * (np.sin(2.5 * waves * r + phases) - np.sin(phases)), axis=1)
    mean = np.where(r < 0, *curves) / 3
    return sharp(r, 2 * r + mean + rng.normal(size=len(r)) / 2, 1.0)


def skewed(rng: Generator) -> Draw:
    """Draw aid below an income line, with a long tail, and noise that grows with income."""
    income = rng.lognormal(0.4, 0.9, 3000)
    d = 1 * (income < 1)
    y = 2 * np.log(income) + 0.5 * d + np.sqrt(income) * rng.standard_t(5, len(d)) / 2
    return Draw({"y": y, "d": d, "r": income - 1}, 0.5)


def yes_or_no(rng: Generator) -> Draw:
    r = rng.normal(size=5000)
    d = 1 * (r >= 0)
    y = rng.binomial(1, expit(1.5 * r - 1 + 0.6 * d))
    return Draw({"y": y, "d": d, "r": r}, float(expit(-0.4) - expit(-1)))


def few_values(rng: Generator, reach: int, rows: int) -> Draw:
    r = rng.integers(-reach, reach, rows)
    place = r / reach
    return sharp(r, 2 * np.sin(2 * place) + (r >= 0) * place**2 + rng.normal(size=rows), 1.0)


def clustered(rng: Generator) -> Draw:
    """Schools pass the cutoff whole, and their pupils share a shock."""
    school = rng.integers(300, size=4000)
    r, shock = rng.uniform(-1, 1, 300)[school], rng.normal(size=300)[school]
    draw = sharp(r, 3 * np.sin(2 * r) + shock / 2 + rng.normal(size=len(r)), 1.0)
    return Draw(draw.columns | {"school": school}, 1.0, options={"cluster": "school"})


def uptake(rng: Generator, r: np.ndarray, pull: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """Return who takes the treatment, who would on both sides, and the hidden trait behind it."""
    hidden = rng.normal(size=len(r))
    always = hidden + 0.5 * r > 1
    return 1 * np.where(r >= 0, hidden + 0.5 * r > -pull, always), always, hidden


def fuzzy(rng: Generator) -> Draw:
    r = rng.uniform(-1, 1, 4000)
    d, always, hidden = uptake(rng, r, 0.8)
    y = (1 + always) * d + 2 * np.sin(2 * r) + r**2 * (r < 0) + hidden / 2 + rng.normal(size=len(r))
    return Draw({"y": y, "d": d, "r": r}, 1.0)


def with_covariates(rng: Generator, kind: str) -> Draw:
    """The target tilts the slope in `r` too, which a comparison of sides takes for an effect."""
    rows = 4000 if kind == "fuzzy" else 2000
    r, x, w = rng.uniform(-1, 1, rows), rng.uniform(size=rows), rng.normal(size=(3, rows))
    w[0] += r
    level = w[0] + 0.7 * w[1] if kind == "linear" else w[0] + w[1] ** 2 + 2 * np.abs(w[2])
    level = level + 2 * np.sin(2 * r) + 3 * x * r + rng.normal(size=rows) / 2
    d, slope, average = 1 * (r >= 0), 0.0 if kind == "linear" else 2.0, 1.0
    if kind == "fuzzy":
        d, always, hidden = uptake(rng, r, 2 * x)
        level += hidden / 2 + always
        average += slope * (complier_mean() - 0.5)
    columns = {"y": level + (1 + slope * (x - 0.5)) * d, "d": d, "r": r, "x": x}
    columns |= {f"w{j}": column for j, column in enumerate(w)}
    return Draw(columns, average, 1 + slope * (GRID - 0.5), {"targets": "x"})


def linked_target(rng: Generator) -> Draw:
    """The target goes closely with `r`, and the effect does not vary."""
    r = rng.uniform(-1, 1, 2000)
    x = expit(3 * r + rng.normal(size=len(r)))
    draw = sharp(r, 3 * r + 2 * r**2 + 2 * np.sin(4 * x) + rng.normal(size=len(r)) / 2, 1.0)
    return Draw(draw.columns | {"x": x}, 1.0, np.ones(len(GRID)), {"targets": "x"})


def complier_mean() -> float:
    x = np.linspace(0, 1, 10_001)
    return float(np.average(x, weights=ndtr(1) - ndtr(-2 * x)))


LEE = [1.27, 7.18, 20.21, 21.54, 7.33], [0.84, -3.00, 7.99, -9.01, 3.56]
HEAD_START = [2.30, 3.28, 1.45, 0.23, 0.03], [18.49, -54.81, 74.30, -45.02, 9.83]

DESIGNS: dict[str, Callable[[Generator], Draw]] = {
    "line": partial(shaped, mean=lambda r: 3 * r),
    "parabola": partial(shaped, mean=lambda r: 3 * r + 2 * r**2),
    "opposed": partial(shaped, mean=lambda r: 2 * r + 2 * r * np.abs(r)),
    "sharply-opposed": partial(shaped, mean=lambda r: 2 * r + 10 * r * np.abs(r), rows=5000),
    "wave": partial(shaped, mean=lambda r: 2 * r + np.sin(4 * r)),
    "large": partial(shaped, mean=lambda r: 2 * r + np.sin(4 * r), rows=20_000),
    "small": partial(shaped, mean=lambda r: 3 * r + np.exp(r), rows=200),
    "lee": partial(quintics, below=LEE[0], above=LEE[1], effect=0.04),
    "head-start": partial(quintics, below=HEAD_START[0], above=HEAD_START[1], effect=-3.45),
    "random-curves": random_curves,
    "skewed": skewed,
    "yes-or-no": yes_or_no,
    "30-values": partial(few_values, reach=15, rows=3000),
    "12-values": partial(few_values, reach=6, rows=10_000),
    "clustered": clustered,
    "fuzzy": fuzzy,
    "linear-covariates": partial(with_covariates, kind="linear"),
    "curved-covariates": partial(with_covariates, kind="curved"),
    "fuzzy-covariates": partial(with_covariates, kind="fuzzy"),
    "linked-target": linked_target,
}
