"""Competing events, flags of censoring and delayed entry, against known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, refusal
from scipy.special import expit

from drrf_cli import DRRF, InputError
from drrf_cli.remedies import followed

BARE = {"targets": None, "controls": "none"}
CAUSE = {"event": "status", "cause": 1, "horizon": 1}


def rates(d, x):
    return np.where(d, 0.5, 0.8) * np.exp(x - 0.5), np.where(d, 0.1, 1.2) * np.exp(0.5 - x)


def competing(rows=600, seed=0, dropping=1.7):
    """x drives the arm, both causes and, in one arm, censoring."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    d = rng.binomial(1, expit(2 * x - 1))
    times = rng.exponential(1 / np.array([0.3 * np.exp(dropping * x * d), *rates(d, x)]))
    return pd.DataFrame({"y": times.min(axis=0), "status": times.argmin(axis=0), "d": d, "x": x})


def true_mean(d, kind):
    own, other = rates(d, np.linspace(0, 1, 1001))
    ended = -np.expm1(-(total := own + other))
    return np.mean(own / total * (ended if kind == "chance" else 1 - ended / total))


def aalen_johansen(rows, horizon):
    """The cumulative incidence of cause 1, and the area under it."""
    alive, incidence, lost = 1.0, 0.0, 0.0
    for time in np.unique(rows.y[rows.y <= horizon]):
        at_risk, now = rows.w[rows.y >= time].sum(), rows[rows.y == time]
        step = alive * now.w[now.status == 1].sum() / at_risk
        incidence, lost = incidence + step, lost + step * (horizon - time)
        alive *= 1 - now.w[now.status > 0].sum() / at_risk
    return {"chance": incidence, "mean": lost}


def found(forest, code):
    return [finding for finding in forest._model.record.findings if finding.code == code]


@pytest.mark.parametrize("kind", ["chance", "mean"])
def test_censoring_that_depends_on_arm_and_covariates(kind):
    forest = fit(competing(3000), **CAUSE, survival=kind, targets=None)
    average = average_of(forest)
    assert abs(average.estimate - true_mean(1, kind) + true_mean(0, kind)) < 2.5 * average.std_error
    baseline = forest._model.training.score(0, "relative/baseline_mean").estimate()
    assert abs(baseline.value - true_mean(0, kind)) < 2.5 * baseline.error
    assert not forest.warnings_


@pytest.mark.parametrize("kind", ["chance", "mean"])
def test_without_covariates_it_is_aalen_johansen_with_ties_weights_and_arms(kind):
    data = competing(300).assign(y=lambda t: np.ceil(5 * t.y), w=lambda t: 1 + t.index % 2)
    data["d"] = np.where(data.d & (data.index % 3 == 0), 2, data.d)
    options = CAUSE | BARE | {"horizon": 4, "survival": kind, "weights": "w", "randomised": True}
    training = fit(data, **options)._model.training
    plain = [aalen_johansen(rows, 4)[kind] for _, rows in data.groupby("d")]
    for arm in (1, 2):
        assert training.average(arm - 1).value == pytest.approx(plain[arm] - plain[0], abs=1e-5)


def test_a_status_of_two_values_is_told_what_censoring_means():
    data, options = competing(200), BARE | {"randomised": True}
    recoded = fit(data.assign(status=data.status == 1), event="status", horizon=1, **options)
    assert any("use --cause" in note for note in recoded.notices_)
    assert not any("use --cause" in note for note in fit(data, **CAUSE, **options).notices_)


def test_causes_may_be_text_and_are_counted_aloud(drrf):
    data = competing(200)
    labels = np.array(["Censored", "relapse", "death"])
    data.assign(status=labels[data.status]).to_csv("t.csv", index=False)
    call = "fit t.csv --outcome y --treatment d --event status --horizon 1 --controls none"
    said = drrf(*call.split(), "--randomised", "--cause", "Relapse").err
    censored, relapses, deaths = np.bincount(data.status[data.d == 1])
    assert f"arm '1' has {relapses} events of cause 'relapse', {deaths} events of" in said
    assert f"cause 'death' and {censored} censored." in said
    assert "time lost to status = Relapse" in said
    by_number = fit(data, **CAUSE, **BARE, randomised=True)
    assert average_of(DRRF.load("model.drrf")).estimate == average_of(by_number).estimate


@pytest.mark.parametrize(
    ("codes", "is_doubtful"), [([3, 1, 2], True), ([0, 1, -9], True), ([0, 1, 9], False)]
)
def test_a_cause_that_may_be_censoring_is_found(codes, is_doubtful):
    data = competing(200).assign(status=lambda t: np.array(codes)[t.status])
    forest = fit(data, **CAUSE, **BARE, randomised=True, allow="doubtful_cause")
    assert bool(found(forest, "doubtful_cause")) == is_doubtful


def test_following_the_refusal_of_a_reversed_flag_gives_the_effect():
    data = competing(300).assign(seen=lambda t: t.status > 0, CNSR=lambda t: 1 * (t.status == 0))
    options = {"horizon": 1, "randomised": True, **BARE}
    refused, right = refusal(data, event="CNSR", **options), fit(data, event="seen", **options)
    mended = DRRF(**vars(followed(right._specification, refused.remedy))).fit(data)
    assert mended.censored == "CNSR" and not found(right, "reversed_flag")
    assert average_of(mended) == average_of(right)
    events = data.seen[data.d == 0].sum()
    assert f"arm '0' has {events} events" in found(mended, "endings")[0].message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cause": None}, "Name the event of interest with --cause"),
        ({"cause": None, "event": "one_two"}, "subtract 1"),
        ({"cause": 3}, "never occurs in 'status', which holds '0', '1', '2'"),
        ({"cause": 0}, "marks the censored rows"),
        ({"horizon": 1e-9}, "No event of cause '1' is seen"),
        ({"event": "x"}, "cannot say how follow-up ended"),
        ({"event": None, "horizon": None}, "--cause needs"),
        ({"event": None, "censored": "status"}, "--cause needs"),
        ({"cause": None, "censored": "one_two"}, "not both"),
        ({"cause": None, "event": None, "censored": "status"}, "--censored takes 1"),
        ({"outcome": "y,x"}, "each outcome by itself"),
    ],
)
def test_refusals(options, words):
    data = competing(100).assign(one_two=lambda t: 1 + (t.status > 0))
    with pytest.raises(InputError, match=words):
        fit(data, **CAUSE | BARE | options)


@pytest.mark.parametrize(
    ("name", "controls", "is_truncated", "is_found"),
    [("joined", None, 1, 1), ("entry", "none", 1, 1), ("entry", None, 0, 0)],
)
def test_delayed_entry_is_found(name, controls, is_truncated, is_found):
    data = competing().assign(seen=lambda t: t.status > 0).drop(columns=["status", "x"])
    data[name] = np.random.default_rng(1).random(len(data)) / 2
    data = data[data.y > data[name] * is_truncated]
    options = {"targets": None, "controls": controls, "randomised": True}
    forest = fit(data, event="seen", horizon=1, **options, allow="delayed_entry")
    assert [f.columns for f in found(forest, "delayed_entry")] == [[name]] * is_found


def test_thin_follow_up_is_judged_over_all_shards(small_shards, monkeypatch):
    """Only the first shard has rows that were unlikely to be followed."""
    shards = []

    def uncensor(cross, follow_up, *_):
        shards.append(ones := np.ones(len(follow_up.times)))
        is_thin = cross.seed.spawn_key[-1] == 0
        return follow_up.times, ones * (0.01 if is_thin else 1), ones * (0.5 if is_thin else 1)

    monkeypatch.setattr("drrf_cli.studies.survival.censoring.uncensor", uncensor)
    competing(2400).to_parquet("large.parquet")
    refused = refusal("large.parquet", **CAUSE, **BARE, randomised=True)
    assert len(shards) > 1 and refused.remedy.set == {"horizon": 0.5}


def test_the_suggested_horizon_is_not_refused():
    data = competing(1000, dropping=2.5)
    options = CAUSE | {"targets": None, "horizon": 2}
    assert (refused := refusal(data, **options)).code == "few_followed"
    assert not found(fit(data, **options | refused.remedy.set), "few_followed")
