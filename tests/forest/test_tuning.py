"""Whether, and on which columns, trees are worth growing."""

import numpy as np
import pytest

from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Blocks, Rows
from drrf_cli.forest.tuning import candidates, promising_columns
from drrf_cli.workers.threads import Workers


@pytest.mark.parametrize(
    ("pattern", "expected"), [("none", None), ("leading", (0, 1)), ("other", ())]
)
def test_trial_trees_say_where_something_is_left(pattern, expected):
    rng, count = np.random.default_rng(0), 20_000
    x, levels = rng.normal(size=(12, count)), np.zeros(12, np.int32)
    signal = {"none": 0, "leading": np.sign(np.sin(3 * x[0]) * x[1]), "other": x[7] > 0}[pattern]
    labels = signal + rng.normal(size=count)
    rows = Rows(fit_bins(x, levels).encode(x), levels, labels, np.ones(count), np.arange(count))
    blocks = Blocks.of(rows, Workers())
    trials = candidates(blocks, (0, 1), (36,))
    assert promising_columns(blocks, trials, np.random.SeedSequence(0)) == expected
