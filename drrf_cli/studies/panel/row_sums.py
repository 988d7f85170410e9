"""The cells' terms, summed over the rows that the effect by targets cannot tell apart.

A term has two kinds of target: its unit's, read at the base period, and its cell's, such as the
event time. A comparison takes those of the cell that it serves. So a unit with fixed targets makes
one scored row, or one for each event time.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.studies.panel.rollout import Cells


@dataclass
class RowKeys:
    profiles: Array  # For each row of the sample, the first of its unit's with the same targets.
    kinds: Array | None  # Bases × periods: numbers for the cells' targets, if there are such.

    @property
    def kind_count(self) -> int:
        return 1 if self.kinds is None else int(self.kinds.max()) + 1

    def kinds_of(self, cells: Cells) -> Array:
        """-1 for a period that is left out: a lead, or one whose event time is not known."""
        after = cells.periods > cells.base
        if self.kinds is None:
            return np.where(after, 0, -1)
        return np.where(after & cells.dated, self.kinds[cells.base, cells.periods], -1)


@dataclass
class RowSums:
    """The effect over any set of targets is the ratio of the first two sums."""

    keys: Array  # Profile × the count of kinds + kind, rising.
    numerator: Array
    denominator: Array
    matched: (
        Array  # The weight as a comparison, which is spread over the targets as the treated are.
    )

    @classmethod
    def empty(cls) -> "RowSums":
        return cls(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: list["RowSums"]) -> "RowSums":
        keys, *sums = map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        order = np.argsort(keys, kind="stable")  # Fast, since each part is in order.
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[starts], *(np.add.reduceat(v[order], starts) for v in sums))


def sums_of(cohort: list[Cells], keys: RowKeys) -> RowSums:
    parts, count = [RowSums.empty()], keys.kind_count
    for cells in cohort:
        kinds = keys.kinds_of(cells)
        for kind in np.unique(kinds[kinds >= 0]):
            periods = kinds == kind
            for side in (cells.treated, *cells.corrections):
                is_treated, loads = side is cells.treated, side.loads * periods.sum()
                sizes = loads * is_treated, -loads * (not is_treated and not side.at_base)
                terms = side.loads * (side.values @ periods)
                parts.append(RowSums(keys.profiles[side.rows] * count + kind, terms, *sizes))
    return RowSums.joined(parts)
