"""Fits in shards, against known effects and against the same fit in memory."""

import gc
import re
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, QUICK, average_of, fit, noted, simulate, summary_of
from scipy.special import expit

from drrf_cli import InputError
from drrf_cli.shards import dealing, scouting

pytestmark = pytest.mark.usefixtures("small_shards", "few_folds")
ROWS = 4400
DATA = simulate(ROWS)


def fit_file(data, **options):
    data.to_parquet("large.parquet", row_group_size=1000)
    return fit("large.parquet", **options)


def both(data, **options):
    """A data frame is always fitted in memory."""
    sharded, whole = fit_file(data, **options), fit(data, **options)
    assert sharded.choices_["shards"].startswith("3 of")
    assert "shards" not in whole.choices_
    return sharded, whole


def in_words(messages):
    """Without their figures, which in a sharded fit are those of the shard that they name."""
    return [re.sub(r" \(In shard.*|\d[\d,.]*", "", message) for message in messages]


def assert_agree(sharded, whole, errors=1.0):
    ours, theirs = average_of(sharded), average_of(whole)
    assert abs(ours.estimate - theirs.estimate) < errors * theirs.std_error
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.25)
    assert sharded.scores()["row"].equals(whole.scores()["row"])


@pytest.mark.parametrize("key", ["d", "y", "w0"])
def test_a_sorted_file_gives_the_true_effect_from_every_row(key):
    # With few trees there are few bags, whose errors vary too much to compare.
    sharded, whole = both(DATA.sort_values(key).reset_index(drop=True), trees=400)
    assert_agree(sharded, whole)
    answer = sharded.ci(GRID).to_pandas()
    assert np.abs(answer.effect - 1 - 2 * GRID["x"]).max() < 0.12
    assert answer.std_error.mean() == pytest.approx(
        whole.ci(GRID).to_pandas().std_error.mean(), 0.5
    )
    assert not sharded.warnings_


def test_a_scored_shard_leaves_no_rows_for_the_cycle_collector():
    """The command seldom collects, so memory would grow with every shard."""
    fit_file(DATA, targets=None)  # Imports leave cycles of their own.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        fit_file(DATA)
        gc.collect()
        held = gc.get_referents(*gc.garbage, *gc.get_referents(*gc.garbage))
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [value.shape for value in held if isinstance(value, np.ndarray)]


def test_many_large_shards_do_with_two_folds_each(monkeypatch):
    monkeypatch.setattr(dealing, "MANY_SHARDS", 3)
    monkeypatch.setattr(dealing, "HALVED_ROWS", 1000)
    forest = fit_file(DATA)
    answer = forest.ci(GRID).to_pandas()
    assert forest.choices_["folds"] == "2"
    assert (np.abs(answer.effect - 1 - 2 * GRID["x"]) < 3 * answer.std_error).all()
    assert answer.std_error.max() < 0.1


def test_every_kind_of_input_and_any_number_of_jobs_write_one_model(drrf):
    data = DATA.assign(town=np.resize(["a", "b", "c"], ROWS), part=np.arange(ROWS) // 1200)
    data.to_csv("large.csv", index=False)
    data.to_parquet("large.parquet")
    data.to_parquet("parts", partition_cols=["part"])
    data.to_feather("large.feather", chunksize=700)
    models = [
        drrf("fit", name, *QUICK, "--jobs", jobs, "-o", "-")
        for name, jobs in (
            ("large.csv", 1),
            ("large.parquet", 2),
            ("parts", 1),
            ("large.feather", 2),
        )
    ]
    assert all(model.code == 0 and "3 of about" in model.err for model in models)
    assert len({model.data for model in models}) == 1


def test_a_file_that_needs_only_one_shard_gives_the_model_in_memory(monkeypatch):
    monkeypatch.setattr(scouting, "LEAST_RARE_ROWS", 10**6)
    forest = fit_file(DATA)
    assert "only 1 shard" in forest.notices_[0]
    assert forest.ci(DATA).equals(fit(DATA).ci(DATA))


def test_no_row_is_scored_by_a_model_that_saw_its_cluster():
    """A cluster's own level is all that its outcomes hold, and `mark` would give that away."""
    rng, site = np.random.default_rng(0), np.arange(ROWS) % 44
    data = DATA.assign(site=site, mark=rng.normal(size=44)[site], d=site % 2)
    data["y"] = rng.normal(size=44)[site] + rng.normal(size=ROWS) / 100
    sharded, whole = both(data, cluster="site")
    assert sharded._model.training.residual.std() > 0.8 * data.y.std()
    assert len(np.unique(sharded._model.training.score().clusters)) == 44
    assert average_of(sharded).std_error > 0.6 * average_of(whole).std_error


@pytest.mark.parametrize("size", [2, 8, 100])
def test_groups_that_lie_all_over_the_file_are_adjusted_for(size):
    rng, group = np.random.default_rng(size), np.arange(ROWS) % (ROWS // size)
    level = rng.normal(size=ROWS)[group]
    data = DATA.assign(firm=[f"f{g}" for g in group], d=rng.binomial(1, expit(level)))
    data["y"] = 2 * data.d + 2 * level + data.w0 + rng.normal(size=ROWS)
    data = data.sort_values("d").reset_index(drop=True)
    sharded, whole = fit_file(data), fit(data)
    assert "shards" in sharded.choices_ or size == 2
    assert in_words(sharded.notices_)[0] == in_words(whole.notices_)[0]
    average = summary_of(sharded).loc["overlap" if size < 100 else "average", "ate"]
    assert abs(average.estimate - 2) < 2.5 * average.std_error < 0.25


def test_small_groups_that_cross_are_not_cut_to_pieces():
    rng = np.random.default_rng(0)
    data = DATA.assign(**{n: rng.integers(600, size=ROWS).astype(str) for n in ("firm", "school")})
    notices = fit_file(data, categorical="firm,school").notices_
    assert any("too few comparisons within groups" in notice for notice in notices)


def questions():
    rng, w0, x = np.random.default_rng(1), DATA.w0, DATA.x
    noise, z = rng.normal(size=ROWS), rng.integers(2, size=ROWS)
    taken, dose = z * (noise + w0 > -0.5), w0 + rng.normal(size=ROWS)
    arm = np.digitize(dose, [-0.7, 0.7])
    times, leaves = rng.exponential(np.exp(DATA.d / 2 + w0 / 3)), rng.exponential(3, ROWS)
    doses = {"d": dose, "y": dose * (1 + x) + w0 + noise}
    return {
        "dose": (doses, {}),
        "shift": (doses, {"shift": 0.5}),
        "policy": (doses | {"pi": np.sign(DATA.w1 + 1)}, {"policy_direction": "pi"}),
        "arms": ({"d": arm, "y": arm * x + w0 + noise}, {"categorical": "d"}),
        "instrument": ({"z": z, "d": taken, "y": 2 * taken + w0 + noise}, {"instrument": "z"}),
        "before": ({"y0": noise, "y": DATA.y + noise}, {"before": "y0"}),
        "survival": (
            {"y": np.minimum(times, leaves), "seen": times < leaves},
            {"event": "seen", "horizon": 1.5},
        ),
        "propensity": ({"p": expit(0.8 * w0)}, {"propensity": "p"}),
        "weights": ({"n": rng.uniform(1, 3, ROWS), "y": 1 * (DATA.y > 1)}, {"weights": "n"}),
        "attrition": ({"y": DATA.y.where(noise + w0 / 2 > -1)}, {"attrition": True}),
        "cause": (
            {"y": np.minimum(times, leaves), "end": (times < leaves) * (1 + z)},
            {"event": "end", "cause": "1", "horizon": 1.5},
        ),
        "no controls": ({}, {"targets": "x,w0,w1"}),
    }


@pytest.mark.parametrize("name", questions())
def test_every_question_agrees_with_the_fit_in_memory(name):
    columns, options = questions()[name]
    assert_agree(*both(DATA.assign(**columns), **options))


def test_an_experiments_metrics_agree_with_the_fit_in_memory():
    rng = np.random.default_rng(0)
    data = DATA.assign(d=rng.integers(2, size=ROWS), visits=1 + rng.poisson(3, ROWS))
    data["y"] = data.d * (1 + 2 * data.x) + data.w0 + rng.normal(size=ROWS)
    data["orders"] = rng.binomial(data.visits, 0.2 + 0.1 * data.d)
    ours, theirs = (
        summary_of(forest).loc["average", "ate"]
        for forest in both(data, outcome="y,orders/visits", randomised=True)
    )
    assert list(ours.outcome) == list(theirs.outcome) == ["y", "orders/visits"]
    assert (abs(ours.estimate.to_numpy() - [2, 0.1]) < 3 * ours.std_error.to_numpy()).all()
    assert np.allclose(ours.std_error, theirs.std_error, rtol=0.1)


def test_a_split_too_slightly_off_for_one_shard_is_found_in_them_all():
    d = np.random.default_rng(0).permutation(np.arange(ROWS) < 0.53 * ROWS)
    sharded, whole = both(
        DATA.assign(d=1 * d), propensity=0.5, allow=(code := "sample_ratio_mismatch")
    )
    assert noted(sharded, code) == noted(whole, code) and "2,332" in noted(whole, code)[0]
    with pytest.raises(InputError, match="2,332"):
        fit_file(DATA.assign(d=1 * d), propensity=0.5)


def test_the_forest_mends_in_shards_what_the_pilot_misses():
    """The scores of all shards fill the leaves, so with no plug-in a step is still found."""
    data = DATA.assign(z=np.random.default_rng(1).uniform(size=ROWS))
    data["y"] += data.d * (2 * ((data.x > 0.5) ^ (data.z > 0.5)) - 1 - 2 * data.x)
    corners = {"x": [0.2, 0.2, 0.8, 0.8], "z": [0.2, 0.8, 0.2, 0.8]}
    with patch("drrf_cli.effect.plug_in.shrink_variation", lambda *_: 0.0):
        forest = fit_file(data, targets="x,z")
    assert "plug-in 0.00" in forest.choices_["shrinkage weights"]
    assert np.abs(forest.predict(corners) - [0, 2, 2, 0]).max() < 0.5


@pytest.mark.parametrize(
    "options", [["--unit", "id", "--time", "t"], ["--running", "w0", "--cutoff", "0"]]
)
def test_what_needs_memory_says_so_before_it_reads_the_rows(drrf, options, monkeypatch):
    def run_out(*arguments):
        raise MemoryError

    DATA.assign(id=np.arange(ROWS) // 4, t=np.arange(ROWS) % 4).to_parquet("large.parquet")
    monkeypatch.setattr("drrf_cli.files.stored.read_sheets", run_out)
    failed = drrf("fit", "large.parquet", *QUICK, *options)
    assert failed.code and "cannot be divided into shards" in failed.err.splitlines()[0]


def test_the_checks_say_what_they_say_in_memory():
    data = DATA.assign(
        id=np.arange(ROWS), twin=DATA.w1, region=np.resize(["north", *["south"] * 4], ROWS)
    )
    data["flag"], data["sparse"] = (
        np.arange(ROWS) == 7,
        np.where(np.arange(ROWS) < 2, DATA.x, np.nan),
    )
    data.loc[data.region == "north", "d"] = 0
    data.loc[4000, "w0"] = -99999
    data = pd.concat([data, data.sum(numeric_only=True).to_frame().T], ignore_index=True)
    data["flag"] = data.flag.astype(float)
    sharded, whole = both(data)
    for code in ("row_of_totals", "poor_overlap"):
        assert in_words(noted(sharded, code)) == in_words(noted(whole, code)) != []
    assert noted(sharded, "poor_overlap")[0].endswith("(In shard 1 of 3.)")
    assert "no treated rows where region = north (880 rows" in noted(whole, "poor_overlap")[0]
    assert {*in_words(whole.notices_[1:3])} <= {*in_words(sharded.notices_)}
    assert any("-99999 in row 4001" in notice for notice in sharded.notices_)


def test_a_leak_and_copies_in_other_shards_are_found():
    twice = pd.concat([DATA[: ROWS // 2]] * 2, ignore_index=True)
    with pytest.raises(InputError, match="2,200 of 4,400 rows repeat"):
        fit_file(twice)
    part = 3 * DATA.w1 + np.random.default_rng(0).normal(size=ROWS)
    leaky = DATA.assign(first=part, second=DATA.y - part)
    with pytest.raises(InputError, match="--exclude first,second"):
        fit_file(leaky)


def test_rows_are_filtered_and_repairs_are_made_as_in_memory():
    rng, user = np.random.default_rng(0), np.arange(ROWS) % 1100
    d = rng.integers(2, size=1100)[user]
    data = DATA.assign(user_id=user, d=d, y=d + rng.normal(size=1100)[user] + DATA.w0 / 4)
    data.loc[::50, "y"] = -999
    sharded, whole = both(data, where="y != -999", randomised=True)
    assert "shards" in sharded.choices_ and noted(sharded, "repeated_rows")
    assert noted(sharded, "rows_filtered") == noted(whole, "rows_filtered")
    ours, theirs = average_of(sharded), average_of(whole)
    assert ours.estimate == pytest.approx(theirs.estimate, abs=0.02)
    assert ours.std_error == pytest.approx(2 / np.sqrt(1100), rel=0.15)


def test_one_columns_decimal_mark_settles_anothers(drrf):
    data = DATA.assign(big=np.resize(["1.234", "2.500", "3.750", "1.100"], ROWS))
    data.to_csv("large.tsv", sep="\t", decimal=",", index=False)
    target = fit("large.tsv", targets="big")._model.schema.targets[0]
    assert (target.low, target.high) == (1100, 3750)


def test_a_bad_cell_is_named_and_no_working_copy_is_left(drrf, monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "scratch")
    DATA.assign(w1=[*DATA.w1[:-1], "oops"]).to_csv("large.csv", index=False)
    assert drrf("fit", "large.csv", *QUICK).refused("row 4400", "'w1'", "oops")
    assert not list(Path("scratch").iterdir())


def test_a_file_that_changes_during_the_fit_is_refused(monkeypatch):
    from drrf_cli.shards.stores import DiskStore

    read = DiskStore.read

    def overwrite_then_read(*arguments):
        simulate(ROWS, seed=1).to_parquet("large.parquet", row_group_size=1000)
        return read(*arguments)

    monkeypatch.setattr(DiskStore, "read", overwrite_then_read)
    with pytest.raises(InputError, match="changed while it was read"):
        fit_file(DATA)
