"""Every role's raw column gets every check, and following the advice gives the right number."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit
from scipy.special import expit

from drrf_cli import InputError
from drrf_cli.arrays import as_groups
from drrf_cli.columns.outliers import coded_cells
from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime, Specification

pytestmark = pytest.mark.usefixtures("few_folds")

ROWS = 700
RNG = np.random.default_rng(0)
X, LEVEL, NOISE, OTHER, PART = RNG.normal(size=(5, ROWS))
DRAW, COIN = RNG.random(ROWS), RNG.integers(2, size=ROWS)
D = 1 * (RNG.random(ROWS) < expit(LEVEL))
TOOK = 1 * (LEVEL > 1 - 2 * COIN)
LIFE, LEAVES = RNG.exponential(400 + 400 * COIN), RNG.uniform(100, 1500, ROWS)
START = pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(700, size=ROWS), "D")
VISITS = 1 + RNG.poisson(4 + 2 * COIN)
ANSWER = np.clip(np.round(3 + COIN + NOISE), 1, 5)

# Each has its columns, its options and its true average.
STUDIES = {
    "before": (
        {"d": D, "pre": 10 + 2 * LEVEL + OTHER, "y": 11 + 2 * LEVEL + D + NOISE},
        {"before": "pre"},
        1,
    ),
    "survival": (
        {"d": COIN, "y": np.ceil(np.minimum(LIFE, LEAVES)), "died": 1 * (LIFE <= LEAVES)},
        {"event": "died", "horizon": 500},
        800 * (1 - np.exp(-5 / 8)) - 400 * (1 - np.exp(-5 / 4)),
    ),
    "instrument": ({"z": COIN, "d": TOOK, "y": 2 * TOOK + LEVEL + NOISE}, {"instrument": "z"}, 2),
    "ratio": (
        {"d": COIN, "visits": VISITS, "y": VISITS * (2 + COIN) + 3 * NOISE},
        {"outcome": "y/visits", "randomised": True},
        1,
    ),
    "two outcomes": (
        {"d": COIN, "y": COIN + NOISE, "v": COIN + OTHER},
        {"outcome": "y,v", "randomised": True},
        1,
    ),
    "cutoff": (
        {"score": 50 + 10 * LEVEL, "d": 1 * (LEVEL >= 0), "y": (LEVEL >= 0) + LEVEL + NOISE / 3},
        {"running": "score", "cutoff": "50"},
        1,
    ),
    "survey": ({"d": COIN, "y": ANSWER}, {"randomised": True}, 0.92),
    "trial": ({"d": COIN, "y": COIN + NOISE}, {}, 1),
}


def study(name):
    columns, options, truth = STUDIES[name]
    spec = Specification(**{"outcome": "y", "treatment": "d"} | options)
    return pd.DataFrame(columns | {"x": X}), spec, truth


def run(data, spec, strict=False):
    """The last outcome's average, and all findings but the notes. A refusal has no average."""
    reading = Reading()
    try:
        model = fit_table(spec, Runtime(jobs=1), data, reading, strict=strict)[-1]
    except InputError as error:
        return None, [f for f in reading.findings if f.level != "note"] or [error]
    average = model.training.average().estimate()
    return average, [found for found in reading.findings if found.level == "warning"]


GIVEN_AWAY = {
    "the status as text": ("survival", lambda t: {"a": np.where(t.died, "Dead", "Alive")}),
    "a status of three codes": ("survival", lambda t: {"a": np.where(t.died, 2, 1 + 2 * (X > 0))}),
    "the two dates": ("survival", lambda t: {"a": START, "b": START + pd.to_timedelta(t.y, "D")}),
    "the time in months": ("survival", lambda t: {"a": (t.y / 30.4).round(1)}),
    "a log of the earlier outcome": ("before", lambda t: {"a": np.log(t.pre)}),
    "its quartiles": ("before", lambda t: {"a": pd.qcut(t.pre, 4, labels=list("cadb"))}),
    "its parts": ("before", lambda t: {"a": 3 * PART, "b": t.pre - 3 * PART}),
    "a log of the later outcome": ("before", lambda t: {"a": np.log(t.y)}),
    "the change": ("before", lambda t: {"a": t.y - t.pre}),
    "the uptake as text": ("instrument", lambda t: {"a": np.where(t.d, "took", "did not")}),
    "sessions attended": ("instrument", lambda t: {"a": t.d * np.ceil(40 * DRAW)}),
    "the instrument as text": ("instrument", lambda t: {"a": np.where(t.z, "won", "lost")}),
    "a log of the denominator": ("ratio", lambda t: {"a": np.log(t.visits)}),
    "the second outcome, halved": ("two outcomes", lambda t: {"a": t.v > 0.5}),
}


@pytest.mark.parametrize("case", GIVEN_AWAY)
def test_a_control_that_gives_a_role_away_is_named_with_its_exclusion(case):
    data, spec, _ = study(GIVEN_AWAY[case][0])
    added = GIVEN_AWAY[case][1](data)
    average, warnings = run(data.assign(**added), replace(spec, randomised=False), strict=True)
    assert average is None
    assert [sorted(followed(spec, each.remedy).exclude) for each in warnings] == [list(added)]


@pytest.mark.parametrize("name", STUDIES)
def test_with_those_excluded_the_average_is_right_and_nothing_is_warned_of(name):
    data, spec, truth = study(name)
    average, warnings = run(data, spec)
    assert not warnings and abs(average.value - truth) < 3 * average.error < abs(truth)


@pytest.mark.parametrize(
    ("name", "column", "codes"),
    [
        ("before", "pre", [-99]),
        ("survival", "y", [9999]),
        ("ratio", "visits", [-9]),
        ("two outcomes", "v", [999]),
        ("survey", "y", [-8, -9]),
        ("survey", "y", [8, 9]),
    ],
)
def test_a_code_in_any_role_is_named_with_the_average_without_it(name, column, codes):
    data, spec, truth = study(name)
    lost = np.where(data.d, 0.02, 0.2) > DRAW
    data[column] = data[column].mask(lost, np.resize(codes, ROWS))
    (warning,) = (each for each in run(data, spec)[1] if each.code == "outliers")
    value, error = map(
        float, re.search(r"is (\S+) \(standard error (\S+)\)", warning.message).groups()
    )
    assert warning.columns == [column] and abs(value - truth) < 3 * error < 1.2 * abs(truth)


def test_a_code_in_the_running_variable_is_named():
    data, spec, _ = study("cutoff")
    data["score"] = data.score.mask((DRAW < 0.05) & (data.d == 0), -999)
    findings = (reading := Reading()).findings
    fit_table(spec, Runtime(jobs=1), data, reading)
    assert [found.columns for found in findings if found.code == "outliers"] == [["score"]]


@pytest.mark.parametrize(("column", "label"), [("z", 9), ("d", "unknown")])
def test_a_stray_label_that_is_refused_is_named_with_its_rows(column, label):
    data, spec, _ = study("instrument")
    data["d"] = np.where(data.d, "treated", "control")
    data.loc[[4, 6], column] = label
    assert f"'{label}' in 2 rows (5, 7)" in str(run(data, spec)[1][0])


@pytest.mark.parametrize("seed", range(20))
def test_codes_are_told_from_scales_that_only_look_like_them(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(300, 5000))
    scale, income = rng.integers(11, size=rows), rng.lognormal(10, 1, rows).round(-2)
    plain = (
        *(scale, income, rng.poisson(rng.uniform(0.5, 3), rows), rng.integers(18, 100, rows)),
        *(rng.poisson(3, rows) - 3, rng.poisson(2, rows) - rng.poisson(0.5, rows)),
        *(rng.choice([-3, -2, -1, 1, 2, 3], rows), rng.choice([-1, 1], rows), 5 * scale - 5),
    )
    assert not any(coded_cells(1.0 * values).any() for values in plain)
    lost = rng.random(rows) < 0.15
    coded = (scale, [-1, -2, -8]), (scale, [77, 88]), (scale % 2 + 1, [7, 9]), (income, [-1])
    for values, codes in coded:
        assert np.array_equal(
            coded_cells(1.0 * np.where(lost, rng.choice(codes, rows), values)), lost
        )


@pytest.mark.parametrize(("name", "first"), [("post", 0), ("round", 2019)])
def test_a_period_is_refused_as_the_earlier_outcome_with_the_options_that_fit(name, first):
    late = 1 * (DRAW < 0.5)
    data = pd.DataFrame({"d": COIN, name: first + late, "y": 2 * COIN + late + COIN * late + NOISE})
    spec = Specification(outcome="y", treatment="d", before=name)
    (error,) = run(data, spec)[1]
    average, warnings = run(data, followed(spec, error.remedy))
    assert not warnings and abs(average.value - 1) < 3 * average.error < 0.6


def test_an_earlier_yes_or_no_is_no_period():
    data = pd.DataFrame({"d": COIN, "pre": LEVEL > 0, "y": LEVEL + COIN > NOISE})
    assert run(data, Specification(outcome="y", treatment="d", before="pre"))[0] is not None


def test_under_an_instrument_the_fit_of_the_outcome_is_of_the_users_column():
    data = study("instrument")[0].assign(y=lambda t: t.y + 5 * X)
    model = fit(data, instrument="z", targets=None)._model
    (r2,) = (d.value for d in model.record.diagnostics if d.term == "outcome_r2")
    plain = np.column_stack([np.ones(ROWS), X, COIN])
    assert r2 == pytest.approx(
        1 - np.linalg.lstsq(plain, data.y)[1][0] / ROWS / data.y.var(), abs=0.02
    )


def test_a_code_in_the_uptake_is_dropped_by_the_offered_command():
    data, spec, truth = study("instrument")
    data["d"] = data.d.mask(DRAW < 0.05, 9)
    (found,) = run(data, spec)[1]
    average, left = run(data, followed(spec, found.remedy))
    assert not left and abs(average.value - truth) < 3 * average.error < truth


CLICKED, TIME = DRAW < 0.2 + 0.4 * COIN, np.linspace(-2, 2, ROWS)
LATE = 1 * (expit(TIME) > DRAW)
CELLS = pd.DataFrame({"d": COIN, "y": NOISE + COIN > 0.5, "x": (8 * DRAW).round()})
ADVISED = {
    "mediator": ({"d": COIN, "y": CLICKED & (NOISE > 0), "a": CLICKED}, {}, 0.2),
    "drifting_id": ({"d": LATE, "y": LATE + TIME + NOISE, "n": range(ROWS)}, {}, 1),
    "constant_target": ({"d": COIN, "y": COIN + NOISE, "a": 1}, {"targets": "a", "trees": 8}, 1),
    "weights_are_counts": (CELLS.value_counts().reset_index(), {"weights": "count"}, 0.383),
    "shift_leaves_data": ({"d": DRAW, "y": 10 * DRAW + NOISE, "x": X}, {"shift": 0.5}, None),
}


@pytest.mark.parametrize("code", ADVISED)
def test_following_a_remedy_gives_the_right_number(code):
    columns, options, truth = ADVISED[code]
    data, spec = pd.DataFrame(columns), Specification(outcome="y", treatment="d", **options)
    data = pd.concat([data.assign(x=data.x + 9 * i) for i in range(3)]) if "count" in data else data
    (warning,) = (found for found in run(data, spec)[1] if found.code == code)
    spec = followed(spec, warning.remedy)
    average, warnings = run(data, spec)
    truth = truth or 10 * spec.shift
    assert not warnings and abs(average.value - truth) < 3 * average.error < truth


def test_a_shift_counts_the_rows_at_the_last_of_a_few_doses():
    dose = np.resize(np.arange(4), ROWS)
    data = pd.DataFrame({"d": dose, "y": dose + NOISE, "x": X})
    spec = Specification(outcome="y", treatment="d", shift=1)
    (warning,) = run(data, spec)[1]
    assert "takes 25% of the rows" in warning.message
    assert run(data, followed(spec, warning.remedy))[0].value == pytest.approx(1, abs=0.3)


def test_in_an_experiment_a_long_tail_is_only_noted():
    data = study("trial")[0]
    data.loc[np.argmax(COIN), "y"] = 40
    for is_declared in (False, True):
        forest = fit(data, targets=None, randomised=is_declared)
        assert any("Alone" in text for text in forest.notices_) == is_declared
        assert len(forest.warnings_) == (not is_declared) and average_of(forest).estimate > 1


def test_an_outcome_with_blanks_is_checked_where_it_is_seen():
    data, spec, _ = study("survey")
    spec, data = replace(spec, attrition=True), data.assign(y=data.y.mask(OTHER > 1))
    assert run(data.assign(y=data.y.mask(DRAW < 0.1, -8)), spec)[1][0].code == "outliers"
    copied = data.assign(a=ANSWER**2)
    assert "copy of the outcome" in str(run(copied, replace(spec, randomised=False))[1][0])


def test_a_flag_for_any_of_several_causes_is_named():
    data, spec, _ = study("survival")
    data = data.assign(a=data.died, died=data.died * np.where(DRAW < 0.5, 1, 2))
    (warning,) = run(data, replace(spec, cause="1"), strict=True)[1]
    assert warning.remedy.add == {"exclude": ["a"]}


def test_two_rare_flags_that_never_meet_are_no_copies():
    data = pd.DataFrame({"d": COIN, "y": DRAW < 0.05, "rare": DRAW > 0.95})
    assert not fit(data, targets=None, randomised=True).warnings_


@pytest.mark.parametrize(
    "values", [VISITS - 3, VISITS / 3, COIN > 0, np.where(COIN, VISITS, np.nan)]
)
def test_groups_are_numbered_in_order_with_or_without_sorting(values):
    assert np.array_equal(as_groups(values), np.unique(values, return_inverse=True)[1])
