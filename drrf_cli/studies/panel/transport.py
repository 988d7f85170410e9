"""The doubly robust step of a cell: what some rows' mean would be at other rows' covariates."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.logistic import fit_logistic
from drrf_cli.inference.regression import leave_one_out

ROWS_PER_FEATURE = 6  # With fewer, a regression adds more noise than it removes confounding.
# Both are in rows of evidence. The first shrinks a cohort of four units halfway to equal weights.
# The second only steadies features that are collinear, or constant among the comparisons.
ODDS_RIDGE, REGRESSION_RIDGE = 4.0, 0.1
FEW_SOURCES = 60  # Under about so many, the first ridge grows: odds would leave a handful to count.
ODDS_ROWS = 5000  # Of each side. The regression balances what a fit on so many leaves over.
LEAST_BEYOND = 10  # Target rows. With fewer, one or two far ones would pass for poor overlap.


@dataclass
class Transport:
    """The estimate is the target's mean of `predicted`, plus `weights @ residuals`."""

    predicted: Array  # Target rows × columns of the values.
    weights: Array  # Of the source rows. They sum to one, and give them the target's mean features.
    residuals: Array
    leverage: Array
    beyond: float
    is_short: bool  # Whether the rows were too few for all the features.


def log_odds(source: Array, target: Array, masses: Array, target_masses: Array) -> Array:
    """Return the slopes of a logistic regression that tells the target's rows from the source's."""
    steps = [1 + len(side) // ODDS_ROWS for side in (source, target)]
    rows = np.vstack([source[:: steps[0]], target[:: steps[1]]])
    parts = [m[::step] / m.mean() for m, step in zip((masses, target_masses), steps, strict=True)]
    event = np.repeat([0.0, 1.0], [len(part) for part in parts])
    doubt = ODDS_RIDGE * (1 + (FEW_SOURCES / len(source)) ** 2)
    ridge = np.append(0, np.full(rows.shape[1], doubt / len(rows)))
    design = np.column_stack([np.ones(len(rows)), rows])
    return fit_logistic(design, event, np.concatenate(parts), ridge=ridge)[1:]


def share_beyond(source: Array, target: Array, features: int) -> float:
    """Return the share of the target's odds above all the source's, less what chance would put
    there."""
    by_chance = 2 * (features + 1)
    if len(target) < max(by_chance, LEAST_BEYOND):  # So few rows can be set apart in any case.
        return 0.0
    return max(float(np.mean(target > source.max())) - by_chance / len(source), 0.0)


def transport(
    values: Array, source: Array, masses: Array, target: Array, target_masses: Array
) -> Transport:
    """Weigh the source's rows by their odds, and regress `values` on their features so weighted.

    Features come in order of importance, and few rows use only the first few, or none. The result
    is right if either the odds or the regression is (Sant'Anna and Zhao 2020).
    """
    room = max(len(source) // ROWS_PER_FEATURE - 1, 0)
    is_short = room < source.shape[1]
    source, target = source[:, :room].astype(float), target[:, :room].astype(float)
    shares, beyond = masses / masses.sum(), 0.0
    if source.shape[1]:
        slopes = log_odds(source, target, masses, target_masses)
        index = source @ slopes
        beyond = share_beyond(index, target @ slopes, len(slopes))
        odds = np.exp(index - index.max())
        # Capped at the root of the rows times their mean, so that the cap's bias fades.
        shares = shares * np.minimum(odds, shares @ odds * np.sqrt(len(odds)))
        shares /= shares.sum()
    centre, level = shares @ source, shares @ values
    source -= centre
    target -= centre
    weighted = source * shares[:, None]
    ridge = REGRESSION_RIDGE / len(source) * np.eye(len(centre))
    influence = weighted @ np.linalg.inv(weighted.T @ source + ridge)
    coef = influence.T @ values
    return Transport(
        predicted=level + target @ coef,
        weights=shares + influence @ (target_masses @ target / target_masses.sum()),
        residuals=values - level - source @ coef,
        leverage=shares + np.einsum("ij,ij->i", influence, source),
        beyond=beyond,
        is_short=is_short,
    )


def inflation(fit: Transport, clusters: Array | None = None) -> Array:
    """Return what turns each residual into the one that leaving out its row or cluster would
    give."""
    leverage, count = fit.leverage, len(fit.leverage)
    if clusters is not None:
        shares = np.bincount(clusters, fit.weights)
        if (occupied := np.count_nonzero(shares)) < count:
            leverage, count = np.maximum(leverage, shares[clusters]), int(occupied)
    return leave_one_out(np.sqrt(1 - 1 / count), leverage)
