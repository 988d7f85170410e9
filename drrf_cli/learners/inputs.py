"""The covariates as boosting sees them."""

import numpy as np

from drrf_cli.arrays import Array, thinned, unit_variance
from drrf_cli.forest.bins import encode_numbers
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.sample import Sample

# What boosting sees. More of each finds finer patterns, and costs time in proportion.
BINS = 63
COMMON_LEVELS = 16  # Of a category.
ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS = 90, 30, 200
SCREEN_ROWS, SCREEN_GROUPS = 50_000, 5  # A column is screened by the means of so many groups.


def quantile_cuts(values: Array) -> Array:
    subset = thinned(values)
    subset = np.sort(subset[~np.isnan(subset)])
    cuts = np.unique(subset)
    if len(cuts) > BINS - 2:
        return np.unique(subset[np.arange(1, BINS - 1) * len(subset) // (BINS - 1)])
    return cuts


def coarsen(values: Array) -> Array:
    """A column as quantile ranks, with blanks lowest."""
    ranks = 1 + encode_numbers(quantile_cuts(values).astype(float), values, 0)
    return np.where(np.isnan(values), 0, ranks).astype(np.uint8)


def coarsen_covariate(column: int, sample: Sample) -> Array:
    """A category gets an indicator for each of its commonest levels."""
    values = sample.covariates[column]
    if not sample.levels[column]:
        return coarsen(values)[None]
    counts = np.bincount(values.astype(np.intp))
    common = np.argsort(-counts, kind="stable")[
        : 1 if sample.levels[column] <= 2 else COMMON_LEVELS
    ]
    return (values == common[counts[common] > 0, None]).astype(np.uint8)


def tree_inputs(cross: Crossfit, products: Array) -> Array:
    """The covariates and some of their products, as rows × columns of small integers."""
    sample, workers = cross.sample, cross.workers.local().unless_small(len(cross.sample))
    parts = workers.map("Features", coarsen_covariate, range(len(sample.levels)), sample)
    columns = [*parts, *map(coarsen, products.T)] or [np.zeros(len(sample), np.uint8)]
    return np.ascontiguousarray(np.vstack(columns).T)


def screen(inputs: Array, train: Array, responses: list[Array]) -> Array:
    """Of many columns, keep those along which some response's mean varies most."""
    room = int(np.clip(len(train) / ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS))
    if inputs.shape[1] <= room:
        return inputs
    rows = train[:: 1 + len(train) // SCREEN_ROWS]
    responses = [unit_variance(response[rows]) for response in responses]
    strength = []
    for column in np.ascontiguousarray(inputs[rows].T):
        groups = column.astype(np.intp) * SCREEN_GROUPS // (int(column.max()) + 1)
        counts = np.bincount(groups)
        explained = [np.sum(np.bincount(groups, r) ** 2 / np.maximum(counts, 1)) for r in responses]
        strength.append(max(explained) - np.count_nonzero(counts))
    best = np.argsort(np.array(strength, np.float32), kind="stable")[-room:]
    return inputs.take(np.sort(best), axis=1)
