"""A staggered adoption, against a plain second implementation and against known effects."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, noted, refusal, summary_of
from scipy import stats

from drrf_cli import DRRF
from drrf_cli.studies.panel import transport
from drrf_cli.studies.panel.event_study import uniform_band

PANEL = {"unit": "unit", "time": "year", "trees": 16}
ADJUSTED = PANEL | {"controls": "w"}
NEVER = 9999


def rollout(units=120, periods=6, seed=0, starts=(2, 4, NEVER), noise=0.5, pull=0.0):
    """The effect is 1 + x + event time / 2. With `pull`, w drives both adoption and the trend."""
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(-1, 1, units), rng.normal(size=units)
    first = np.resize(starts, units)
    if pull:
        adopts = rng.random(units) < 1 / (1 + np.exp(-w))
        first = np.where(adopts, rng.choice(starts[:-1], units), NEVER)
    unit, t = (index.ravel() for index in np.indices((units, periods)))
    d = t >= first[unit]
    y = 3 * (first < NEVER)[unit] + rng.normal(size=units)[unit] + np.sin(t) + pull * w[unit] * t
    effect = d * (1 + x[unit] + (t - first[unit]) / 2)
    y += effect + noise * rng.normal(size=len(t))
    frame = pd.DataFrame({"y": y, "d": 1 * d, "unit": unit, "year": 2000 + t, "x": x[unit]})
    frame["w"], frame.attrs["att"] = w[unit], effect[d].mean()
    return frame


def plain_cells(frame, weight=None):
    """Each treated unit's change since its last untreated year, less the untreated units' mean."""
    y, d = (frame.pivot(index="unit", columns="year", values=name) for name in "yd")
    weights = pd.Series(1.0, y.index) if weight is None else frame.groupby("unit")[weight].first()
    base = frame[frame.d == 0].groupby("unit").year.max()[d.max(axis=1) == 1]
    rows = []
    for (unit, then), year in product(base.items(), y.columns):
        change, dated = y[year] - y[then], d.loc[unit, then + 1] == 1
        same = y.index.isin(base.index[base == then]) & (d[then + 1] == 1)
        others = (d[then] == 0) & (d[year] == 0) & ~same
        if year != then and others.any() and not np.isnan(change[unit]):
            gap = change[unit] - np.average(change[others], weights=weights[others])
            rows.append((gap, year - then - 1, then + 1, dated, weights[unit]))
    return pd.DataFrame(rows, columns=["gap", "time", "cohort", "dated", "weight"])


def scores_of(forest):
    return forest._model.training.scores[0]


def codes_of(forest):
    return {finding.code for finding in forest._model.record.findings}


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_every_pool_is_that_of_plain_differences_in_differences(gaps):
    frame = rollout(60).assign(x=0.0, weight=lambda f: 1 + f.unit % 4)
    frame = frame[(np.random.default_rng(1).random(len(frame)) >= gaps) | (frame.year == 2000)]
    scores = scores_of(fit(frame, **PANEL, controls="none", weights="weight"))
    cells = plain_cells(frame, "weight")
    after = cells[cells.time >= 0]
    wanted = {"average/ate": after}
    wanted |= {f"event_time/{k}": part for k, part in cells[cells.dated].groupby("time")}
    wanted |= {f"cohort/{k}": part for k, part in after[after.dated].groupby("cohort")}
    assert {label for label in scores if label[:4] not in ("lead", "effe", "rela")} == set(wanted)
    treated = frame[frame.d == 1]
    mean = np.average(treated.y, weights=treated.weight)
    assert scores["relative/baseline_mean"].value + scores["average/ate"].value == pytest.approx(
        mean
    )
    for label, part in wanted.items():
        assert scores[label].value == pytest.approx(np.average(part.gap, weights=part.weight), 1e-4)


def test_the_error_of_two_periods_is_welchs():
    frame = rollout(46, 2, starts=(1, *[NEVER] * 7)).assign(x=0.0)
    change = frame.pivot(index="unit", columns="year", values="y").diff(axis=1)[2001]
    adopts = frame.groupby("unit").d.max() == 1
    welch = stats.ttest_ind(change[adopts], change[~adopts], equal_var=False)
    found = average_of(fit(frame, **PANEL, controls="none"))
    assert found.estimate / found.std_error == pytest.approx(welch.statistic, 1e-4)
    margin = (found.ci_upper - found.estimate) / found.std_error
    assert margin == pytest.approx(stats.t.ppf(0.975, adopts.sum() - 1))


def test_the_error_of_the_average_is_that_of_leaving_out_each_unit():
    frame = rollout(45, 4, starts=(1, 2, NEVER)).assign(x=0.0)
    y = frame.pivot(index="unit", columns="year", values="y").to_numpy()
    first = np.resize([1, 2, NEVER], 45)

    def att(kept):
        cells = [(g, t) for g in (1, 2) for t in range(g, 4)]
        changes = [
            (y[:, t] - y[:, g - 1], kept & (first == g), kept & (first > t)) for g, t in cells
        ]
        return np.mean(np.concatenate([c[own] - c[others].mean() for c, own, others in changes]))

    jackknife = np.std([att(np.arange(45) != unit) for unit in range(45)]) * np.sqrt(44)
    found = average_of(fit(frame, **PANEL, controls="none", allow="pretrend"))
    assert found.std_error == pytest.approx(jackknife, rel=0.04)


def test_the_effect_by_targets_and_event_time_is_found_where_trends_are_confounded(tmp_path):
    frame = rollout(900, pull=0.5)
    fit(frame, **ADJUSTED | {"trees": 80}, targets="x,event_time").save(tmp_path / "m.drrf")
    forest = DRRF.load(tmp_path / "m.drrf")
    assert average_of(forest).estimate == pytest.approx(frame.attrs["att"], abs=0.12)
    assert not forest.warnings_
    grid = pd.DataFrame(product([-0.6, 0, 0.6], [0, 1, 3]), columns=["x", "event_time"])
    assert forest.predict(grid) == pytest.approx(1 + grid.x + grid.event_time / 2, abs=0.25)
    summary = summary_of(forest)
    assert summary.estimate["event_time", "3"] == pytest.approx(2.5, abs=0.2)
    assert summary.estimate["projection", "event_time"] == pytest.approx(0.5, abs=0.08)
    for each, band in zip(
        summary.loc["event_time"].index,
        sorted(uniform_band(scores_of(forest), 0.95), key=lambda line: line.term),
        strict=True,
    ):
        width = (band.ci_upper - band.estimate) / summary.std_error["event_time", each]
        assert 2.2 < width < stats.norm.isf(0.025 / 7) + 0.05  # Between one and Bonferroni's seven.


@pytest.mark.parametrize("blind", ["ODDS_RIDGE", "REGRESSION_RIDGE"])
def test_either_nuisance_alone_removes_the_confounding(blind, monkeypatch):
    frame = rollout(3000, 3, starts=(1, NEVER), pull=0.5)
    monkeypatch.setattr(transport, blind, 1e12)
    adjusted = average_of(fit(frame, **ADJUSTED)).estimate
    assert adjusted == pytest.approx(frame.attrs["att"], abs=0.08)
    assert refusal(frame, **PANEL).remedy.set == {"controls": ["w"]}
    unadjusted = average_of(fit(frame, **PANEL, controls="none")).estimate
    assert unadjusted > frame.attrs["att"] + 0.4


def test_a_trend_that_bends_in_a_covariate_is_learned():
    frame = rollout(1500, 4, starts=(2, NEVER))
    adopts = frame.groupby("unit").d.transform("max")
    bent = frame.assign(w=frame.w * (1 + 0.4 * adopts))
    bent["y"] += np.abs(bent.w) * (bent.year - 2000)
    assert average_of(fit(bent, **ADJUSTED)).estimate == pytest.approx(frame.attrs["att"], abs=0.1)


def test_order_spelling_and_later_covariates_change_nothing():
    frame = rollout(pull=0.3)
    other = frame.assign(
        unit=frame.unit.map("u{:03}".format),
        year=frame.year.map(lambda year: f"2023-{year - 1992:02}" if year < 2005 else "2024-01"),
        y=frame.y + 100 * frame.unit,
        w=np.where(frame.d, frame.w + frame.y, frame.w),
    ).sample(frac=1, random_state=0)
    # The scale of w moves with its later values, and with it the ridges.
    first, second = (fit(data, **ADJUSTED) for data in (frame, other))
    assert average_of(second).estimate == pytest.approx(average_of(first).estimate, abs=0.02)
    assert "cohort/2023-10" in scores_of(second)
    shuffled = fit(frame.sample(frac=1, random_state=1), **ADJUSTED)
    assert average_of(shuffled) == average_of(first)


def test_diverging_trends_are_refused_and_columns_of_the_cohort_left_out():
    frame = rollout(300, starts=(3, 4, NEVER))
    frame["first"] = frame.year.where(frame.d == 1).groupby(frame.unit).transform("min").fillna(0)
    frame["y"] += 0.3 * (frame.year - 2000) * (frame["first"] > 0)
    assert refusal(frame, **PANEL).code == "pretrend"
    forest = fit(frame, **PANEL, controls="w,first", allow="pretrend")
    assert {"pretrend", "controls_left_out"} <= codes_of(forest)
    assert summary_of(forest).p_value["pretrend", "test"] < 1e-4


def test_a_lone_unit_borrows_its_noise_on_either_side():
    """Two periods' change has twice the noise's variance, and the others' mean adds little."""
    for starts in ((1, *[NEVER] * 199), (NEVER, *[1] * 199)):
        frame = rollout(200, 3, starts=tuple(s + 1 for s in starts), noise=2.0).assign(x=0.0)
        forest = fit(frame, **PANEL, controls="none")
        assert average_of(forest).std_error == pytest.approx(2 * np.sqrt(2), rel=0.15)
        assert forest.ci({"x": [0.0]})["std_error"][0].as_py() > 2
        assert ("few_treated" in codes_of(forest)) == (starts[0] == 1)


def test_a_covariate_that_only_the_treated_have_is_poor_overlap():
    frame = rollout(300, starts=(3, NEVER))
    frame["w"] += 5 * frame.groupby("unit").d.transform("max")
    assert refusal(frame, **ADJUSTED).code == "no_overlap"


def test_coarser_clusters_widen_the_error():
    frame = rollout(240, starts=(2, 4, NEVER)).assign(state=lambda f: f.unit % 24)
    frame["y"] += np.random.default_rng(0).normal(size=(24, 6))[frame.state, frame.year - 2000]
    allow = "assigned_by_cluster,pretrend"
    by_unit, by_state = (
        average_of(fit(frame, **PANEL, controls="none", cluster=name, allow=allow))
        for name in ("unit", "state")
    )
    assert by_state.estimate == pytest.approx(by_unit.estimate, abs=0.02)
    assert by_state.std_error > 2 * by_unit.std_error


@pytest.mark.parametrize(("states", "dose"), [(12, False), (60, False), (12, True)])
def test_groups_that_adopt_together_become_the_clusters(states, dose):
    frame = rollout(240).assign(state=lambda f: (f.unit % states).map("s{}".format))
    frame["d"] *= 1 + dose * (frame.unit % states)
    forest = fit(frame, **PANEL, targets=None)
    assert f"{states} groups of 'state'" in noted(forest, "assigned_by_cluster")[0]
    assert average_of(forest) == average_of(fit(frame, **PANEL, targets=None, cluster="state"))


def two_by_two(rows=1600, shift=0.0):
    rng = np.random.default_rng(0)
    unit, year = rng.integers(0, 2, (2, rows))
    x = rng.normal(size=rows) + shift * unit * year
    y = 2 * unit + year + unit * year + shift * x + rng.normal(size=rows) * (1 + unit) / 2
    return pd.DataFrame({"y": y, "d": unit * year, "unit": unit, "year": year, "x": x})


def test_two_groups_and_two_periods_are_the_textbook_difference():
    frame = two_by_two().assign(x=0.0)
    cells = frame.groupby(["unit", "year"]).y
    for data, roles in ((frame, {}), (frame.drop(columns="d"), {"treatment": "unit"})):
        found = average_of(fit(data, **PANEL, **roles))
        assert found.estimate == pytest.approx(cells.mean() @ [1, -1, -1, 1], 1e-4)
        assert found.std_error == pytest.approx(np.sqrt((cells.sem() ** 2).sum()), 1e-3)


def test_cross_sections_allow_for_a_change_in_who_is_sampled():
    assert average_of(fit(two_by_two(shift=0.7), **PANEL)).estimate == pytest.approx(1, abs=0.2)


def test_cross_sections_of_many_units_agree_with_the_panel_of_their_means():
    frame = rollout(30).assign(x=0.0).drop(columns="w")
    doubled = pd.concat([frame.assign(y=frame.y + offset) for offset in (-1, 1)])
    panel, sections = (average_of(fit(data, **PANEL)) for data in (frame, doubled))
    assert sections.estimate == pytest.approx(panel.estimate, 1e-4)
    assert sections.std_error == pytest.approx(panel.std_error, 1e-2)


@pytest.mark.parametrize("units", [10, 25])
def test_a_small_panel_has_one_scored_row_for_each_unit_and_can_be_saved(units, tmp_path):
    frame = rollout(units, noise=0.1)
    forest = fit(frame, **PANEL, controls="none")
    assert len(forest.scores()) == units
    forest.save(tmp_path / "small.drrf")
    assert DRRF.load(tmp_path / "small.drrf").ci(frame).equals(forest.ci(frame))
    average = average_of(forest)
    assert abs(average.estimate - frame.attrs["att"]) < 2 * average.std_error
