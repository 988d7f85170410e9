"""Which column's groups a shard must have whole, as a random sample of the rows shows.

A shard compares rows within groups, and finds panels, repeated users and copies, only if it has
their rows together.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array, is_nested
from drrf_cli.checks.recognition.survey import Column
from drrf_cli.columns.names import names_a_label
from drrf_cli.columns.roles import Roles
from drrf_cli.columns.screening import ID_SHARE
from drrf_cli.files.kinds import CATEGORY

LEAST_PAIRS = 10
LEAST_LARGE = 5  # Rows of a group in the sample. Fewer say little of its size.
CLEAR = 4  # Standard errors, by which rows of one group must be more alike than near ones.
MOST_RIVALS = 8  # Each is compared with each of the others.
# Groups that are spread, and hold over this share of the rows, need so many rows in each shard.
# Then nine in ten still offer a comparison.
SPREAD_SHARE, LEAST_GROUP_ROWS = 0.1, 5


@dataclass
class SmallGroups:
    column: Column
    rows: Array  # Whether each row of the sample is in one.
    size: float  # Of a typical row's group, in the whole table.
    likeness: float  # Within them, of the treatment or the outcome, in standard errors.

    def holds(self, other: "SmallGroups") -> bool:
        return is_nested(other.column.groups[other.rows], self.column.groups[other.rows])

    def is_adjusted_for(self, roles: Roles) -> bool:
        """As far as a sample tells, whether rows will be compared within these groups."""
        place = self.column.place
        is_id = self.size * ID_SHARE < 1 and place not in roles.named | roles.categorical
        is_sure = self.column.kind == CATEGORY and not is_id
        return place in roles.controls and (is_sure or self.likeness > CLEAR)


def small_groups(
    column: Column, responses: list[Array], share: float, most: float, order: Array
) -> SmallGroups | None:
    """The sample is that `share` of the rows, `order` shuffles it, and a small group has at most
    `most` rows in all."""
    sizes = np.bincount(column.groups)[column.groups]
    small = sizes <= max(most * share, LEAST_LARGE)
    if np.count_nonzero(sizes[small] > 1) < 2 * LEAST_PAIRS:
        return None
    order = order[small[order]]
    order = order[np.argsort(column.groups[order], kind="stable")]
    is_same, likeness = np.diff(column.groups[order]) == 0, 0.0
    for values in responses if np.count_nonzero(~is_same) >= LEAST_PAIRS else ():
        products = values[order[1:]] * values[order[:-1]]
        same, near = products[is_same], products[~is_same]
        if error := np.sqrt(products.var() * (1 / len(same) + 1 / len(near))):
            likeness = max(likeness, float((same.mean() - near.mean()) / error))
    return SmallGroups(column, small, 1 + float(np.mean(sizes[small] - 1)) / share, likeness)


def choose_key(
    found: list[SmallGroups], roles: Roles
) -> tuple[SmallGroups | None, list[SmallGroups]]:
    """The groups that keep most others whole, and those that they do not but should."""

    def rank(groups: SmallGroups) -> tuple[bool, bool, float]:
        column = groups.column
        is_label = column.kind == CATEGORY or names_a_label(column.name)
        is_label |= column.place == roles.single.get("cluster")
        return groups.is_adjusted_for(roles), groups.likeness > CLEAR, is_label / groups.size

    wanted = sorted((g for g in found if any(rank(g))), key=rank, reverse=True)[:MOST_RIVALS]
    if not wanted:
        return None, []
    key = max(wanted, key=lambda g: tuple(np.sum([rank(x)[:2] for x in wanted if g.holds(x)], 0)))
    spread = (g for g in wanted if g.is_adjusted_for(roles) and g.rows.mean() > SPREAD_SHARE)
    return key, [groups for groups in spread if not key.holds(groups)]


def most_shards(groups: SmallGroups) -> int:
    """That these can be spread over."""
    return int((groups.size - 1) / (LEAST_GROUP_ROWS - 1))
