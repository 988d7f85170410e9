"""The parts of a dose-response fit, against closed forms and plain second implementations."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from drrf_cli.arrays import standardise
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.sample import Sample
from drrf_cli.studies.dose.choosing import auto_labels
from drrf_cli.studies.dose.density import fit_ratios
from drrf_cli.studies.dose.spline import (
    Smoother,
    Spline,
    applied,
    choose_spline,
    in_pile,
    knot_count,
    spaced,
    spanned,
)
from drrf_cli.workers.threads import Workers

KNOTS = np.array([0.0, 0.1, 0.35, 0.5, 1.0])


def test_the_spline_is_the_natural_cubic_one():
    at, theirs = np.linspace(0, 1, 30), CubicSpline(KNOTS, np.eye(5), bc_type="natural")
    assert np.allclose(Spline(1e6 + 7 * KNOTS)(1e6 + 7 * at), theirs(at))


def test_residuals_are_left_by_a_fit_to_the_other_rows():
    dose, weights, inverse, residual = np.random.default_rng(0).random((4, 200))
    left, basis = (
        Smoother(Spline(KNOTS), dose, weights, inverse).left(residual),
        Spline(KNOTS)(dose),
    )
    for row in range(5):
        root = np.sqrt(weights * inverse) * (np.arange(200) != row)
        coef = np.linalg.lstsq(basis * root[:, None], residual * root)[0]
        assert left[row] == pytest.approx(residual[row] - basis[row] @ coef)


def test_the_spline_is_refined_only_for_bends_in_the_residuals():
    rng = np.random.default_rng(0)
    dose, noise, ones = rng.random(2000), rng.normal(size=2000), np.ones(2000)
    values = spanned(dose, ones, np.empty(0))
    plain, wavy = (
        choose_spline(values, False, dose, ones, noise + size * np.sin(25 * dose), 2000).knots
        for size in (0, 1)
    )
    assert len(plain) == knot_count(2000) < len(wavy) / 2


def test_the_ratios_match_a_lognormal_law_and_remove_its_confounding():
    z, noise = np.random.default_rng(0).normal(size=(2, rows := 4000))
    dose, ones = np.exp(0.4 * z + noise), np.ones(rows)
    sample = Sample(
        outcome=z,
        treatment=standardise(dose)[0],
        arms=0,
        covariates=z[None].astype(np.float32),
        levels=np.zeros(1, np.int32),
        target_count=0,
        weights=ones,
        clusters=np.arange(rows),
    )
    cross = Crossfit(sample, np.random.SeedSequence(0), Workers(1))
    ratios = fit_ratios(cross, dose, dose == 0, asked := np.exp([1.0]))
    truth = norm.pdf(1, 0.4 * z) / norm.pdf(1, 0, np.sqrt(1.16))
    assert np.median(np.abs(np.log(ratios.asked[0] / truth))) < 0.05
    spline = Spline(spaced(spanned(dose, ones, asked), 5))
    smoother = Smoother(spline, dose, ones, 1 / ratios.observed)
    kernel = smoother.kernel(spline(asked)[0])
    representer = kernel / ratios.observed
    assert representer.mean() == pytest.approx(1)
    assert abs(np.mean(representer * z)) < 0.08 < 0.25 < z[np.abs(dose - asked) < 0.5].mean()
    assert applied(kernel, ratios, ones, 0.01).mean() == pytest.approx(
        np.mean(representer**2), 0.15
    )


def test_auto_keeps_a_common_dose_but_not_its_sixteen_digits():
    prices = np.repeat([1.58, 1.99, 2.49], 100)
    assert auto_labels(prices, np.ones(300)) == ["1.58", "1.99", "2.49"]
    assert auto_labels(np.log(prices), np.ones(300)) == ["0.457425", "0.688", "0.91228"]


@pytest.mark.parametrize("seed", range(40))
def test_auto_gives_distinct_doses_within_the_data_that_a_spline_spans(seed):
    rng = np.random.default_rng(seed)
    dose = (rng.lognormal(0, rng.uniform(0.3, 2), 500) - rng.choice([0, 1])).round(seed % 4)
    dose[rng.random(500) < rng.choice([0, 0.3, 0.9])] = rng.choice([0, 5])
    dose, ones = dose * 10.0 ** rng.integers(-6, 7), np.ones(500)
    asked, pile = np.array(auto_labels(dose, ones), float), in_pile(dose, ones)
    assert 2 <= len(set(asked)) == len(asked) <= 6
    assert dose.min() <= asked.min() < asked.max() <= dose.max()
    values = spanned(dose[~pile], ones[~pile], asked[asked != 0] if pile.any() else asked)
    assert Spline(spaced(values, 7), pile.any()).covers(asked).all()
