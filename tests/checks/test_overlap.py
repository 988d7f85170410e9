"""A region that lacks an arm is named, marked and widened, and costs the other rows nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    QUICK,
    RELEASED,
    average_of,
    compared_average,
    design_of,
    fit,
    noted,
    refusal,
    simulate,
    summary_of,
)
from scipy.special import expit

from drrf_cli import DRRF
from drrf_cli.overlap.positivity import find_violations


def trial(rows=2000):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"region": rng.choice(list("abcd"), rows, p=[0.31, 0.31, 0.3, 0.08])})
    data["x"], data["w"] = rng.random(rows).round(3), rng.integers(100, size=rows)
    data["d"], data["noise"] = rng.binomial(1, 0.5, rows), rng.normal(size=rows)
    return data


def untreated_in(data, region):
    d = data.d * ~region
    return data.assign(d=d, y=d + 3 * region + data.noise).drop(columns="noise")


@pytest.mark.parametrize("targets", ["region", "x"])
def test_an_untreated_region_leaves_the_others_with_least_squares_errors(targets):
    data = trial()
    data = untreated_in(data, data.region == "d")
    forest = fit(data, targets=targets)
    assert "no treated rows where region = d" in noted(forest, "poor_overlap")[0]
    arms = data[data.region != "d"].groupby("d").y
    average = compared_average(forest)
    assert average_of(forest).std_error > 0.08 * data.y.std()
    assert average.estimate == pytest.approx(arms.mean().diff()[1], abs=0.03)
    assert average.std_error == pytest.approx(np.sqrt((arms.sem() ** 2).sum()), rel=0.05)
    if targets == "region":
        errors = summary_of(forest, by="region").std_error["group"]
        np.testing.assert_allclose(errors[:3], 2 / np.sqrt(610), rtol=0.12)
        assert errors["region=d"] > 1


@pytest.mark.parametrize(
    ("region", "words"),
    [
        (lambda data: data.x > 0.9, ["x >= 0.9"]),
        (lambda data: (data.x > 0.4) & (data.x < 0.55), ["x >= 0.", "x <= 0.5"]),
        (lambda data: (data.region == "a") & (data.w >= 60), ["region = a", "w >= 60"]),
    ],
)
def test_a_region_is_described_in_the_users_columns_and_marked_in_queries(region, words):
    data = trial()
    lacking = region(data)
    forest = fit(untreated_in(data, lacking), targets="x,w,region", trees=8)
    (said,) = noted(forest, "poor_overlap")
    assert all(word in said for word in words), said
    table = forest.ci(data, overlap=True).to_pandas()
    assert np.mean(table.overlap == ~lacking) > 0.99
    assert (table.effect.isna() == ~table.overlap).all()
    table = forest.set_params(allow="extrapolated").ci(data, overlap=True).to_pandas()
    assert table.std_error[~table.overlap].min() > 2 * table.std_error[table.overlap].median()


def test_queries_count_rows_without_overlap_and_the_others_stay_quiet(drrf):
    data = trial()
    untreated_in(data, data.x > 0.8).to_csv("data.csv", index=False)
    drrf("fit", "data.csv", *QUICK)
    pd.DataFrame({"x": [0.2, 0.9, 0.95]}).to_csv("some.csv", index=False)
    pd.DataFrame({"x": [0.2, 0.7]}).to_csv("none.csv", index=False)
    for command in ("predict", "ci", "explain"):
        outcome = drrf(command, "model.drrf", "some.csv", "--overlap")
        assert "Poor overlap in 2 of 3 rows (first: 2, 3)" in outcome.err
        assert [row[-1] for row in outcome.cells] == ["overlap", "true", "false", "false"]
        assert outcome.table.effect.isna().tolist() == [False, True, True]
        allowed = drrf(command, "model.drrf", "some.csv", "--allow", "extrapolated")
        assert allowed.table.effect.notna().all()
        assert drrf(command, "model.drrf", "none.csv", "--strict").err == ""


def test_a_model_of_format_1_says_what_it_lacks(drrf):
    folder = RELEASED / "format-1"
    assert drrf("ci", folder / "dose.drrf", folder / "query.csv", "--overlap").refused("format 1")


def test_with_no_overlap_at_all_the_average_is_not_confident():
    data = simulate()
    data["d"] = data.x > 0.5
    assert refusal(data).code == "cutoff_ignored"
    forest = fit(data, trees=8, allow="cutoff_ignored")
    assert average_of(forest).std_error >= 0.99 * data.y.std()


def test_the_average_admits_what_a_large_void_hides_and_the_compared_rows_have_their_own():
    data = trial()
    d = data.d * (data.x < 0.5)
    summary = summary_of(fit(data.assign(d=d, y=4 * data.x * d + data.pop("noise")), trees=8))
    everyone, compared = summary.loc["average", "ate"], summary.loc["overlap", "ate"]
    assert compared.ci_lower < 1 < compared.ci_upper and compared.std_error < 0.08
    assert everyone.ci_lower < 2 < everyone.ci_upper


def test_a_dose_that_never_changes_in_a_region():
    data = trial()
    d = (data.region != "d") * np.random.default_rng(0).gamma(4, size=2000)
    forest = fit(data.assign(d=d, y=d + data.pop("noise")), targets="region", trees=8)
    assert "'d' is always 0 where region = d" in noted(forest, "poor_overlap")[0]
    assert average_of(forest).estimate == pytest.approx(1, abs=0.06)


def test_an_arm_that_a_trial_closed_midway_is_only_noted():
    data = trial()
    data["d"] += data.d * (data.noise.index % 2) * (data.w < 70)
    forest = fit(data.assign(y=data.d + data.pop("noise")), categorical="d", trees=8)
    assert not forest.warnings_ and "no rows of arm '2' where w >= 70" in forest.notices_[0]


def test_advice_on_a_tiny_arm_agrees_with_that_on_overlap():
    data = simulate(2000)
    data["d"] = (data.x > 0.9) & (np.arange(2000) % 6 == 0)
    forest = fit(data, trees=8)
    assert "no treated rows where x <= 0.9" in noted(forest, "poor_overlap")[0]
    assert "Rely on the average" not in noted(forest, "small_arm")[0]


def test_chances_that_fade_smoothly_are_mapped_too(tmp_path):
    data, rng = simulate(4000), np.random.default_rng(1)
    data["d"] = rng.binomial(1, expit(10 * data.x - 8))
    fit(data, trees=8).save(tmp_path / "model.drrf")
    marks = DRRF.load(tmp_path / "model.drrf").ci({"x": [0.05, 0.8]}, overlap=True)["overlap"]
    assert marks.to_pylist() == [False, True]


def test_a_few_whole_clusters_in_one_arm_are_no_void():
    data = pd.concat([simulate(100).assign(unit=range(100))] * 20)
    assert not fit(data, cluster="unit", trees=8).warnings_


@pytest.mark.parametrize("seed", range(8))
def test_a_rare_coin_flip_among_many_covariates_leaves_no_void(seed):
    rng = np.random.default_rng(seed)
    data = {f"x{j}": rng.normal(size=5000) for j in range(20)}
    data |= {"d": rng.random(5000) < 0.02, "y": rng.normal(size=5000)}
    assert not find_violations(design_of(data, "x*"))


@pytest.mark.parametrize("seed", range(4))
def test_a_void_is_found_in_more_rows_than_its_tree_sees(seed):
    data = simulate(300_000, seed)
    data.loc[data.w1 > 1, "d"] = 0
    (violation,) = find_violations(design_of(data))
    assert not data.d[violation.rows].any()
    assert violation.rows.sum() > 0.99 * (data.w1 > 1).sum()


@pytest.mark.parametrize("seed", range(6))
def test_a_tail_that_fades_is_no_void_beside_blanks(seed):
    rng, data = np.random.default_rng(seed), simulate(4000, seed)
    data["d"] = 1 * (3 * data.w1 + rng.normal(size=4000) > 0.5)
    data.loc[rng.random(4000) < 0.05, "w1"] = np.nan
    with_blanks, without = (find_violations(design_of(rows)) for rows in (data, data.dropna()))
    assert len(with_blanks) <= len(without)
    assert not any("not blank" in violation.place for violation in with_blanks)
