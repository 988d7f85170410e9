"""Sensitivity, against DoubleML, closed forms and a confounder that attains the bound."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import RELEASED, fit, simulate
from scipy.special import expit
from scored import dose_data, terms

from drrf_cli import DRRF
from drrf_cli.analysis.sensitivity import find_sensitivity
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, EFFECT, NU2


def test_it_equals_doubleml_on_the_same_nuisances(model):
    import doubleml
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    data, fitted = simulate(), DRRF.load(model)._model
    chance, g0 = expit(0.7 * data.w0).to_numpy(), 0.9 * data.w0.to_numpy()
    g1, d = g0 + 1 + 2 * data.x.to_numpy(), data.d.to_numpy()
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(data, "y", "d"), DMLDummyRegressor(), DMLDummyClassifier()
    )
    given = {"ml_g0": g0[:, None], "ml_g1": g1[:, None], "ml_m": chance[:, None]}
    peer.fit(external_predictions={"d": given}).sensitivity_analysis(cf_y=0.1, cf_d=0.2)
    residual, alpha = data.y.to_numpy() - np.where(d, g1, g0), d / chance - (1 - d) / (1 - chance)
    average = fitted.training.average().of(g1 - g0 + alpha * residual)
    nu2 = average.of(2 * (1 / chance + 1 / (1 - chance)) - alpha**2)
    scores = [{EFFECT: average, ATE: average, NU2: nu2}]
    training = replace(
        fitted.training, scores=scores, residual=residual[None], representer=alpha[None]
    )
    shares = {"outcome_share": 0.1, "treatment_share": 0.2}
    ours = find_sensitivity(replace(fitted, training=training), Findings(), **shares)[0].overall
    theirs = peer.sensitivity_params
    for name, line, limit in (("lower", ours.lower, "ci_lower"), ("upper", ours.upper, "ci_upper")):
        assert line.estimate == pytest.approx(theirs["theta"][name][0], rel=1e-9)
        assert line.std_error == pytest.approx(theirs["se"][name][0], rel=0.002)  # n against n - 1.
        assert getattr(line, limit) == pytest.approx(theirs["ci"][name][0], abs=0.001)
    assert ours.robustness == pytest.approx(theirs["rv"][0], abs=1e-4)
    assert ours.interval_robustness == pytest.approx(theirs["rva"][0], abs=5e-4)


@pytest.fixture(scope="module")
def linear():
    """The slope is 0.1. In a linear model, one confounder attains the bound."""
    x, w, hidden, dose_noise, noise = np.random.default_rng(0).normal(size=(5, 3000))
    d = 10 * (w + 0.5 * hidden + dose_noise)
    return pd.DataFrame({"y": 0.1 * d + w + hidden + noise, "d": d, "x": x, "w": w, "u": hidden})


def test_the_bound_is_attained_by_a_linear_confounder_of_a_dose(linear):
    # Given d and w, u keeps a variance of 0.8, of 1.8 in all. It is 0.25 of the dose's 1.25.
    found = fit(linear, controls="w", trees=8).sensitivity(
        outcome_share=0.8 / 1.8, treatment_share=0.2
    )
    np.testing.assert_allclose(terms(found).estimate[["lower", "upper"]], [0.1, 0.18], atol=0.006)


def test_a_benchmark_measures_what_a_covariate_adds(linear):
    found = fit(linear, trees=8).sensitivity(benchmark="u,x", data=linear)
    found = terms(found).query("section == 'benchmark'").estimate
    assert found["outcome_share:u"] == pytest.approx(0.8, abs=0.1)
    assert found["treatment_share:u"] == pytest.approx(0.25, abs=0.05)
    assert found["shift:u"] == pytest.approx(0.04, abs=0.005)
    assert max(found["outcome_share:x"], found["treatment_share:x"]) < 0.02
    assert found["shift:u+x"] == pytest.approx(0.04, abs=0.005)


def test_at_the_robustness_values_the_bounds_reach_zero(drrf, arms_model):
    def of_advice(*options):
        done = drrf("sensitivity", arms_model, "--by", "region", *options)
        assert "advice: A hidden confounder would have to explain" in done.err
        return terms(done.table.query("contrast == 'advice'"))

    values = of_advice().estimate
    for term, bound, column in (
        ("estimate", "upper", "estimate"),
        ("interval", "upper", "ci_upper"),
        ("estimate:region=north", "lower:region=north", "estimate"),
    ):
        found = of_advice("--outcome-share", values[term], "--treatment-share", values[term])
        assert values[term] > 0 and found[column][bound] == pytest.approx(0, abs=1e-6)


def test_with_no_confounder_the_bounds_are_the_summarys_groups(drrf, arms_model):
    found = drrf("sensitivity", arms_model, "--by", "region", "--outcome-share", 0).table
    groups = drrf("summary", arms_model, "--by", "region").table.query("section == 'group'")
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(found[found.term.str.startswith("lower:")][columns], groups[columns])


def test_a_released_dose_model_has_nu_in_the_doses_units():
    fitted, findings = DRRF.load(RELEASED / "format-1/dose.drrf")._model, Findings()
    nu2 = find_sensitivity(fitted, findings)[0].overall.exposure.nu2.value
    assert nu2 == pytest.approx(np.mean(fitted.training.representer**2), rel=0.15)
    assert "approximate" in findings.notices[0]


def test_poor_overlap_is_said_to_overstate_robustness(drrf):
    data = simulate()
    fit(data.assign(d=data.w0 + 0.2 * data.w1[::-1].to_numpy() > 0), trees=8).save("model.drrf")
    assert "robustness values are then too high" in drrf("sensitivity", "model.drrf").err


def test_wrong_calls(drrf, dose_model):
    dose_data(100, seed=9).to_csv("other.csv", index=False)
    assert drrf("sensitivity", dose_model, "--outcome-share", 3).refused("such as 0.03")
    assert drrf("sensitivity", dose_model, "--benchmark", "w0").refused("--data")
    assert drrf("sensitivity", dose_model, "--benchmark", "y", "--data", "other.csv").refused("'y'")
    done = drrf("sensitivity", dose_model, "--benchmark", "w0", "--data", "other.csv")
    assert "does not hold the rows that the model was fitted on" in done.err


@pytest.mark.parametrize("target", ["x", "w"])
def test_on_the_treated_nu_has_its_closed_form_whatever_the_target(target):
    rng = np.random.default_rng(0)
    w, x, draw, pre, noise = rng.random(1500) < 0.5, *rng.random((4, 1500))
    chance = np.where(w, 0.6, 0.01)
    d = draw < chance
    data = pd.DataFrame({"y": pre + d + noise, "pre": pre, "d": d, "w": w, "x": x})
    model, findings = fit(data, before="pre", targets=target, trees=8)._model, Findings()
    nu2 = find_sensitivity(model, findings)[0].overall.exposure.nu2.value
    chance = data.groupby("w").d.transform("mean")
    assert nu2 == pytest.approx(np.mean(chance / (1 - chance)) / d.mean() ** 2, rel=0.06)
    assert not findings.warnings


def test_small_known_propensities_are_not_said_to_be_limited():
    data = simulate()
    data["p"] = np.where(data.x < 0.1, 0.01, 0.5)
    data["d"] = np.random.default_rng(1).random(600) < data.p
    find_sensitivity(fit(data, propensity="p", trees=8)._model, findings := Findings())
    assert not findings.warnings
