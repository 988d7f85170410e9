"""The ramp model, against closed forms and known truths."""

import numpy as np
import pytest
from helpers import fit
from scipy.special import expit
from scipy.stats import multivariate_normal

from drrf_cli.learners.mars._products import evaluate
from drrf_cli.learners.mars.chain import Problem, choose_clip, noise_sizes, sample_posterior
from drrf_cli.learners.mars.walk import Prior, Walk, constants, tabulate_knots
from drrf_cli.learners.posterior import Link, suitable_links

IDENTITY = Link("identity")


def standardised(values):
    return (values - values.mean()) / values.std()


def start_walk(columns, codings, rng):
    return Walk(
        columns=columns,
        knots=tabulate_knots(columns),
        targets=1,
        codings=codings,
        start=constants(len(codings)),
        fixed=len(codings),
        prior=Prior(np.full(2, 0.8), np.ones(2), np.ones(2)),
        rng=rng,
    )


def effect_draws(columns, d, y, link=IDENTITY):
    """Draws × rows of the difference between the arms."""
    codings = np.array([np.ones(len(d)), d])
    problem = Problem(columns, len(columns), codings, 2, y, np.ones(len(y)), link, np.zeros(0))
    states = sample_posterior(problem, 60, 1.0, np.random.default_rng(0))
    slopes = np.array([state.slopes(columns, 2)[1] for state in states])
    return link.outcome(slopes.sum(axis=1)) - link.outcome(slopes[:, 0])


@pytest.mark.parametrize("rows", [300, 3000], ids=["exact", "with a sketch"])
def test_after_many_moves_the_regression_is_still_the_ridge_solution(rows):
    rng = np.random.default_rng(0)
    columns, codings = rng.normal(size=(4, rows)), np.array([np.ones(rows), rng.random(rows)])
    y = columns[0] * (columns[1] > 0) + codings[1] * np.abs(columns[2]) + rng.normal(size=rows)
    search = start_walk(columns, codings, rng).search
    search.pose(codings, y)
    search.walk(3000, 0.1, np.ones(2), np.full(2, 0.8))
    products, (_, mean, covariance) = search.products, search.regression
    design = evaluate(products, columns) * codings[products["coding"]]
    expected = np.linalg.inv(design @ design.T + np.diag(1 / products["variance"]))
    assert len(products) >= 4  # The two constants, and the two true products.
    np.testing.assert_allclose(covariance, expected, atol=1e-6)
    np.testing.assert_allclose(mean, expected @ design @ y, atol=1e-6)


@pytest.mark.parametrize(("strength", "found"), [(0.0, False), (0.6, True)])
def test_a_column_is_kept_as_its_marginal_likelihood_says(strength, found):
    rng = np.random.default_rng(1)
    flag = standardised(rng.integers(2, size=200))
    y = strength * flag + rng.normal(size=200)
    with_flag, without = (
        multivariate_normal(cov=np.eye(200) + 100 + size * np.outer(flag, flag)).logpdf(y)
        for size in (0.25, 0)
    )
    assert (with_flag > without) == found
    walk, sizes = start_walk(flag[None], np.ones((1, 200)), rng), []
    for _ in range(200):
        walk.step(y, np.ones(200), 20, 0.0)
        sizes.append(len(walk.terms.products) - 1)
    assert np.mean(np.array(sizes[20:]) > 0) > 0.99 if found else np.mean(np.array(sizes) > 0) < 0.6


def test_a_step_in_a_corner_is_found_and_covered():
    rng = np.random.default_rng(2)
    columns, d = rng.normal(size=(5, 1000)), 1.0 * rng.integers(2, size=1000)
    effect = 2.0 * (columns[0] > 0) * (columns[1] > -0.5)
    draws = effect_draws(columns, d, np.sin(columns[2]) + d * effect + rng.normal(size=1000) / 2)
    errors = draws.mean(axis=0) - effect
    assert np.sqrt(np.mean(errors**2)) < 0.25
    assert np.mean(np.abs(errors) < 2 * draws.std(axis=0)) > 0.7  # Of one chain alone.


def test_an_effect_in_a_rare_arm_is_found_among_many_rows():
    rng = np.random.default_rng(8)
    columns, d = rng.normal(size=(5, 12_000)), 1.0 * (rng.random(12_000) < 0.01)
    effect = 3.0 * (columns[0] > 0)
    draws = effect_draws(columns, d, np.abs(columns[1]) + d * effect + rng.normal(size=12_000))
    assert np.sqrt(np.mean((draws.mean(axis=0) - effect) ** 2)) < 0.5


def test_a_constant_shift_of_the_log_odds_gives_each_row_its_own_effect():
    rng = np.random.default_rng(3)
    columns, d = rng.normal(size=(3, 3000)), 1.0 * rng.integers(2, size=3000)
    index = 1.5 * columns[0] - 1
    y = 1.0 * (rng.random(3000) < expit(index + d))
    found = effect_draws(columns, d, y, Link("log-odds")).mean(axis=0)
    assert np.corrcoef(found, expit(index + 1) - expit(index))[0, 1] > 0.9


def test_one_wild_row_gets_no_product_of_its_own():
    rng = np.random.default_rng(4)
    columns, d = rng.normal(size=(3, 500)), 1.0 * (np.arange(500) % 2)
    y = d + rng.normal(size=500) / 2
    columns[0, 1], y[1] = 5, 30
    assert abs(effect_draws(columns, d, y).mean(axis=0)[1] - 1) < 3


def test_links_follow_the_outcome_whatever_its_sign():
    rng = np.random.default_rng(5)
    for outcome, names in (
        (rng.normal(size=500), ["identity"]),
        (rng.lognormal(size=500), ["identity", "log"]),
        (1.0 * (rng.random(500) < 0.2), ["log-odds"]),
    ):
        up, down = standardised(outcome), standardised(-outcome)
        assert [link.name for link in suitable_links(up)] == names
        for link, mirror in zip(suitable_links(up), suitable_links(down), strict=True):
            np.testing.assert_allclose(link.response(up), mirror.response(down), atol=1e-12)


def test_the_noise_is_sized_by_what_drives_it():
    rng = np.random.default_rng(6)
    columns = rng.normal(size=(4, 2000))
    truth = np.exp(0.6 * columns[1])
    residuals, knots = truth * rng.normal(size=2000), tabulate_knots(columns)
    sizes = noise_sizes(residuals, np.ones(2000), columns[:1], columns, knots, rng)
    assert np.std(np.log(sizes / truth)) < 0.12


def test_only_tails_that_leave_the_mean_alone_are_clipped():
    rng = np.random.default_rng(7)
    assert choose_clip(rng.normal(size=5000)) == np.inf
    assert choose_clip(rng.standard_t(3, 5000)) < 4
    prizes = 30.0 * (rng.random(5000) < 0.02) + rng.normal(size=5000)
    assert choose_clip(prizes - prizes.mean()) > 20


def test_a_chain_does_not_run_away_where_there_is_next_to_no_noise():
    """A dose in the thousands under noise of one leaves the regression at the edge of rounding."""
    rng = np.random.default_rng(1002)
    x = rng.uniform(0, 1, 5000)
    w = rng.standard_normal((5000, 100)) + 2 * x[:, None]
    relevant = w[:, rng.choice(100, 10, replace=False)]
    baseline, index = relevant @ rng.uniform(-1, 1, 10), relevant @ rng.uniform(0, 1, 10)
    d = index**3 + rng.uniform(-1, 1, 5000)
    effect = np.select([x <= 0.3, x <= 0.6], [x + 2, 6 * x + 0.5], 5.9 - 3 * x)
    data = {"y": effect * d + baseline + rng.uniform(-1, 1, 5000), "d": d, "x": x}
    answer = fit(data | {f"w{j}": c for j, c in enumerate(w.T)}, seed=1002).ci(data).to_pandas()
    assert answer.std_error.median() < 0.1
    assert np.abs(answer.effect - effect).mean() < 0.02
