"""Curves, against known means and against `summary`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import fit, simulate
from scored import with_scores

from drrf_cli import DRRF
from drrf_cli.analysis.curves import find_curves, lay_out
from drrf_cli.analysis.smoothing import smooth_means
from drrf_cli.columns.schema import Encoding
from drrf_cli.findings import Findings


def curve_of(model, uniform=False):
    return find_curves(model, None, level=0.95, uniform=uniform, findings=Findings())[0]


def test_other_targets_are_averaged_as_they_occur():
    """The effect depends on x alone. Held fixed, x would leave the curve along z flat."""
    data = simulate(1500)
    data["z"] = data.x + np.random.default_rng(1).normal(0, 0.05, 1500)
    curve = fit(data, targets="x,z", trees=8).curve("z").to_pandas()
    assert list(curve) == ["target", "value", "effect", "std_error", "ci_lower", "ci_upper"]
    inner = curve.query("0.1 < value < 0.9")
    assert np.abs(inner.effect - 1 - 2 * inner.value).max() < 0.25


def test_intervals_and_bands_cover_with_clusters(model):
    fitted, rng = DRRF.load(model)._model, np.random.default_rng(0)
    x, clusters, points, bands = fitted.training.targets[0], np.arange(600) // 10, [], []
    for _ in range(60):
        noise = rng.normal(size=600) + np.repeat(rng.normal(size=60), 10)
        drawn = with_scores(fitted, np.sin(6 * x) + noise, clusters=clusters)
        for found, curve in ((points, curve_of(drawn)), (bands, curve_of(drawn, True))):
            found.append(
                np.abs(curve.effect - np.sin(6 * curve.values)) < curve.ci_upper - curve.effect
            )
    assert 0.92 < np.mean(points) < 0.99 and np.all(bands, axis=1).mean() > 0.88


def test_a_line_is_found_exactly_in_any_units_however_skewed():
    x = 1e9 + 1e4 * np.random.default_rng(0).lognormal(0, 1.5, 300)
    grid = np.quantile(x, [0.02, 0.5, 0.98])
    means = smooth_means(x, 3e-6 * (x - 1e9), np.ones(300), np.arange(300), grid)
    np.testing.assert_allclose(means.values, 3e-6 * (grid - 1e9), atol=1e-4)


def test_weights_choose_the_population(model):
    fitted, counts = DRRF.load(model)._model, np.resize([1.0, 3.0], 600)
    curve = curve_of(with_scores(fitted, counts == 3, weights=counts / 2))
    assert np.mean(curve.effect) == pytest.approx(0.75, abs=0.03)


def test_levels_agree_with_the_groups_of_summary(drrf, arms_model):
    curve = drrf("curve", arms_model, "--along", "region").table
    groups = drrf("summary", arms_model, "--by", "region").table.query("section == 'group'")
    assert list(curve.contrast) == list(groups.contrast)
    assert list("region=" + curve.value) == list(groups.term)
    np.testing.assert_allclose(curve.iloc[:, 3:], groups.iloc[:, 3:7])


def test_values_appear_as_themselves(drrf):
    data = simulate().assign(
        day=pd.date_range("2020-01-01", periods=600), kind=np.resize(["a", "b", None], 600)
    )
    data.loc[:49, "x"] = np.nan
    forest = fit(data, targets="x,day,kind", trees=8)
    assert forest.curve("day")["value"].type == pa.date32()
    assert (
        forest.curve("x")["value"].type == pa.float64()
        and forest.curve("x")["value"].null_count == 1
    )
    values = forest.curve().to_pandas().groupby("target").value.agg(list)
    assert values["kind"] == ["a", "b", "(blank)"] and values["x"][-1] == "(blank)"
    assert set(values["day"]) <= set(data.day.dt.strftime("%Y-%m-%d"))


def test_a_common_value_stands_alone_and_a_thin_tail_is_left_out():
    target, rng = Encoding("x", "number", False), np.random.default_rng(0)
    spend = lay_out(target, np.append(np.zeros(500), rng.lognormal(size=500)))
    assert spend.apart.tolist() == [0] and spend.grid.min() > 0 and not spend.fitted[:500].any()
    children = lay_out(target, np.append(np.arange(1000.0) % 4, np.arange(4, 16)))
    assert children.values.tolist() == [0, 1, 2, 3]


def test_a_stretch_with_no_comparison_gets_a_wide_interval(model):
    fitted = DRRF.load(model)._model
    beyond = fitted.training.targets[:1] > 0.7
    fitted = with_scores(fitted, fitted.training.pseudo_outcome, extrapolated=beyond[0], spread=2.0)
    curve = curve_of(fitted)
    assert curve.std_error[curve.values > 0.73].min() > 2
    assert curve.std_error[curve.values < 0.67].max() < 0.3


def test_only_a_target_has_a_curve(drrf, model):
    assert drrf("curve", model, "--along", "w0").refused("'w0'", "--target")


def test_errors_allow_for_a_jump_where_there_is_one_and_hardly_elsewhere():
    rng, grid = np.random.default_rng(0), np.linspace(-0.99, 0.99, 100)
    x = rng.uniform(-1, 1, 20_000)
    scores = (x > 0.3) + rng.normal(size=len(x))
    means = smooth_means(x, scores, np.ones(len(x)), np.arange(len(x)), grid)
    error = np.sqrt(means.covariance.diagonal() + means.band_allowance)
    assert np.all(np.abs(means.values - (grid > 0.3)) < 3.5 * error)
    assert error[np.abs(grid - 0.3) < 0.02].min() > 2.5 * np.median(error)
