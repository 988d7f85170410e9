"""The AUTOC and its curve, against closed forms and their own spread over draws."""

import numpy as np
import pytest

from drrf_cli.analysis.heterogeneity import targeting_scores


def test_a_uniform_effect_has_its_closed_forms_and_ties_count_for_nothing():
    effect = np.linspace(0, 1, 10_001)
    area, top_tenth = targeting_scores(effect, effect, np.ones(10_001)).mean(axis=1)[:2]
    assert (area, top_tenth) == pytest.approx((0.25, 0.45), abs=1e-3)
    assert not targeting_scores(np.zeros(9), np.arange(9.0), np.ones(9)).any()


def test_the_areas_score_is_its_derivative_by_a_rows_weight():
    rng = np.random.default_rng(0)
    priorities, weights = rng.integers(12, size=40), rng.uniform(1, 3, 40)
    scores = priorities + rng.normal(size=40)

    def area(weights):
        return np.average(targeting_scores(priorities, scores, weights)[0], weights=weights)

    slopes = [(area(weights + 1e-6 * row) - area(weights)) / 1e-6 for row in np.eye(40)]
    influence = targeting_scores(priorities, scores, weights)[0] - area(weights)
    np.testing.assert_allclose(influence / weights.sum(), slopes, atol=1e-6)


@pytest.mark.parametrize("signal", [0, 1, 10])
@pytest.mark.parametrize("levels", [3, 10**6])
def test_standard_errors_match_the_spread_over_draws(signal, levels):
    rng, found = np.random.default_rng(1), []
    for _ in range(400):
        x = rng.integers(levels, size=500) / levels
        terms = targeting_scores(x, 3 * signal * x + rng.normal(size=500), np.ones(500))[[0, 1, 5]]
        found.append([terms.mean(axis=1), terms.std(axis=1) / np.sqrt(500)])
    values, errors = np.swapaxes(found, 0, 1)
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.12)
