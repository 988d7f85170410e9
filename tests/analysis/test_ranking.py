"""`evaluate --ranking`. The effect is 1 + 2x with x uniform, so the best AUTOC is 1/2."""

import numpy as np
import pytest
from helpers import simulate

from drrf_cli import DRRF, InputError


def judged(model, data, name):
    table = DRRF.load(model).evaluate(data, ranking=name).to_pandas()
    return table.set_index(["section", "term"])


def test_a_backward_ranking_loses_by_twice_the_area(drrf, model):
    simulate(600, seed=1).eval("old = -x").to_csv("new.csv", index=False)
    table = drrf("evaluate", model, "new.csv", "--ranking", "old", "--strict").table
    found = table.set_index(["section", "term"])
    for section, truth in (("ranking", -0.5), ("difference", 1)):
        line = found.loc[section, "autoc"]
        assert abs(line.estimate - truth) < 3.5 * line.std_error < 0.4
    assert found.p_value["difference", "autoc"] < 1e-6 < 0.99 < found.p_value["ranking", "autoc"]
    curves = [found.estimate[f"{name}_curve"] for name in ("targeting", "ranking", "difference")]
    np.testing.assert_allclose(curves[0] - curves[1], curves[2], atol=1e-12)


def test_the_models_own_ranking_ties_with_it_in_any_units(model):
    data = simulate(300, seed=2)
    data.loc[5, "y"] = np.nan
    forest = DRRF.load(model).set_params(drop_missing=True)
    table = forest.evaluate(data.assign(own=np.exp(forest.predict(data))), ranking="own")
    found = table.to_pandas().set_index("section").drop(columns="term")
    assert found.loc["ranking"].tolist() == pytest.approx(found.loc["targeting"].tolist())
    assert found.estimate["difference"] == 0


def test_a_ranking_that_decided_the_treatment_is_refused(model):
    data, rng = simulate(400, seed=3), np.random.default_rng(0)
    with pytest.raises(InputError, match="'old' goes with the treatment"):
        judged(model, data.assign(old=data.d + rng.normal(size=400)), "old")


def test_what_ranks_nothing_is_refused(model):
    data = simulate(200, seed=4).assign(word="a", gaps=lambda rows: rows.x.mask(rows.index == 6))
    for name, words in (("word", "is text"), ("gaps", "blank in row 7"), ("y", "known before")):
        with pytest.raises(InputError, match=words):
            judged(model, data, name)
