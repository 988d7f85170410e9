"""Array operations that many modules share. Groups are numbered from zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]

# Called with a stage's name, the tasks done and the tasks in all.
Progress: TypeAlias = Callable[[str, int, int], None]

# Columns of groups that cross are centred in turn, until no value moves by this share.
SETTLED, MOST_SWEEPS = 1e-6, 200
SUBSET_ROWS = 20_000  # Enough to find a column's middle and spread, at a cost that stops growing.
TAIL = 0.005  # Of the rows, clipped at each end. More would hide small, real subgroups.
GRID_STEPS = 1e6 + 5**0.5  # Irrational, so that no round number falls halfway between two steps.


def group_means(values: Array, groups: Array, counts: Array | float = 1.0) -> Array:
    """Return the mean of each row's group."""
    sizes = np.bincount(groups, np.broadcast_to(counts, len(groups)))
    return np.bincount(groups, counts * values)[groups] / sizes[groups]


def centre_in_groups(
    values: Array, groupings: list[Array], weights: Array | float = 1.0, rescale: bool = False
) -> Array:
    """Centre the values so that they sum to zero in every group. `rescale` keeps zeros and
    signs."""
    for _ in range(MOST_SWEEPS):
        before = values
        for groups in groupings:
            give = np.abs(values) if rescale else np.ones(len(values))
            room = np.maximum(np.bincount(groups, weights * give), 1e-300)
            values = values - give * (np.bincount(groups, weights * values) / room)[groups]
        if len(groupings) == 1 or np.abs(values - before).max() <= SETTLED * np.abs(before).max():
            break
    return values


@dataclass
class Scaling:
    """How a column was standardised."""

    centre: float = 0.0
    scale: float = 1.0

    def undo(self, values: Array) -> Array:
        return np.asarray(values, float) * self.scale + self.centre


def subsample(values: Array, most: int = SUBSET_ROWS) -> Array:
    """Take evenly spaced rows, at most about so many."""
    return values[:: 1 + len(values) // most]


def standardise(values: Array) -> tuple[Array, Scaling]:
    """Centre and scale, then round off the last digits, which depend on the original units.

    Trees turn the smallest difference into another split. The grid is a millionth of the typical
    distance from the median, so the rounding is far below any noise, even beside outliers.
    """
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        return np.where(np.isnan(values), np.nan, 0.0), Scaling(known[0] if len(known) else 0.0)
    subset = subsample(known)
    median = float(np.median(subset))
    distances = np.abs(subset - median)
    distances = distances[distances > 0] if distances.any() else np.abs(known - median).max()
    step = max(float(np.median(distances)), 1e-30 * np.ptp(known)) / GRID_STEPS
    steps = np.rint((values - median) / step)
    mean, spread = np.nanmean(steps), np.nanstd(steps)
    return (steps - mean) / spread, Scaling(median + mean * step, spread * step)


def single_precision(values: Array) -> Array:
    """Drop the last digits, which depend on units, and which trees would turn into splits."""
    return values.astype(np.float32).astype(np.float64)


def centred(values: Array, weights: Array) -> Array:
    return values - np.average(values, axis=-1, weights=weights, keepdims=True)


def unit_variance(column: Array) -> Array:
    centred = column - column.mean()
    spread = np.sqrt(np.mean(centred * centred))
    return np.divide(centred, spread, out=centred) if spread > 1e-6 else np.zeros(len(column))


def as_groups(values: Array) -> Array:
    """Number the distinct values from zero, with blanks as one. Small whole numbers need no
    sort."""
    if len(values) and np.ptp(values.astype(float, copy=False)) <= 2 * len(values):
        steps = (offsets := values - float(values.min())).astype(np.intp)
        if np.array_equal(steps, offsets):
            return (np.cumsum(np.bincount(steps) > 0) - 1)[steps]
    return np.unique(np.nan_to_num(values, nan=np.inf, posinf=np.inf), return_inverse=True)[1]


def ranks(values: Array) -> Array:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places]


def unit_weights(given: Array) -> Array:
    """Scale weights to a mean of one, and round them so that their unit cannot change a fit."""
    return np.maximum(given / given.mean(), 1e-12).astype(np.float32).astype(np.float64)


def is_nested(fine: Array, coarse: Array) -> bool:
    """Tell whether each fine group lies within one coarse group."""
    example = np.zeros(fine.max() + 1, coarse.dtype)
    example[fine] = coarse
    return bool(np.array_equal(example[fine], coarse))


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
