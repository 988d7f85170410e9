"""What `fit` does with awkward training data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, QUICK, fit, simulate

from drrf_cli.limits import LIMITS

DATA = simulate()
ROW = np.arange(600)


@pytest.fixture
def fit_file(drrf):
    def run(data, *options):
        data.to_csv("data.csv", index=False)
        outcome = drrf("fit", "data.csv", *QUICK, *options)
        assert Path("model.drrf").exists() == (outcome.code == 0), outcome.err
        return outcome

    return run


def with_cell(column, value):
    return DATA.assign(**{column: DATA[column].astype(object).where(ROW != 41, value)})


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA.assign(d=1), [], ["'d'", "600 rows"]),
        (DATA.assign(y=2), [], ["'y'", "no effect"]),
        (with_cell("y", None), [], ["'y'", "1 row (42)", "--drop-missing"]),
        (with_cell("d", "NA"), [], ["'d'", "1 row (42)", "--drop-missing"]),
        (with_cell("w0", "oops"), [], ["row 42", "'w0'", "'oops'"]),
        (with_cell("d", "maybe"), [], ["row 42", "'maybe'"]),
        (with_cell("x", "inf"), [], ["row 42", "'x'", "infinite"]),
        (DATA.assign(d=DATA.d + 1), [], ["'1', '2'", "--baseline"]),
        (DATA.assign(d=DATA.d.map({0: "A", 1: "B"})), [], ["--baseline"]),
        (DATA, ["--baseline", "7"], ["'7'", "not an arm"]),
        (DATA.assign(d=ROW < 3), [], ["only 3 rows"]),
        (DATA.assign(y=np.resize(["dead", "alive"], 600)), [], ["'y'", "Recode"]),
        (DATA.assign(again=DATA.y * 2), [], ["'again'", "copy of the outcome", "--exclude"]),
        (DATA.assign(arm=DATA.d.map({0: "u", 1: "v"})), [], ["'arm'", "copy of the treatment"]),
        (DATA.assign(dosed=DATA.w1.where(DATA.d == 1)), [], ["'dosed'", "copy of the treatment"]),
        (DATA, ["--target", "y"], ["'y'", "--outcome", "--target"]),
        (DATA, ["--controls", "d"], ["'d'", "--treatment", "--controls"]),
        (DATA.rename(columns={"w0": "income"}), ["--controls", "incom"], ["Did you mean 'income'"]),
        (DATA, ["--controls", "z*"], ["'z*'"]),
        (DATA.rename(columns={"w1": "w0"}), [], ["2 columns named 'w0'"]),
        (DATA.rename(columns={"w1": "y"}), [], ["2 columns named 'y'"]),
        (DATA.assign(d=[f"m{i % 25}" for i in ROW]), [], ["20 arms. Merge some arms"]),
        (DATA[:20], [], ["20 usable rows"]),
        (DATA.assign(k=-1.0), ["--weights", "k"], ["row 1", "negative"]),
        (DATA.assign(k=ROW % 3), ["--cluster", "k"], ["3 clusters"]),
        (DATA.assign(d=DATA.w1, w1=2), ["--policy", "w1"], ["-1 to 1"]),
        (DATA.assign(d=ROW % 50), ["--estimand", "cate"], ["--categorical"]),
        (DATA, ["--estimand", "policy"], ["--policy"]),
        (DATA.assign(d=ROW < 30), ["--strict"], ["--strict", "Nothing was written"]),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(fit_file, data, options, words):
    assert fit_file(data, *options).refused(*words)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (
            DATA,
            [],
            [
                "outcome  y",
                "1 against the baseline 0",
                "controls  w0, w1",
                "rows used  600",
                "model.drrf",
            ],
        ),
        (with_cell("y", None), ["--drop-missing"], ["Dropped 1 row", "rows used  599"]),
        (DATA.assign(d=ROW % 4), [], ["read as a dose", "--categorical d"]),
        (DATA.assign(k=np.minimum(ROW, 40)), ["--cluster", "k"], ["warning", "count as about 1,"]),
        (DATA.assign(d=ROW < 30), [], ["warning", "only 30 rows of 600"]),
        (
            DATA.assign(d=DATA.w0 + DATA.w1 / 2 + np.sin(ROW) > 1),
            ["--exclude", "w1"],
            ["controls  w0\n"],
        ),
        (DATA.assign(near=DATA.y + np.sin(ROW) / 5), ["--allow", "near_copy"], ["note: 'near'"]),
        (DATA.assign(x=ROW < 4), [], ["warning", "trees did not split"]),
        (
            DATA.assign(one=1, twin=DATA.w0 * 3, both=DATA.w0 + DATA.w1),
            [],
            ["constant: 'one'", "another column: 'twin'"],
        ),
        (
            DATA.assign(n=ROW, key=[f"u{i}" for i in ROW], user_id=ROW**2 + 10**6),
            [],
            ["like ids", "'n', 'key', 'user_id'", "controls  w0, w1\n"],
        ),
        (DATA.assign(n=ROW), ["--controls", "n,x"], ["controls  n\n"]),
        (DATA.rename(columns={"w0": "a,b", "w1": "a*"}), ["--controls", "a*"], ["controls  a*\n"]),
        (DATA.rename(columns={"w0": "a,b"}), ["--controls", "a,b,w1"], ["controls  a,b, w1\n"]),
        (DATA, ["--controls", "none"], ["controls  none"]),
    ],
)
def test_fit_says_what_it_did(fit_file, data, options, words):
    outcome = fit_file(data, *options)
    assert outcome.code == 0 and outcome.data == b""
    assert all(word in outcome.err for word in words), outcome.err


def test_quiet_leaves_only_warnings(fit_file):
    assert fit_file(DATA.assign(one=1), "--quiet").err == ""
    assert fit_file(DATA.assign(d=ROW < 30), "--quiet").err.startswith("warning:")


def test_every_spelling_of_a_treatment_gives_the_same_effect():
    expected = fit(DATA).predict(GRID)
    words = DATA.d.map({0: "Placebo", 1: "drug"})
    for d, baseline in (
        (DATA.d == 1, None),
        (words, None),
        (pd.Categorical(words), None),
        (DATA.d + 1, 1),
        (1 - DATA.d, 1),
    ):
        np.testing.assert_array_equal(
            fit(DATA.assign(d=d), baseline=baseline).predict(GRID), expected
        )


def test_limited_weights_are_counted():
    data = simulate(2000)
    data["d"] = (3 * data.w0 + np.random.default_rng(1).standard_cauchy(2000) / 3 > 0).astype(int)
    assert any("Limited the extreme weights of" in notice for notice in fit(data, trees=8).notices_)


def test_lassos_that_do_not_converge_are_counted_in_one_line(monkeypatch):
    from drrf_cli.learners import global_lasso

    def failing(*arguments, solve=global_lasso.follow_path):
        path = solve(*arguments)
        path.failed[:] = True
        return path

    monkeypatch.setattr(global_lasso, "follow_path", failing)
    (warning,) = fit(DATA).warnings_
    assert "0 lassos did not converge" in warning


def test_rare_levels_are_pooled_and_new_ones_counted(fit_file, drrf):
    data = simulate(2000).assign(
        shop=[f"s{i}" for i in np.random.default_rng(0).integers(300, size=2000)]
    )
    assert "rare levels" in fit_file(data, "--target", "shop").err
    Path("new.csv").write_text("x,shop\n0.5,s1\n0.5,unheard\n0.5,novel\n")
    outcome = drrf("predict", "model.drrf", "new.csv")
    assert "unseen in training in 2 rows" in outcome.err
    np.testing.assert_allclose(outcome.table.effect, 2, atol=0.3)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        ("columns", 3),
        ("encoded features", 4),
        ("rows × encoded features", 1000),
        ("levels", 5),
        ("bytes in a line", 10),
        ("bytes in a model", 100),
        ("arms", 1),
    ],
)
def test_a_limit_is_named(fit_file, monkeypatch, limit, size):
    monkeypatch.setitem(LIMITS, limit, size)
    assert fit_file(DATA.assign(kind=np.resize(list("abcdefg"), 600))).refused(
        f"limit of {size:,} {limit}"
    )
