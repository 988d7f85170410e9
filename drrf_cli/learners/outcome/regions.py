"""Regions of the targets, each with the mean of its rows' forest kernels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array
from drrf_cli.forest.growing import Bag, honest_rules
from drrf_cli.forest.kernel import grow_kernels
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.seeds import Stream, child_seed

# A region's rows grow as a power of all rows. Smaller regions follow faster changes, more noisily.
REGION_SCALE, REGION_POWER, MAX_REGIONS, LEAST_REGIONS = 2.0, 0.6, 96, 4
REGION_BALANCE, KERNEL_BALANCE = 0.3, 0.2  # Even splits keep regions and kernels compact.
# The forest behind the kernels, and the rows of a region at which it is asked. More are smoother.
KERNEL_BAGS, KERNEL_BAG_SIZE, KERNEL_QUERIES = 8, 4, 200
REACH, MAX_NEIGHBOURS = 6, 30_000  # A kernel keeps so many times its region's rows, for speed.


@dataclass
class Region:
    """A region's own rows, and the rows that its kernel weighs."""

    members: Array
    neighbours: Array
    weights: Array


def find_regions(cross: Crossfit, rows: Rows) -> list[Region]:
    """Regions and kernels from trees that split on rough scores."""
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
    """Each row's kernel mean of `values` over the other folds. With no regions, the plain mean."""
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
