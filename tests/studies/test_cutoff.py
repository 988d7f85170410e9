"""Regression discontinuity from end to end: the answer, the findings and the errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, QUICK, average_of, fit, refusal, summary_of
from numpy.testing import assert_allclose

from drrf_cli import InputError
from drrf_cli.codes import REFUSED, REPAIRED

CUTOFF = {"running": "r", "cutoff": 0, "trees": 40}


def study(rows=1200, seed=0, treat=lambda r, luck: r >= 0, step=None):
    """An effect of 1 + 2x on a steep curve, whose slope also changes with x."""
    rng = np.random.default_rng(seed)
    r, (x, luck), w = rng.uniform(-1, 1, rows), rng.random((2, rows)), rng.normal(size=rows)
    r = r if step is None else np.round(r / step) * step
    d = 1 * treat(r, luck)
    y = (1 + 2 * x) * d + (2 + x) * r + r**2 + 2 * np.abs(w) + luck + rng.normal(size=rows) / 5
    return pd.DataFrame({"y": y, "d": d, "r": r, "x": x, "w": w})


def codes(forest, level="warning"):
    return [f.code for f in forest._model.record.findings if f.level == level]


def lines_of(forest):
    model = forest._model
    lines = model.estimand.lines(model.training.scores[0], 0.95)
    return {f"{line.section}/{line.term}": line for line in lines}


def plain_jump(data, column, bandwidth):
    r = data.r.to_numpy()
    root = np.sqrt(np.maximum(1 - np.abs(r) / bandwidth, 0))
    terms = np.column_stack([r >= 0, np.ones(len(r)), r, r * (r >= 0)])
    return np.linalg.lstsq(terms * root[:, None], data[column] * root)[0][0]


def test_a_sharp_design_by_the_commands(drrf, grid):
    data = study(2000)
    data.assign(r=data.r + 50).to_csv("study.csv", index=False)
    options = ["--running", "r", "--cutoff", 50, "--controls", "w", "--strict"]
    assert drrf("fit", "study.csv", *QUICK, *options).code == 0
    summary = drrf("summary", "model.drrf").table.set_index(["section", "term"]).sort_index()
    average, cutoff = summary.loc["average", "ate"], summary.loc["cutoff"]
    assert abs(average.estimate - 2) < 2.5 * average.std_error < 0.25  # Unadjusted, it is 0.2.
    near = data.r[data.r.abs() < cutoff.estimate.bandwidth]
    assert (cutoff.estimate.rows_below, cutoff.estimate.rows_above) == (
        sum(near < 0),
        sum(near > 0),
    )
    assert cutoff.p_value.density_test > 0.05 and "first_stage" not in summary.index
    found = drrf("ci", "model.drrf", grid).table
    assert_allclose(found.effect, 1 + 2 * found.x, atol=0.2)
    assert (found.std_error > cutoff.estimate.bias_allowance).all()
    assert drrf("summary", "model.drrf", "--plot", "cutoff.svg").code == 0
    picture = Path("cutoff.svg").read_text()
    assert "r (bandwidth shaded)" in picture and f"Effect {average.estimate:.3g}" in picture
    assert drrf("policy", "model.drrf").refused("only where 'r' is at its cutoff")
    assert drrf("sensitivity", "model.drrf").refused("density test")


def test_with_no_covariate_it_is_the_ratio_of_two_local_linear_jumps():
    data = study(treat=lambda r, luck: luck < 0.2 + 0.6 * (r < 0))
    forest = fit(data, **CUTOFF, targets=None, controls="none", bandwidth=0.6)
    lines, stage = lines_of(forest), plain_jump(data, "d", 0.6)
    assert_allclose(lines["average/ate"].estimate, plain_jump(data, "y", 0.6) / stage, rtol=1e-4)
    assert_allclose(lines["first_stage/ate"].estimate, -stage)
    average, robust = lines["average/ate"], lines["anderson_rubin/ate"]
    widths = [line.ci_upper - line.ci_lower for line in (average, robust)]
    assert widths[0] < widths[1] < 1.2 * widths[0]
    assert "compliers at the cutoff r = 0" in forest._model.estimand.population(
        forest._model.schema
    )


def test_a_fuzzy_design_gives_the_compliers_effect_by_targets():
    forest = fit(study(2500, treat=lambda r, luck: luck < 0.1 + 0.7 * (r >= 0)), **CUTOFF)
    average, found = average_of(forest), forest.ci(GRID).to_pandas()
    assert abs(average.estimate - 2) < 2.5 * average.std_error and not codes(forest)
    assert (abs(found.effect - 1 - 2 * GRID["x"]) < 3 * found.std_error).all()
    assert found.effect.iloc[-1] - found.effect.iloc[0] > 1


def test_the_running_variable_as_a_target_shows_no_variation():
    forest = fit(study(), **CUTOFF, targets="r", controls="x,w")
    effects = forest.predict({"r": [-0.9, 0, 0.9]})
    assert_allclose(effects, average_of(forest).estimate, atol=0.02)
    assert not codes(forest) and "target_at_cutoff" in codes(forest, "note")
    assert not (summary_of(forest).p_value.get("calibration", pd.Series()) < 0.05).any()


def test_curves_allow_for_the_bias_and_a_level_far_from_the_cutoff_lacks_overlap():
    data = study(800, step=0.2)
    site = np.where((data.r.abs() > 0.7) & (data.x < 0.5), "far", np.where(data.w > 0, "a", "b"))
    forest = fit(data.assign(site=site), **CUTOFF, targets="site", controls="none", bandwidth=0.7)
    assert np.isnan(forest.predict({"site": ["a", "far"]})).tolist() == [False, True]
    errors = (
        forest.set_params(allow="extrapolated").ci({"site": ["a", "far"]}).to_pandas().std_error
    )
    assert errors[1] > data.y.std() / 2 > errors[0]
    groups = summary_of(forest, by="site").loc["group"].std_error.dropna()
    assert_allclose(forest.curve().to_pandas().std_error.dropna(), groups, rtol=0.02)
    assert (groups > lines_of(forest)["cutoff/bias_allowance"].estimate).all()


def test_dates_the_other_side_and_rows_at_the_cutoff_give_the_same_answer():
    data = study(600, step=1 / 16).assign(r=lambda rows: rows.r * 16)
    options = {**CUTOFF, "controls": "none", "targets": None}
    dated = data.assign(r=pd.Timestamp("2020-09-01") - pd.to_timedelta(data.r, "D"))
    plain, mirrored = fit(data, **options), fit(dated, **options | {"cutoff": "2020-09-01"})
    first, second = average_of(plain), average_of(mirrored)
    assert_allclose([first.estimate, first.std_error], [second.estimate, second.std_error], 1e-6)
    assert "rows_at_cutoff" in codes(mirrored, "note")


def test_a_control_that_the_treatment_moves_is_named_and_not_adjusted_for():
    data = study().assign(spent=lambda rows: rows.d + rows.x / 5, age=lambda rows: 40 - rows.r)
    data, options = data.assign(spent=data.spent + data.w / 5), CUTOFF | {"controls": "w,spent,age"}
    refused, forest = refusal(data, **options), fit(data, **options, allow="covariate_jump")
    assert (refused.code, refused.columns) == ("covariate_jump", ["spent"])
    assert refused.remedy.set == {"controls": None}
    assert {f.code: f.columns for f in forest._model.record.findings}["controls_left_out"] == [
        "age"
    ]
    assert abs(average_of(forest).estimate - 2) < 0.25


@pytest.mark.parametrize(
    ("code", "change", "options"),
    [
        ("manipulation", lambda rows: rows[(rows.r >= 0) | (rows.x < 0.3)], {}),
        ("heaping", lambda rows: rows.assign(r=rows.r.mask(rows.r.between(0, 0.05), 0)), {}),
        ("weak_first_stage", lambda rows: rows.assign(d=rows.x < 0.4 + 0.1 * rows.d), {}),
        ("few_rows_at_cutoff", lambda rows: rows, {"bandwidth": 0.025}),
        ("few_events", lambda rows: rows.assign(y=rows.x < rows.r**2 / 4), {"bandwidth": 0.5}),
    ],
)
def test_each_doubt_is_found(code, change, options):
    data, options = change(study())[["y", "d", "r"]], CUTOFF | options | {"targets": None}
    if code in REFUSED:
        assert refusal(data, **options).code == code
    else:
        assert code in codes(fit(data, **options), "note" if code in REPAIRED else "warning")


def test_schools_that_pass_whole_are_clusters():
    data = study(150).loc[np.arange(1200) // 8]
    data = data.assign(y=data.y + np.random.default_rng(0).normal(size=1200) / 9, school=data.index)
    options = {**CUTOFF, "targets": None, "bandwidth": 0.7}
    means = average_of(fit(data.groupby("school").mean(), **options, controls="none"))
    pupils = average_of(fit(data, **options, controls="none", cluster="school"))
    assert_allclose([pupils.estimate, pupils.std_error], [means.estimate, means.std_error], 0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cutoff": None}, "--running and --cutoff go together"),
        ({"running": None}, "--running and --cutoff go together"),
        ({"cutoff": 7}, "The cutoff 7 is outside the data: 'r' runs from -0.99"),
        ({"cutoff": 0.3}, "'d' changes where 'r' reaches 0, .* Try --cutoff 0"),
        ({"cutoff": "soon"}, "--cutoff must be a number"),
        ({"cutoff": 0.99, "treatment": "w"}, "Too few rows above the cutoff 0.99: 5 rows"),
        ({"bandwidth": 0.005}, "Too few rows below the cutoff: a bandwidth of 0.005 leaves"),
        ({"cluster": "band", "bandwidth": 0.3}, "leaves 1.. rows in 6 clusters"),
        ({"bandwidth": 0}, "--bandwidth must be above zero"),
        ({"propensity": 0.5}, "Drop --propensity"),
        ({"treatment": "far", "exclude": "d"}, "'far' does not jump at the cutoff"),
    ],
)
def test_errors(options, words):
    data = study().assign(far=lambda rows: rows.r.abs() > 0.99, band=lambda rows: rows.r // 0.05)
    with pytest.raises(InputError, match=words):
        fit(data, **CUTOFF | {"controls": "none"} | options)
