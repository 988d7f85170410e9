"""The share that one held-out fit earns beside another."""

from types import SimpleNamespace

import numpy as np
import pytest

from drrf_cli.learners.outcome.blending import shrinkage_of

ROWS = 1000


@pytest.mark.parametrize("better", [0, 1])
def test_a_far_worse_fit_earns_next_to_nothing_though_one_row_holds_its_error(better):
    noise, gap = np.random.default_rng(0).normal(size=(2, ROWS))
    gap[0] = 3000
    sample = SimpleNamespace(outcome=better * gap + noise, clusters=np.arange(ROWS))
    share = shrinkage_of(gap, np.zeros(ROWS), np.ones(ROWS), sample)
    assert share == pytest.approx(better, abs=0.02)


def test_equal_fits_share_alike():
    outcome, fit = np.random.default_rng(1).normal(size=(2, ROWS))
    sample = SimpleNamespace(outcome=outcome, clusters=np.arange(ROWS))
    assert shrinkage_of(fit, fit, np.ones(ROWS), sample) == 0.5
