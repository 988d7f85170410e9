"""The propensity model, against the law that assigned the treatment."""

import numpy as np
import pytest
from scipy.special import expit

from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import build_covariates
from drrf_cli.learners.treatment import fit_treatment
from drrf_cli.sample import Sample
from drrf_cli.workers.threads import Workers

ROWS = 4000


def propensities(x, treated):
    sample = Sample(
        outcome=np.zeros(ROWS),
        treatment=1.0 * treated,
        arms=2,
        covariates=np.float32([(x - x.mean()) / x.std()]),
        levels=np.zeros(1, int),
        target_count=1,
        weights=np.ones(ROWS),
        clusters=np.arange(ROWS),
    )
    cross = Crossfit(sample, np.random.SeedSequence(0), Workers())
    return fit_treatment(cross, build_covariates(sample, cross.workers)).mean[1]


@pytest.mark.parametrize("seed", range(4))
def test_a_far_untreated_row_is_not_taken_to_be_all_but_surely_treated(seed):
    rng = np.random.default_rng(seed)
    x = np.append(4, rng.uniform(-1, 1, ROWS - 1))
    treated = np.append(False, rng.random(ROWS - 1) < expit(x[1:]))
    assert propensities(x, treated)[0] < 0.9


def test_tails_that_are_really_extreme_stay_so():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    found = propensities(x, rng.random(ROWS) < expit(1.5 * x))
    np.testing.assert_allclose(found, expit(1.5 * x), atol=0.06)
