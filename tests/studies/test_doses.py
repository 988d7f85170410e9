"""Dose-response curves, through the public estimator."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from drrf_cli import DRRF, InputError
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Refusal
from drrf_cli.fit import fit_table
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.dose.picture import dose_means, uniform_band
from drrf_cli.studies.dose.spline import chance_bends

ROLES = {"outcome": "y", "treatment": "d"}
pytestmark = pytest.mark.filterwarnings("ignore::drrf_cli.DrrfWarning")


def response(dose, x):
    return -((dose - 1 - 2 * x) ** 2)


def study(rows=1600, seed=0):
    rng = np.random.default_rng(seed)
    x, (w, noise) = rng.integers(0, 2, rows), rng.normal(size=(2, rows))
    dose = 4 * rng.beta(np.exp(0.3 * w) + 0.5, np.exp(-0.3 * w) + 0.5)
    return pd.DataFrame({"y": response(dose, x) + 2 * w + noise / 2, "d": dose, "x": x, "w": w})


def capped(rows=1600):
    """Rows with x = 1 would do best at 3, and never get more than 2.2."""
    data = study(rows)
    dose = data.d * np.where(data.x, 0.55, 1)
    return data.assign(d=dose, y=data.y - response(data.d, data.x) + response(dose, data.x))


def fit(data, **options):
    return DRRF(**ROLES | {"trees": 24, "jobs": 1} | options).fit(data)


def models_of(data, **options):
    spec, reading = Specification(**ROLES | options), Reading()
    with suppress(Refusal):
        return fit_table(spec, Runtime(jobs=1), data, reading), reading.findings
    return [], reading.findings


def lines(forest, section):
    table = forest.summary().to_pandas()
    return table[table.section == section]


@pytest.fixture(scope="module")
def forest():
    return fit(study(), targets="x", doses="1,2.0,3.00")


def test_doses_act_as_arms_under_their_typed_labels(forest):
    found = forest.ci({"x": [0, 1]}).to_pandas()
    assert list(found.contrast) == ["2.0", "3.00"] * 2
    assert np.all(np.abs(found.effect - [-1, -4, 3, 4]) < 3 * found.std_error)
    assert found.std_error.max() < 0.25
    means = lines(forest, "arm").drop_duplicates("term")
    assert list(means.term) == ["mean:1", "mean:2.0", "mean:3.00"]
    assert np.all(np.abs(means.estimate - [-2, -1, -2]) < 3 * means.std_error)


def test_the_policy_gives_each_row_its_best_dose_net_of_cost(forest):
    def assigned(**stakes):
        return forest.policy({"x": [0, 1]}, **stakes)["assigned"].to_pylist()

    assert assigned() == ["1", "3.00"]
    assert assigned(value=2, cost="2=1,3=4") == ["1", "2.0"]


def test_a_saved_model_is_evaluated_bounded_and_reported(forest, tmp_path):
    forest.save(tmp_path / "m.drrf")
    again = DRRF.load(tmp_path / "m.drrf")
    checked = again.evaluate(study(seed=1)).to_pandas().query("section == 'calibration'")
    assert list(checked.contrast) == ["2.0", "3.00"]
    assert np.allclose(checked.estimate, 1, atol=0.2)
    bounds = again.sensitivity().to_pandas().query("section == 'bound'").estimate.to_numpy()
    averages = lines(again, "average").estimate.to_numpy()
    assert np.all((bounds[::2] < averages) & (averages < bounds[1::2]))
    again.report(tmp_path / "m.html")
    assert (tmp_path / "m.html").read_text().count("What the estimate rests on") == 1


def test_the_band_holds_a_curve_that_jumps_at_a_pile_of_zeros():
    data, rng = study(), np.random.default_rng(2)
    amount = np.ceil(np.exp(data.d))  # Skewed, and on whole numbers.
    dose = amount * (rng.normal(size=len(data)) + data.w / 2 > -0.5)
    outcome = 2 * (dose > 0) + np.log1p(dose) + 2 * data.w + rng.normal(size=len(data)) / 2
    (model,), findings = models_of(data.assign(d=dose, y=outcome), doses="auto")
    assert model.schema.arms[0] == "0"
    assert len(model.schema.arms) == 6
    assert not findings.warnings
    curve = (model.estimand.curve, np.array(model.schema.arms, float), dose_means(model.training))
    (doses, band), narrow = uniform_band(*curve, 0.99), uniform_band(*curve, 0.5)[1]
    truth = 2 * (doses > 0) + np.log1p(doses)
    assert np.all((band.lower < truth) & (truth < band.upper))
    assert np.all((band.lower < narrow.lower) & (band.upper - band.lower < 0.7))


def test_weights_clusters_and_several_outcomes_with_no_target():
    data = study().assign(group=lambda t: t.index // 2, weight=lambda t: 1 + 3 * t.x)
    options = {"cluster": "group", "weights": "weight", "baseline": 1}
    found = fit(data.assign(z=5 - 2 * data.y), outcome="y,z", doses=[3], **options)
    first, second = lines(found, "average").itertuples()
    assert abs(first.estimate - (0.8 * 4 - 0.2 * 4)) < 3 * first.std_error < 0.6
    assert second.estimate == pytest.approx(-2 * first.estimate, abs=first.std_error)


def test_a_dose_is_withheld_from_rows_that_could_never_have_had_it():
    found = fit(capped(), targets="x", doses="1,2,3")
    assert "could hardly have had 3, where x = 1" in " ".join(found.notices_)
    errors = found.ci({"x": [0, 1]})["std_error"].to_numpy()
    assert list(np.isnan(errors)) == [False, False, False, True]
    assert found.policy({"x": [0, 1]})["assigned"].to_pylist() == ["1", "2"]
    compared = lines(found, "overlap").iloc[0]
    assert abs(compared.estimate + 4) < 3 * compared.std_error


def test_no_policy_falls_back_on_a_baseline_that_is_out_of_reach():
    with warnings.catch_warnings(record=True):
        found = fit(capped(), targets="x", doses="3,1")
    with pytest.raises(InputError, match="Fit with --baseline 1"):
        found.policy()


def test_a_dose_in_a_gap_is_refused_and_the_remedy_cures_it():
    data = study(400).query("d < 1.2 or d > 2.8")
    (found,) = [f for f in models_of(data, doses="1,2")[1] if f.code == "rare_dose"]
    assert "near '2'" in found.message
    options = vars(followed(Specification(**ROLES, doses="1,2"), found.remedy))
    assert "rare_dose" not in [f.code for f in models_of(data, **options)[1]]


def test_a_slope_across_a_pile_of_zeros_is_sent_to_the_curve():
    data = study(300).assign(d=lambda t: t.d * t.pop("x"))
    (found,) = [f for f in models_of(data)[1] if f.code == "mostly_zero_doses"]
    (model,), _ = models_of(data, **vars(followed(Specification(**ROLES), found.remedy)))
    assert model.schema.arms[0] == "0"
    assert "mostly_zero_doses" not in [f.code for f in model.record.findings]


def test_a_code_for_missing_among_the_doses_is_named():
    data = study(300).assign(d=lambda t: t.d.where(t.index != 3, 9999))
    (found,) = [
        f for f in models_of(data, doses="1,20", allow="rare_dose")[1] if f.code == "outliers"
    ]
    assert found.columns == ["d"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"doses": "1,9"}, "as far out as '9': 'd' runs from 0"),
        ({"doses": "0,5", "treatment": "gapped"}, "'gapped' is 0 or runs from 11"),
        ({"doses": "1"}, "two doses or more"),
        ({"doses": "1,1.0"}, "'1' twice"),
        ({"doses": "low,high"}, "takes numbers"),
        ({"doses": "1,nan"}, "takes numbers"),
        ({"doses": "1,2", "baseline": "none"}, "--baseline takes numbers"),
        ({"doses": np.linspace(1, 3, 21)}, "limit of 20"),
        ({"doses": "0,1", "treatment": "x"}, "just two values"),
        ({"doses": "0,1", "treatment": "x", "categorical": "x"}, "holds text or is named"),
        ({"doses": "1,2", "shift": 1}, "not both"),
        ({"doses": "1,2", "method": "paper", "targets": "x"}, "only with --method auto"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    data = study(200).assign(gapped=lambda t: (t.d + 10) * (t.d > 1))
    with pytest.raises(InputError, match=message):
        fit(data, controls="w", **options)


def test_the_drawn_line_drops_bends_of_noise_and_keeps_a_slope_or_a_clear_bend():
    knots, noise = np.linspace(0, 1, 14), np.random.default_rng(0).normal(size=(200, 14))

    def error(truth):
        kept = [own - chance_bends(knots, own, np.eye(14)) for own in truth + noise]
        return np.mean((kept - truth) ** 2)

    assert error(5 + 30 * knots) < 0.35  # The noise is 1, and 2 / 14 of it lies along a line.
    assert error(10 * np.sin(9 * knots)) < 1.05
