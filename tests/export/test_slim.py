"""A model without its training rows."""

from pathlib import Path

import numpy as np
import pytest
from helpers import RELEASED, fit, simulate

from drrf_cli import DRRF, InputError


@pytest.fixture
def slim(drrf, arms_model):
    Path("rows.csv").write_text("x,region\n0.2,north\n0.7,unseen\n,\n")
    assert drrf("export", arms_model, "-o", "slim.drrf").code == 0
    return "slim.drrf"


def test_it_answers_as_the_full_model_does(drrf, slim, arms_model):
    for command, *options in (
        ["predict", "--overlap"],
        ["ci", "--uniform"],
        ["explain"],
        ["explain", "--importance"],
    ):
        found = drrf(command, slim, "rows.csv", *options)
        assert found.code == 0 and found == drrf(command, arms_model, "rows.csv", *options)
    assert drrf("info", slim) == drrf("info", arms_model)
    assert drrf("export", slim, "-o", "again.drrf").code == 0
    assert Path("again.drrf").read_bytes() == Path(slim).read_bytes()


def test_it_can_be_drawn_and_shown(drrf, slim):
    assert drrf("explain", slim, "rows.csv", "--plot", "drivers.svg").code == 0
    assert DRRF.load(slim)._repr_html_() is None


def test_what_needs_the_scores_is_refused(drrf, slim):
    for command, *options in (
        *(["summary"], ["scores"], ["curve"], ["policy"], ["policy", "rows.csv"], ["sensitivity"]),
        *(["evaluate", "rows.csv"], ["report", "-o", "r.html"], ["explain", "--importance"]),
        ["export", "--budget", "0.2"],
    ):
        assert drrf(command, slim, *options).refused("without its training rows"), command
    with pytest.raises(InputError, match="without its training rows"):
        DRRF.load(slim).summary()


def test_no_cell_and_no_score_of_a_row_is_in_it():
    data = simulate(300)
    data.loc[17, "y"] = 987654
    forest = fit(data, trees=12)
    forest.save("full.drrf")
    forest.export("slim.drrf")
    full, slim = (Path(name).read_bytes() for name in ("full.drrf", "slim.drrf"))
    training = forest._model.training
    values = np.concatenate([training.targets[0], training.residual[0], training.pseudo_outcome[0]])
    assert all(value.tobytes() in full and value.tobytes() not in slim for value in values)
    assert "987" in forest.warnings_[0]
    (warning,) = DRRF.load("slim.drrf").warnings_
    assert "far outcomes" in warning and "987" not in warning


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_model_can_be_slimmed(drrf, version):
    path = min(RELEASED.glob(f"format-{version}/arms*.drrf"))
    rows = path.with_name("query.csv")
    drrf("export", path, "-o", "slim.drrf")
    assert drrf("ci", "slim.drrf", rows) == drrf("ci", path, rows)
