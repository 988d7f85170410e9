import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, fit, simulate, summary_of
from scipy import stats
from scored import with_scores

from drrf_cli.analysis.heterogeneity import heterogeneity_lines
from drrf_cli.inference.estimate import ratio
from drrf_cli.inference.regression import equality_p_value, regression
from drrf_cli.inference.score import Score
from drrf_cli.workers.threads import Workers


@pytest.fixture(scope="module")
def forest():
    data = simulate(3000).assign(kind=np.resize(["a", "b", "b"], 3000))
    data["y"] += data.d * (data.kind == "a")
    return fit(data, targets="x,kind")


def test_the_average_and_groups_are_t_intervals_of_the_scores(forest):
    summary, scores = summary_of(forest, by="kind"), forest.scores().to_pandas()
    for key, values in (
        (("average", "ate"), scores.score),
        (("group", "kind=a"), scores.score[scores.kind == "a"]),
    ):
        test, line = stats.ttest_1samp(values, 0), summary.loc[key]
        assert (line.ci_lower, line.ci_upper) == pytest.approx(tuple(test.confidence_interval()))
    np.testing.assert_allclose(scores.score, scores.plug_in + scores.representer * scores.residual)


def test_the_summary_finds_the_truth(forest):
    summary = summary_of(forest, by="x")
    np.testing.assert_allclose(
        summary.estimate["projection"][["intercept", "x", "kind=a"]], [1, 2, 1], atol=0.15
    )
    np.testing.assert_allclose(
        np.sort(summary.estimate["group"]), 4 / 3 + np.arange(1, 8, 2) / 4, atol=0.12
    )
    assert summary.estimate["calibration", "out_of_bag_slope"] == pytest.approx(1, abs=0.1)
    assert (
        max(summary.p_value["calibration", "heterogeneity"], summary.p_value["targeting", "autoc"])
        < 1e-6
    )
    assert (
        summary.estimate["balance_before", "w0"]
        > 0.6
        > 0.05
        > abs(summary.estimate["balance_after", "w0"])
    )
    assert 2000 < summary.estimate["diagnostics", "effective_sample_size"] < 3000


@pytest.mark.parametrize("cluster", [1, 5])
def test_regression_errors_are_the_jackknifes(cluster):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), rng.normal(size=(60, 2))])
    y, weights, clusters = rng.normal(size=60), rng.uniform(0.5, 2, 60), np.arange(60) // cluster

    def solve(kept):
        root = np.sqrt(weights[kept])
        return np.linalg.lstsq(design[kept] * root[:, None], y[kept] * root)[0]

    count, full = 60 // cluster, solve(clusters >= 0)
    shifts = np.array([solve(clusters != unit) - full for unit in range(count)])
    found = regression(design, Score(numerator=y, weights=weights, clusters=clusters))
    np.testing.assert_allclose([e.value for e in found], full)
    np.testing.assert_allclose(
        [e.error for e in found], np.sqrt((shifts**2).sum(axis=0) * (count - 1) / count)
    )


def test_the_test_of_two_groups_is_close_to_welchs():
    y, first = np.random.default_rng(0).normal(size=2000), np.arange(2000) < 700
    groups = [ratio(y * g, g, np.ones(2000), np.arange(2000)) for g in (first, ~first)]
    expected = stats.ttest_ind(y[first], y[~first], equal_var=False).pvalue
    assert equality_p_value(groups) == pytest.approx(expected, rel=0.01)


def test_with_no_heterogeneity_the_tests_keep_their_size():
    model, rng = fit(simulate(300))._model, np.random.default_rng(0)
    lines = [
        heterogeneity_lines(with_scores(model, 5 + rng.normal(size=300)), 0, 0.95, Workers())[:2]
        for _ in range(40)
    ]
    for p_values in zip(*([line.p_value for line in pair] for pair in lines), strict=True):
        assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_scores_join_back_to_the_input(drrf):
    data = simulate().assign(
        school=np.resize(np.arange(40), 600), day=pd.date_range("2020-01-01", periods=600)
    )
    data.loc[[0, 9], "y"] = np.nan
    data.to_csv("data.csv", index=False)
    drrf("fit", "data.csv", *QUICK, "--target", "day", "--cluster", "school", "--drop-missing")
    scores = drrf("scores", "model.drrf").table
    assert list(scores) == [
        "row",
        "x",
        "day",
        "score",
        "plug_in",
        "representer",
        "residual",
        "effect",
        "std_error",
    ]
    joined = data.iloc[scores.row - 1]
    assert (
        len(scores) == 598
        and list(scores.x) == list(joined.x)
        and list(scores.day) == list(joined.day.astype(str))
    )
    assert list(np.sign(scores.representer)) == list(2 * joined.d - 1)


def test_piped_summary_is_one_tidy_table(drrf, model):
    table = drrf("summary", model).table
    assert list(table) == [
        "section",
        "term",
        "estimate",
        "std_error",
        "ci_lower",
        "ci_upper",
        "p_value",
    ]
    assert table.iloc[:2, :2].to_numpy().tolist() == [["average", "ate"], ["average", "att"]]
