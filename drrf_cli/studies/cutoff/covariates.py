"""Covariates at a cutoff: which of them may be adjusted for, and what they are to explain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from drrf_cli.arrays import Array, centred
from drrf_cli.forest.shrinkage import shrinkage_weight
from drrf_cli.inference.regression import least_squares
from drrf_cli.studies.cutoff.bandwidth import bias_allowance, bin_sides
from drrf_cli.studies.cutoff.local_linear import Running, Window

# A covariate is a function of the running variable if neighbours along that differ by less than
# this share of what any two rows do.
DETERMINED = 0.02
FALSE_ALARMS = 0.002  # Of fits, over all their covariates.
COMMON_LEVELS = 10  # Of a category, whose shares are tested.
TREND_DEGREE = 3
TREND_COLUMNS, ROWS_PER_COLUMN = 50, 20  # Covariates that the trend is told apart from.


@dataclass
class CovariateJump:
    column: int
    size: float  # In standard deviations.


def quantities(values: Array, levels: int) -> list[Array]:
    """Return a number and whether it is blank, or whether a category has each of its commonest
    levels."""
    if levels:
        common = np.argsort(-np.bincount(values.astype(np.intp)), kind="stable")[:COMMON_LEVELS]
        parts = [values == level for level in common[: 1 if len(common) == 2 else None]]
    else:
        parts = [np.nan_to_num(values), np.isnan(values)]
    return [part.astype(float) for part in parts if part.min() < part.max()]


def determined_columns(offsets: Array, clusters: Array, columns: Array, levels: Array) -> list[int]:
    """Find the covariates that follow from the running variable, as age does from a date of birth.

    One row speaks for its cluster, or whatever a cluster shares would seem to.
    """
    firsts = np.unique(clusters, return_index=True)[1]
    # Ties are shuffled, since the file may be sorted by a covariate.
    firsts = np.random.default_rng(0).permutation(firsts)
    order, found = firsts[np.argsort(offsets[firsts], kind="stable")], []
    for column, (values, count) in enumerate(zip(columns, levels, strict=True)):
        parts = quantities(values[order], count)
        if parts and all(np.mean(np.diff(v) ** 2) < DETERMINED * 2 * v.var() for v in parts):
            found.append(column)
    return found


def covariate_jumps(
    running: Running, window: Window, columns: Array, levels: Array
) -> list[CovariateJump]:
    """Find jumps beyond chance and smoothing bias. `running` has the rows that show the
    curvature."""
    tests = sum(1 if count <= 2 else min(count, COMMON_LEVELS) for count in levels)
    critical = -stdtrit(window.effective_clusters, FALSE_ALARMS / max(2 * tests, 1))
    reach, found = float(running.distance.max()), []
    for column, (values, count) in enumerate(zip(columns, levels, strict=True)):
        sizes = []
        for part in quantities(values, count):
            near = part[window.index]
            # The first variance is the cheaper, and holds for a rare level too.
            jump, variance = window.jump(near), near.var() * np.sum(window.gap_weights**2)
            if not jump**2 > critical**2 * variance > 0:
                continue
            allowance = bias_allowance(bin_sides(running, part, reach), window.bandwidth)
            if jump**2 > critical**2 * (max(variance, window.variance(near)) + allowance**2):
                sizes.append(jump / near.std())
        if sizes:
            found.append(CovariateJump(column, float(max(sizes, key=abs))))
    return found


def detrended(running: Running, values: Array, columns: Array) -> Array:
    """Return the values less each side's curve, which is fitted beside the covariates that go with
    it.

    A curve fitted alone would take those covariates' part too, and hide it from their learner.
    """
    place, side = running.distance / running.distance.max(), running.above
    powers = np.polynomial.legendre.legvander(2 * place - 1, TREND_DEGREE)
    curves = np.hstack([powers * side[:, None], powers * ~side[:, None]])
    offsets = centred(np.where(side, place, -place), running.weights) * running.weights
    links = np.array([abs(np.nan_to_num(column) @ offsets) for column in columns])
    count = min(TREND_COLUMNS, len(place) // ROWS_PER_COLUMN)
    linked = np.nan_to_num(columns[np.argsort(-links, kind="stable")[:count]])
    coef = least_squares(np.hstack([curves, linked.T]), values, running.weights)
    return values - curves @ coef[: curves.shape[1]]


def helpful_share(window: Window, fit: Array, values: Array) -> float:
    """Find how much of a held-out fit to subtract, so that the jump's noise falls and never
    rises."""
    fit, values = fit - window.trend(fit), values - window.trend(values)
    weights = window.gap_weights**2
    return shrinkage_weight(
        fit, values, weights=weights, clusters=window.rows.clusters, prior_inclusion=None
    )
