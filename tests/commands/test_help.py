"""The headings of `fit --help`, and the example that ends each command's help."""

import re
import shlex
from itertools import chain
from pathlib import Path

import pandas as pd
import typer.main
from helpers import SAMPLES

from drrf_cli.commands.program import app
from drrf_cli.specification import HEADINGS

COMMANDS = typer.main.get_command(app).commands


def test_each_option_of_fit_stands_once_under_a_heading(drrf):
    _, *parts = re.split(r"^(\w.*):\n", drrf("fit", "--help").data.decode(), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert list(sections) == ["Arguments", *HEADINGS]
    flags = {
        name: re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M) for name, text in sections.items()
    }
    assert flags["A cutoff (regression discontinuity)"] == ["--running", "--cutoff", "--bandwidth"]
    declared = [next(f for f in p.opts if f.startswith("--")) for p in COMMANDS["fit"].params[1:]]
    assert sorted(chain(*flags.values())) == sorted([*declared, "--help"])


def test_each_help_ends_with_an_example_that_works(drrf, few_folds):
    rows = pd.read_csv(SAMPLES / "401k.csv")
    Path("sample_data").mkdir()
    rows[:800].to_csv("sample_data/401k.csv", index=False)
    rows[800:1600].to_csv("next-month.csv", index=False)
    for name in COMMANDS:
        *_, heading, example = drrf(name, "--help").data.decode().splitlines()
        program, *arguments = shlex.split(example)
        assert (heading.strip(), program, arguments[0]) == ("Example:", "drrf", name)
        done = drrf(*arguments)
        assert done.code == 0, done.err
    assert drrf("--help").data.splitlines()[-1] == drrf("fit", "--help").data.splitlines()[-1]
