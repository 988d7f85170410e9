"""A remedy changes a specification, prints as a command, and is kept in the model."""

import json
import shlex
from dataclasses import asdict

import pytest
from helpers import simulate

from drrf_cli.files.sheet import select
from drrf_cli.findings import Finding, Remedy, excluding
from drrf_cli.model.file import read_model
from drrf_cli.model.validation import restore
from drrf_cli.remedies import command, followed
from drrf_cli.specification import Specification, saved


def specification(**options):
    return Specification(outcome="y", treatment="d", **options)


@pytest.mark.parametrize(
    ("given", "remedy", "wanted"),
    [
        ({}, excluding("a"), {"exclude": ["a"]}),
        ({"exclude": "b,A"}, excluding("a"), {"exclude": ["b", "a"]}),
        ({"controls": "a", "targets": "a"}, excluding("a"), {"controls": "none", "exclude": "a"}),
        ({"exclude": "a"}, Remedy(add={"controls": ["a"]}), {}),
        ({"controls": "none"}, Remedy(add={"controls": ["a"]}), {"controls": "a"}),
        ({"randomised": True}, Remedy({"randomised": None, "cluster": "a"}), {"cluster": "a"}),
        ({"targets": ["a,b", "c"]}, Remedy(drop={"targets": ["b", "c"]}), {"targets": "a"}),
    ],
)
def test_following_a_remedy(given, remedy, wanted):
    assert saved(followed(specification(**given), remedy)) == saved(specification(**wanted))


def test_names_with_commas_survive():
    names = ["price, net", "price", "z"]
    spec = followed(specification(controls="price, net,z"), excluding("price, net"))
    assert [list(select(names, "", c)) for c in (spec.controls, spec.exclude)] == [[2], [0]]


def test_a_command_line_gives_back_its_specification(drrf):
    simulate(200).rename(columns={"w0": "it's $HOME", "w1": "-w"}).to_csv("in.csv", index=False)
    spec = specification(controls=["it's $HOME"], exclude="-w", drop_missing=True, seed=3)
    done = drrf(*shlex.split(command("in.csv", spec, output="m.drrf"))[1:])
    assert done.code == 0, done.err
    assert saved(read_model("m.drrf")[0].record.specification) == saved(spec)


def test_a_remedy_is_saved_with_its_finding():
    remedy = Remedy({"cutoff": 0.5, "before": None}, {"exclude": ["a"]}, {"targets": ["b"]})
    found = Finding("warning", "code", "Text.", ["a"], remedy)
    assert restore(Finding, json.loads(json.dumps(asdict(found)))) == found
