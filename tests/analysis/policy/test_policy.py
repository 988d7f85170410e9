"""Policies, against known effects and against the stored scores."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, process, simulate
from scored import arms_data, terms, with_scores

from drrf_cli import DRRF, InputError
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.findings import Findings
from drrf_cli.overlap.regions import NUMERIC, Condition, Overlap, Region


def assigned(forest, data, **options):
    return np.array(forest.policy(data, **options)["assigned"].to_pylist())


@pytest.mark.parametrize("depth", [None, 1])
def test_the_value_is_net_of_cost_and_near_the_truth(model, depth):
    """The effect is 1 + 2x, so at a cost of 2 the best policy treats x > 0.5 and gains 0.25."""
    forest = DRRF.load(model)
    found, ate = terms(forest.policy(cost=2, depth=depth)), terms(forest.summary()).estimate["ate"]
    assert abs(found.estimate["policy"] - 0.25) < 2.5 * found.std_error["policy"]
    assert found.estimate["best_constant"] == pytest.approx(max(0, ate - 2))
    gain = found.estimate["policy"] - found.estimate["best_constant"]
    assert found.estimate["gain"] == pytest.approx(gain) and found.ci_lower["gain"] > 0
    assert found.estimate["0"] + found.estimate["1"] == pytest.approx(1)
    assert assigned(forest, {"x": [0.2, 0.8]}, cost=2, depth=depth).tolist() == ["0", "1"]
    flipped = assigned(forest, {"x": [0.2, 0.8]}, cost=-2, depth=depth, minimize=True)
    assert flipped.tolist() == ["1", "0"]


@pytest.mark.parametrize("depth", [None, 1, 2])
def test_a_budget_is_spent_on_the_best_rows(model, depth):
    forest = DRRF.load(model)
    found, ate = (
        terms(forest.policy(budget=0.3, depth=depth)),
        terms(forest.summary()).estimate["ate"],
    )
    assert 0.27 < found.estimate["1"] <= 0.3
    assert found.estimate["best_constant"] == pytest.approx(0.3 * ate)
    assert abs(found.estimate["policy"] - 0.3 * 2.7) < 2.5 * found.std_error["policy"]
    with pytest.raises(InputError, match="--value"):
        forest.policy(budget=3, cost=10, depth=depth)


def test_a_budget_holds_on_the_rows_given_even_from_a_pipe(drrf, model):
    rows = pd.DataFrame({"assigned": "old", "x": np.repeat([0.8, 0.9], 50)}).to_csv(index=False)
    done = process("policy", model, "-", "--budget", 0.2, stdin=rows.encode())
    assert (
        list(done.table) == ["assigned_input", "x", "assigned"] and done.table.assigned.sum() == 20
    )
    with open("rows.csv", "w") as file:
        file.write(rows)
    done = drrf("policy", model, "rows.csv", "--budget", 0.3, "--depth", 1, "--keep", "none")
    assert done.table.assigned.sum() == 30 and "warning: On these rows the rule" in done.err


def test_several_arms_with_clusters_and_weights(drrf, arms_model):
    """The pill adds 2 where x > 0.5 and else -1. Advice adds 1 in the north and else -1."""
    done = drrf("policy", arms_model, "--depth", 2, "--cost", "pill=0.2,advice=0.1")
    assert list(done.table) == ["section", "term", *terms(done.table).columns[1:]]
    assert list(done.table.query("section == 'share'").term) == ["control", "advice", "pill"]
    assert done.table.query("section == 'rule'").estimate.sum() == pytest.approx(1)
    rows = {"x": [0.2, 0.2, 0.8], "region": ["north", "south", "south"]}
    forest = DRRF.load(arms_model)
    for depth in (None, 2, 3):
        assert assigned(forest, rows, depth=depth).tolist() == ["advice", "control", "pill"]
    assert set(assigned(forest, rows, cost={"pill": 9, "advice": 0})) == {"advice", "control"}
    scores = drrf("scores", arms_model).table.query("contrast == 'pill'")
    mean = np.average(scores.score, weights=arms_data().weight[scores.row - 1])
    assert terms(done.table).estimate["best_constant"] == pytest.approx(mean - 0.2, rel=1e-5)


def follows(condition, data):
    """A leaf's words, read as a person would."""
    inside = pd.Series(True, data.index)
    for part in condition.split(" and "):
        if match := re.fullmatch(r"(\w+) (=|!=|in|not in) \{?([a-z, ]+)\}?", part):
            inside &= data[match[1]].isin(match[3].split(", ")) ^ (match[2] in ("!=", "not in"))
        elif part.endswith(" blank"):
            inside &= data[part.split()[0]].isna() ^ ("not" in part)
        else:
            plain = re.sub(
                r"(\d{4}-\d\d-\d\d)", r"'\1'", part.strip("()").removesuffix(" or blank")
            )
            inside &= data.eval(plain) | (data.x.isna() & ("or blank" in part))
    return inside


def test_a_rules_words_say_what_it_does():
    rng, data = np.random.default_rng(0), simulate(400)
    data["x"] = data.x.where(rng.random(400) > 0.2)
    data["kind"], data["town"] = rng.choice([*"abcd"], 400), rng.choice([*"efghijkl"], 400)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 300, 400), "D")
    fitted, used = fit(data, targets="x,kind,town,day", trees=8)._model, ""
    for _ in range(6):
        noise = with_scores(fitted, rng.normal(size=400) + rng.normal() * data.x.isna())
        policy = Policy(noise, Findings(), depth=3)
        arms, targets = policy.assign(noise.training.targets), noise.training.targets
        for leaf in policy.rule.describe(noise.schema.targets, targets, np.ones(400)):
            inside = follows(leaf.condition, data)
            assert inside.mean() == pytest.approx(leaf.share) and set(arms[inside]) == {leaf.arm}
            used += leaf.condition
    assert all(words in used for words in ("blank", "2020-", "kind ", "town "))


def test_noise_is_not_claimed_as_a_gain(model):
    """In the sample, the best tree on noise always gains."""
    fitted, rng = DRRF.load(model)._model, np.random.default_rng(0)
    gains = [
        Policy(with_scores(fitted, rng.normal(size=600)), Findings(), depth=2).value(0.95).gain
        for _ in range(20)
    ]
    assert sum(gain.ci_lower > 0 for gain in gains) <= 1
    assert np.mean([gain.estimate for gain in gains]) < 0.01


def test_errors_go_by_cluster(model):
    fitted = DRRF.load(model)._model
    scores, clusters = (
        5 + np.repeat(np.random.default_rng(0).normal(size=30), 20),
        np.arange(600) // 20,
    )
    found = Policy(with_scores(fitted, scores, clusters=clusters), Findings(), depth=1).value(0.95)
    assert found.policy.std_error == pytest.approx(scores[::20].std(ddof=1) / np.sqrt(30))


@pytest.mark.parametrize("options", [{}, {"depth": 2}, {"budget": 0.9}])
def test_no_arm_is_given_or_credited_where_it_could_not_be_compared(model, options):
    gap = Overlap([Region(0, [Condition(0, NUMERIC, 0.5)])], spread=1.0)
    fitted = replace(DRRF.load(model)._model, overlap=gap)
    policy = Policy(fitted, Findings(), **options)
    assert policy.assign(np.array([[0.2, 0.8]])).tolist() == [1, -1]  # That is a blank.
    assert policy.value(0.95).policy.estimate == pytest.approx(0.75, abs=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--depth", 4], "from 1 to 3"),
        (["--cost", "cheap"], "needs a number"),
        (["--cost", "nan"], "needs a number"),
        (["--cost", "tablet=1"], "'tablet', but the arms are"),
        (["--cost", "pill=1,pill=2"], "twice"),
        (["--cost", "pill=1,advice"], "ARM=C"),
        (["--cost", "control=1"], "beyond the baseline"),
        (["--cost", "pill=1"], "no cost for 'advice'"),
        (["--cost", 1, "--budget", 1], "--value"),
        (["--minimize", "--maximize"], "--maximize"),
        (["--budget", -1], "--budget must be zero or more, not -1"),
        (["--cost", -1, "--budget", 1], "zero or more"),
        (["--value", 0], "cannot be 0"),
        (["--value", -2, "--minimize"], "cancel out"),
        (["--value", "price"], "'price' is not a target"),
        (["--value", "region"], "read as a category"),
        (["--keep", "x"], "Give DATA"),
    ],
)
def test_a_wrong_objective_is_refused(drrf, arms_model, options, words):
    assert drrf("policy", arms_model, *options).refused(words)


def test_a_budget_given_as_a_percentage_is_doubted(drrf, model):
    assert "warning: --budget 20 is more than" in drrf("policy", model, "--budget", 20).err


def test_a_dose_has_no_policy(dose_model):
    with pytest.raises(InputError, match=r"chooses among arms.*one more unit of d"):
        DRRF.load(dose_model).policy()


def test_groups_too_large_for_the_budget_are_remarked_on(drrf):
    fit(simulate(200).assign(x=np.arange(200) % 2), trees=8).save("model.drrf")
    assert (
        "spends 0 of the budget" in drrf("policy", "model.drrf", "--budget", 0.2, "--depth", 1).err
    )
    assert terms(drrf("policy", "model.drrf", "--budget", 0.2).table).estimate["1"] == 0.2


def test_errors_grow_as_far_as_the_folds_policies_disagree(model):
    fitted, noise = DRRF.load(model)._model, np.random.default_rng(1).normal(size=600)
    for signal, least, most in ((0, 1.3, 2**0.5), (10, 1, 1.03)):
        scores = noise + signal * np.sign(fitted.training.targets[0] - 0.5)
        policy = Policy(with_scores(fitted, scores), Findings(), depth=2)
        held_out, prices = policy.held_out, policy.prices
        plain = held_out.mean(
            held_out.try_rule(prices, 2).values - held_out.best_constant(prices)[2]
        )
        assert least <= policy.value(0.95).gain.std_error / plain.error <= most + 1e-9
