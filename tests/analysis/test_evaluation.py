"""A saved model against new rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, simulate
from scored import arms_data, dose_data, terms

from drrf_cli import DRRF, DrrfWarning, InputError

pytestmark = pytest.mark.usefixtures("few_folds")


def evaluated(drrf, model, data, *options):
    data.to_csv("new.csv", index=False)
    return drrf("evaluate", model, "new.csv", *options)


def test_a_model_holds_on_more_of_the_same(drrf, model):
    data = simulate(1000, seed=1)
    done = evaluated(drrf, model, data, "--strict")
    found = terms(done.table)
    sections = ["average", "calibration", "targeting", "targeting_curve", "group"]
    assert list(found.section.unique()) == sections
    assert found.estimate["predicted"] == pytest.approx(DRRF.load(model).predict(data).mean())
    # The effect is 1 + 2x with x uniform, so the AUTOC is 1/2.
    truth = {"ate": 2, "slope": 1, "autoc": 0.5, "top_50_percent": 0.5}
    for term, value in (truth | {f"fifth_{i + 1}": 1.2 + 0.4 * i for i in range(5)}).items():
        assert abs(found.estimate[term] - value) < 3.5 * found.std_error[term] < 0.45, term


@pytest.mark.parametrize(
    ("change", "words", "ate", "slope"),
    [(lambda x: -1, "the average effect", 1, 1), (lambda x: 2 - 4 * x, "calibration slope", 2, -1)],
)
def test_drift_is_a_warning_and_scores_come_from_the_new_rows(
    drrf, model, change, words, ate, slope
):
    data = simulate(seed=2)
    done = evaluated(drrf, model, data.assign(y=data.y + data.d * change(data.x)))
    assert done.err.count("warning: Drift") == 1 and words in done.err
    np.testing.assert_allclose(terms(done.table).estimate[["ate", "slope"]], [ate, slope], atol=0.3)


def test_arms_are_matched_by_name(drrf, arms_model):
    data = arms_data(seed=3).query("d != 'advice'").replace({"pill": "Pill"})
    done = evaluated(drrf, arms_model, data, "--plot", "arms.png")
    assert set(done.table.contrast) == {"pill"} and "no rows of 'advice'" in done.err
    assert terms(done.table).estimate["slope"] == pytest.approx(1, abs=0.25)
    assert evaluated(drrf, arms_model, data[:300].replace({"Pill": "other"})).refused(
        "Spell them alike"
    )


def test_a_dose_is_evaluated_in_its_own_units(dose_model):
    found = terms(DRRF.load(dose_model).evaluate(dose_data(seed=4))).estimate
    np.testing.assert_allclose(found[["ate", "predicted"]], 0.05, atol=0.008)


def test_the_training_rows_are_recognised_in_any_order(model):
    with pytest.warns(DrrfWarning, match="rows that the model was fitted on"):
        DRRF.load(model).evaluate(simulate().sample(frac=1, random_state=0))


def test_what_the_new_rows_lack_is_named(drrf, model):
    data = simulate(300, seed=5)
    assert evaluated(drrf, model, data.drop(columns="y")).refused("no column 'y'")
    assert evaluated(drrf, model, data.drop(columns="w0")).refused("no column 'w0'")
    data.loc[:9, "y"] = np.nan
    assert evaluated(drrf, model, data).refused("--drop-missing")
    predicted = terms(evaluated(drrf, model, data, "--drop-missing").table).estimate["predicted"]
    assert predicted == pytest.approx(DRRF.load(model).predict(data[10:]).mean())


def test_a_moment_of_ones_own_must_be_given_again():
    def doubled(g, treatment, data):
        return 2 * (g(1) - g(0))

    fit(simulate(300), moment=doubled, trees=8).save("own.drrf")
    with pytest.raises(InputError, match="does not keep its own moment"):
        DRRF.load("own.drrf").evaluate(simulate(300, seed=1))
    found = DRRF.load("own.drrf").set_params(moment=doubled).evaluate(simulate(300, seed=1))
    assert terms(found).estimate["ate"] == pytest.approx(4, abs=0.5)


def test_a_known_chance_is_not_carried_over_to_the_next_experiment(drrf):
    def trial(chance, seed):
        data = simulate(400, seed)
        d = np.random.default_rng(seed + 1).random(400) < chance
        return data.assign(d=1 * d, y=data.y + (d - data.d) * (1 + 2 * data.x))

    fit(trial(0.5, 0), propensity=0.5, trees=8).save("model.drrf")
    done = evaluated(drrf, "model.drrf", trial(0.8, 5), "--strict")
    assert terms(done.table).estimate["ate"] == pytest.approx(2, abs=0.25)


def coarse(rows, seed):
    """No target tells its rows apart."""
    return simulate(rows, seed).assign(
        x=lambda data: (data.x * 4).round() / 4, y=lambda data: data.y + data.w1 / 7
    )


def test_training_rows_are_counted_and_left_out(drrf):
    old, new = coarse(400, 0), coarse(200, 1)
    fit(old, trees=8).save("model.drrf")
    mixed = evaluated(drrf, "model.drrf", pd.concat([old[::3], new]), "--strict")
    assert "Left out 134 of the 334 rows" in mixed.err
    pd.testing.assert_frame_equal(mixed.table, evaluated(drrf, "model.drrf", new).table)


def test_a_part_of_the_training_rows_is_warned_of_and_judged_out_of_bag(drrf, model):
    done = evaluated(drrf, model, simulate()[::2])
    assert done.err.count("warning") == 1 and "300 of the 300 rows" in done.err
    own = DRRF.load(model).scores().to_pandas().effect[::2]
    assert terms(done.table).estimate["predicted"] == pytest.approx(own.mean())


def test_rows_that_are_alike_by_chance_are_not_taken_for_training_rows(drrf):
    old, new = (coarse(400, seed).assign(y=lambda data: data.y.round()) for seed in (0, 1))
    fit(old, trees=8).save("model.drrf")
    assert evaluated(drrf, "model.drrf", new, "--strict").code == 0
    assert "fitted on" in evaluated(drrf, "model.drrf", old).err


@pytest.mark.parametrize("option", ["instrument", "before"])
def test_the_average_is_the_one_that_a_fit_of_the_new_rows_gives(option):
    def draw(seed):
        data, rng = simulate(400, seed), np.random.default_rng(seed + 9)
        if option == "before":
            return data.assign(z=data.w1 + rng.normal(size=400))
        return data.assign(z=np.where(rng.random(400) < 0.85, data.d, 1 - data.d))

    old, new = (fit(draw(seed), trees=8, **{option: "z"}) for seed in (0, 1))
    found, own = terms(old.evaluate(draw(1))).loc["ate"], average_of(new)
    assert (found.estimate, found.std_error) == pytest.approx((own.estimate, own.std_error))


@pytest.mark.parametrize("seed", range(3))
def test_a_gain_that_is_gone_is_drift(seed):
    def trial(seed):
        rng = np.random.default_rng(seed)
        x, d = rng.normal(size=2000), rng.integers(2, size=2000)
        return {"x": x, "d": d, "y": 0.4 * d * x + rng.normal(size=2000)}

    forest, new = fit(trial(seed), randomised=True, trees=40), trial(seed + 10)
    with warnings.catch_warnings(action="error"):
        forest.evaluate(new)
    with pytest.warns(DrrfWarning):
        forest.evaluate(new | {"d": np.random.default_rng(seed).permutation(new["d"])})
