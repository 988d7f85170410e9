"""Missing outcomes, against known truths and a direct computation of the Lee bounds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, refusal, summary_of
from scipy.special import expit
from scipy.stats import norm

from drrf_cli import DRRF, InputError
from drrf_cli.remedies import followed
from drrf_cli.studies.attrition import dropout

TRIAL = {"attrition": True, "targets": None, "randomised": True}


def dropouts(rows=2000, seed=0, varies=1, by_arm=0):
    """The effect is 1 on average, and higher where outcomes are more often seen."""
    rng = np.random.default_rng(seed)
    d, x = rng.integers(0, 2, rows), rng.normal(size=rows)
    y = x + d * (1 + varies * x) + rng.normal(size=rows)
    seen = rng.random(rows) < expit(0.5 + x + by_arm * d * (1 - 1.5 * x))
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "d": d, "x": x})


def found(forest, code):
    return [finding for finding in forest._model.record.findings if finding.code == code]


def is_near(line, truth):
    return abs(line.estimate - truth) < 2.5 * line.std_error


def direct_bounds(data):
    """Sort the arm that responds more, and keep part of the row at which the trimming ends."""
    table = data[["d", "y", "w"]].to_numpy(float)
    arms = [table[table[:, 0] == arm, 1:].T for arm in (0, 1)]
    least = min(np.average(~np.isnan(y), weights=w) for y, w in arms)
    bounds = []
    for sign in (1, -1):
        means = []
        for y, w in arms:
            order = np.argsort(sign * y)[: np.sum(~np.isnan(y))]
            room = least * w.sum() - (w[order].cumsum() - w[order])
            means.append(np.average(y[order], weights=np.clip(room, 0, w[order])))
        bounds.append(means[1] - means[0])
    return sorted(bounds)


@pytest.mark.parametrize("wrong", [None, "fit_response", "fit_respondents"])
def test_dropout_by_arm_and_covariates_with_either_model_wrong(wrong, monkeypatch):
    data = dropouts(4000, by_arm=1)
    blind = {
        "fit_response": lambda *_: (np.full(4000, 0.7), np.full((2, 4000), 0.7)),
        "fit_respondents": lambda *_: np.zeros(4000),
    }
    if wrong:
        monkeypatch.setattr(dropout, wrong, blind[wrong])
    average = average_of(fit(data, **TRIAL, controls="x"))
    assert is_near(average, 1) and not is_near(average, data.groupby("d").y.mean().diff()[1])


@pytest.mark.parametrize(
    "kind,randomised", [("continuous", True), ("tied", False), ("binary", True)]
)
def test_lee_bounds_without_covariates(kind, randomised):
    data = dropouts(300, by_arm=1).assign(w=lambda t: 1.0 + t.index % 3)
    data["y"] = {"continuous": data.y, "tied": data.y.round(), "binary": data.y.round().clip(0, 1)}[
        kind
    ]
    data["d"] ^= int(randomised)  # Either arm may be the one that is trimmed.
    options = TRIAL | {"controls": "none", "weights": "w", "randomised": randomised}
    lines = summary_of(fit(data, **options))
    lower, upper, both = (lines.loc["attrition", term] for term in ("lower", "upper", "ate"))
    assert [lower.estimate, upper.estimate] == pytest.approx(direct_bounds(data), abs=1e-6)
    assert lower.ci_lower < both.ci_lower < lower.estimate
    assert upper.estimate < both.ci_upper < upper.ci_upper
    own = data[data.d == 1]
    rate = np.average(own.y.notna(), weights=own.w)
    assert lines.estimate["response", "1"] == pytest.approx(rate)
    assert (("relative", "risk_ratio") in lines.index) == (kind == "binary")


def test_the_bounds_standard_errors_are_the_bootstraps():
    data = dropouts(1000, by_arm=1).assign(w=1.0)
    lines = summary_of(fit(data, **TRIAL, controls="none")).loc["attrition"]
    draws = [direct_bounds(data.sample(frac=1, replace=True, random_state=s)) for s in range(100)]
    assert [*lines.std_error[["lower", "upper"]]] == pytest.approx(np.std(draws, axis=0), rel=0.2)


def test_under_confounding_the_lower_bound_is_met_when_the_best_are_added():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    d, y = rng.binomial(1, expit(x)), (x + noise) / np.sqrt(2)
    data = pd.DataFrame({"y": np.where(d | (y < norm.ppf(0.7)), y + d, np.nan), "d": d, "x": x})
    lines = summary_of(fit(data, attrition=True, targets=None))
    assert is_near(lines.loc["attrition", "lower"], 1)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"drop_missing": True}, "respondents_differ"),
        ({"drop_missing": True, "targets": None, "randomised": True}, "controls_matter"),
        (TRIAL, "controls_matter"),
    ],
)
def test_dropout_that_matters_is_refused_with_the_command_for_everyones_effect(options, code):
    data = dropouts(4000)
    refused, theirs = refusal(data, **options), fit(data, **options, trees=40, allow=code)
    advised = replace(followed(theirs._specification, refused.remedy), allow=None)
    everyone = DRRF(**vars(advised), jobs=1).fit(data)
    assert refused.code == code
    assert is_near(average_of(everyone), 1) and not is_near(average_of(theirs), 1)
    if advised.targets:
        assert everyone.predict({"x": [-1, 1]}) == pytest.approx([0, 2], abs=0.3)


@pytest.mark.parametrize("counts", ["count", None])
def test_that_refusal_also_comes_from_counts_and_from_shards(counts, small_shards):
    data = dropouts(2400).round(0 if counts else 4)
    (data.value_counts(dropna=False).reset_index() if counts else data).to_parquet("t.parquet")
    options = TRIAL | {"attrition": False, "drop_missing": True, "controls": "x"}
    assert refusal("t.parquet", **options, counts=counts).code == "respondents_differ"


@pytest.mark.parametrize(("controls", "code"), [("x", "imbalance"), (None, "controls_matter")])
def test_arms_that_dropout_has_made_unlike_are_refused(controls, code):
    data, draws = dropouts(1000), np.random.default_rng(1).random(1000)
    data["y"] = (data.x + data.d).where(draws < expit(data.x * (2 * data.d - 1)))
    options = {"drop_missing": True, "targets": None, "randomised": True}
    assert refusal(data, **options, controls=controls).code == code


def test_dropout_that_leaves_the_effect_alone_draws_no_warning():
    assert not fit(dropouts(varies=0), drop_missing=True, targets=None, randomised=True).warnings_


def test_outcomes_keep_their_own_rows_with_clusters_and_arms(drrf):
    data = dropouts(600).assign(village=lambda t: t.index % 40, z=lambda t: t.x + t.index % 7)
    data["d"] = np.where(data.village % 3 == 0, 2, data.d)
    data.to_csv("t.csv", index=False)
    call = "fit t.csv --treatment d --controls x --cluster village --randomised --outcome"
    said = drrf(*call.split(), "y,z", "--attrition").err
    assert f"'y' is seen in {data.y[data.d == 0].count()} of {sum(data.d == 0)} rows" in said
    both = drrf("summary", "model.drrf").table.set_index(["term", "section"]).sort_index()
    for name, options in (("y", ["--attrition"]), ("z", [])):
        drrf(*call.split(), name, *options)
        alone = drrf("summary", "model.drrf").table.query("section == 'average' and term == 'ate'")
        own = both.loc["ate", "average"].query(f"outcome == '{name}'")
        assert [*own.estimate] == pytest.approx([*alone.estimate])


@pytest.mark.parametrize("randomised", [True, False])
def test_dropout_by_site_where_sites_are_too_many_to_be_covariates(randomised):
    data = dropouts(2400, varies=2).sort_values("x").assign(site=np.arange(2400) // 20)
    options = {"controls": "site", "categorical": "site", "randomised": randomised}
    average = average_of(fit(data, **TRIAL | options))
    assert is_near(average, 1) and not is_near(average, data.groupby("d").y.mean().diff()[1])


def test_a_slope_with_dropout_by_dose():
    rng = np.random.default_rng(0)
    x, d, noise = rng.normal(size=(3, 1200))
    y = np.where(rng.random(1200) < expit(0.5 + x + d / 2), (1 + x) * d + noise, np.nan)
    forest = fit(pd.DataFrame({"y": y, "d": d, "x": x}), attrition=True, targets=None)
    assert is_near(average_of(forest), 1)


def test_columns_that_were_recorded_with_the_outcome_are_named():
    data = dropouts(600).assign(later=lambda t: t.y + t.index % 2 / 9)
    forest = fit(data, attrition=True, targets=None, allow="few_seen,leak,near_copy")
    assert found(forest, "few_seen")[0].columns == ["later"]
    assert any("later" in f.columns for f in found(forest, "leak") + found(forest, "near_copy"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outcome": "treated_only"}, r"seen in 0 of \d+ rows of arm '0'"),
        ({"attrition": False}, "keep them with --attrition"),
        ({"treatment": "treated_only"}, "or add --drop-missing"),
        ({"before": "x"}, "not both"),
        ({"outcome": "y/x"}, "Name its two columns"),
    ],
)
def test_refusals(options, words):
    data = dropouts(100).assign(treated_only=lambda t: t.y.where(t.d == 1))
    with pytest.raises(InputError, match=words):
        fit(data, **TRIAL | {"controls": "none"} | options)
