"""The public Python interface, with the examples of docs/python.md."""

import pickle
import re

import numpy as np
import pyarrow as pa
import pytest
from helpers import GRID, ROOT, fit, simulate
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.utils.validation import check_is_fitted

import drrf_cli
from drrf_cli import DRRF, DrrfWarning, InputError


def test_the_public_names_are_deliberate():
    assert drrf_cli.__all__ == ["DRRF", "DrrfWarning", "InputError"]
    members = {name: getattr(DRRF, name) for name in dir(DRRF) if name[0] != "_"}
    methods = {name for name, value in members.items() if callable(value)}
    methods -= {"get_metadata_routing", "set_fit_request", "set_predict_request"}  # scikit-learn's.
    assert methods == {
        "fit",
        "predict",
        "ci",
        "explain",
        "scores",
        "summary",
        "curve",
        "policy",
        "evaluate",
        "export",
        "info",
        "sensitivity",
        "report",
        "save",
        "load",
        "get_params",
        "set_params",
    }


def test_the_documented_examples_run_and_find_the_truth(tmp_path):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        exec(block, names)
    truth = 1 + np.sin(4 * GRID["x"])
    assert np.abs(names["forest"].predict(GRID) - truth).mean() < 0.1
    assert np.abs(names["with_own_model"].predict(GRID) - truth).mean() < 0.15
    assert names["with_own_model"].choices_["outcome model"].startswith("RandomForestRegressor")
    assert np.abs(names["with_own_moment"].predict(GRID) - truth / 2).mean() < 0.15


def test_a_moment_is_stated_in_the_users_units():
    data, rng = simulate(3000), np.random.default_rng(0)
    data["d"] = 50 + 10 * rng.normal(size=3000) + 5 * data.w0
    data["y"] = 1000 + data.x * data.d / 10 + data.w0 + rng.normal(size=3000) / 2
    shift = fit(data, moment=lambda g, dose, data: g(dose + 5) - g(dose))
    np.testing.assert_allclose(shift.predict(GRID), GRID["x"] / 2, atol=0.06)
    level = fit(data, moment=lambda g, dose, data: g(55))
    np.testing.assert_allclose(level.predict(GRID), 1000 + 5.5 * GRID["x"], atol=0.25)


def test_clone_and_nested_parameters():
    forest = DRRF(outcome="y", treatment="d", targets=["x"], outcome_model=Ridge())
    copy = clone(forest).set_params(seed=3, outcome_model__alpha=7)
    assert (copy.seed, copy.get_params()["outcome_model__alpha"], forest.outcome_model.alpha) == (
        3,
        7,
        1,
    )
    with pytest.raises(InputError, match="not fitted"):
        copy.predict(GRID)
    with pytest.raises(ValueError, match="Invalid parameter 'tres'"):
        copy.set_params(tres=8)


def test_a_notebook_shows_the_answer(model):
    forest = DRRF.load(model)
    assert "95% interval" in forest._repr_mimebundle_()["text/html"]
    assert list(clone(forest)._repr_mimebundle_()) == ["text/plain"]


def test_nested_parameters_go_to_a_model_given_in_the_same_call():
    for before in (None, Ridge()):
        forest = DRRF(outcome="y", treatment="d", targets="x", outcome_model=before)
        forest.set_params(outcome_model__alpha=7, outcome_model=Ridge())
        assert forest.outcome_model.alpha == 7 and (before is None or before.alpha == 1)


def test_scikit_learn_can_tell_whether_it_is_fitted(model):
    check_is_fitted(DRRF.load(model))
    with pytest.raises(NotFittedError):
        check_is_fitted(clone(DRRF.load(model)))


def test_negative_jobs_count_back_from_all_cores():
    forest = fit(simulate(200), jobs=-1, trees=8)
    assert forest.jobs == -1
    assert forest.ci(GRID).equals(fit(simulate(200), trees=8).ci(GRID))
    assert forest.set_params(jobs=-999).summary().num_rows


def test_a_policys_direction_is_a_parameter_like_any_other():
    forest = DRRF(outcome="y", treatment="d", targets="x", policy_direction="push")
    for each in (clone(forest), pickle.loads(pickle.dumps(forest))):
        assert each.policy_direction == "push" and "policy_direction='push'" in repr(each)
    assert forest.set_params(policy_direction="other").policy_direction == "other"


def test_all_kinds_of_data_and_a_saved_model_agree():
    data = simulate()
    data.to_csv("data.csv")
    expected = fit(data).ci(GRID)
    for source in ("data.csv", pa.table(data), data.to_dict("list")):
        fit(source).save("saved.drrf")
        assert DRRF.load("saved.drrf").ci(GRID).equals(expected)


def test_doubts_are_python_warnings(model):
    with pytest.warns(DrrfWarning, match="'x'"):
        DRRF.load(model).predict({"x": np.random.default_rng(0).uniform(0, 0.3, 500)})


@pytest.mark.parametrize(
    "wrong", [{"method": "best"}, {"trees": 0}, {"seed": None}, {"min_leaf": 2.5}]
)
def test_wrong_parameters_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong)).replace("_", "-")):
        fit(simulate(), **wrong)
