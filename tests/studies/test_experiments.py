"""A/B tests, against closed forms: Welch's test, CUPED, the delta method and Woolf's interval."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit, noted, simulate
from scipy import stats

from drrf_cli import DRRF, InputError
from drrf_cli.findings import Refusal

pytestmark = pytest.mark.usefixtures("few_folds")

ROWS = 3000
OUTCOMES = ["revenue", "orders/visits", "bought"]
CALL = ["fit", "test.csv", "--treatment", "variant", "--randomised"]


def export(rows=ROWS, arms=("control", "b"), seed=0, p=None):
    """In the US, arm b raises the chance that a visit ends in an order from 0.1 to 0.25."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"variant": rng.choice(arms, rows, p=p), "earlier": rng.gamma(2, 2, rows)})
    data["country"] = rng.choice(["US", "DE"], rows)
    data["visits"] = 1 + rng.poisson(data.earlier)
    lifted = (data.variant == "b") & (data.country == "US")
    data["orders"] = rng.binomial(data.visits, 0.1 + 0.15 * lifted)
    return data.assign(revenue=data.orders * rng.gamma(9, 2, rows), bought=1 * (data.orders > 0))


def read_out(data, outcome="revenue", **options):
    defaults = {"treatment": "variant", "targets": None, "randomised": True, "controls": "none"}
    return fit(data, outcome=outcome, **defaults | {"trees": 16} | options)


def lines(forest, **options):
    table = forest.summary(**options).to_pandas()
    keys = [name for name in ("outcome", "contrast", "section", "term") if name in table]
    return table.set_index(keys).sort_index()


def difference(values, treated):
    one, other = values[treated], values[~treated]
    return one.mean() - other.mean(), np.hypot(stats.sem(one), stats.sem(other))


def assert_line(line, estimate, error):
    assert line.estimate == pytest.approx(estimate, abs=1e-4 * error)
    assert line.std_error == pytest.approx(error, rel=0.005)


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    data, path = export(arms=("control", "b", "c")), tmp_path_factory.mktemp("ab") / "m.drrf"
    read_out(data, OUTCOMES, targets="country", controls="earlier").save(path)
    return path


@pytest.mark.parametrize("p", [None, (0.8, 0.2)])
def test_without_covariates_it_is_the_difference_of_means(p):
    data = export(p=p)
    table, treated = lines(read_out(data, OUTCOMES)), data.variant == "b"
    assert_line(table.loc["revenue", "average", "ate"], *difference(data.revenue, treated))
    for arm, rows in data.groupby("variant"):
        assert table.estimate["revenue", "arm", f"rows:{arm}"] == len(rows)
        mean = table.loc["revenue", "arm", f"mean:{arm}"]
        assert_line(mean, rows.revenue.mean(), stats.sem(rows.revenue))

    means = data.groupby("variant")[["orders", "visits"]].transform("mean")
    ratio = means.orders / means.visits
    linear = ratio + (data.orders - ratio * data.visits) / means.visits
    assert_line(table.loc["orders/visits", "average", "ate"], *difference(linear, treated))

    (a, b), (c, d) = pd.crosstab(~treated, 1 - data.bought).to_numpy()
    risks = np.sqrt(1 / a - 1 / (a + b) + 1 / c - 1 / (c + d))
    odds = np.sqrt(1 / a + 1 / b + 1 / c + 1 / d)
    wanted = {"risk_ratio": (a / (a + b) * (c + d) / c, risks), "odds_ratio": (a * d / b / c, odds)}
    for term, (value, error) in wanted.items():
        line = table.loc["bought", "relative", term]
        assert line.estimate == pytest.approx(value, rel=1e-5)
        assert line.ci_upper == pytest.approx(value * np.exp(1.96 * error), rel=2e-3)
    assert ("revenue", "relative", "risk_ratio") not in table.index


@pytest.mark.parametrize("options", [{}, {"targets": "x"}, {"targets": "x", "randomised": False}])
@pytest.mark.parametrize("seed", [0, 1])
def test_last_months_revenue_is_adjusted_for_with_no_more_noise_than_cuped(options, seed):
    rng = np.random.default_rng(seed)
    level = rng.lognormal(2, 1.8, ROWS) * (rng.random(ROWS) < 0.05)
    earlier, revenue = level * rng.lognormal(0, 0.3, (2, ROWS))
    data = pd.DataFrame({"earlier": earlier, "revenue": revenue, "x": rng.integers(2, size=ROWS)})
    data["variant"] = rng.choice(["control", "b"], ROWS)
    cuped = revenue - np.polyfit(earlier, revenue, 1)[0] * earlier
    found = read_out(data, controls="earlier", **options)._model.training.average().estimate()
    assert found.error < 1.02 * difference(cuped, data.variant == "b")[1]


def test_columns_of_noise_do_not_raise_the_noise():
    data = export(400).join(
        pd.DataFrame(np.random.default_rng(1).normal(size=(400, 60))).add_prefix("n")
    )
    plain, noisy = (lines(read_out(data, controls=c)).loc["average", "ate"] for c in ("none", "n*"))
    assert 0.95 * plain.std_error < noisy.std_error < 1.001 * plain.std_error
    assert noisy.estimate == pytest.approx(plain.estimate, abs=0.5 * plain.std_error)


def test_only_named_columns_are_controls_and_a_note_says_which_would_help():
    data = export().drop(columns=["visits", "bought"])
    forest, plain = read_out(data, controls=None), difference(data.revenue, data.variant == "b")
    assert forest._model.schema.controls == [] and not forest.warnings_
    assert lines(forest).estimate["average", "ate"] == pytest.approx(plain[0], abs=plain[1] / 20)
    assert all(f"'{name}'" in noted(forest, "unused_columns")[0] for name in ("orders", "earlier"))
    with pytest.raises(Refusal, match="The arms differ in 'orders'"):
        read_out(data, controls="orders")


def test_a_named_column_is_adjusted_for_where_chance_could_have_unbalanced_it():
    rng, treated = np.random.default_rng(0), np.arange(2000) % 2
    column = np.repeat(rng.uniform(-1, 1, 1000), 2) * 3**0.5 + treated * 2.8 * 2 / 2000**0.5
    data = {"y": column + 0.3 * rng.normal(size=2000), "variant": treated, "v": column}
    found = lines(read_out(data, "y", controls="v")).estimate
    assert found["average", "ate"] == pytest.approx(0, abs=0.03)
    assert found["comparison", "unadjusted"] == pytest.approx(difference(data["y"], treated > 0)[0])


def test_a_place_with_its_own_allocation_is_refused_if_it_matters():
    data = pd.concat([export(p=(0.8, 0.2)).assign(site="a"), export(p=(0.4, 0.6)).assign(site="b")])
    data = data[["variant", "revenue", "site"]]
    assert not read_out(data, controls=None).warnings_
    data["revenue"] += 20 * (data.site == "b")
    with pytest.raises(Refusal, match="'site'") as refused:
        read_out(data, controls=None)
    assert refused.value.remedy.set == {"controls": ["site"], "randomised": None}


@pytest.mark.parametrize(
    ("sizes", "is_refused"),
    [
        ((9910, 9243), True),
        ((9910, 9800), False),
        ((11_000, 9000), False),
        ((18_000, 2100), False),
        ((10_000, 5000, 4500), True),
        ((34_000, 33_000, 33_000), False),
    ],
)
def test_a_near_miss_of_an_even_split_is_refused(sizes, is_refused):
    arms = np.repeat(["control", "b", "c"][: len(sizes)], sizes)
    data = {"variant": arms, "revenue": np.random.default_rng(0).normal(size=len(arms))}
    with pytest.raises(Refusal, match="Sample ratio") if is_refused else nullcontext():
        assert not read_out(data).warnings_


def test_stated_propensities_undo_an_allocation_that_varies():
    early, late = (
        export(arms=("control", "b", "c"), p=p, seed=s)
        for s, p in enumerate([(0.8, 0.1, 0.1), (0.2, 0.4, 0.4)])
    )
    data = pd.concat([early.assign(p=0.1), late.assign(p=0.4, revenue=late.revenue + 50)])
    forest = read_out(data, randomised=False, propensity={"b": "p", "c": "p"})
    average = lines(forest).xs(("average", "ate"), level=("section", "term"))
    assert not forest.warnings_
    assert (abs(average.estimate - [0.075 * 5 * 18, 0]) < 3 * average.std_error).all()
    with pytest.raises(Refusal, match="mismatch"):
        read_out(early, propensity="control=0.7,b=0.2,c=0.1")


def test_numbered_variants_are_arms():
    data = export(600, arms=(0, 1, 2))
    assert read_out(data).contrasts_ == ["1", "2"]


def test_outcomes_share_one_treatment_model_and_none_is_a_control_of_another():
    data = simulate().assign(other=lambda d: 2 * d.y + d.w0 + np.sin(np.arange(600)))
    both, alone = fit(data, outcome="y,other", trees=8), fit(data, exclude="other", trees=8)
    assert both.scores(outcome="y").equals(alone.scores())
    assert [model.schema.controls for model in both._models] == [["w0", "w1"]] * 2
    assert both._models[1].record.choices["treatment model"] == "as for the first outcome"
    assert both.predict({"x": [0.5]})[0] == pytest.approx([2, 4], abs=0.4)


def test_a_ratio_by_a_target_is_the_ratio_within_its_level(several):
    table = lines(DRRF.load(several), by="country", outcome="orders/visits").loc["b", "group"]
    assert (abs(table.estimate - [0, 0.15]) < 3 * table.std_error).all()


def test_adjusted_intervals_lie_between_the_plain_and_bonferronis(several):
    table = lines(DRRF.load(several)).xs("ate", level="term")
    plain, joint = (table.xs(section, level="section") for section in ("average", "adjusted"))
    critical = (joint.ci_upper - joint.estimate) / plain.std_error
    assert len(joint) == 6 and critical.between(2.3, stats.norm.isf(0.025 / 6)).all()
    assert joint.p_value.between(plain.p_value, 6 * plain.p_value).all()


def test_every_command_gives_every_outcome_or_the_one_named(drrf, several):
    export(600, arms=("control", "b", "c"), seed=1).to_csv("new.csv", index=False)
    calls = [(name, "new.csv") for name in ("predict", "ci", "explain", "evaluate")]
    for name, *more in [*calls, ("scores",), ("curve",), ("explain", "--importance")]:
        table = drrf(name, several, *more).table
        assert list(dict.fromkeys(table.outcome)) == OUTCOMES
        assert list(table).index("outcome") + 1 == list(table).index("contrast")
        one = drrf(name, several, *more, "--outcome", "bought").table
        own = table[table.pop("outcome") == "bought"].reset_index(drop=True)
        pd.testing.assert_frame_equal(one, own)
    assert set(drrf("sensitivity", several).table.outcome) == {"revenue", "bought"}
    assert drrf("policy", several, "--outcome", "orders/visits").refused("ratio", "'orders'")
    assert drrf("predict", several, "new.csv", "--outcome", "revenu").refused("'revenue'")


@pytest.mark.parametrize(
    "options",
    [[], ["--instrument", "d", "--treatment", "took"], ["--shift", 0.1, "--treatment", "w0"]],
)
def test_a_model_without_targets_gives_its_average_at_every_row(drrf, options):
    data = simulate().assign(took=lambda d: d.d * (d.x < 0.7), z=lambda d: d.y + np.sin(d.index))
    data.to_csv("data.csv", index=False)
    call = ["--outcome", "y", "--outcome", "z", "--controls", "w1,x", "--treatment", "d", *options]
    assert drrf("fit", "data.csv", *call).code == 0
    average = drrf("summary", "model.drrf").table.query("section == 'average' and term == 'ate'")
    for command in ("predict", "ci", "explain"):
        found = drrf(command, "model.drrf", "data.csv").table
        assert found.effect.to_numpy() == pytest.approx(np.tile(average.estimate, 600))
    assert (
        drrf("ci", "model.drrf", "data.csv").table.std_error[:2].tolist()
        == average.std_error.tolist()
    )
    assert drrf("evaluate", "model.drrf", "data.csv").code == drrf("scores", "model.drrf").code == 0
    for refused in (["curve"], ["explain", "--importance"], ["summary", "--by", "x"]):
        assert drrf(refused[0], "model.drrf", *refused[1:]).refused("--target")


def test_a_fit_begins_with_its_answer(drrf):
    (data := export()).to_csv("test.csv", index=False)
    done = drrf(
        *CALL, "--outcome", "revenue", "--controls", "none", "--target", "country", "--trees", 8
    )
    _, header, row, whom, *_ = done.err.splitlines()
    means = data.groupby("variant").revenue.mean()
    assert done.data == b"" and " ".join(header.split()).endswith("unadjusted lift its interval p")
    printed = [float(cell) for cell in row.split()[2:5]]
    assert printed == pytest.approx([means.control, means.b, means.b - means.control], abs=0.2)
    assert whom.startswith("For whom") and "country=US" in whom
    assert drrf("summary", "model.drrf", "--plot", "arms.svg").code == 0
    assert "<svg" in Path("arms.svg").read_text()


def test_a_notebook_shows_the_table_with_names_as_text():
    data = export(400).rename(columns={"revenue": "<b>a/b, c</b>"})
    forest = read_out(data, "<b>a/b, c</b>,orders")
    assert forest.outcomes_ == ["<b>a/b, c</b>", "orders"] and "<b>" not in forest._repr_html_()
    assert "<td>&lt;b&gt;a/b, c&lt;/b&gt;</td>" in forest._repr_html_()
    assert DRRF(outcome="y", treatment="d")._repr_html_() is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outcome": "revenue,Revenue"}, "'revenue' twice"),
        ({"outcome": "orders/vists"}, "Did you mean 'visits'"),
        ({"outcome": "orders/centred"}, "'centred' is near zero"),
        ({"outcome": "orders/visits", "before": "earlier"}, "only between arms"),
        ({"outcome": "orders,visits", "before": "earlier"}, "each outcome by itself"),
        ({"propensity": "control=0.5,b=0.4"}, "sum to 0.9"),
        ({"propensity": "control=0.5,x=0.5"}, "names 'x', but the arms are"),
        ({"propensity": "b=0.5,B=0.5"}, "twice"),
        ({"treatment": "earlier"}, "is a dose"),
        ({"method": "paper"}, "--target"),
    ],
)
def test_a_wrong_call_names_its_cause(options, cause):
    data = export(300).assign(centred=lambda d: d.earlier - d.earlier.mean())
    with pytest.raises(InputError, match=cause):
        read_out(data, **options)


def test_an_experiment_in_shards_agrees_with_the_one_in_memory(small_shards):
    (data := export(4000)).to_parquet("large.parquet")
    both = [read_out(source, OUTCOMES, controls="earlier") for source in ("large.parquet", data)]
    sharded, whole = (lines(f).xs(("average", "ate"), level=("section", "term")) for f in both)
    assert "shards" in both[0].choices_
    assert (abs(sharded.estimate - whole.estimate) < 0.3 * whole.std_error).all()
    assert sharded.std_error.to_numpy() == pytest.approx(whole.std_error, rel=0.03)
