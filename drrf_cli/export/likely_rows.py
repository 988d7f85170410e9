"""Rows like those that a model will be asked about: its training rows, moved a little."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.model.model import Model

FITTED_ROWS = 24_000  # About six for each leaf that a query can hold.
JUDGED_ROWS = 3000
HELD_SHARE = 0.15
JITTER = 0.5  # Of the spacing of the rows, were they spread evenly in all directions.
MOST_JITTER = 0.1  # Of the rows, by rank.
SWAP = 0.1  # The chance that a cell comes from another row, for combinations that training lacked.


@dataclass
class LikelyRows:
    """Each is targets × rows. The last two stem from different training rows."""

    training: Array
    fitted: Array
    judged: Array


def likely_rows(model: Model) -> LikelyRows:
    rng, targets = np.random.default_rng(model.record.seed), model.training.first_part.targets
    order = rng.permutation(targets.shape[1])
    judged, fitted = np.split(order, [min(JUDGED_ROWS, int(HELD_SHARE * len(order)))])
    jitter = min(MOST_JITTER, JITTER * len(order) ** (-1 / max(len(targets), 1)))

    def drawn(rows: Array, count: int) -> Array:
        """Each of them as it is, and then moved copies."""
        moved = targets[:, rng.choice(rows, max(count - len(rows), 0))]
        for values, column, encoding in zip(moved, targets, model.schema.targets, strict=True):
            known = np.sort(column[~np.isnan(column)]) if len(values) else values
            if len(known) and not encoding.levels:
                ranks = rng.uniform(*(np.searchsorted(known, values, s) for s in ("left", "right")))
                ranks = abs(ranks + rng.normal(0, jitter * len(known), len(values)))
                ranks = np.clip(len(known) - abs(len(known) - ranks), 0, len(known) - 1)
                is_continuous = 2 * np.count_nonzero(np.diff(known)) > len(known)
                near = np.interp(
                    ranks if is_continuous else ranks // 1, np.arange(len(known)), known
                )
                np.copyto(values, near, where=~np.isnan(values))
            swapped = rng.random(len(values)) < SWAP
            values[swapped] = rng.choice(column, swapped.sum())
        return np.hstack([targets[:, rows[:count]], moved])

    return LikelyRows(
        targets[:, order[:FITTED_ROWS]], drawn(fitted, FITTED_ROWS), drawn(judged, JUDGED_ROWS)
    )
