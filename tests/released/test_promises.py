"""Programs and model files made for a release keep working."""

import inspect
import json

import pandas as pd
import pytest
import typer.main
from helpers import RELEASED

import drrf_cli
from drrf_cli import DRRF
from drrf_cli.commands.program import app
from drrf_cli.model.container import FORMAT_VERSION

INTERFACE = json.loads((RELEASED / "interface.json").read_text())
NO_BLANKS = ("--allow", "out_of_range,new_level,new_blanks,extrapolated")
MODELS = sorted(RELEASED.glob("format-*/*.drrf"))


def test_every_earlier_format_has_models():
    assert {model.parent.name for model in MODELS} >= {
        f"format-{version}" for version in range(1, FORMAT_VERSION)
    }


@pytest.mark.parametrize("model", MODELS, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_released_model_gives_its_old_answers(drrf, model, saved_again):
    def beside(name):
        return model.with_name(f"{model.stem}-{name}.csv")

    path = model
    if saved_again:
        DRRF.load(model).save(path := "again.drrf")
    query = beside("query") if beside("query").exists() else model.with_name("query.csv")
    for command in ("ci", "explain"):
        expected = pd.read_csv(beside(command))
        allowed, plain = (drrf(command, path, query, *more).table for more in (NO_BLANKS, ()))
        pd.testing.assert_frame_equal(allowed, expected, rtol=1e-10)
        answered = plain.effect.notna()
        assert answered.any()
        pd.testing.assert_frame_equal(plain[answered], expected[answered], rtol=1e-10)
    for command, *options in (["scores"], ["sensitivity"], ["curve", "--along", "kind"]):
        if beside(command).exists():
            expected = pd.read_csv(beside(command))
            found = drrf(command, path, *options).table[: len(expected)]
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.parametrize("answers", sorted(RELEASED.glob("*/*-summary.csv")), ids=lambda p: p.stem)
def test_a_released_model_keeps_every_line_of_its_summary(drrf, answers):
    model = str(answers).replace("-summary.csv", ".drrf")
    expected, found = pd.read_csv(answers), drrf("summary", model, "--by", "kind").table
    assert list(found) == list(expected)
    keys = [name for name in ("contrast", "section", "term") if name in expected]
    found = expected[keys].merge(found, how="left", indicator=True)
    assert (found.pop("_merge") == "both").all()
    # The tests of heterogeneity grow small forests of their own, which may improve.
    stored = ~expected.section.isin(["calibration", "targeting", "targeting_curve"])
    pd.testing.assert_frame_equal(found[stored], expected[stored], rtol=1e-8)


def test_released_names_can_be_imported():
    assert issubclass(drrf_cli.InputError, ValueError)
    assert issubclass(drrf_cli.DrrfWarning, UserWarning)
    assert {"DRRF", "InputError", "DrrfWarning"} <= set(drrf_cli.__all__)


def test_released_options_and_parameters_remain():
    commands = typer.main.get_command(app).commands
    for name, options in INTERFACE["commands"].items():
        assert set(options.split()) <= {o for p in commands[name].params for o in p.opts}
    assert set(INTERFACE["parameters"].split()) <= set(inspect.signature(DRRF).parameters)


@pytest.mark.parametrize("method", INTERFACE["methods"])
def test_a_method_can_be_called_as_the_released_docs_show(method):
    placed, _, named = (part.split() for part in INTERFACE["methods"][method].partition("*"))
    signature = inspect.signature(getattr(DRRF(outcome="y", treatment="d"), method))
    call = signature.bind(*placed, **{name: name for name in named})
    assert all(call.arguments[name] == name for name in placed)
