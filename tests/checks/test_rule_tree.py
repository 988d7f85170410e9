"""The small classification tree against scikit-learn's."""

import numpy as np
import pytest
from sklearn.tree import DecisionTreeClassifier

from drrf_cli.overlap.rule_tree import LEAF_ROWS, grow_entropy_tree


def leaves(branch):
    return [leaf for child in branch.children for leaf in leaves(child)] or [branch]


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_it_divides_the_rows_as_scikit_learn_does(classes):
    rng = np.random.default_rng(classes)
    x = rng.integers(0, [2, 10, 1000, 1000], (2000, 4))
    y = (x[:, 0] * x[:, 1] / 4 + (x[:, 2] > 700) + rng.random(2000) * 1.3).astype(int) % classes
    theirs = DecisionTreeClassifier(
        criterion="entropy", max_leaf_nodes=9, min_samples_leaf=LEAF_ROWS
    ).fit(x, y)
    found = theirs.apply(x)
    expected = {frozenset(np.flatnonzero(found == leaf)) for leaf in np.unique(found)}
    assert {frozenset(leaf.rows) for leaf in leaves(grow_entropy_tree(list(x.T), y, 9))} == expected
