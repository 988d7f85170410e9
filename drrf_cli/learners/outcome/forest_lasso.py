"""The forest lasso: a local correction to a global fit, under a forest's kernel on the targets.

One solve per row would cost time quadratic in the rows. Instead a coarse tree divides the targets
into regions, and the rows of a region share the mean of their kernels, with local slopes within it.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array
from drrf_cli.forest.growing import Bag, honest_rules
from drrf_cli.forest.kernel import grow_kernels
from drrf_cli.forest.rows import Rows
from drrf_cli.lasso.path import BARRED, Path, Quadratic, best_setting, follow_path
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONSTANT, CONTROL, TARGET, Covariates
from drrf_cli.learners.global_lasso import Objective
from drrf_cli.seeds import Stream, child_seed

# A region's rows grow as a power of all rows. Smaller regions follow faster changes, more noisily.
REGION_SCALE, REGION_POWER, MAX_REGIONS, LEAST_REGIONS = 2.0, 0.6, 96, 4
REGION_BALANCE, KERNEL_BALANCE = 0.3, 0.2  # Even splits keep regions and kernels compact.
# The forest behind the kernels, and the rows of a region at which it is asked. More are smoother.
KERNEL_BAGS, KERNEL_BAG_SIZE, KERNEL_QUERIES = 8, 4, 200
REACH, MAX_NEIGHBOURS = 6, 30_000  # A kernel keeps so many times its region's rows, for speed.

# A feature enters when its gradient is this many of its own standard errors from zero.
THRESHOLDS = np.array([BARRED, 4.0, 3.0, 2.3, 1.7, 1.2])
EVIDENCE = 0.5  # Standard errors of gain that the correction must show.
SCREENED = 16  # Features that each local lasso may choose from.
MAX_COLUMNS = 500  # That are screened, at a cost in proportion.
QUIET_FLOOR = 1e-3  # Of the mean noise. It bounds the weight of a region with almost none.


@dataclass
class Region:
    """A region's own rows, and the rows that its kernel weighs."""

    members: Array
    neighbours: Array
    weights: Array


def find_regions(cross: Crossfit, rows: Rows) -> list[Region]:
    """Make regions and kernels from trees that split on rough scores."""
    size = max(REGION_SCALE * len(rows) ** REGION_POWER, len(rows) / MAX_REGIONS)
    if len(rows) < LEAST_REGIONS * size:
        return []
    seed = child_seed(cross.seed, Stream.REGIONS)
    rules = replace(
        honest_rules(int(size / 3), len(rows.levels)), share=1.0, balance=REGION_BALANCE
    )
    tree = Bag(rows, np.arange(len(rows)), np.random.default_rng(seed)).grow(1, rules)
    region_of = np.unique(tree.walker().leaves(rows.codes)[0], return_inverse=True)[1]
    members = np.split(np.argsort(region_of, kind="stable"), np.cumsum(np.bincount(region_of))[:-1])

    # A tree's estimation rows are a quarter of the rows.
    rules = replace(
        rules, min_leaf=int(size / 5), min_splitting=int(size / 10), balance=KERNEL_BALANCE
    )
    queries = [index[:: 1 + len(index) // KERNEL_QUERIES] for index in members]
    owner = np.repeat(np.eye(len(queries)), [len(index) for index in queries], axis=1)
    codes = rows.codes.take(np.concatenate(queries), axis=1)
    kernels = grow_kernels(
        "Forest lasso", rows, rules, KERNEL_BAGS, KERNEL_BAG_SIZE, seed, cross.workers
    )
    parts = [sparse.csr_array(owner) @ bag.visits(codes) @ bag.members for bag in kernels]
    weights = sum(parts[1:], parts[0])
    regions = []
    for number, index in enumerate(members):
        row = weights[[number]]
        nearest = np.argsort(-row.data, kind="stable")[: min(REACH * len(index), MAX_NEIGHBOURS)]
        nearest = nearest[np.argsort(row.indices[nearest])]
        neighbours = row.indices[nearest]
        closeness = row.data[nearest] / rows.weights[neighbours]
        regions.append(Region(index, neighbours, closeness / closeness.mean()))
    return regions


def local_means(cross: Crossfit, regions: list[Region], values: Array) -> Array:
    """Return each row's kernel mean of `values` over the other folds. With no regions, the plain
    mean."""
    weights, count = cross.sample.weights, len(cross.fold_numbers)
    means = np.full(len(values), np.average(values, weights=weights))
    for region in regions:
        near = region.neighbours
        kernel = region.weights * weights[near]
        mass, total = (np.bincount(cross.folds[near], kernel * v, count) for v in (1, values[near]))
        if np.count_nonzero(mass) > 1:
            others = (1 - np.eye(count)) @ total / ((1 - np.eye(count)) @ mass)
            means[region.members] = others[cross.folds[region.members]]
    return means


@dataclass
class LocalFit:
    """For each fold, a path on the few features, as (function, column), that it screened in."""

    centre: Array
    features: list[Array]
    paths: list[Path]


def local_losses(
    basis: Array, slack: Array, block: Array, weights: Array, features: Array, parts: list[slice]
) -> list[Quadratic]:
    """Return the loss on each part of some rows, in the features given as (functions, columns)."""
    functions, columns = features
    chosen = block.take(columns, axis=1)
    design = (np.sqrt(weights)[:, None] * basis).take(functions, axis=1) * chosen
    chosen *= slack.take(functions, axis=1)
    return [
        Quadratic(
            design[p].T @ design[p], weights[p] @ chosen[p], weights[p].sum(), p.stop - p.start
        )
        for p in parts
    ]


def by_fold(index: Array, folds: Array, count: int) -> tuple[Array, list[slice]]:
    """Return the order that brings each fold's rows together, and where each fold then lies."""
    bounds = np.append(0, np.cumsum(np.bincount(folds[index], minlength=count))).tolist()
    return np.argsort(folds[index], kind="stable"), [slice(*pair) for pair in pairwise(bounds)]


def screen_features(
    basis: Array, slack: Array, block: Array, weights: Array, parts: list[slice]
) -> tuple[Array, Array]:
    """Find each fold's features of clearest gradient on the other folds, with its errors.

    Features are numbered along functions × columns. One that is of no use has an error of zero.
    """
    linear_terms, masses, squares = (
        (weights[:, None] * slack).T,
        weights * basis.T**2,
        block * block,
    )
    sums = np.array(
        [
            [
                linear_terms[:, p] @ block[p],
                linear_terms[:, p] ** 2 @ squares[p],
                masses[:, p] @ squares[p],
            ]
            for p in parts
        ]
    )
    gradient, variance, spread = np.tensordot(1 - np.eye(len(parts)), sums, 1).swapaxes(0, 1)
    errors = np.sqrt(variance) * (spread > 1e-6 * masses.sum(axis=1, keepdims=True))
    evidence = np.divide(np.abs(gradient), errors, np.zeros_like(errors), where=errors > 0)
    flat = evidence.reshape(len(parts), -1).astype(np.float32)
    best = np.argsort(-flat, kind="stable")[:, :SCREENED]
    return best, np.take_along_axis(errors.reshape(flat.shape), best, axis=1)


def solve_region(
    region: Region,
    folds: Array,
    objective: Objective,
    start: Array,
    covariates: Covariates,
    columns: Array,
) -> LocalFit:
    count = int(folds.max()) + 1
    order, parts = by_fold(region.neighbours, folds, count)
    near = region.neighbours[order]
    weights = region.weights[order] * objective.weights[near]
    block = covariates.rows(near, columns)
    centre = np.append(0, (weights @ block)[1:] / weights.sum())
    block -= centre
    basis, slack = objective.basis[0, near], objective.slack(start, near)
    best, errors = screen_features(basis, slack, block, weights, parts)

    used = np.unique(best)
    features = np.array(np.divmod(used, len(columns)))
    kernel_losses = local_losses(basis, slack, block, weights, features, parts)
    total = sum(kernel_losses[1:], kernel_losses[0])
    members = region.members[:: 1 + len(region.members) // MAX_NEIGHBOURS]
    order, parts = by_fold(members, folds, count)
    members = members[order]
    local_terms = (
        objective.basis[0, members],
        objective.slack(start, members),
        covariates.rows(members, columns) - centre,
    )
    held_losses = local_losses(*local_terms, objective.weights[members], features, parts)

    fit = LocalFit(centre, [], [])
    for fold, kept in enumerate(np.searchsorted(used, best)):
        train = total.without(kernel_losses[fold]).restricted(kept)
        unit = train.penalty(np.ones(len(kept)), 1.0)
        factors = np.divide(
            2 * errors[fold], unit, np.full(len(kept), BARRED), where=unit * errors[fold] > 0
        )
        fit.features.append(features[:, kept])
        fit.paths.append(
            follow_path(train, held_losses[fold].restricted(kept), factors, THRESHOLDS)
        )
    return fit


def correct_locally(
    cross: Crossfit,
    regions: list[Region],
    objective: Objective,
    start: Array,
    covariates: Covariates,
) -> Array | None:
    """Add a held-out local correction to `start`, or return None if that does not lower the
    loss."""
    if not regions:
        return None
    assert objective.response is not None
    # Judge each region against its own noise, or the noisiest would decide for all.
    squares = (objective.response - start[0]) ** 2
    noise = local_means(cross, regions, squares) / max(squares.mean(), 1e-30) + QUIET_FLOOR
    objective = replace(objective, weights=objective.weights / noise / np.mean(1 / noise))
    columns = covariates.of_kind(CONSTANT, TARGET, CONTROL)[:MAX_COLUMNS]
    shared = (cross.folds, objective, start, covariates, columns)
    workers = cross.workers.unless_small(len(cross.sample))
    fits = list(workers.map("Forest lasso", solve_region, regions, *shared))
    paths = [path for fit in fits for path in fit.paths]
    level, relaxation = best_setting(np.sum([path.losses for path in paths], axis=0))
    if level == 0:
        return None
    slopes = np.empty(objective.basis.shape[1:])
    for region, fit in zip(regions, fits, strict=True):
        for fold, ((functions, chosen), path) in enumerate(
            zip(fit.features, fit.paths, strict=True)
        ):
            index = region.members[cross.folds[region.members] == fold]
            block = covariates.rows(index, columns[chosen]) - fit.centre[chosen]
            slopes[index] = (block * path.at(level, relaxation)) @ np.eye(slopes.shape[1])[
                functions
            ]
    corrected = start + objective.values(slopes)
    if not objective.accepts(start, corrected, EVIDENCE):
        return None
    cross.failures += sum(int(path.failed[level]) for path in paths)
    return corrected
