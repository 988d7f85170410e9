"""A model whose scores lie in a folder, against the same model in one file."""

import errno
import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, fit, simulate
from pandas.testing import assert_frame_equal

from drrf_cli import DRRF
from drrf_cli.model import folder
from drrf_cli.model.file import in_one_file

ROWS = 4400
DATA = simulate(ROWS).assign(region=np.resize(["north", "south", "west"], ROWS))
DATA["y2"] = DATA.y - 2 * DATA.d * DATA.x
NEEDING_ROWS = [
    ["summary"],
    ["scores"],
    ["curve"],
    ["policy"],
    ["sensitivity"],
    ["explain", "--importance"],
    ["report", "-o", "report.html"],
]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two outcomes in three shards, saved with a folder and without."""
    place = tmp_path_factory.mktemp("folder")
    DATA.to_parquet(place / "data.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("drrf_cli.shards.dealing.LARGE_ROWS", 2000)
        patch.setattr("drrf_cli.shards.dealing.MOST_SHARD_ROWS", 1500)
        forest = fit(place / "data.parquet", outcome="y,y2", targets="x,region", trees=40)
    forest.save(place / "m.drrf")
    forest._adopt([*map(in_one_file, forest._models)])
    forest.save(place / "whole.drrf")
    return place


@pytest.fixture(autouse=True)
def copied(fitted, in_scratch_folder):
    shutil.copytree(fitted, ".", dirs_exist_ok=True)


def on_disk():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_the_scores_are_plain_parquet_and_the_model_holds_no_row():
    rows = pd.read_parquet("m.drrf.scores").sort_values("row")
    assert len(os.listdir("m.drrf.scores")) == 3
    assert list(rows.row) == [*range(1, ROWS + 1)]
    assert np.array_equal(rows["0/outcome"], DATA.y) and np.array_equal(rows["1/outcome"], DATA.y2)
    assert b"training/" not in Path("m.drrf").read_bytes()
    assert not Path("whole.drrf.scores").exists()


@pytest.mark.parametrize(
    "command", [["scores"], ["policy"], ["explain", "--importance"], ["ci", "data.parquet"]]
)
def test_what_reads_the_rows_gives_the_same_answer(drrf, command, monkeypatch):
    monkeypatch.setattr(folder, "RUN_ROWS", 1000)
    ours, theirs = (drrf(command[0], model, *command[1:]) for model in ("m.drrf", "whole.drrf"))
    assert ours.code == 0 and ours.data == theirs.data


@pytest.mark.parametrize("command", [["summary", "--by", "region"], ["sensitivity"]])
def test_sums_give_the_estimates_of_the_rows_and_nearly_their_errors(drrf, command):
    ours, theirs = (drrf(command[0], m, *command[1:]).table for m in ("m.drrf", "whole.drrf"))
    assert ours[["outcome", "section"]].equals(theirs[["outcome", "section"]])
    # The tests of heterogeneity rank the rows by other forests.
    is_ranked = ours.section.str.startswith("targeting") | (ours.term == "heterogeneity")
    same = (ours.term == theirs.term) & theirs.std_error.notna() & ~is_ranked
    assert same.sum() >= 2
    ours, theirs = ours[same], theirs[same]
    assert np.allclose(ours.std_error, theirs.std_error, rtol=0.15)
    assert (abs(ours.estimate - theirs.estimate) <= theirs.std_error).all()
    exact = ours.section.isin(["average", "group"]) & (ours.term != "lift")
    assert np.allclose(ours.estimate[exact], theirs.estimate[exact], rtol=1e-9)


def test_a_curve_from_sums_has_the_rows_levels_and_the_true_line(drrf):
    ours, theirs = (drrf("curve", m, "--outcome", "y").table for m in ("m.drrf", "whole.drrf"))
    assert list(ours.target) == list(theirs.target)
    line, levels = ours[ours.target == "x"], ours.target == "region"
    assert (abs(line.effect - 1 - 2 * line.value.astype(float)) < 3 * line.std_error).all()
    assert line.std_error.max() < 0.1
    assert np.allclose(ours.effect[levels], theirs.effect[levels], rtol=1e-9)


def test_a_policy_says_when_it_rests_on_some_of_the_shards(drrf, monkeypatch):
    monkeypatch.setattr(folder, "HELD_ROWS", 3200)
    done = drrf("policy", "m.drrf", "--outcome", "y", "--budget", "0.5")
    assert done.code == 0 and "of the 4,400 training rows" in done.err


def alter():
    path = sorted(Path("m.drrf.scores").iterdir())[-1]
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda: shutil.rmtree("m.drrf.scores"), "is missing"),
        (lambda: sorted(Path("m.drrf.scores").iterdir())[1].unlink(), "cannot be read"),
        (alter, "was altered"),
    ],
)
def test_without_its_folder_a_model_predicts_and_says_what_it_cannot_do(drrf, harm, cause):
    commands = [[name, "m.drrf", "data.parquet"] for name in ("predict", "ci", "explain")]
    before = [drrf(*command).data for command in commands]
    harm()
    assert [drrf(*command).data for command in commands] == before and all(before)
    assert drrf("info", "m.drrf").code == drrf("export", "m.drrf", "-o", "slim.drrf").code == 0
    assert drrf("ci", "slim.drrf", "data.parquet").data == before[1]
    for name, *options in NEEDING_ROWS:
        assert drrf(name, "m.drrf", *options).refused("m.drrf.scores", cause, "predict")


def test_a_copy_made_in_python_has_its_own_scores():
    forest, scores = DRRF.load("m.drrf"), DRRF.load("whole.drrf").scores()
    forest.save("m.drrf")
    forest.save("copy.drrf")
    pickled = pickle.dumps(forest)
    shutil.rmtree("m.drrf.scores")
    for copy in (DRRF.load("copy.drrf"), pickle.loads(pickled)):
        assert_frame_equal(copy.scores().to_pandas(), scores.to_pandas())


def test_a_new_fit_replaces_the_folder_and_spares_what_is_not_ours(drrf, small_shards, few_folds):
    Path("m.drrf.scores/notes.txt").write_text("mine")
    old = set(os.listdir("m.drrf.scores"))
    assert drrf("fit", "data.parquet", *QUICK, "--exclude", "y2", "-o", "m.drrf").code == 0
    new = set(os.listdir("m.drrf.scores"))
    assert len(new) == 4 and old & new == {"notes.txt"}
    assert len(drrf("scores", "m.drrf").table) == ROWS

    Path("m.drrf.scores/notes.txt").unlink()
    DRRF.load("whole.drrf").save("m.drrf")
    assert not Path("m.drrf.scores").exists()


@pytest.mark.parametrize("name", ["whole.drrf", "other.drrf"])
@pytest.mark.parametrize("room", [0, 2, 3])
def test_a_full_disk_leaves_the_old_model_whole(monkeypatch, name, room):
    """There are three files of scores and then the model's, and each is synced as it is written."""
    forest, left = DRRF.load("m.drrf"), iter(range(room))
    shutil.copy("whole.drrf", "other.drrf")
    Path("other.drrf.scores").mkdir()
    Path("other.drrf.scores/00000-0123abcd.parquet").write_text("an older model's")
    before = on_disk(), sorted(os.listdir())

    def sync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(Exception, match=f"Cannot write {name}: No space left"):
        forest.save(name)
    assert (on_disk(), sorted(os.listdir())) == before


def test_writers_take_turns_and_a_reader_keeps_a_whole_model(fitted, small_shards):
    DATA.assign(y=-DATA.y).to_parquet("other.parquet")
    forests = [DRRF.load(fitted / "m.drrf"), fit("other.parquet", trees=8)]
    wanted = [forest.scores("y") for forest in forests]
    forests[0].save("m.drrf")
    early = DRRF.load("m.drrf")

    def write(forest):
        for _ in range(5):
            forest.save("m.drrf")

    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(write, forest) for forest in forests]
        while not all(writer.done() for writer in writers):
            assert DRRF.load("m.drrf").scores("y") in wanted
    assert not any(writer.exception() for writer in writers)
    forests[1].save("m.drrf")
    assert early.scores("y") == wanted[0] and DRRF.load("m.drrf").scores() == wanted[1]
