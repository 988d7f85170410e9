"""`fit --config` and `info`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer.main
from helpers import RELEASED, fit, process, simulate

from drrf_cli import DRRF, DrrfWarning, InputError
from drrf_cli.commands.config import defaults_from
from drrf_cli.commands.program import app

ODD = 'a "b", \\ \x7f é'
FIT = typer.main.get_command(app).commands["fit"]


@pytest.fixture
def data():
    rows = simulate(200).assign(d=np.resize(["a", "b"], 200)).rename(columns={"x": ODD})
    rows.to_csv("data.csv", index=False, sep="\t", decimal=",")
    return rows


def test_what_info_prints_fits_the_same_model(drrf, data):
    options = ["--outcome", "y,w1", "--treatment", "d", "--target", ODD, "--baseline", "b"]
    options += ["--propensity", "a=0.5,b=0.5", "--randomised", "--drop-missing", "--trees", 8]
    assert drrf("fit", "data.csv", *options, "--decimal", ",", "--delimiter", "tab").code == 0
    assert drrf("info", "model.drrf", "-o", "fit.toml").code == 0
    text = Path("fit.toml").read_text("utf-8")
    assert text == DRRF.load("model.drrf").info() and "# Data: 200 rows, 1 target" in text
    assert tomllib.loads(text).items() >= {"target": [ODD], "decimal": ",", "trees": 8}.items()
    again = drrf("fit", "data.csv", "--config", "fit.toml", "-o", "-")
    assert again.data == Path("model.drrf").read_bytes()
    one = tomllib.loads(DRRF.load("model.drrf").info("w1"))
    assert (one["outcome"], one["controls"]) == (["w1"], ["none"])


def test_the_command_line_wins(drrf, data):
    Path("fit.toml").write_text(
        'outcome = "y"\ntreatment = "d"\nbaseline = "a"\ncontrols = ["w0", "w1"]\nseed = 4\n'
        'drop_missing = true\noutput = "m.drrf"\nfindings = "f.json"\n'
        "[propensity]\na = 0.5\nb = 0.5"
    )
    assert (
        drrf("fit", "data.csv", "--seed", 5, "--config", "fit.toml", "--controls", "w1").code == 0
    )
    forest = DRRF.load("m.drrf")
    assert (forest.seed, forest.controls, forest.propensity) == (5, ["w1"], "a=0.5,b=0.5")
    assert json.loads(Path("f.json").read_text())["status"] == "ok"


def test_the_digest_follows_the_values_and_not_their_file():
    def info(rows):
        return fit(rows, targets=None, controls="w1", randomised=True).info()

    rows = simulate(200)
    rows.to_csv("rows.csv", index=False)
    assert info(rows) == info("rows.csv") != info(rows.assign(w1=rows.w1[::-1].values))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('taget = "x"', ["'taget'", "mean 'target'"]),
        ('trees = "many"', ["'trees'", "whole number"]),
        ("trees = true", ["'trees'", "whole number"]),
        ('randomised = "no"', ["'randomised'", "true or false"]),
        ('cluster = ["a"]', ["'cluster'", "text"]),
        ('target = [["a"]]', ["'target'", "only text"]),
        ('method = "best"', ["'method'", "auto, paper"]),
        ('target = "x"\ntargets = "x"', ["twice"]),
        ("outcome = y", ["not TOML", "line 2"]),
    ],
)
def test_a_bad_config_is_refused_by_name(drrf, line, words):
    Path("fit.toml").write_text(f'findings = "f.json"\n{line}\n')
    assert drrf("fit", "absent.csv", "--config", "fit.toml").refused("fit.toml", *words)
    assert "not TOML" in words or '"wrong_call"' in Path("f.json").read_text()


@pytest.mark.parametrize(
    ("encoding", "words"), [("utf-8-sig", "mean 'trees'"), ("utf-16", "Save it as UTF-8")]
)
def test_a_config_from_windows_is_read_or_its_encoding_is_named(drrf, encoding, words):
    Path("fit.toml").write_text("tres = 1\r\n", encoding, newline="")
    assert drrf("fit", "absent.csv", "--config", "fit.toml").refused("fit.toml", words)


def test_every_option_can_be_in_a_config():
    def takes(name, value):
        try:
            return bool(defaults_from({name: value}, FIT, ""))
        except InputError:
            return False

    values = ("text", 1, True, "cate", "mean", "auto", "dmy")
    for option in FIT.params:
        assert option.name in ("data", "config") or any(takes(option.name, v) for v in values)
    assert defaults_from(tomllib.loads("cutoff = 2020-01-31\ncontrols = []"), FIT, "") == {
        "cutoff": "2020-01-31",
        "controls": ["none"],
    }


def test_a_config_may_be_piped_and_is_never_overwritten(drrf):
    assert process("fit", "d.csv", "--config", "-", stdin=b"tres = 1").refused("mean 'trees'")
    Path("fit.toml").write_text('outcome = "y"\ntreatment = "d"')
    assert drrf("fit", "d.csv", "--config", "fit.toml", "-o", "fit.toml").refused("same file")


def test_info_of_released_models():
    for path in RELEASED.glob("*/*.drrf"):
        if path.stem == "custom":
            with pytest.warns(DrrfWarning, match="moment from Python"):
                DRRF.load(path).info()
        else:
            assert "outcome" in defaults_from(tomllib.loads(DRRF.load(path).info()), FIT, "")
