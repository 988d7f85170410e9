"""Policies in money, against known effects and plain sums of the scores."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scored import terms, with_scores

from drrf_cli import DRRF, InputError
from drrf_cli.analysis.policy.policy import Policy, recommend
from drrf_cli.findings import Findings


@pytest.fixture(scope="module")
def coupon(tmp_path_factory):
    """It earns 5 on the lapsed fifth, where it also adds 2 complaints, and 1 on the others."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("coupon") / "m"
    d, lapsed, noise = (
        rng.integers(0, 2, 1000),
        np.arange(1000) % 5 == 0,
        rng.normal(size=(2, 1000)),
    )
    data = {"d": d, "lapsed": 1 * lapsed, "visits": rng.integers(1, 4, 1000) + 4 * lapsed}
    data |= {"y": d * (1 + 4 * lapsed) + noise[0], "complaints": 2 * d * lapsed + noise[1]}
    options = {"targets": "lapsed", "controls": "none", "randomised": True, "trees": 8}
    fit(data, outcome="y,complaints,complaints/visits", allow="near_copy", **options).save(path)
    return path


@pytest.fixture(scope="module")
def untargeted():
    """Arm a adds 2, and arm b adds 3."""
    rng = np.random.default_rng(0)
    d = rng.choice(["control", "a", "b"], 600)
    data = {"d": d, "y": 2 * (d == "a") + 3 * (d == "b") + rng.normal(size=600)}
    return fit(data, targets=None, randomised=True)


@pytest.mark.parametrize("depth", [None, 1])
def test_with_a_value_a_budget_is_only_a_cap(coupon, depth):
    forest, objective = DRRF.load(coupon), {"value": 1, "cost": 2, "depth": depth}
    free = forest.policy(**objective).to_pandas()
    assert terms(free).estimate["1"] == pytest.approx(0.2)
    assert terms(free).ci_lower["policy"] < 0.6 < terms(free).ci_upper["policy"]
    for budget in (1, 2, 500):
        pd.testing.assert_frame_equal(forest.policy(**objective, budget=budget).to_pandas(), free)


def test_a_binding_budget_needs_a_value_to_subtract_cost(drrf, coupon):
    assert drrf("policy", coupon, "--cost", 2, "--budget", 0.2).refused("--value")
    gross = drrf("policy", coupon, "--budget", 0.1)
    net = drrf("policy", coupon, "--cost", 2, "--budget", 0.2, "--value", 1)
    gross, net = terms(gross.table).estimate, terms(net.table).estimate
    assert gross["1"] == net["1"] == pytest.approx(0.1)
    assert net["policy"] == pytest.approx(gross["policy"] - 0.2)


def test_money_is_a_change_of_units(model):
    forest = DRRF.load(model)
    for plain, money in (
        ({"cost": 2}, {"value": 7, "cost": 14}),
        ({"budget": 0.3}, {"value": 7, "budget": 0.3}),  # Counting rows costs no money.
        ({"cost": -2, "minimize": True}, {"value": -7, "cost": -14}),
    ):
        first, second = (terms(forest.policy(**s, depth=1)).iloc[:3, 1:3] for s in (plain, money))
        np.testing.assert_allclose(second, 7 * first)


def test_a_target_gives_each_rows_value_or_cost(model):
    """The effect is 1 + 2x. A sixth of it passes x below 0.25. Times x, it passes 1 above 0.5."""
    forest, rows = DRRF.load(model), {"x": [0.1, 0.9]}
    for objective, arms, truth in (
        ({"value": 1 / 6, "cost": "x"}, ["1", "0"], 1 / 48),
        ({"value": "x", "cost": 1}, ["0", "1"], 11 / 24),
    ):
        for depth in (None, 1):
            assert forest.policy(rows, **objective, depth=depth)["assigned"].to_pylist() == arms
            found = terms(forest.policy(**objective, depth=depth)).loc["policy"]
            assert abs(found.estimate - truth) < 2.5 * found.std_error


def test_a_column_of_the_data_is_spent_by_gain_for_cost(drrf, coupon):
    rows = pd.DataFrame({"lapsed": [1, 1, 1, 0, 0], "postage": [9, 3, 1, 0.1, 2]})
    rows.to_csv("rows.csv", index=False)
    asked = ("policy", coupon, "rows.csv", "--value", 1, "--cost")
    assert drrf(*asked, "postage").table.assigned.tolist() == [0, 1, 1, 1, 0]
    assert drrf(*asked, "1=postage", "--budget", 0.5).table.assigned.tolist() == [0, 0, 1, 1, 0]
    assert drrf(*asked, "postage", "--depth", 1).refused("'postage' is not a target")
    assert drrf(*asked, "postag").refused("Did you mean 'postage'")
    for cells, words in (([1, None], "no number in row 2"), ([1, -1], "goes down to -1")):
        with pytest.raises(InputError, match=words):
            DRRF.load(coupon).policy({"lapsed": [0, 1], "c": cells}, cost="c", budget=1, value=1)


def test_harm_to_another_outcome_is_valued_by_its_own_scores(drrf, coupon):
    done, forest = drrf("policy", coupon, "--value", 1, "--cost", 2), DRRF.load(coupon)
    scores, found = forest.scores("complaints").to_pandas(), terms(done.table)
    harm = scores.score * ((scores.row - 1) % 5 == 0)
    assert found.estimate["complaints"] == pytest.approx(harm.mean())
    assert found.std_error["complaints"] == pytest.approx(harm.sem())
    assert found.ci_lower["complaints/visits"] < 0.4 / 2.8 < found.ci_upper["complaints/visits"]
    assert "It also raises complaints by 0." in done.err
    other = terms(forest.policy(outcome="complaints", minimize=True, cost=0.5))
    assert other.estimate["0"] == 1 and other.estimate["y"] == 0


def test_with_no_targets_it_is_everyone_or_nobody(untargeted):
    average = untargeted.summary().to_pandas().query("section == 'average' and term == 'ate'")
    best = average.set_index("contrast").loc["b"]
    found = terms(untargeted.policy(value=10, cost=5))
    assert found.estimate["b"] == 1 and found.estimate["gain"] == 0
    assert found.ci_lower["policy"] == pytest.approx(10 * best.ci_lower - 5)
    assert terms(untargeted.policy(value=10, cost=50)).estimate["control"] == 1
    rows = untargeted.policy({"worth": [1, 10]}, value="worth", cost=5)
    assert rows["assigned"].to_pylist() == ["control", "b"]
    with pytest.raises(InputError, match="Drop --depth"):
        untargeted.policy(depth=1)


def test_with_no_targets_a_budget_mixes_arms_by_lot(untargeted):
    found = terms(untargeted.policy(value=10, cost={"a": 1, "b": 3}, budget=2)).estimate
    a, b = (untargeted.predict({"id": [0]})[0, untargeted.contrasts_.index(x)] for x in "ab")
    assert found[["a", "b"]].tolist() == [0.5, 0.5]
    assert found["policy"] == pytest.approx(5 * (a + b) - 2)


def test_the_forest_leads_where_a_rule_fails_and_one_arm_where_both_do(model):
    fitted, noise = DRRF.load(model)._model, np.random.default_rng(0).normal(size=600)
    stripes = np.sign(np.sin(8 * np.pi * fitted.training.targets[0]))
    found = recommend(Policy(with_scores(fitted, 3 * stripes + noise), Findings()), 0.95)
    assert found.best is found.targeted.forest and found.targeted.given_up.ci_lower > 0
    found = recommend(Policy(with_scores(fitted, 1 + noise), Findings()), 0.95)
    assert not found.is_targeted and found.best.shares.tolist() == [0, 1]
