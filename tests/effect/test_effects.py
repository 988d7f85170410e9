"""Whole fits, against known truths and invariances."""

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, SAMPLES, fit, simulate, summary_of
from scipy.special import expit

from drrf_cli.arrays import standardise

X = GRID["x"]
METHODS = ["auto", "paper", "paper-cv"]


def rmse(forest, truth):
    return np.sqrt(np.mean((forest.predict(GRID) - truth) ** 2))


def dose_data(rows=3000):
    data, rng = simulate(rows), np.random.default_rng(1)
    data["d"] = 10 + 2 * data.w0 + 2 * rng.normal(size=rows)
    data["y"] = (1 + 2 * data.x) * (data.d - 10) + data.w0 + rng.normal(size=rows)
    return data


@pytest.mark.parametrize(("method", "limit"), list(zip(METHODS, [0.08, 0.25, 0.25], strict=True)))
def test_each_estimand_finds_its_truth(method, limit):
    assert rmse(fit(simulate(3000), method=method), 1 + 2 * X) < limit
    data = dose_data()
    assert rmse(fit(data, method=method), 1 + 2 * X) < limit
    data["push"] = np.where(data.w1 > 0, 1, -0.2)
    data["y"] += data.push * (data.d - 10)
    truth = 0.4 * (1 + 2 * X) + 0.52
    assert rmse(fit(data, method=method, policy_direction="push"), truth) < 2 * limit


@pytest.mark.parametrize("method", METHODS)
def test_nhefs_lies_in_the_textbook_interval(method):
    path = SAMPLES / "nhefs.csv"
    forest = fit(path, outcome="wt82_71", treatment="qsmk", targets="age,sex", method=method)
    assert 2.4 < forest.predict(path).mean() < 4.5


def test_an_effect_that_varies_with_a_control_is_not_variance_weighted():
    data, rng = simulate(6000), np.random.default_rng(2)
    data["d"] = rng.binomial(1, expit(data.w0 - 1))
    data["y"] = 2 * data.w0 * data.d + data.w0 + rng.normal(size=6000)
    summary = summary_of(fit(data)).estimate
    assert summary["average", "ate"] == pytest.approx(0, abs=0.15)
    assert summary["average", "att"] == pytest.approx(2 * data.w0[data.d == 1].mean(), abs=0.1)


def test_a_curved_dose_response_gives_the_mean_slope():
    data, rng = simulate(6000), np.random.default_rng(3)
    data["d"] = np.exp(0.3 * data.w0 + 0.5 * rng.normal(size=6000))
    data["y"] = 3 * np.log(data.d) + data.w0 + 0.3 * rng.normal(size=6000)
    assert summary_of(fit(data)).estimate["average", "ate"] == pytest.approx(
        np.mean(3 / data.d), rel=0.05
    )


def test_a_bump_between_two_popular_prices_does_not_set_the_slope():
    data, rng = simulate(8000), np.random.default_rng(4)
    prices = np.array([1, 1.3, 1.49, 1.5, 1.52, 1.8, 2.2, 2.6])
    choice = rng.choice(8, 8000, p=[0.08, 0.08, 0.2, 0.2, 0.2, 0.08, 0.08, 0.08])
    data["d"] = prices[choice]
    data["y"] = -3 * data.d + 0.3 * (choice == 4) + rng.normal(size=8000) / 2
    assert summary_of(fit(data, allow="piled_doses")).estimate["average", "ate"] == pytest.approx(
        -3, abs=0.2
    )


def test_a_product_of_controls_and_a_large_category_are_adjusted_for():
    data, rng = simulate(5000), np.random.default_rng(5)
    site = rng.integers(150, size=5000)
    hidden = np.tanh(data.w0 * data.w1) + 0.7 * rng.normal(size=150)[site]
    data["d"] = rng.binomial(1, expit(hidden))
    data["y"] = data.d + 1.5 * hidden + rng.normal(size=5000) / 2
    data["site"] = [f"s{code}" for code in site]
    assert summary_of(fit(data)).estimate["average", "ate"] == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("seed", range(5))
def test_whole_numbers_are_standardised_alike_in_any_unit(seed):
    rng = np.random.default_rng(seed)
    values = 1.0 * rng.integers(9 + 8 * seed, size=500)
    for scale, shift in rng.lognormal(0, 3, size=(20, 2)):
        found = standardise((values + shift) * scale)[0]
        np.testing.assert_allclose(found, standardise(values)[0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing_else(method):
    data = dose_data(600)
    expected = fit(data, method=method).ci(GRID).to_pandas()
    for scale, shift in ((1e-8, 0), (1e8, 0), (1, 1e6)):
        moved = data.assign(
            y=data.y * scale + shift, d=data.d * 50 - 3, x=data.x * 1.8 + 32, w0=data.w0 / 1e5
        )
        found = fit(moved, method=method).ci({"x": X * 1.8 + 32}).to_pandas()
        np.testing.assert_allclose(found * 50 / scale, expected, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_any_number_of_jobs_writes_the_same_model(method, tmp_path, monkeypatch):
    monkeypatch.setattr("drrf_cli.workers.threads.THREADED_SIZE", 0)
    data = simulate(800)
    data["y"] += 2 * data.d * (data.w0 * data.w1 > 0)
    for jobs in (1, 2, 7):
        fit(data, targets="x,w0,w1", method=method, jobs=jobs).save(f"{jobs}.drrf")
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


def test_doubled_weights_change_nothing_and_weights_pick_the_population():
    data = simulate(3000)
    data["weight"] = 0.05 + (data.x > 0.5)
    once, twice = (fit(data.assign(weight=k * data.weight), weights="weight") for k in (1, 2))
    assert once.ci(GRID).equals(twice.ci(GRID))
    expected = np.average(1 + 2 * data.x, weights=data.weight)
    assert summary_of(once).estimate["average", "ate"] == pytest.approx(expected, abs=0.08)


def test_copying_clustered_units_does_not_shrink_errors():
    data = simulate(100, noise=1).assign(unit=range(100))
    copies = pd.concat([data] * 10)
    forests = fit(data, trees=400), fit(copies, cluster="unit", trees=400)
    for single, clustered in (
        [summary_of(forest).std_error["average", "ate"] for forest in forests],
        [np.median(forest.ci(GRID)["std_error"]) for forest in forests],
    ):
        assert 0.75 < clustered / single < 1.5  # Ten times the rows would give 0.32.


@pytest.mark.parametrize("method", METHODS)
def test_an_outcome_that_is_almost_constant_gives_finite_answers(method):
    data = simulate().assign(y=np.arange(600) < 2)
    forest = fit(data, method=method)
    table = forest.ci(GRID).to_pandas()
    assert np.isfinite(table).all(axis=None) and (table.std_error >= 0).all()
    assert "all but 2 rows" in forest.warnings_[0]


def test_blanks_and_levels_of_a_target_get_their_own_effects():
    data, rng = simulate(4000), np.random.default_rng(6)
    data["kind"] = rng.choice(["a", "b", "c"], 4000)
    blank = rng.uniform(size=4000) < 0.2
    data["y"] += data.d * (np.where(blank, -1 - 2 * data.x, 0) + 2 * (data.kind == "b"))
    data.loc[blank, "x"] = np.nan
    data.loc[::7, "w1"] = np.nan
    query = {"x": [None, 0.5, 0.5, None], "kind": ["a", "c", "B ", "b"]}
    np.testing.assert_allclose(fit(data, targets="x,kind").predict(query), [0, 2, 4, 2], atol=0.2)


def test_intervals_cover_over_repeated_draws():
    tables = [fit(simulate(500, seed), trees=200).ci(GRID, 0.9).to_pandas() for seed in range(12)]
    held = [(t.ci_lower <= 1 + 2 * X) & (t.ci_upper >= 1 + 2 * X) for t in tables]
    error = np.sqrt(np.mean([(t.effect - 1 - 2 * X) ** 2 for t in tables]))
    assert np.mean(held) > 0.85 and np.mean([t.std_error for t in tables]) < 2 * error
