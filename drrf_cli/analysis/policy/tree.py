"""A tree that assigns arms, on columns of ordered codes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from drrf_cli.arrays import Array


@dataclass(frozen=True)
class Branch:
    """Codes up to and including `cut` go left."""

    column: int
    cut: int
    left: "Tree"
    right: "Tree"


Tree: TypeAlias = Branch | int  # A leaf is the number of its arm.
Path: TypeAlias = tuple[tuple[Branch, bool], ...]  # The branches above, and whether we went left.


def branch(column: int, cut: int, left: Tree, right: Tree) -> Tree:
    """A branch, unless its two sides say the same."""
    return left if left == right else Branch(column, cut, left, right)


def assign(tree: Tree, codes: Array) -> Array:
    if not isinstance(tree, Branch):
        return np.full(codes.shape[1], tree)
    goes_left = codes[tree.column] <= tree.cut
    return np.where(goes_left, assign(tree.left, codes), assign(tree.right, codes))


def nodes(tree: Tree, path: Path = ()) -> Iterator[tuple[Tree, Path]]:
    """Every subtree, parents first and then from left to right."""
    yield tree, path
    if isinstance(tree, Branch):
        yield from nodes(tree.left, (*path, (tree, True)))
        yield from nodes(tree.right, (*path, (tree, False)))


def leaves(tree: Tree) -> list[tuple[int, Path]]:
    return [(node, path) for node, path in nodes(tree) if not isinstance(node, Branch)]


def reaches(path: Path, codes: Array) -> Array:
    """Which rows follow a path."""
    inside = np.ones(codes.shape[1], bool)
    for node, went_left in path:
        inside &= (codes[node.column] <= node.cut) == went_left
    return inside


def graft(path: Path, subtree: Tree) -> Tree:
    """The whole tree, with another subtree at the end of a path."""
    for node, went_left in reversed(path):
        node = replace(node, left=subtree) if went_left else replace(node, right=subtree)
        subtree = branch(node.column, node.cut, node.left, node.right)
    return subtree
