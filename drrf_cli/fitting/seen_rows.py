"""Which rows of a table a model was fitted on. They are known by their values, in any order."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.drift import shares_differ
from drrf_cli.inference.training import Training

FALSE_ALARMS = 1e-4
# If fresh rows match a training row more often than this, a match does not say which were seen.
TELLING = 0.01
FEW_SEEN = 0.05  # Of the rows. Fewer flatter a model by a small part of a standard error.
ALL = 0.99
MIXER = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(columns: list[Array]) -> Array:
    """At single precision, so that a file's format does not matter."""
    found = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        with np.errstate(over="ignore"):
            bits = (column.astype(np.float32) + np.float32(0)).view(np.uint32)
        found = (found ^ np.where(np.isnan(column), np.uint32(2**32 - 1), bits)) * MIXER
        found ^= found >> np.uint64(29)
    return found


@dataclass
class Seen:
    places: Array  # For each row, a training row that it equals, or -1.
    chance: float  # The share of fresh rows that would equal one.
    is_whole: bool  # Whether all the training rows are there.
    count: int  # Of the rows that were seen, beyond those that are alike by chance.

    @property
    def are_known(self) -> bool:
        return self.chance <= TELLING


def find_seen(training: Training, scored: Training, has_same_arms: bool) -> Seen:
    """`scored` has its targets as the model encodes them. Older models kept no outcome."""
    has_outcome = not np.isnan(training.outcome).any()
    ours, theirs = (
        fingerprints([*rows.targets, rows.treatment * has_same_arms, *[rows.outcome] * has_outcome])
        for rows in (training, scored)
    )
    distinct, first, repeats = np.unique(ours, return_index=True, return_counts=True)
    nearest = np.searchsorted(distinct, theirs).clip(max=len(distinct) - 1)
    places = np.where(distinct[nearest] == theirs, first[nearest], -1)
    # A fresh row is as likely to equal a training row as one of those is to equal another.
    chance, share = float(repeats[repeats > 1].sum() / len(ours)), float(np.mean(places >= 0))

    if chance < 0.5:
        is_whole = np.isin(ours, theirs).mean() > ALL
    else:  # Few kinds of row all occur in new data too, so they must be in the same places.
        order = np.argsort(scored.rows)
        same = order[np.searchsorted(scored.rows[order], training.rows).clip(max=len(order) - 1)]
        is_whole = np.mean(ours == theirs[same]) > ALL
    count = min(len(ours), len(theirs)) if is_whole else 0
    # Equal training rows come in pairs, which halves their evidence.
    if share > chance and shares_differ(chance, share, len(ours) / 2, len(theirs), FALSE_ALARMS):
        excess = (share - chance) / (1 - chance)
        if chance <= TELLING:
            count = int(np.sum(places >= 0))
        elif excess > FEW_SEEN:
            count = max(count, round(excess * len(theirs)))
    return Seen(places, chance, bool(is_whole), count)
