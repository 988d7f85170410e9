"""A careless command is told which one fits, and that one gets the known effect."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from drrf_cli.checks.before_scoring import check_study
from drrf_cli.codes import REPAIRED
from drrf_cli.columns.screening import are_surely_distinct
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import NOTE, Findings, InputError, Refusal
from drrf_cli.fit import fit_table, score_table
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime, Specification, checked
from drrf_cli.studies.encoding import encode
from drrf_cli.workers.threads import Workers

pytestmark = pytest.mark.usefixtures("few_folds")


def specification(**options):
    return Specification(**{"outcome": "y", "treatment": "d"} | options)


def faults_of(findings):
    """All but the notes, of which those of repairs count too."""
    return [f for f in findings if f.level != NOTE or "So it was fitted" in f.message]


def before_fitting(data, **options):
    sheet = read_whole(data, [], Reading())
    request = (checked(specification(**options)), Runtime(jobs=1), Workers())
    check_study(sheet, encode(sheet, *request), *request)
    return sheet.reading.findings


def codes(data, **options):
    return [found.code for found in faults_of(before_fitting(data, **options))]


def scored(spec, data):
    reading = Reading()
    try:
        average = score_table(spec, Runtime(jobs=1), data, reading)[1].average().estimate()
    except Refusal:
        average = None
    return average, faults_of(reading.findings)


def fit_findings(spec, data):
    score_table(spec, Runtime(jobs=1), data, reading := Reading())
    return reading.findings


def follow(data, code, truth=1, **options):
    """The only fault is `code`, and its remedy gives the truth with no other. If it is one that is
    repaired, the careless command gives the same."""
    spec = specification(**options)
    careless, found = scored(spec, data)
    assert [each.code for each in found] == [code] and (careless is not None) == (code in REPAIRED)
    if careless:
        found = [f for f in fit_findings(replace(spec, allow=code), data) if f.code == code]
    advised = followed(spec, found[0].remedy)
    average, left = scored(advised, data)
    assert abs(average.value - truth) < 3 * average.error
    assert not left and (careless or average).value == average.value
    return advised, average


def study(d, base, **columns):
    noise = np.random.default_rng(99).normal(size=len(d))
    return pd.DataFrame({"y": base + 1.0 * d + 0.5 * noise, "d": 1 * d} | columns)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "options", [{}, {"exclude": "v"}, {"controls": "none", "randomised": True}]
)
def test_a_cutoff_is_named_whether_or_not_its_column_is_used(rng, options):
    score = rng.uniform(20, 80, 600)
    data = study(score < 50, score / 10, v=score, twin=np.log(score))
    advised, _ = follow(data, "cutoff_ignored", **options)
    assert (advised.running, advised.cutoff) == ("v", "50")


def test_a_fuzzy_cutoff(rng):
    score, keen = rng.normal(size=(2, 2000))
    data = study(keen + 2 * (score >= 0.5) > 1, score + keen, score=score)
    assert follow(data, "cutoff_ignored")[0].cutoff == "0.5"


def test_a_cutoff_on_a_date(rng):
    days = rng.integers(-200, 200, 600)
    born = pd.Timestamp("2010-09-01") + pd.to_timedelta(days, "D")
    data = study(days >= 0, days / 100, born=born.strftime("%Y-%m-%d"))
    assert follow(data, "cutoff_ignored", exclude="born")[0].cutoff == "2010-09-01"


def test_what_only_resembles_a_cutoff_is_none(rng):
    d, noise = np.sort(rng.random(1500) < 0.5), rng.normal(size=1500)
    columns = {
        "v": np.arange(1500),  # The file was sorted by arm.
        "cost": 20 + 80 * d + 5 * noise,
        "dose": d * rng.integers(1, 9, 1500),
        "steep": 4 * d + noise,
        "visits": rng.poisson(2 + 8 * d),
    }
    assert codes(study(d, noise, **columns), controls="none") == []


def rollout(rng, starts, units=120, periods=5):
    unit, t = np.divmod(np.arange(units * periods), periods)
    start = rng.choice([*starts, periods], units)[unit]
    base = start / 2 + rng.normal(size=units)[unit] + 0.3 * t
    return study(t >= start, base, who=np.char.mod("s%d", unit), when=2000 + t, first=start)


@pytest.mark.parametrize(
    ("starts", "options"),
    [([1, 2, 3], {"cluster": "who"}), ([2], {}), ([1, 3], {"controls": "none"})],
)
def test_a_rollout_is_named_and_keeps_the_never_treated(rng, starts, options):
    data = rollout(rng, starts).sample(frac=1, random_state=0)
    advised, _ = follow(data, "panel_ignored", **options)
    assert (advised.unit, advised.time) == ("who", "when")


def two_by_two(rng):
    group, post = rng.integers(2, size=(2, 800))
    return study(group * post, 2 * group + post / 2, group=group, post=post)


def test_two_groups_before_and_after(rng):
    data = two_by_two(rng)
    follow(data, "panel_ignored", exclude="group,post")
    follow(data.drop(columns="d"), "panel_ignored", treatment="group")


def test_a_period_is_refused_as_the_earlier_outcome(rng):
    data, options = two_by_two(rng).drop(columns="d"), {"treatment": "group", "before": "post"}
    with pytest.raises(InputError, match="looks like a period") as refusal:
        before_fitting(data, **options)
    average, _ = scored(followed(specification(**options), refusal.value.remedy), data)
    assert abs(average.value - 1) < 3 * average.error < 0.3


def shocks(rng):
    (unit, t), level, shock = np.divmod(np.arange(640), 16), *rng.normal(size=(2, 40))
    dose = 3 * level[unit] + 0.3 * shock[t] + 0.3 * rng.normal(size=640)
    return study(dose, level[unit] + shock[t], state=unit, v=t)


def test_the_periods_of_a_panel_are_fixed_effects(rng):
    average, found = scored(specification(controls="state,v", cluster="state"), shocks(rng))
    assert abs(average.value - 1) < 3 * average.error < 0.3
    assert not found


def test_a_panel_whose_shocks_were_left_out(rng):
    data = shocks(rng)
    follow(data, "panel_ignored", controls="none")
    follow(data, "panel_ignored", controls="state", cluster="state")


def ramp(rng, rises=True):
    day = rng.integers(14, size=2000)
    d = rng.random(2000) < (np.where(day < 7, 0.15, 0.5) if rises else 0.5)
    return study(d, 1.0 * (day > 8), day=day)


def test_a_ramp_is_named_with_its_time(rng):
    data = ramp(rng)
    data["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(data.day + rng.random(2000), "D")
    follow(data, "allocation_changed", controls="none")


def test_the_advice_for_a_declared_ramp_keeps_other_metrics_out(rng):
    data = ramp(rng)
    data["orders"] = data.y + rng.normal(size=len(data))
    assert follow(data, "allocation_changed", randomised=True)[0].controls == ["day"]


def test_a_ramp_that_is_stated_and_a_date_that_the_treatment_moves_are_sound(rng):
    data = ramp(rng)
    assert codes(data.assign(p=np.where(data.day < 7, 0.15, 0.5)), propensity="p") == []
    data = ramp(rng, rises=False)
    start = pd.Timestamp("2025-01-01") + pd.to_timedelta(data.pop("day"), "D")
    later = start + pd.to_timedelta(rng.poisson(5 + 3 * data.d), "D")
    dated = data.assign(a=start, b=later, spend_week=rng.poisson(3 + data.d))
    assert codes(dated, randomised=True, controls="none") == []


def test_an_offer_that_only_some_take_up(rng):
    offered, keen = rng.integers(2, size=1000), rng.normal(size=1000)
    data = study(offered * (keen > 0), keen, invited=offered)
    assert follow(data, "offer_ignored")[0].instrument == "invited"


def test_an_experiment_with_a_column_of_its_probabilities(rng):
    chance = rng.uniform(0.1, 0.9, 1000)
    data = study(rng.random(1000) < chance, 3 * chance, v=chance)
    assert follow(data, "allocation_changed", randomised=True)[0].propensity == "v"


@given(st.lists(st.text("ab0é", min_size=1, max_size=20), min_size=1, max_size=8))
def test_distinct_cells_are_told_by_their_hashes(cells):
    assert are_surely_distinct(pa.chunked_array([cells])) == (len(set(cells)) == len(cells))


def sessions(rng, name="user_id"):
    user = rng.permutation(np.repeat(np.arange(300), rng.geometric(0.25, 300)))
    ids = {name: rng.choice(10**6, 300, replace=False)[user]}
    return study(rng.integers(2, size=300)[user], rng.normal(size=300)[user], **ids)


@pytest.mark.parametrize("name", ["user_id", "v"])
def test_a_log_of_sessions_is_clustered_by_its_user(rng, name):
    data = sessions(rng, name)
    _, average = follow(data, "repeated_rows", exclude=name, propensity=0.5)
    misses = data.y - data.groupby("d").y.transform("mean")
    parts = (misses / data.groupby("d").y.transform("size")).groupby(data[name]).sum()
    assert average.error == pytest.approx(np.sqrt(parts @ parts), rel=0.05)


def test_users_in_both_arms_are_counted(rng):
    data = study(rng.random(3000) < 0.5, 0, user_id=np.arange(3000) + 10**18)
    again = data[:200].assign(d=1 - data.d[:200])
    (found,) = faults_of(before_fitting(pd.concat([data, again]), randomised=True))
    assert (found.code, found.message[:10]) == ("in_both_arms", "200 values")
    assert codes(pd.concat([data, again[:20]]), randomised=True) == []


def test_blocks_hold_both_arms_by_design(rng):
    block = np.arange(1000) // 10
    data = study(rng.random(1000) < 0.5, np.sin(block), school_id=block)
    assert not scored(specification(randomised=True), data)[1]


def test_schools_that_confound_are_adjusted_for_and_a_consequence_is_not(rng):
    school, level = np.arange(1200) // 20, rng.normal(size=60)
    d = rng.random(1200) < expit(level[school])
    data = study(d, level[school], school=school)
    follow(data, "cluster_confounds", controls="none")
    data = study(rng.random(1200) < 0.5, rng.normal(size=1200))
    data["exit_page"] = np.char.mod("page %d", (5 * data.y + 4 * data.d).round())
    assert not scored(specification(exclude="exit_page"), data)[1]


def test_the_advice_on_groups_that_were_treated_whole_or_differ(rng):
    data = sessions(rng).astype({"user_id": str})
    follow(data, "repeated_rows", categorical="user_id")
    data["d"] = 1 * (rng.random(len(data)) < 0.5)
    data["y"] = study(data.d, 0).y
    follow(data, "repeated_rows", randomised=True, controls="none")


def test_poor_overlap_names_a_collider_and_gives_no_command(rng):
    data = study(rng.random(500) < 0.5, 0)
    data["after"] = data.y + 3 * data.d + 0.7 * rng.normal(size=500)
    (found,) = scored(specification(), data)[1]
    assert (found.code, found.columns, found.remedy) == ("no_overlap", ["after"], None)
    assert "follows from the treatment, --exclude it" in found.message


def test_most_rows_lost_to_fixed_effects_is_a_warning(rng):
    data = sessions(rng)
    is_mixed = data.user_id % 4 == 0
    data["d"] = np.where(is_mixed, rng.integers(2, size=len(data)), data.d)
    assert "most_rows_lost" in codes(data, categorical="user_id", controls="user_id")


@pytest.mark.parametrize(("names", "end"), [(("days", "died"), np.inf), (("u", "v"), 500)])
def test_a_time_with_its_status(rng, names, end):
    d, means = rng.integers(2, size=800), np.array([300, 500])
    event, close = rng.exponential(means[d]), np.minimum(rng.uniform(100, 1500, 800), end)
    data = pd.DataFrame({"d": d, names[0]: np.minimum(event, close), names[1]: event <= close})
    (found,) = faults_of(before_fitting(data, outcome=names[0], controls="none"))
    truth = np.diff(means * -np.expm1(-found.remedy.set["horizon"] / means))[0]
    follow(data, "censoring_ignored", truth, outcome=names[0])


def test_a_pass_mark_is_no_status(rng):
    data = study(rng.random(800) < 0.5, rng.normal(size=800))
    data["y"] = np.clip(70 + 20 * data.y, 0, 100)
    assert codes(data.assign(passed=data.y > 60), controls="none") == []


def test_a_file_in_shards_is_surveyed_too(rng, small_shards, monkeypatch):
    monkeypatch.setattr("drrf_cli.checks.recognition.survey.LEAST_ROWS", 1500)

    def fault_of(path, **options):
        with suppress(Refusal):
            fit_table(specification(**options), Runtime(), path, reading := Reading())
        (found,) = faults_of(reading.findings)
        assert "In shard 1 of" in found.message
        return found

    score = rng.uniform(size=3000)
    study(score >= 0.25, score, v=score).to_parquet("cutoff.parquet")
    found = fault_of("cutoff.parquet", exclude="v")
    assert found.remedy.set.items() >= {"running": "v", "cutoff": "0.25"}.items()
    pd.concat([sessions(rng) for _ in range(3)]).to_csv("log.csv", index=False)
    assert fault_of("log.csv", controls="none").code == "repeated_rows"
    rollout(rng, [2], units=600).to_csv("panel.csv", index=False)
    assert fault_of("panel.csv", exclude="first").code == "panel_ignored"


def test_a_design_explains_its_symptoms_in_either_order():
    found = Findings()
    found.report("leak", "Of the score.", "score")
    found.report("leak", "Of another column.", "total")
    found.report("cutoff_ignored", "The cause.", "score")
    found.report("poor_overlap", "A symptom.")
    assert [each.message for each in found] == ["Of another column.", "The cause."]


def test_the_command_is_ready_to_paste(rng, drrf):
    two_by_two(rng).to_csv("in.csv", index=False)
    options = ["--outcome", "y", "--treatment", "d", "--exclude", "group,post", "--strict"]
    line = "try: drrf fit in.csv --outcome y --treatment d --unit group --time post"
    assert line in drrf("fit", "in.csv", *options).err


def cells(rng):
    data = pd.MultiIndex.from_product([range(24), [0, 1]], names=["batch", "d"]).to_frame(False)
    data["users"] = rng.integers(100, 400, len(data))
    return data, rng.binomial(data.users, 0.1 + 0.05 * data.d)


@pytest.mark.parametrize("form", ["rate", "rounded", "percent", "total"])
def test_cells_of_ones_and_zeros_get_the_binomial_error(rng, form):
    data, ones = cells(rng)
    rate = ones / data.users
    y = {"rate": rate, "rounded": rate.round(4), "percent": (100 * rate).round(2), "total": ones}
    data = data.assign(y=y[form], failures=data.users - ones)
    average, found = scored(specification(counts="users", exclude="batch"), data)
    sizes, unit = np.bincount(data.d, data.users), 100 if form == "percent" else 1
    shares = np.bincount(data.d, ones) / sizes
    assert average.value == pytest.approx(unit * np.diff(shares)[0], abs=average.error / 5)
    assert average.error == pytest.approx(unit * (shares * (1 - shares) @ (1 / sizes)) ** 0.5, 0.03)
    assert not found


def test_cells_of_means_need_their_spread(rng):
    data = pd.concat([cells(rng)[0]] * 3).drop(columns="batch")
    noise = 10 * rng.normal(size=len(data)) / data.users**0.5
    follow(data.assign(y=20 + data.d + noise), "spread_needed", counts="users")
    totals = data.assign(y=data.users * (20 + data.d + noise))
    assert follow(totals, "spread_needed", counts="users")[0].outcome == ["y/users"]


def test_a_frequency_table_of_ratings_is_left_as_it_is(rng):
    rows = pd.DataFrame(rng.integers([1, 0, 0], [6, 2, 5], (5000, 3)), columns=["y", "d", "x"])
    assert not before_fitting(rows.value_counts().rename("n").reset_index(), counts="n")


@pytest.mark.parametrize("is_rate", [True, False])
def test_cells_whose_counts_were_not_given(rng, is_rate):
    data, ones = (
        pd.concat(map(pd.DataFrame, part))
        for part in zip(*(cells(rng) for _ in "abc"), strict=True)
    )
    data["y"] = ones[0].to_numpy() / (data.users.to_numpy() if is_rate else 1)
    follow(data, "cells_ignored", 0.05, controls="none")


@pytest.mark.parametrize("names", [("days", "v7"), ("y", "died")])
def test_one_name_and_a_least_follow_up_show_censoring(rng, names):
    d = rng.integers(2, size=1500)
    event, close = rng.exponential(300 + 200 * d), rng.uniform(100, 1500, 1500)
    data = pd.DataFrame({"d": d, names[0]: np.minimum(event, close), names[1]: event <= close})
    (found,) = faults_of(before_fitting(data, outcome=names[0], controls="none"))
    assert (found.code, found.remedy.set["event"]) == ("censoring_ignored", names[1])
    data[names[1]] = rng.random(1500) < expit(np.log(data[names[0]] / 400) * 2)
    assert codes(data, outcome=names[0], controls="none") == []
