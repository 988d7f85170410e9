"""Careless commands on files with a known effect: it is found, or the offered command finds it."""

import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, compared_average, fit, noted, refusal, summary_of
from scipy.special import expit

from drrf_cli import DRRF, InputError
from drrf_cli.analysis.groups import clear_difference

pytestmark = pytest.mark.usefixtures("few_folds")

ROWS = 2000
RNG = np.random.default_rng(0)
D, (X, NOISE, OTHER), DRAW = (
    RNG.integers(2, size=ROWS),
    RNG.normal(size=(3, ROWS)),
    RNG.random(ROWS),
)
SPENT = np.where(DRAW < 0.2 + 0.1 * D, RNG.gamma(4, 5, ROWS), np.nan)
PART = 10 + D + OTHER

# The columns, further options, the refusal's code, and the effect.
OFFERED = {
    "a code for no answer": ({"y": np.where(DRAW < 0.03 * D, -999, D + NOISE)}, "", "outliers", 1),
    "a blank that means zero": ({"y": SPENT}, "--randomised --drop-missing", "attrition", 2),
    "the outcome's parts": ({"y": PART + NOISE, "a": PART, "b": NOISE}, "", "leak", 1),
    "a name on two lines": (
        {"y": D + NOISE, "net\nsales": D + NOISE + OTHER / 20},
        "",
        "near_copy",
        1,
    ),
    "a stray arm": (
        {"y": D + NOISE, "d": np.where(DRAW < 0.002, "it's odd", np.array(["control", "b"])[D])},
        "--randomised",
        "unusable_input",
        1,
    ),
}


def is_near(line, truth, largest_error=np.inf):
    return abs(line.estimate - truth) < 3 * line.std_error < 3 * largest_error


@pytest.mark.parametrize("case", OFFERED)
def test_the_offered_command_runs_as_it_is_printed_and_is_right(drrf, tmp_path, case):
    columns, options, code, truth = OFFERED[case]
    pd.DataFrame({"d": D} | columns).to_csv("in.csv", index=False)
    call = f"fit in.csv --outcome y --treatment d {options} --findings found.json"
    done = drrf(*call.split())
    assert done.code == 2 and f'"{code}"' in (tmp_path / "found.json").read_text()
    assert not (tmp_path / "model.drrf").exists()
    assert drrf(*shlex.split(done.err.partition("try: drrf ")[2])).code == 0
    assert is_near(average_of(DRRF.load("model.drrf")), truth, truth / 3 + 0.01)


def test_a_repair_is_shown_by_info_and_allow_turns_it_off():
    user = np.arange(ROWS) // 10
    data = {"user_id": user, "d": D[user], "y": X[user] + NOISE / 3}
    repaired, allowed, asked = (
        fit(data, targets=None, randomised=True, **options)
        for options in ({}, {"allow": "repeated_rows"}, {"cluster": "user_id"})
    )
    assert average_of(repaired) == average_of(asked) and not repaired.warnings_
    assert average_of(allowed).std_error < average_of(asked).std_error / 2
    assert "repeated_rows" in repaired.info() and 'cluster = "user_id"' in repaired.info()


def test_a_later_column_is_no_control_in_an_experiment_and_shows_beside_one_elsewhere(drrf):
    data = pd.DataFrame({"d": D, "visits": D + OTHER, "y": 3 * (D + OTHER) + 2 * NOISE})
    assert is_near(average_of(fit(data, targets=None, randomised=True)), 3, 0.2)
    data.to_csv("in.csv", index=False)
    header, row = drrf(*["fit", "in.csv", "--outcome", "y", "--treatment", "d"]).err.splitlines()[
        1:3
    ]
    plain = data.groupby("d").y.mean().diff()[1]
    assert row[: header.index("unadjusted") + 10].endswith(f"{plain:+.2f}")


def test_customers_with_one_row_stay_in_the_average():
    sizes = np.r_[np.ones(800, int), np.full(200, 6)]
    customer = np.repeat(np.arange(1000), sizes)
    effects = np.where(sizes[customer] == 1, 4, 1)
    data = {"customer": np.char.mod("c%d", customer), "d": D, "y": effects * D + NOISE}
    assert is_near(average_of(fit(data, targets=None)), effects.mean(), 0.1)


def test_without_overlap_the_answer_is_for_the_compared_rows_and_the_rest_is_covered(drrf):
    d = D * (DRAW < 0.7)
    data = pd.DataFrame({"x": DRAW, "d": d, "y": d * np.where(DRAW < 0.7, 1, -2) + NOISE})
    data.to_csv("in.csv", index=False)
    said = drrf(
        *["fit", "in.csv", "--outcome", "y", "--treatment", "d", "--target", "x", "--trees", "8"]
    ).err
    assert "only where the arms can be compared" in said.splitlines()[0]
    forest = DRRF.load("model.drrf")
    assert is_near(compared_average(forest), 1, 0.07)
    assert average_of(forest).ci_lower < 0.1 and np.isnan(forest.predict({"x": [0.9]}))


def test_where_overlap_fades_the_average_over_all_is_less_sure_than_the_compared_one():
    d = 1 * (expit(4 * X - 3) > DRAW)
    forest = fit({"w": X, "d": d, "y": d * (1 + X) + NOISE}, targets=None)
    assert noted(forest, "poor_overlap") and is_near(average_of(forest), 1)
    assert average_of(forest).std_error > 2 * compared_average(forest).std_error


def test_totals_in_cells_of_uneven_arms_are_no_table_of_frequencies():
    d, users = np.arange(120) % 2, RNG.integers(150, 250, 120) * np.resize([9, 1], 120)
    data = {"d": d, "users": users, "y": RNG.binomial(users, 0.1 + 0.02 * d)}
    assert is_near(average_of(fit(data, targets=None, counts="users")), 0.02, 0.005)


def test_a_column_that_is_computed_from_the_outcome_makes_no_copies():
    sales, price = 1 + RNG.poisson(3, ROWS), 1 + D + (X > 0)
    data = {"y": np.log(sales), "sales": sales, "d": D, "price": price, "takings": sales * price}
    assert is_near(average_of(fit(data, targets=None, randomised=True)), 0)
    twice = pd.concat([pd.DataFrame({"y": NOISE, "d": D, "age": (40 * DRAW).round()})] * 2)
    assert refusal(twice.assign(w=np.tile(X, 2)), targets=None).code == "duplicate_rows"


def test_every_positive_code_of_censoring_is_read_as_in_adam():
    life, leaves = RNG.exponential(8 + 4 * D), RNG.uniform(2, 20, ROWS)
    data = {"d": D, "y": np.minimum(life, leaves), "CNSR": (life > leaves) * (1 + (X > 0))}
    truth = 12 * (1 - np.exp(-10 / 12)) - 8 * (1 - np.exp(-10 / 8))
    assert is_near(average_of(fit(data, targets=None, censored="CNSR", horizon=10)), truth, 0.2)


def test_a_kink_in_a_rounded_age_is_no_jump():
    age = RNG.uniform(50, 80, 10_000)
    y = np.maximum(age - 65, 0) + RNG.normal(size=10_000)
    data = {"age": np.floor(age), "d": age >= 65, "y": y}
    assert average_of(fit(data, targets=None, running="age", cutoff=65)).ci_lower < 0


def test_a_later_column_is_no_control_at_a_cutoff():
    d = 1 * (X > 0)
    data = {"r": X, "d": d, "part": d + OTHER / 4, "y": d + OTHER / 4 + NOISE / 4}
    average = average_of(fit(data, targets=None, running="r", cutoff=0))
    assert average.estimate == pytest.approx(1, abs=0.15)


def test_a_new_level_gets_the_mean_over_the_levels_and_their_spread():
    region = np.where(DRAW < 0.25, "north", "south")
    data = {"region": region, "d": D, "y": D * np.where(DRAW < 0.25, 5, 1) + NOISE}
    north, south, new = (
        fit(data, targets="region", trees=40).ci({"region": ["north", "south", "N"]}).to_pylist()
    )
    assert new["effect"] == pytest.approx((north["effect"] + 3 * south["effect"]) / 4, abs=0.07)
    assert new["std_error"] == pytest.approx(4 * np.sqrt(0.25 * 0.75), rel=0.1)


def test_a_decision_on_a_harm_needs_a_direction():
    data = {"x": X, "d": D, "churned": 0.3 + 0.15 * D * np.sign(X) > DRAW}
    forest, rows = fit(data, outcome="churned", randomised=True, trees=40), {"x": [-1, 1]}
    with pytest.raises(InputError, match="--minimize"):
        forest.policy(rows)
    assert forest.policy(rows, minimize=True)["assigned"].to_pylist() == ["1", "0"]
    assert forest.policy(rows, maximize=True)["assigned"].to_pylist() == ["0", "1"]


def test_a_small_group_with_no_event_in_its_rarer_arm_is_not_singled_out():
    device, d = np.where(DRAW < 0.06, "tv", "phone"), 1 * (X > 1.2)
    y = (NOISE > 1.3) & ~((device == "tv") & (d == 1))
    forest = fit({"device": device, "d": d, "y": y}, targets="device", randomised=True, trees=8)
    assert clear_difference(forest._model, 0, 1) is None
    assert not (summary_of(forest, by="device").p_value.get("group_test", pd.Series()) < 0.05).any()


def test_the_papers_average_allows_for_far_outcomes_in_its_other_half():
    data = pd.DataFrame({"x": DRAW, "d": D, "y": NOISE})[:400]
    scored = fit(data, method="paper", trees=8).scores()["row"].to_numpy() - 1
    data.loc[data.index.difference(scored)[:8], "y"] *= 20
    whole = average_of(fit(data, trees=8)).std_error
    assert average_of(fit(data, method="paper", trees=8)).std_error > 0.9 * whole


def test_an_unnamed_column_that_jumps_at_the_cutoff_is_allowed_for_unless_excluded():
    d = 1 * (X > 0)
    data, options = {"r": X, "d": d, "w": d + OTHER, "y": d + OTHER + NOISE}, {"cutoff": 0}
    doubted, excluded = (
        fit(data, targets=None, running="r", **options, exclude=each) for each in (None, "w")
    )
    assert noted(doubted, "unnamed_jump") and average_of(doubted).ci_lower < 0
    assert not excluded.warnings_ and average_of(excluded).ci_lower > 0
