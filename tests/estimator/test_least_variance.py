"""The last regression of an experiment, given a poor outcome model."""

import numpy as np
import pytest

from drrf_cli.estimator.experiment import least_variance
from drrf_cli.estimator.nuisances import Nuisances
from drrf_cli.estimator.treatment_model import TreatmentModel
from drrf_cli.sample import Sample

ROWS = 2000


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_wild_plug_in_leaves_no_more_noise_than_cuped(seed, is_known):
    rng = np.random.default_rng(seed)
    earlier, treated = rng.lognormal(0, 2, ROWS), rng.permutation(ROWS) % 2
    outcome = earlier + rng.normal(size=ROWS)
    plug_in, alpha = earlier * rng.normal(size=ROWS), 4.0 * treated - 2
    sample = Sample(
        outcome=outcome,
        treatment=1.0 * treated,
        arms=2,
        covariates=((earlier - earlier.mean()) / earlier.std())[None],
        levels=np.zeros(1, int),
        target_count=1,
        weights=np.ones(ROWS),
        clusters=np.arange(ROWS),
    )
    nuisances = Nuisances(
        index=np.arange(ROWS),
        residual=(outcome - 0.5 * np.sqrt(earlier) - treated * plug_in)[None],
        plug_in=plug_in[None],
        representer=alpha[None],
        applied=np.full((1, ROWS), 4.0),
        limited=np.zeros(ROWS, bool),
        treated_representer=alpha[None] / 2,
        treatment_model=TreatmentModel(np.full((2, ROWS), 0.5), None, "", is_known=is_known),
        choices={},
        basis=None,
    )
    cuped = alpha * (outcome - np.polyval(np.polyfit(earlier, outcome, 1), earlier))
    assert least_variance(nuisances, sample).pseudo_outcome.std() < 1.01 * cuped.std()
