"""Designs from the literature and from practice, in which every covariate is a target.

Each gives the columns x0, x1, ..., d, y, and every row's true effect.
"""

import numpy as np
from scipy.special import expit, ndtr

from benchmarks.accuracy.problems import Columns, Problem


def with_noise(rng, x, chance, mean, effect) -> tuple[Columns, np.ndarray]:
    noise, d = rng.normal(size=len(x)), rng.binomial(1, chance)
    return columns(x, d, mean + (d - 0.5) * effect + noise), effect


def columns(x, d, y) -> Columns:
    return {f"x{j}": x[:, j] for j in range(x.shape[1])} | {"d": d, "y": y}


def hard_nuisances(rng):
    """Draw setup A of Nie and Wager (2021): hard nuisances, and an easy effect."""
    x = rng.uniform(size=(2000, 12))
    wave = np.sin(np.pi * x[:, 0] * x[:, 1])
    mean = wave + 2 * (x[:, 2] - 0.5) ** 2 + x[:, 3] + 0.5 * x[:, 4]
    return with_noise(rng, x, np.clip(wave, 0.1, 0.9), mean, (x[:, 0] + x[:, 1]) / 2)


def constant_effect(rng):
    """Draw setup C of Nie and Wager: strong confounding, and one effect for all."""
    x = rng.normal(size=(2000, 12))
    mean = 2 * np.log1p(np.exp(x[:, :3].sum(axis=1)))
    return with_noise(rng, x, expit(-x[:, 1] - x[:, 2]), mean, np.ones(len(x)))


def unrelated_arms(rng):
    """Draw setup D of Nie and Wager: each arm's outcome depends on other covariates."""
    x = rng.normal(size=(2000, 12))
    treated, control = np.maximum(x[:, :3].sum(axis=1), 0), np.maximum(x[:, 3] + x[:, 4], 0)
    chance = 1 / (1 + np.exp(-x[:, 0]) + np.exp(-x[:, 1]))
    return with_noise(rng, x, chance, (treated + control) / 2, treated - control)


def two_way_effect(rng):
    """After Wager and Athey (2018): the effect is a product of two sigmoids."""
    x = rng.uniform(size=(2000, 8))
    effect = 4 * expit(12 * x[:, 0] - 6) * expit(12 * x[:, 1] - 6)
    return with_noise(rng, x, np.full(len(x), 0.5), 0, effect)


def rare_arm(rng):
    """After Künzel, Sekhon, Bickel and Yu (2019): 2% are treated, and the effect is a step."""
    x = rng.normal(size=(5000, 20))
    effect = 8.0 * (x[:, 1] > 0.1)
    mean = x @ np.random.default_rng(1).uniform(-5, 5, 20) + 5 * (x[:, 0] > 0.5) + effect / 2
    return with_noise(rng, x, np.full(len(x), 0.02), mean, effect)


def conversion(rng):
    """Draw an A/B test with a rare yes/no outcome, where the effect is simple in the log-odds."""
    n = 20_000
    x = np.column_stack(
        [rng.exponential(1, n), rng.poisson(2, n), rng.integers(0, 2, n), rng.lognormal(0, 1, n)]
    )
    x = np.column_stack([x, rng.normal(size=(n, 6))])
    d, log_odds = rng.binomial(1, 0.5, n), -3.2 - 0.6 * x[:, 0] + 0.35 * x[:, 1] + 0.3 * x[:, 4]
    control, treated = expit(log_odds), expit(log_odds + 0.15 + 0.5 * x[:, 2])
    return columns(x, d, 1.0 * (rng.random(n) < np.where(d, treated, control))), treated - control


def mixed(rng, n):
    """Draw three normal columns, a flag and a code of three values."""
    return np.column_stack([rng.normal(size=(n, 3)), rng.integers(0, 2, n), rng.integers(0, 3, n)])


def small_trial(rng):
    """Draw a randomised trial of 250 rows, with a smooth effect."""
    x = np.column_stack([mixed(rng, 250), rng.uniform(size=(250, 3))])
    effect = 1 + 0.8 * np.tanh(x[:, 0]) + 0.6 * x[:, 3]
    mean = x[:, 0] + np.sin(1.5 * x[:, 1]) + 0.5 * x[:, 2] * x[:, 3] + x[:, 5]
    d = rng.binomial(1, 0.5, len(x))
    return columns(x, d, mean + d * effect + rng.normal(size=len(x))), effect


def targeted_selection(rng):
    """After Hahn, Murray and Carvalho (2020): treatment follows the expected outcome."""
    x = mixed(rng, 500)
    mean = -6 + np.array([2, -1, -4])[x[:, 4].astype(int)] + 6 * np.abs(x[:, 2] - 1)
    chance = (
        0.8 * ndtr(3 * mean / mean.std() - 0.5 * x[:, 0]) + 0.05 + rng.uniform(size=len(x)) / 10
    )
    effect, d = 1 + 2 * x[:, 1] * x[:, 3], rng.binomial(1, chance)
    return columns(x, d, mean + d * effect + 2 * rng.normal(size=len(x))), effect


def skewed_spending(rng):
    """Draw a lognormal outcome, which the treatment raises by a share."""
    x = np.column_stack(
        [mixed(rng, 3000), rng.lognormal(0, 0.7, (3000, 2)), rng.normal(size=(3000, 3))]
    )
    control = np.exp(0.5 * x[:, 0] + 0.3 * x[:, 3] + 0.4 * np.log(x[:, 5]) - 0.15 * x[:, 1] ** 2)
    treated = control * np.exp(0.2 + 0.25 * (x[:, 2] > 0))
    d = rng.binomial(1, expit(0.5 * x[:, 0] - 0.4 * x[:, 3]))
    noise = rng.lognormal(-0.32, 0.8, len(x))
    return columns(x, d, np.where(d, treated, control) * noise), treated - control


def wild_noise(rng):
    """Draw a weak effect under Student's t noise of three degrees, whose size varies."""
    x = rng.uniform(-1, 1, (2000, 10))
    effect = 0.5 + 0.6 * np.maximum(x[:, 0], 0) - 0.4 * (x[:, 1] > 0.3)
    mean = 2 * x[:, 2] + np.cos(3 * x[:, 0]) + x[:, 3] * x[:, 4]
    d = rng.binomial(1, expit(x[:, 2] - 0.5 * x[:, 0]))
    noise = rng.standard_t(3, len(x)) * (1 + 0.5 * x[:, 5])
    return columns(x, d, mean + d * effect + noise), effect


def weak_effect(rng):
    """Draw many correlated covariates, and an effect that varies by a tenth of the noise."""
    x = 0.6 * rng.normal(size=(4000, 1)) + 0.8 * rng.normal(size=(4000, 25))
    x[:, 15:] = x[:, 15:] > 0.5
    effect = 0.2 + 0.08 * x[:, 0] - 0.12 * x[:, 15] + 0.06 * np.abs(x[:, 1])
    mean = x[:, :20] @ (0.8 / np.arange(1, 21)) + 0.4 * np.maximum(x[:, 2], 0)
    d = rng.binomial(1, expit(0.4 * x[:, 0] + 0.3 * x[:, 3] - 0.6))
    return columns(x, d, mean + d * effect + rng.normal(size=len(x))), effect


def subgroup(rng):
    """Draw steps everywhere, an effect in one corner, and selection on the expected outcome."""
    x = np.column_stack([mixed(rng, 1500), rng.uniform(size=(1500, 10))])
    effect = 2.0 * (x[:, 5] > 0.6) * (x[:, 0] > -0.3) - 0.7 * (x[:, 4] == 2)
    mean = 2 * (x[:, 6] > 0.5) * x[:, 3] + 1.5 * (x[:, 1] > 0.5) + x[:, 0] - (x[:, 7] < 0.25)
    d = rng.binomial(1, expit(0.6 * (mean - 1) - 0.5))
    return columns(x, d, mean + d * effect + rng.normal(size=len(x))), effect


DESIGNS = {
    design.__name__: design
    for design in (
        hard_nuisances,
        constant_effect,
        unrelated_arms,
        two_way_effect,
        rare_arm,
        conversion,
        small_trial,
        targeted_selection,
        skewed_spending,
        wild_noise,
        weak_effect,
        subgroup,
    )
}


def field_problem(name: str, seed: int) -> Problem:
    """Draw a design, in which every row is a query."""
    train, effect = DESIGNS[name](np.random.default_rng(seed))
    covariates = {column: values for column, values in train.items() if column.startswith("x")}
    return Problem(train, list(covariates), covariates, effect)
