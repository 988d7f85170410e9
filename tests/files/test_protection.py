"""What an output may replace, who may read it, and what a shared file gives away."""

import errno
import os
import stat
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, simulate

from drrf_cli import DRRF

posix_only = pytest.mark.skipif(os.name != "posix", reason="It reads the files' modes.")


@pytest.mark.parametrize(
    "call",
    [
        "fit data.csv --outcome y --treatment d -o other.csv",
        "fit absent.csv --outcome y --treatment d --findings other.csv",
        "export MODEL -o other.csv",
        "report MODEL -o other.csv",
        "info MODEL -o other.csv",
        "summary MODEL -o other.drrf",
    ],
)
def test_only_a_file_of_the_same_kind_is_replaced(drrf, model, call):
    for name in ("data.csv", "other.csv"):
        simulate(100).to_csv(name, index=False)
    Path("other.drrf").write_bytes(model.read_bytes())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert drrf(*(model if word == "MODEL" else word for word in call.split())).code == 2
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_each_output_replaces_its_own_kind_under_any_name(drrf, model):
    for command in ("summary", "report", "info"):
        for _ in range(2):
            assert drrf(command, model, "-o", command, "--findings", "found").code == 0


def test_findings_that_cannot_be_written_do_not_leave_the_last_ones(drrf, model, monkeypatch):
    def fill_up(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert drrf("info", model, "--findings", "found.json").code == 0
    monkeypatch.setattr(os, "fsync", fill_up)
    assert drrf("info", model, "--findings", "found.json").code == 1
    assert not Path("found.json").exists()


def test_a_refused_fit_keeps_the_last_model(drrf, model):
    data = simulate()
    data.assign(d=data.x > 0.5).to_csv("data.csv", index=False)
    Path("model.drrf").write_bytes(model.read_bytes())
    assert drrf("fit", "data.csv", *QUICK).refused("--running")
    assert Path("model.drrf").read_bytes() == model.read_bytes()


@pytest.fixture
def staff(drrf):
    """A model of a private file, in which one person stands out."""
    rng = np.random.default_rng(0)
    data = simulate(400).assign(salary=rng.uniform(20_000, 90_000, 400).round(2))
    data["job"], data["phone"] = rng.choice(["clerk", "nurse"], 400), "+1 555 0100"
    data.loc[7, ["job", "salary", "y", "phone"]] = [
        "Chief of staff",
        812_345.67,
        77_123.45,
        "5 ext",
    ]
    data.to_csv("staff.csv", index=False)
    os.chmod("staff.csv", 0o600)
    options = ["--outcome", "y", "--treatment", "d", "--target", "salary,job", "--trees", 8]
    assert drrf("fit", "staff.csv", *options).code == 0
    return data


@posix_only
def test_what_holds_rows_is_no_more_readable_than_its_input(drrf, staff):
    assert drrf("scores", "model.drrf", "-o", "scores.csv").code == 0
    assert drrf("predict", "model.drrf", "staff.csv", "-o", "effects.parquet").code == 0
    DRRF.load("model.drrf").save("again.drrf")
    for name in ("model.drrf", "scores.csv", "effects.parquet", "again.drrf"):
        assert stat.S_IMODE(os.stat(name).st_mode) == 0o600, name


def test_what_is_made_for_sharing_holds_no_rows_label_or_value(drrf, staff):
    for command, name in (("export", "slim.drrf"), ("export", "q.sql"), ("report", "r.html")):
        assert drrf(command, "model.drrf", "-o", name).code == 0
        for secret in ("chief of staff", "812345.67", "812,346", "77123", "77,123", "5 ext"):
            assert secret.encode() not in Path(name).read_bytes().lower(), (name, secret)
    edges = DRRF.load("slim.drrf")._model.bins.edges
    assert np.bincount(np.searchsorted(edges, staff.salary)).min() >= 5
