"""The last regression of an experiment, given outcome models whose faults are known."""

import numpy as np
import pytest

from drrf_cli.learners.nuisances import Nuisances, TreatmentModel
from drrf_cli.sample import Sample
from drrf_cli.studies.experiment.adjustment import as_experiment, split_nuisances

ROWS = 2000


def adjusted_scores(x, treated, outcome, baseline, plug_in, is_known=False):
    """The treatment model is blind: it gives every row an even chance."""
    sample = Sample(
        outcome=outcome,
        treatment=1.0 * treated,
        arms=2,
        covariates=((x - x.mean()) / x.std())[None],
        levels=np.zeros(1, int),
        target_count=1,
        weights=np.ones(ROWS),
        clusters=np.arange(ROWS),
    )
    even = np.full((2, ROWS), 0.5)
    nuisances = Nuisances(
        index=np.arange(ROWS),
        residual=(outcome - baseline - treated * plug_in)[None],
        plug_in=plug_in[None],
        treatment_model=TreatmentModel(even, None, "", is_known=is_known),
        choices={},
        **split_nuisances(sample, even),
    )
    return as_experiment(nuisances, sample).pseudo_outcome


@pytest.mark.parametrize("is_known", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_wild_plug_in_leaves_no_more_noise_than_cuped(seed, is_known):
    rng = np.random.default_rng(seed)
    earlier, treated = rng.lognormal(0, 2, ROWS), rng.permutation(ROWS) % 2
    outcome, plug_in = earlier + rng.normal(size=ROWS), earlier * rng.normal(size=ROWS)
    scores = adjusted_scores(earlier, treated, outcome, np.sqrt(earlier), plug_in, is_known)
    cuped = (4 * treated - 2) * (outcome - np.polyval(np.polyfit(earlier, outcome, 1), earlier))
    assert scores.std() < 1.01 * cuped.std()


@pytest.mark.parametrize("seed", range(4))
def test_a_right_outcome_model_still_removes_confounding_that_the_propensity_missed(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, ROWS)
    treated, effect = 1 * (rng.random(ROWS) < 0.5 + 0.45 * x), 5 + 4 * x**2
    outcome = 3 * x + treated * effect + 0.1 * rng.normal(size=ROWS)
    scores = adjusted_scores(x, treated, outcome, 3 * x, effect)
    assert scores.mean() == pytest.approx(effect.mean(), abs=0.02)
