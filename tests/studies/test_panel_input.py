"""Long files as they come, and every command on a panel."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import fit, refusal

from drrf_cli import InputError
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.studies.panel.periods import read_periods

PANEL = {"unit": "unit", "time": "year", "trees": 16}
FIT = "--outcome y --treatment d --unit unit --time year --target x --trees 16 -o m.drrf"


def panel(seed=0):
    rng = np.random.default_rng(seed)
    unit, t = (index.ravel() for index in np.indices((60, 5)))
    d = 1 * (t >= np.resize([2, 3, 9], 60)[unit])
    y, x = unit % 7 + t + d + rng.normal(size=len(t)), rng.normal(size=60)[unit]
    return pd.DataFrame({"y": y, "d": d, "unit": unit, "year": 2000 + t, "x": x})


@pytest.mark.parametrize(
    "periods",
    [
        ["9", "10", "11"],
        ["-1", "0", "1.5"],
        ["2022-12", "2023-01", "2023-10"],
        ["2022Q4", "2023Q1", "2023Q2"],
        ["Q4 2022", "Q1 2023", "Q2 2023"],
        ["Dec 2022", "Jan 2023", "Feb 2023"],
        ["31/12/2022", "13/01/2023", "01/02/2023"],
        ["2010-11", "2011-12", "2012-13"],
        ["2022-W52", "2023-W01", "2023-W53"],
        ["wave 2", "wave 10", "Wave 11"],
        ["t-2", "t-1", "t0", "t+1"],
        ["pre", "post"],
    ],
)
def test_periods_are_put_in_order(periods):
    sheet = Sheet(pa.table({"t": [*periods[::-1], ""]}), np.arange(9), Reading(typed=False))
    *places, blank = read_periods(sheet, 0).values
    assert places == list(range(len(periods)))[::-1]
    assert np.isnan(blank)


def test_an_ordered_category_keeps_its_order():
    seasons = pd.Categorical(["fall", "spring"], ["spring", "summer", "fall"], ordered=True)
    cells = read_periods(Sheet(pa.table({"t": seasons}), np.arange(2), Reading()), 0)
    assert (cells.labels, cells.values.tolist()) == (["spring", "fall"], [1, 0])


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda f: pd.concat([f, f.iloc[[7]]]), {}, "Unit '1' .* '2002' \\(rows 8, 301\\)"),
        (lambda f: f.assign(d=1 * (f.year > 2001)), {}, "Nobody is left untreated .* 2002"),
        (lambda f: f.assign(d=f.unit % 2), {}, "from the start for 30 units .*'1', '3'"),
        (lambda f: f.assign(d=f.unit / 7), {}, "never changes within a unit"),
        (lambda f: f.assign(d=f.year / 7 + f.unit), {}, "Nothing is left of 'd'"),
        (lambda f: f.assign(year=np.resize([*"abcde"], 300)), {}, "cannot be put in order: 'a'"),
        (lambda f: f.assign(year=2000), {}, "more than one period"),
        (lambda f: f.assign(d=f.y % 1), {"targets": "event_time"}, "stays on"),
        (lambda f: f.assign(zone=f.unit % 3), {"cluster": "zone"}, "3 clusters"),
        (lambda f: f[f.unit < 9], {}, "from 9 units. Drop --target"),
        (lambda f: f, {"unit": None}, "--time needs --unit"),
        (lambda f: f, {"time": None}, "--unit needs --time"),
        (lambda f: f, {"targets": "unit"}, "An effect for each unit"),
        (lambda f: f, {"treatment": "unit"}, "two groups and two periods"),
        (lambda f: f, {"propensity": 0.5}, "does not go with"),
        (lambda f: f, {"before": "x"}, "not both"),
    ],
)
def test_bad_input_is_named(change, options, words):
    with pytest.raises(InputError, match=words):
        fit(change(panel()), **PANEL | options)


def test_what_cannot_be_used_is_counted():
    frame = panel().query("unit % 3 < 2")
    frame.loc[frame.unit == 0, "d"] = 1
    frame = frame.query("not (unit == 1 and year > 2000) and not (unit == 3 and year == 2002)")
    forest = fit(frame, **PANEL, allow="no_overlap")
    said = {f.code: f.message for f in forest._model.record.findings}
    assert "1 unit of 'unit' ('0'), with 5 rows" in said["always_treated"]
    assert "1 unit of 'unit' ('1'), with 1 row" in said["seen_once"]
    assert "('3')" in said["unbalanced_panel"]
    assert "('3')" in said["adoption_in_gap"]
    assert "76 of 94 treated rows" in said["no_comparison"]


def test_one_unit_that_switches_off_is_named():
    frame = panel()
    frame.loc[(frame.unit == 3) & (frame.year == 2004), "d"] = 0
    found = refusal(frame, **PANEL)
    assert "1 unit of 'unit' ('3')" in found.message and found.remedy.add == {
        "where": ["unit != 3"]
    }


@pytest.mark.parametrize("dose", [False, True])
def test_every_command_works_or_says_why_not(drrf, dose):
    for seed, name in enumerate(("old.csv", "new.csv")):
        frame = panel(seed)
        frame.assign(d=frame.d * (1 + dose * frame.unit / 60)).to_csv(name, index=False)
    assert drrf("fit", "old.csv", *FIT.split(), "--strict").code == 0
    summary = drrf("summary", "m.drrf").table.set_index(["section", "term"])
    average = summary.estimate["average", "ate"]
    assert ("event_time" in summary.index) != dose
    effects = drrf("ci", "m.drrf", "new.csv").table.effect
    assert effects.mean() == pytest.approx(average, abs=0.2)
    explained = drrf("explain", "m.drrf", "new.csv").table
    assert (explained.base_value + explained.shap_x).tolist() == pytest.approx(effects.tolist())
    assert len(drrf("scores", "m.drrf").table) == 60
    assert drrf("curve", "m.drrf").table.effect.median() == pytest.approx(average, abs=0.3)
    again = drrf("evaluate", "m.drrf", "new.csv").table.set_index(["section", "term"])
    assert again.estimate["average", "ate"] == pytest.approx(0.85, abs=0.55)
    assert drrf("policy", "m.drrf").refused("whom else")
    assert drrf("sensitivity", "m.drrf").refused("trends")


@pytest.mark.parametrize("dose", [False, True])
def test_several_outcomes_and_no_target(drrf, dose):
    frame = panel().drop(columns="x").assign(z=lambda f: -2 * f.y)
    frame.assign(d=frame.d * (1 + dose * frame.unit / 60)).to_csv("old.csv", index=False)
    options = FIT.replace("--target x", "").replace("outcome y", "outcome y,z").split()
    assert drrf("fit", "old.csv", *options, "--strict").code == 0
    summary = drrf("summary", "m.drrf", "--plot", "study.png").table
    first, second = summary.estimate[summary.section == "average"]
    assert first == pytest.approx(0.85, abs=0.55)
    assert second == pytest.approx(-2 * first)
    effects = drrf("predict", "m.drrf", "old.csv", "--outcome", "y").table.effect
    assert effects.tolist() == pytest.approx([first] * len(frame))
    assert Path("study.png").read_bytes().startswith(b"\x89PNG")
