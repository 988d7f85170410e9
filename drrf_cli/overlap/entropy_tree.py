"""A small classification tree. scikit-learn's would take longer to import than a fit does.

Entropy, unlike a squared error, prizes a side with no exception at all.
"""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.arrays import Array

LEAF_ROWS = 10


@dataclass(eq=False)
class Branch:
    """Some rows, with their best split. Rows above the cut go to the second child."""

    rows: Array
    gain: float = 0.0
    column: int = 0
    cut: float = 0.0
    children: list["Branch"] = field(default_factory=list)


def best_split(ordered: Array, ranks: Array, classes: Array, x_log_x: Array) -> Branch:
    """`ordered` holds, for each column of `ranks`, the branch's rows in rising order."""
    rows, count = ordered[0], ordered.shape[1]
    totals = np.bincount(classes[rows])
    if count < 2 * LEAF_ROWS or totals.max() == count:
        return Branch(rows)
    sizes = np.arange(1, count + 1)
    gains = np.tile(x_log_x[count] - x_log_x[sizes] - x_log_x[count - sizes], (len(ordered), 1))
    labels = classes[ordered]
    for label in np.flatnonzero(totals):
        below = np.cumsum(labels == label, axis=1)
        gains += x_log_x[below] + x_log_x[totals[label] - below] - x_log_x[totals[label]]
    values = np.take_along_axis(ranks, ordered, axis=1)
    gains[:, :-1][values[:, :-1] == values[:, 1:]] = 0
    gains[:, : LEAF_ROWS - 1] = gains[:, count - LEAF_ROWS :] = 0
    column, place = divmod(int(np.argmax(gains.round(6))), count)
    cut = values[column, place : place + 2].mean()
    return Branch(rows, round(gains[column, place], 6), column, cut)


def grow_entropy_tree(columns: list[Array], response: Array, leaves: int) -> Branch:
    """The root. The leaf that gains most is split next."""
    ranks, classes = np.array(columns), np.unique(response, return_inverse=True)[1]
    counts = np.arange(len(response) + 1)
    x_log_x = counts * np.log(np.maximum(counts, 1))
    ordered = np.argsort(ranks, axis=1)
    root = best_split(ordered, ranks, classes, x_log_x)
    open_leaves = {root: ordered}
    while len(open_leaves) < leaves and (best := max(open_leaves, key=lambda b: b.gain)).gain > 0:
        ordered = open_leaves.pop(best)
        above = (ranks[best.column] > best.cut)[ordered]
        for side in (~above, above):
            part = ordered[side].reshape(len(ranks), -1)
            best.children.append(child := best_split(part, ranks, classes, x_log_x))
            open_leaves[child] = part
    return root
