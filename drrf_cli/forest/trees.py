"""Trees as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.forest._walk import Walker

LEAF = 65535


@dataclass
class Trees:
    """Nodes of all trees, end to end. See docs/model-format.md for the meaning of each array."""

    sizes: Array
    child: Array
    column: Array
    cut: Array
    value: Array
    cover: Array
    ranks: Array
    levels: Array

    def __len__(self) -> int:
        return len(self.sizes)

    def walker(self) -> Walker:
        return Walker(self)

    def means(self) -> Array:
        """Each tree's value averaged over the rows that filled it."""
        roots = np.cumsum(self.sizes) - self.sizes
        weighted = np.where(self.cut == LEAF, self.value * self.cover, 0)
        return np.add.reduceat(weighted, roots) / self.cover[roots]


def bare_leaves(count: int, levels: Array) -> Trees:
    """Trees that never split, and whose value is zero."""
    ranks = np.concatenate([np.arange(size, dtype=np.uint16) for size in levels])
    return Trees(
        sizes=np.ones(count, np.int32),
        child=np.zeros(count, np.int32),
        column=np.zeros(count, np.uint16),
        cut=np.full(count, LEAF, np.uint16),
        value=np.zeros(count),
        cover=np.ones(count),
        ranks=np.tile(ranks, (count, 1)),
        levels=levels,
    )


def join_trees(parts: Sequence[Trees]) -> Trees:
    names = [field.name for field in fields(Trees) if field.name != "levels"]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Trees(**arrays, levels=parts[0].levels)
