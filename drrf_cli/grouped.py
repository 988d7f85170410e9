"""Arithmetic within groups, which are numbered from zero."""

import numpy as np

from drrf_cli.aliases import Array

# Columns of groups that cross are centred in turn, until no value moves by this share.
SETTLED, MOST_SWEEPS = 1e-6, 200


def group_means(values: Array, groups: Array, counts: Array | float = 1.0) -> Array:
    """The mean of each row's group."""
    sizes = np.bincount(groups, np.broadcast_to(counts, len(groups)))
    return np.bincount(groups, counts * values)[groups] / sizes[groups]


def centre_in_groups(
    values: Array, groupings: list[Array], weights: Array | float = 1.0, rescale: bool = False
) -> Array:
    """The values, made to sum to zero in every group. With `rescale`, zeros and signs are kept."""
    for _ in range(MOST_SWEEPS):
        before = values
        for groups in groupings:
            give = np.abs(values) if rescale else np.ones(len(values))
            room = np.maximum(np.bincount(groups, weights * give), 1e-300)
            values = values - give * (np.bincount(groups, weights * values) / room)[groups]
        if len(groupings) == 1 or np.abs(values - before).max() <= SETTLED * np.abs(before).max():
            break
    return values
