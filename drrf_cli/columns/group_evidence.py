"""Whether the groups of a column differ in treatment, and which of them offer a comparison."""

import numpy as np

from drrf_cli.arrays import Array, group_means
from drrf_cli.inference.clusters import z_score

# Values in each stretch over which a number's smooth trend is taken off. With fewer, the trend
# would absorb the differences between codes; with more, it would leave a true quantity's curve.
TREND_VALUES = 6
# A calendar's ends have this share of the usual period's rows, and no period has more than this.
THINNEST_END, BUSIEST = 0.25, 3


def treatment_columns(treatment: Array, arms: int) -> list[Array]:
    """Return the dose, or indicators of the arms. With two arms, one says all."""
    return [1.0 * (treatment == arm) for arm in range(int(arms == 2), arms)] or [treatment]


def has_one_row_each(units: Array, periods: Array) -> bool:
    return bool(np.diff(np.sort(units * (periods.max() + 1) + periods)).all())


def is_calendar(groups: Array) -> bool:
    """Tell whether the ranked values are about equally common, as periods are. A measure has
    tails."""
    sizes = np.bincount(groups)
    usual = np.median(sizes)
    is_flat = min(sizes[0], sizes[-1]) >= THINNEST_END * usual and sizes.max() <= BUSIEST * usual
    return bool(is_flat and usual >= 1 / THINNEST_END)


def offers_comparison(groups: Array, treatment: Array, arms: int, kept: Array) -> Array:
    """Tell whether the kept rows of each row's group hold two doses, or the baseline and another
    arm."""
    values = 1.0 * (treatment[kept] > 0) if arms else treatment[kept]
    low, high = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(low, groups[kept], values)
    np.maximum.at(high, groups[kept], values)
    return (low < high)[groups]


def centred(column: Array, counts: Array | float) -> Array:
    return column - np.mean(counts * column) / np.mean(counts)


def within_share(groups: Array, columns: list[Array], counts: Array | float) -> float:
    """Return the treatment's variance within groups, as a share of all of it. Chance alone gives
    1."""
    rows = len(groups) * np.mean(counts)
    within = np.sum([counts * (c - group_means(c, groups, counts)) ** 2 for c in columns])
    total = np.sum([counts * centred(c, counts) ** 2 for c in columns])
    return float(within / max(rows - np.count_nonzero(np.bincount(groups)), 1) / (total / rows))


def pair_sums(first: Array, second: Array, groups: Array, counts: Array | float = 1.0) -> Array:
    """Sum first[i] × second[j], within each group, over its pairs of different rows."""
    sums = [np.bincount(groups, counts * values) for values in (first, second, first * second)]
    return sums[0] * sums[1] - sums[2]


def in_errors(total: float, variance: float | Array) -> float:
    return float(total / np.sqrt(variance)) if variance > 0 else 0.0


def shares_differ(groups: Array, columns: list[Array], counts: Array | float) -> float:
    """Measure how many standard errors more alike than chance the treatments within a group are."""
    return max(
        in_errors(
            pair_sums(c, c, groups, counts).sum(), 2 * pair_sums(c * c, c * c, groups, counts).sum()
        )
        for c in (centred(column, counts) for column in columns)
    )


def groups_confound(
    groups: Array, columns: list[Array], outcome: Array, counts: Array | float
) -> float:
    """Measure, in standard errors, how a row's outcome goes with its group's other treatments.

    This looks along the very direction of the bias, so it sees what the shares alone cannot.
    """
    found = []
    for column in (centred(column, counts) for column in columns):
        slope = (counts * column) @ outcome / ((counts * column) @ column)
        sums = pair_sums(column, centred(outcome, counts) - slope * column, groups, counts)
        found.append(abs(z_score(sums)))
    return max(found)


def shares_are_jagged(groups: Array, columns: list[Array]) -> float:
    """Measure, in standard errors, how neighbouring values of a number differ in treatment.

    Each value counts for at most one error, so a single step in a true quantity does not show.
    """
    stretches, found = groups // TREND_VALUES, []
    others = np.bincount(groups)[groups] - 1
    for column in columns:
        residuals = column - group_means(column, stretches)
        # Taking a stretch's mean off makes any two of its rows a little opposed.
        opposition = residuals**2 / np.maximum(np.bincount(stretches)[stretches] - 1, 1)
        sums = pair_sums(residuals, residuals, groups) + np.bincount(groups, others * opposition)
        found.append(z_score(sums))
    return max(found)
