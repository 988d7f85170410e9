"""Instruments, survival, before and after, shifts and logs, against known truths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import (
    GRID,
    QUICK,
    average_of,
    compared_average,
    fit,
    noted,
    refusal,
    simulate,
    summary_of,
)
from scipy import stats
from scipy.special import expit

from drrf_cli import DRRF, InputError

pytestmark = pytest.mark.usefixtures("few_folds")

ROWS = 1500
X = GRID["x"]


def base(seed, rows=ROWS):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame({"x": rng.random(rows), "w": rng.normal(size=rows)})


def offered(seed=0, strength=2.0, always=1.2):
    """The effect is 1 + 2x, and a hidden trait drives both uptake and outcome."""
    rng, data = base(seed)
    hidden, data["z"] = rng.normal(size=ROWS), rng.binomial(1, expit(data.w / 2))
    data["d"] = 1 * (hidden > np.where(data.z, 1.2 - strength, always))
    return data.assign(y=(1 + 2 * data.x) * data.d + data.w + hidden + rng.normal(size=ROWS) / 4)


def followed(seed=0, rows=ROWS):
    """Exponential times whose rate the treatment halves. The sick and the treated leave sooner."""
    rng, data = base(seed, rows)
    data["d"] = rng.binomial(1, expit(data.w / 2))
    time = rng.exponential(np.exp(-data.w / 2) * (1 + data.d))
    leaves = rng.exponential(np.exp(1.3 - data.w / 2 - 0.7 * data.d))
    return data.assign(y=np.minimum(time, leaves), seen=time <= leaves)


def two_periods(seed=0, arms=2):
    """A hidden level drives the treatment. The effect is 1 + 2x + w."""
    rng, data = base(seed)
    level = rng.normal(size=ROWS)
    data["d"] = rng.binomial(1, expit(level + 0.7 * data.w - 0.5)) * rng.integers(1, arms, ROWS)
    data["earlier"] = 10 + 2 * level + rng.normal(size=ROWS) / 3
    effect = (1 + 2 * data.x + data.w) * data.d
    return data.assign(y=10 + 2 * level + data.w + effect + rng.normal(size=ROWS) / 3)


def dosed(seed=0):
    rng, data = base(seed)
    data["d"] = data.w / 2 + rng.normal(size=ROWS)
    return data.assign(y=(1 + data.x) * data.d**2 / 2 + data.w + rng.normal(size=ROWS) / 2)


def collapsed(rows=40_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(5, size=rows), "w": rng.integers(3, size=rows)})
    data["d"] = rng.binomial(1, 0.3 + 0.2 * data.w)
    data["y"] = rng.binomial(1, 0.1 + 0.1 * data.w + 0.02 * data.x * data.d)
    return data, data.value_counts().rename("n").reset_index()


def is_near(line, truth, most_error):
    return abs(line.estimate - truth) < 3 * line.std_error < 3 * most_error


@pytest.mark.parametrize("always", [1.2, np.inf], ids=["two-sided", "one-sided"])
def test_an_instrument_gives_the_effect_on_compliers(always):
    data = offered(always=always)
    forest = fit(data, instrument="z")
    summary, moved = summary_of(forest), stats.norm.cdf(always) - stats.norm.cdf(-0.8)
    assert is_near(summary.loc["average", "ate"], 2, 0.12) and not forest.warnings_
    assert is_near(summary.loc["first_stage", "ate"], moved, 0.03)
    untreated = (stats.norm.pdf(-0.8) - stats.norm.pdf(always)) / moved
    assert is_near(summary.loc["relative", "baseline_mean"], untreated, 0.12)
    np.testing.assert_allclose(forest.predict(GRID), 1 + 2 * X, atol=0.35)


def test_an_instrumented_dose_is_near_two_stage_least_squares_however_the_sides_are_named():
    rng, data = base(1)
    hidden, z = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    data = data.assign(z=np.where(z, "east", "west"), d=100 * (z + hidden))
    data["y"] = 0.03 * data.d + hidden + rng.normal(size=ROWS) / 2
    wald = np.cov(z, data.y)[0, 1] / np.cov(z, data.d)[0, 1]
    assert average_of(fit(data, instrument="z", trees=8)).estimate == pytest.approx(wald, abs=3e-4)


def test_a_weak_instrument_gets_the_set_of_effects_that_a_t_test_keeps():
    forest = fit(offered(strength=0.28), instrument="z", trees=8)
    assert "Anderson-Rubin" in noted(forest, "weak_instrument")[0]
    rows, line = forest._model.training.average(), summary_of(forest).loc["anderson_rubin", "ate"]
    assert summary_of(forest).ci_upper["average", "ate"] == line.ci_upper
    for edge in (line.ci_lower, line.ci_upper):
        values = rows.numerator - edge * rows.denominator
        assert stats.ttest_1samp(values, 0).pvalue == pytest.approx(0.05, abs=1e-3)
    useless = fit(offered(seed=3, strength=0), instrument="z", trees=8)
    assert summary_of(useless).ci_upper["average", "ate"] == np.inf


@pytest.mark.parametrize("kind", ["mean", "chance"])
def test_censoring_that_depends_on_arm_and_covariates(kind):
    data = followed(rows=3000)
    rates = np.exp(data.w.to_numpy() / 2) / [[1], [2]]
    values = np.exp(-rates) if kind == "chance" else -np.expm1(-rates) / rates
    forest = fit(data, event="seen", horizon=1, survival=kind, trees=8)
    summary = summary_of(forest)
    assert is_near(summary.loc["average", "ate"], np.diff(values.mean(axis=1))[0], 0.03)
    assert is_near(summary.loc["relative", "baseline_mean"], values[0].mean(), 0.02)


def test_tied_times_give_kaplan_and_meiers_answer():
    rng, data = base(2, 2000)
    data["d"] = rng.integers(2, size=2000)
    time, leaves = rng.geometric(0.35 - 0.15 * data.d), rng.geometric(0.25, 2000)
    data = data.assign(y=np.minimum(time, leaves), seen=time <= leaves)
    chances = [
        stats.ecdf(stats.CensoredData.right_censored(arm.y, ~arm.seen)).sf.evaluate(4)
        for _, arm in data.groupby("d")
    ]
    forest = fit(data, event="seen", horizon=4, survival="chance", trees=8)
    assert average_of(forest).estimate == pytest.approx(chances[1] - chances[0], abs=0.008)


def test_with_no_censoring_survival_is_a_plain_outcome():
    data = followed().assign(seen=True)
    plain = fit(data.assign(y=data.y.clip(upper=1)), trees=8)
    assert average_of(fit(data, event="seen", horizon=1, trees=8)) == average_of(plain)


def test_a_far_horizon_is_refused_and_the_suggested_one_is_not():
    data = followed()
    suggested = refusal(data, event="seen", horizon=4).remedy.set["horizon"]
    assert suggested < 4 and not fit(data, event="seen", horizon=suggested, trees=8).warnings_


@pytest.mark.parametrize("arms", [2, 3])
def test_before_gives_the_effect_on_the_treated(arms):
    data = two_periods(arms=arms)
    forest = fit(data, before="earlier", categorical="d")
    summary, treated = forest.summary().to_pandas(), data[data.d == 1]
    truth = 1 + 2 * treated.x + treated.w
    assert is_near(summary.iloc[0], truth.mean(), 0.1) and not forest.warnings_
    assert is_near(
        summary.query("term == 'baseline_mean'").iloc[0], (treated.y - truth).mean(), 0.2
    )
    effects = forest.predict(GRID).reshape(len(X), -1)[:, 0]
    np.testing.assert_allclose(effects, 1 + 2 * X + treated.w.mean(), atol=0.3)
    assert forest._model.schema.controls == ["w"]


def test_before_asks_no_overlap_of_rows_that_could_not_be_treated():
    data = two_periods()
    data = data[(data.d == 0) | (data.w > 0)]
    assert not fit(data, before="earlier", trees=8).warnings_


def test_a_shift_is_not_a_slope_and_its_representer_is_a_ratio_of_densities():
    data = dosed()
    forest = fit(data, shift=0.7)
    assert is_near(average_of(forest), 1.5 * 0.49 / 2, 0.05) and not forest.warnings_
    residual = (data.d - data.w / 2).to_numpy()
    expected = stats.norm.pdf(residual - 0.7) / stats.norm.pdf(residual) - 1
    found = forest.scores()["representer"].to_numpy()
    assert np.std(found - expected) < np.std(0.7 * residual - expected) * 0.7


def test_a_shift_that_leaves_the_data_is_refused():
    assert "--shift takes" in refusal(dosed(), shift=3).message


def test_a_known_propensity_is_used_as_it_stands():
    data = simulate().assign(p=lambda data: expit(0.8 * data.w0))
    found = fit(data, propensity="p", controls="none", trees=8).scores()["representer"]
    np.testing.assert_allclose(found, data.d / data.p - (1 - data.d) / (1 - data.p))


@pytest.mark.parametrize(("chance", "mismatch"), [(0.5, False), ("0.4", True), ("flipped", True)])
def test_counts_that_contradict_the_propensity_are_found(chance, mismatch):
    data = simulate(ROWS).assign(flipped=lambda data: expit(-0.8 * data.w0))
    forest = fit(data, propensity=chance, controls="w1", trees=8, allow="sample_ratio_mismatch")
    assert bool(noted(forest, "sample_ratio_mismatch")) == mismatch


def test_counts_give_the_answer_and_errors_of_the_expanded_file():
    rows, table = collapsed()
    forest = fit(table, counts="n")
    counted, whole = summary_of(forest, by="x"), summary_of(fit(rows, trees=8), by="x")
    for section in ("average", "group", "relative"):
        ours, theirs = counted.loc[section], whole.loc[section]
        assert np.all(np.abs(ours.estimate - theirs.estimate) < theirs.std_error / 4)
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.03)
    assert len(forest.scores()) == len(table) and not forest.warnings_


def test_a_table_of_billions_is_not_expanded():
    _, table = collapsed()
    small, large = (fit(table.assign(n=table.n * k), counts="n", trees=8) for k in (1, 10**6))
    assert average_of(large).std_error == pytest.approx(
        average_of(small).std_error / 1000, rel=0.02
    )


def test_counts_within_clusters_that_confound():
    rng = np.random.default_rng(0)
    site, high = rng.integers(40, size=30_000), np.arange(40) % 2
    data = pd.DataFrame({"site": site, "x": rng.integers(3, size=30_000)})
    data["d"] = rng.binomial(1, 0.3 + 0.4 * high[site])
    data["y"] = rng.binomial(1, 0.2 + 0.4 * high[site] + 0.1 * data.d)
    table = data.value_counts().rename("n").reset_index()
    assert is_near(average_of(fit(table, counts="n", cluster="site", trees=8)), 0.1, 0.01)


def test_the_lift_has_the_delta_methods_error():
    rng, data = base(0, 4000)
    data["d"] = rng.integers(2, size=4000)
    data["y"] = rng.binomial(1, 0.2 + 0.1 * data.d)
    arms, summary = data.groupby("d").y, summary_of(fit(data, trees=8))
    (control, treated), errors = arms.mean(), arms.sem() / arms.mean()
    lift = summary.loc["relative", "lift"]
    assert lift.estimate == pytest.approx(treated / control - 1, abs=0.02)
    assert lift.std_error == pytest.approx(treated / control * np.hypot(*errors), rel=0.05)
    centred = summary_of(fit(data.assign(y=data.y - 0.2), trees=8))
    assert np.isnan(centred.estimate["relative", "lift"])


# The data, the options, the commands that are refused, and words of the report.
QUESTIONS = {
    "instrument": (offered, ["--instrument", "z"], {"policy", "sensitivity"}, "compliers"),
    "survival": (followed, ["--event", "seen", "--horizon", 1], set(), "Censoring must"),
    "before": (two_periods, ["--before", "earlier"], {"policy"}, "would have changed"),
    "shift": (dosed, ["--shift", 0.5], {"policy"}, "adding 0.5 to d"),
    "propensity": (lambda: simulate(ROWS), ["--propensity", 0.5], set(), "stated probability"),
    "counts": (lambda: collapsed(3000)[1], ["--counts", "n"], set(), "3,000"),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_command_works_or_says_why_not(drrf, question):
    make, options, refused, words = QUESTIONS[question]
    data = make()[:600]
    data.assign(school=data.index % 45, weight=1 + data.index % 3 / 2).to_csv(
        "data.csv", index=False
    )
    outcome = drrf(
        "fit", "data.csv", *QUICK, *options, "--cluster", "school", "--weights", "weight",
        "--allow", "not_adjusted_for",
    )  # fmt: skip
    assert outcome.code == 0, outcome.err
    for command, *rest in (
        ("ci", "data.csv"), ("summary", "--by", "x"), ("scores",), ("curve",), ("policy",),
        ("evaluate", "data.csv"), ("sensitivity",), ("report", "-o", "report.html"),
    ):  # fmt: skip
        outcome = drrf(command, "model.drrf", *rest)
        assert outcome.refused() if command in refused else outcome.code == 0, outcome.err
    table = drrf("explain", "model.drrf", "data.csv").table
    np.testing.assert_allclose(table.base_value + table.shap_x, table.effect, atol=1e-10)
    assert words in Path("report.html").read_text()
    assert DRRF.load("model.drrf").get_params()[options[0][2:]] is not None


@pytest.mark.parametrize("question", ["instrument", "before", "shift"])
def test_each_question_adjusts_for_groups(question):
    make, (option, value), *_ = QUESTIONS[question]
    data = make()
    # Firms of five sort rows by their assignment, and have a level of their own that follows it.
    key = data["z" if question == "instrument" else "d"] + np.random.default_rng(9).normal(
        size=ROWS
    )
    firm = key.rank(method="first").astype(int) // 5
    data = data.assign(firm="f" + firm.astype(str), y=data.y + 3 * firm / firm.max())
    truth = {"instrument": 2, "before": 2 + data.w[data.d == 1].mean(), "shift": 0.1875}[question]
    assert is_near(compared_average(fit(data, trees=8, **{option[2:]: value})), truth, 0.2)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (offered().assign(z=1), {"instrument": "z"}, "in all rows"),
        (offered().eval("z = 1 - d"), {"instrument": "z"}, "equals the treatment"),
        (offered().eval("z = x"), {"instrument": "z"}, "exactly two"),
        (offered(), {"instrument": "d"}, "one role"),
        (offered(), {"instrument": "z", "before": "w"}, "not both"),
        (offered(), {"instrument": "z", "method": "paper"}, "--method auto"),
        (followed().eval("y = y - 0.1"), {"event": "seen", "horizon": 1}, "negative time"),
        (followed().eval("seen = seen + 1"), {"event": "seen", "horizon": 1}, "and no 0.*--cause"),
        (followed(), {"event": "seen"}, "needs --horizon"),
        (followed(), {"horizon": 1}, "need --event"),
        (followed(), {"event": "seen", "horizon": 0}, "above 0"),
        (followed().assign(seen=False), {"event": "seen", "horizon": 1}, "No event"),
        (followed().eval("seen = y < 1"), {"event": "seen", "horizon": 365}, "longest follow-up"),
        (two_periods(), {"before": "earlier", "controls": "earlier"}, "undo the comparison"),
        (dosed(), {"before": "w"}, "is a dose"),
        (simulate(), {"shift": 1}, "read as arms"),
        (dosed(), {"shift": 0}, "other than 0"),
        (dosed(), {"propensity": 0.5}, "is a dose"),
        (simulate(), {"propensity": 50}, "below 1"),
        (simulate(), {"propensity": "w0"}, "not a probability"),
        (simulate().assign(n=1.5), {"counts": "n"}, "--weights"),
        (simulate().assign(n=-1), {"counts": "n"}, "not a count"),
    ],
)
def test_a_wrong_call_names_its_cause(data, options, words):
    with pytest.raises(InputError, match=words):
        fit(data, **options)


@pytest.mark.parametrize("question", ["instrument", "survival"])
def test_effects_on_a_chance_are_possible_ones(question):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=600), rng.integers(2, size=600)
    d = z * (rng.random(600) < 0.6)
    data, options = {"x": x, "z": z, "d": d, "y": 1 * ((d == 1) & (x > 0.1))}, {"instrument": "z"}
    if question == "survival":
        times, leaves = 0.5 + data["y"] * 2 + rng.random(600), rng.uniform(0, 8, 600)
        data |= {"y": np.minimum(times, leaves), "seen": times < leaves}
        options = {"event": "seen", "horizon": 2, "survival": "chance", "exclude": "z"}
    answer = fit(data, **options).ci(data).to_pandas()
    assert 0.9 < answer.effect.max() <= answer.ci_upper.max() <= 1 + 1e-9
