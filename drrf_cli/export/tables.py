"""A table of values over the targets' bins, as a tree that is everywhere within a tolerance."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.export.formula import Among, AtMost, Line, Tree, branch, column_edges, lookup
from drrf_cli.files.columns import NUMBER
from drrf_cli.forest.bins import Bins


@dataclass
class Axis:
    """A target's cells: its levels, or else its bins and then the blank."""

    target: int
    levels: int
    edges: Array
    may_slope: bool

    @property
    def examples(self) -> Array:
        if self.levels:
            return np.arange(float(self.levels))
        return np.append(self.edges, [np.inf, np.nan])


def axes_of(targets: list[Encoding], bins: Bins) -> list[Axis]:
    """The targets' axes, and then those of any learned directions."""
    edges, columns = column_edges(bins), bins.target.tolist()
    own = {target: edges[c] for c, target in enumerate(columns) if not bins.marks_blank[c]}
    return [
        Axis(i, target.levels, own.get(i, np.empty(0)), target.kind == NUMBER)
        for i, target in enumerate(targets)
    ] + [Axis(i, 0, edges, True) for i, edges in own.items() if i >= len(targets)]


def rounded(values: Array, unit: float) -> Array:
    """To the power of ten at or below `unit`, so that they are short in print."""
    digits = -int(np.floor(np.log10(unit)))
    return np.array([round(value, digits) + 0.0 for value in values.tolist()])


def piece(axis: Axis, values: Array, start: int, stop: int, tolerance: float) -> Tree | None:
    """A constant or a line that is within the tolerance at both edges of each of these bins."""
    own = values[start:stop]
    if np.ptp(own) <= 2 * tolerance:
        return float(rounded(np.array([own.min() + own.max()]) / 2, tolerance / 10)[0])
    if not axis.may_slope or start == 0 or stop > len(axis.edges):  # The outer bins are endless.
        return None
    origin = float(axis.edges[start - 1])
    places = axis.edges[start - 1 : stop] - origin
    slope = float(f"{2 * (own[-1] - own[0]) / (places[-1] + places[-2] - places[1]):.7g}")
    gaps = np.concatenate([own - slope * places[:-1], own - slope * places[1:]])
    if not np.ptp(gaps) <= 2 * tolerance:
        return None
    height = rounded(np.array([gaps.min() + gaps.max()]) / 2, tolerance / 10)[0]
    return Line(axis.target, origin, float(height), slope)


def pieces(axis: Axis, values: Array, tolerance: float) -> list[Tree]:
    """Each bin's leaf. A piece is as long as doubling and then halving its length can make it."""
    leaves: list[Tree] = []
    while (start := len(leaves)) < len(values):
        length, step, is_growing = 1, 1, True
        leaf: Tree = float(rounded(values[start : start + 1], tolerance / 10)[0])
        while step:
            stop = start + length + step
            longer = piece(axis, values, start, stop, tolerance) if stop <= len(values) else None
            if longer is None:
                is_growing = False
            else:
                leaf, length = longer, length + step
            step = 2 * step if is_growing else step // 2
        leaves += [leaf] * length
    return leaves


def pooled(values: Array, tolerance: float) -> list[Tree]:
    """Levels get a common value where they are close. Most get that of the other levels."""
    steps = np.round((values - values[-1]) / (2 * tolerance))
    return rounded(values[-1] + 2 * tolerance * steps, tolerance / 10).tolist()


def along(axis: Axis, leaves: list[Tree]) -> Tree:
    """From a leaf for each of its cells."""
    if axis.levels:
        groups: dict[Tree, list[int]] = {}
        for code, leaf in enumerate(leaves):
            groups.setdefault(leaf, []).append(code)
        groups[leaves[-1]] = groups.pop(leaves[-1])  # Last, since no list can name the unseen.
        return lookup([Among(axis.target, frozenset(c)) for c in groups.values()], list(groups))
    *known, blank = leaves
    ends = [i for i in range(len(axis.edges)) if known[i] != known[i + 1]]
    tests = [AtMost(axis.target, float(axis.edges[end])) for end in ends]
    tree = lookup(tests, [known[end] for end in (*ends, -1)])
    return branch(AtMost(axis.target, np.inf), tree, blank)


def tabulate(axes: list[Axis], values: Array, tolerance: float) -> Tree:
    """`values` has these axes. With no tolerance they are kept as they are."""
    axis, *inner = axes
    if inner:
        return along(axis, [tabulate(inner, part, tolerance) for part in values])
    if not tolerance:
        return along(axis, values.tolist())
    if axis.levels:
        return along(axis, pooled(values, tolerance))
    blank = float(rounded(values[-1:], tolerance / 10)[0])
    return along(axis, [*pieces(axis, values[:-1], tolerance), blank])
