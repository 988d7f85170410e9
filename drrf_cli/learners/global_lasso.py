"""The global lasso, cross-fitted, with its penalty chosen on the same folds.

For a regression t(f) is y f, which makes it the squared error up to a constant. For the
representer t(f) is m(Z; f), which makes it the Riesz loss.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.lasso.path import Path, Quadratic, best_setting, follow_path, penalty_levels
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import Covariates

MAX_CORRECTION = 0.4  # Of the representer's first guess, by one step.
# Inverse propensities sum to the rows, so a correction that leaves less than this is overfitted.
LEAST_MASS = 0.85
RIESZ_RIDGE = 0.02  # A larger one would leave confounding in; a smaller lets weights run away.
NOISE_ROWS = 3

GRAM_CHUNK = 1024
# Past this many rows a chunk is summed in single precision, which is twice as fast. Its rounding
# averages out over the chunks.
SINGLE_ROWS = 100_000


@dataclass
class Objective:
    """Fitted values come as rows of one array: f at the observed treatment, then each m(Z; f).

    `basis` has that layout too, with a last axis for the functions of the treatment.
    """

    basis: Array
    weights: Array
    response: Array | None = None  # None for the Riesz loss.
    keeps_mass: bool = False  # Whether these are weights, whose total a correction must respect.
    is_exact: bool = False  # Then no correction can be a gain.
    arms: Array | None = None  # Each row's, if the basis depends on nothing else.

    @property
    def ridge(self) -> float:
        """Return the ridge, relative to each feature's variance. The Riesz loss needs one to have a
        minimum."""
        return RIESZ_RIDGE if self.response is None else 1e-9

    def linear_term(self, values: Array, index: Array | slice = slice(None)) -> Array:
        """Return t(f), from the values of f at the rows of `index`."""
        return values[1] if self.response is None else (self.response[index] * values[0].T).T

    def slack(self, fitted: Array, index: Array) -> Array:
        """Return rows × basis functions: minus half the gradient of the loss at `fitted`."""
        basis = self.basis[:, index]
        return self.linear_term(basis, index) - fitted[0, index, None] * basis[0]

    def values(self, slopes: Array) -> Array:
        """Return the function that has, at each row, these coefficients on the basis.

        A representer's correction is bounded. Where an arm never occurs the Riesz loss has no
        minimum, and held-out rows do not show that: they reward ever larger weights.
        """
        if self.response is None:
            slopes = np.clip(slopes, -MAX_CORRECTION, MAX_CORRECTION)
        return np.einsum("...iq,iq->...i", self.basis, slopes)

    def accepts(self, before: Array, after: Array, evidence: float) -> bool:
        """Tell whether a correction gains so many standard errors on held-out rows."""
        if self.is_exact:
            return False
        if self.keeps_mass:
            masses = self.weights @ np.abs(before[0]), self.weights @ np.abs(after[0])
            if masses[1] < LEAST_MASS * masses[0]:
                return False
        return self.gain(before, after) > evidence

    def losses(self, fitted: Array) -> Array:
        if self.response is None:
            return self.weights * (fitted[0] ** 2 - 2 * fitted[1])
        return self.weights * (self.response - fitted[0]) ** 2

    def gain(self, before: Array, after: Array) -> float:
        """Return the fall in held-out loss, in standard errors.

        A minute change can be consistent by chance, so the error includes a few rows' loss.
        """
        losses = self.losses(before)
        falls = losses - self.losses(after)
        spread = np.hypot(falls.std() * np.sqrt(len(falls)), NOISE_ROWS * losses.mean())
        return float(falls.sum() / spread) if spread > 0 else 0.0


@dataclass
class Layout:
    """Feature i is basis function `functions[i]` times covariate column `columns[i]`."""

    functions: Array
    columns: Array
    factors: Array  # Of the penalty.

    @classmethod
    def of(cls, blocks: list[Array], free: int) -> "Layout":
        """Lay out one block of columns per basis function. The first `free` functions go
        unpenalised."""
        functions = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        columns = np.concatenate(blocks)
        return cls(functions, columns, 1.0 * ((columns > 0) | (functions >= free)))


@dataclass
class LassoFit:
    """Each row's held-out coefficient on each basis function, and the features kept per fold."""

    slopes: Array
    kept: int
    columns: Array  # The covariate columns that any fold used.
    coefs: Array  # Folds × features.


def feature_sums(
    rows: Array, objective: Objective, offset: Array, covariates: Covariates, layout: Layout
) -> tuple[Array, Array]:
    """Return the Gram matrix and the linear term of the loss on some rows."""
    size = len(layout.columns)
    gram, linear_term = np.zeros((size, size)), np.zeros(size)
    bounds = np.searchsorted(layout.functions, np.arange(objective.basis.shape[2] + 1))
    kind = np.float32 if len(objective.weights) > SINGLE_ROWS else np.float64
    # Rows of one arm come together, and a function that is zero for them is left out.
    rows = rows[np.argsort(objective.basis[0, rows, 0] == 0, kind="stable")]
    for chunk in chunks(len(rows), GRAM_CHUNK):
        index = rows[chunk]
        weights = objective.weights[index, None]
        slack = (weights * objective.slack(offset, index)).astype(kind)
        scale = (np.sqrt(weights) * objective.basis[0, index]).astype(kind)
        block = covariates.rows(index, layout.columns, kind)
        for function in range(len(bounds) - 1):
            part = slice(bounds[function], bounds[function + 1])
            linear_term[part] += slack[:, function] @ block[:, part]
            if np.any(scale[:, function] != 1):
                block[:, part] *= scale[:, function, None]
        if len(active := np.flatnonzero(scale.any(axis=0))):
            part = slice(bounds[active[0]], bounds[active[-1] + 1])
            gram[part, part] += block[:, part].T @ block[:, part]
    return gram, linear_term


def arm_sums(
    rows: Array, objective: Objective, offset: Array, covariates: Covariates, layout: Layout
) -> tuple[Array, Array]:
    """Return `feature_sums` within one arm, where each feature is a multiple of its column."""
    columns, places = np.unique(layout.columns, return_inverse=True)
    plain = replace(objective, basis=np.broadcast_to(1.0, (1, len(objective.weights), 1)))
    gram, linear_term = feature_sums(rows, plain, offset, covariates, Layout.of([columns], 0))
    multiples = objective.basis[0, rows[0], layout.functions]
    gram = gram.take(places, axis=0).take(places, axis=1)
    gram *= multiples
    gram *= multiples[:, None]
    return gram, multiples * linear_term[places]


def fold_loss(fold: int, folds: Array, objective: Objective, *shared: Any) -> Quadratic:
    rows = np.flatnonzero(folds == fold)
    if objective.arms is None:
        gram, linear_term = feature_sums(rows, objective, *shared)
    else:
        arms = objective.arms[rows]
        parts = (arm_sums(rows[arms == arm], objective, *shared) for arm in np.unique(arms))
        gram, linear_term = reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)
    return Quadratic(gram, linear_term, float(objective.weights[rows].sum()), len(rows))


def fold_path(task: tuple[Quadratic, Array], total: Quadratic, levels: Array, ridge: float) -> Path:
    held, factors = task
    return follow_path(total.without(held).with_ridge(ridge), held, factors, levels)


def fold_slopes(
    task: tuple[int, Array], folds: Array, covariates: Covariates, layout: Layout, width: int
) -> Array:
    fold, coef = task
    rows, support = np.flatnonzero(folds == fold), np.flatnonzero(coef)
    table = np.zeros((len(support), width))
    table[np.arange(len(support)), layout.functions[support]] = coef[support]
    parts = [
        covariates.rows(rows[chunk], layout.columns[support]) @ table
        for chunk in chunks(len(rows), GRAM_CHUNK)
    ]
    return np.concatenate(parts)


def fold_coefficients(
    stage: str, cross: Crossfit, parts: list[Quadratic], factors: Array, ridge: float
) -> list[Array]:
    """Fit each fold's coefficients to the others' losses, at the penalty that is best over all
    folds."""
    total = sum(parts[1:], parts[0])
    levels, tasks = penalty_levels(total, factors.max(axis=0)), zip(parts, factors, strict=True)
    paths = list(cross.workers.map(stage, fold_path, tasks, total, levels, ridge))
    level, relaxation = best_setting(np.sum([path.losses for path in paths], axis=0))
    cross.failures += sum(int(path.failed[level]) for path in paths)
    return [path.at(level, relaxation) for path in paths]


def fit_lasso(
    stage: str,
    cross: Crossfit,
    objective: Objective,
    covariates: Covariates,
    layout: Layout,
    offset: Array | None = None,
    exempt: Array | None = None,
) -> LassoFit:
    """Fit what `offset`, a held-out fit, leaves over.

    `exempt` marks, for each fold, those of the leading features that go unpenalised.
    """
    folds, numbers, run = cross.folds, cross.fold_numbers, cross.workers.map
    offset = np.zeros((1, len(folds))) if offset is None else offset
    parts = list(run(stage, fold_loss, numbers, folds, objective, offset, covariates, layout))
    factors = np.tile(layout.factors, (len(parts), 1))
    if exempt is not None:
        factors[:, : exempt.shape[1]][exempt] = 0
    coefs = fold_coefficients(stage, cross, parts, factors, objective.ridge)
    slopes = np.empty(objective.basis.shape[1:])
    workers = cross.workers.unless_small(len(folds))
    results = workers.map(
        stage, fold_slopes, enumerate(coefs), folds, covariates, layout, slopes.shape[1]
    )
    for fold, values in enumerate(results):
        slopes[folds == fold] = values
    kept = np.ceil(np.mean(np.count_nonzero(coefs * layout.factors, axis=1)))
    columns = np.unique(layout.columns[np.any(coefs, axis=0)])
    return LassoFit(slopes, int(kept), columns, np.array(coefs))
