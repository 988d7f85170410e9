"""A forest's trees in the form that the shap package takes."""

import numpy as np

from drrf_cli.forest.forest import LEAF


def each_tree(forest):
    trees = forest.trees
    for number, (end, weight) in enumerate(
        zip(np.cumsum(trees.sizes), forest.tree_weights(), strict=True)
    ):
        nodes = slice(end - trees.sizes[number], end)
        leaf = trees.cut[nodes] == LEAF
        yield {
            "children_left": np.where(leaf, -1, trees.child[nodes]),
            "children_right": np.where(leaf, -1, trees.child[nodes] + 1),
            "children_default": np.where(leaf, -1, trees.child[nodes]),
            "features": np.where(leaf, -1, trees.column[nodes].astype(int)),
            "thresholds": trees.cut[nodes].astype(float),
            "values": weight * trees.value[nodes, None],
            "node_sample_weight": trees.cover[nodes].copy(),
        }
