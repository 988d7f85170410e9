"""A path of lassos, each also relaxed toward least squares, judged on held-out rows."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.lasso._path import walk_path
from drrf_cli.lasso._solver import Solver

# How far the lasso's coefficients are moved toward least squares on its support.
RELAXATIONS = np.array([0.0, 0.5, 1.0])
BARRED = 1e100
LEVELS, LEVEL_RATIO = 36, 0.7  # A finer or longer path chooses a little better, and takes longer.
MAX_SUPPORT = 0.6  # Of the rows. Past it, least squares on the support is too noisy to try.


@dataclass
class Quadratic:
    """The loss v'Gv - 2b'v, as sums over rows, so that parts can be added and subtracted."""

    gram: Array
    linear_term: Array
    weight: float
    rows: int

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.gram + other.gram,
            self.linear_term + other.linear_term,
            self.weight + other.weight,
            self.rows + other.rows,
        )

    def without(self, part: "Quadratic") -> "Quadratic":
        gram = self.gram - part.gram
        # A feature seen only in `part` leaves rounding error, which must not pass for variance.
        present = gram.diagonal() > 1e-9 * self.gram.diagonal()
        if not present.all():
            gram[~present, :] = gram[:, ~present] = 0
        linear_term = (self.linear_term - part.linear_term) * present
        return Quadratic(
            gram, linear_term, max(self.weight - part.weight, 0.0), self.rows - part.rows
        )

    def with_ridge(self, share: float) -> "Quadratic":
        gram = self.gram.copy()
        gram.flat[:: len(gram) + 1] *= 1 + share
        return Quadratic(gram, self.linear_term, self.weight, self.rows)

    def restricted(self, kept: Array) -> "Quadratic":
        gram = self.gram.take(kept, axis=0).take(kept, axis=1)
        return Quadratic(gram, self.linear_term[kept], self.weight, self.rows)

    def penalty(self, factors: Array, level: float) -> Array:
        """Return each feature's penalty at a level that is stated per row and per standard
        deviation."""
        return level * factors * np.sqrt(self.gram.diagonal() * self.weight)


@dataclass
class Path:
    """A path of lassos. `coefs` is levels × (lasso, refit) × features; `losses` is levels ×
    relaxations."""

    coefs: Array
    losses: Array
    failed: Array

    def at(self, level: int, relaxation: int) -> Array:
        lasso, refit = self.coefs[level]
        return lasso + RELAXATIONS[relaxation] * (refit - lasso)


def penalty_levels(loss: Quadratic, factors: Array) -> Array:
    """List falling levels. The first bars all penalised features, and the next lets the best one
    in."""
    coef = np.zeros(len(factors))
    Solver(len(coef)).solve(loss.gram, loss.linear_term, loss.penalty(factors, BARRED), coef)
    unit = loss.penalty(factors, 1.0)
    slack = np.abs(loss.linear_term - loss.gram @ coef)
    top = 2 * np.max(slack[unit > 0] / unit[unit > 0], initial=0.0)
    return (
        np.append(BARRED, top * LEVEL_RATIO ** np.arange(1, LEVELS))
        if top > 0
        else np.array([BARRED])
    )


def follow_path(train: Quadratic, held: Quadratic, factors: Array, levels: Array) -> Path:
    """Solve at each level. Once the fit is plainly too rich, later levels repeat the last one."""
    unit, most = train.penalty(factors, 1.0), min(MAX_SUPPORT * train.rows, len(factors))
    losses = (train.gram, train.linear_term, held.gram, held.linear_term)
    return Path(*walk_path(*losses, unit, levels, RELAXATIONS, most))


def best_setting(losses: Array) -> tuple[int, int]:
    """Find the level and relaxation of least loss. Ties up to rounding go to the simpler."""
    first, least = losses[0, 0], losses.min()
    close = losses <= least + 1e-9 * (first - least) + 1e-12 * abs(first)
    level, relaxation = np.argwhere(close)[0]
    return int(level), int(relaxation)


@dataclass
class Choice:
    """The lasso on all rows, at the penalty and relaxation that cross-validation chose."""

    total: Quadratic
    penalty: Array
    relaxation: float
    coef: Array


def cross_validate(parts: list[Quadratic], factors: Array, evidence: float = 0) -> Choice | None:
    """Choose a lasso from the loss on each fold, or None unless it gains `evidence` standard
    errors."""
    total = sum(parts[1:], parts[0])
    levels = penalty_levels(total, factors)
    losses = np.array([follow_path(total.without(p), p, factors, levels).losses for p in parts])
    level, relaxation = best_setting(losses.sum(axis=0))
    gains = losses[:, 0, 0] - losses[:, level, relaxation]
    if level == 0 or gains.mean() < evidence * gains.std() / np.sqrt(max(len(gains) - 1, 1)):
        return None
    coef = follow_path(total, total, factors, levels[: level + 1]).at(level, relaxation)
    return Choice(total, total.penalty(factors, levels[level]), RELAXATIONS[relaxation], coef)
