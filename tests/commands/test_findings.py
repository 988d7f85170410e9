"""`--findings`, `--allow` and the catalogue of codes."""

import ast
import json
import re
from pathlib import Path

import pytest
import typer.main
from helpers import QUICK, ROOT, simulate

from drrf_cli.codes import ERRORS, NOTES, WARNINGS
from drrf_cli.commands.program import app

KEPT = ("--findings", "found.json")


def found():
    """The status, and each finding's level by its code."""
    content = json.loads(Path("found.json").read_text())
    assert all(list(f) == ["level", "code", "message", "columns"] for f in content["findings"])
    return content["status"], {f["code"]: f["level"] for f in content["findings"]}


@pytest.fixture
def far():
    Path("far.csv").write_text("x\n9\n")
    return "far.csv"


def codes_in(source, kinds):
    """Each call's kind and code. It may choose between `warn` and `notice`, under another name."""

    def kinds_of(callee):
        if isinstance(callee, ast.IfExp):
            return kinds_of(callee.body) | kinds_of(callee.orelse)
        if isinstance(callee, ast.Name):
            return aliases.get(callee.id, {callee.id} & kinds)
        is_ours = isinstance(callee, ast.Attribute) and getattr(callee.value, "id", 0) != "warnings"
        return {callee.attr} & kinds if is_ours else set()

    aliases, nodes = {}, list(ast.walk(ast.parse(source)))
    for node in nodes:
        if isinstance(node, ast.Assign) and kinds_of(node.value):
            aliases[node.targets[0].id] = kinds_of(node.value)
    for node in nodes:
        for kind in kinds_of(node.func) if isinstance(node, ast.Call) else ():
            assert isinstance(node.args[0], ast.Constant), f"No literal code: {ast.unparse(node)}"
            yield kind, node.args[0].value


def test_the_catalogue_holds_the_codes_in_the_source_and_no_others():
    used = {"warn": {"earlier_fit"}, "notice": set(), "error_finding": set()}  # One is migrated.
    for path in (ROOT / "drrf_cli").rglob("*.py"):
        source = path.read_text("utf-8")
        for kind, code in codes_in(source, set(used)) if re.search("|".join(used), source) else ():
            used[kind].add(code)
    assert used["warn"] == set(WARNINGS)
    assert used["notice"] - used["warn"] == set(NOTES)
    assert used["error_finding"] == set(ERRORS)
    assert all(re.fullmatch("[a-z]+(_[a-z]+)*", code) for code in (*WARNINGS, *NOTES, *ERRORS))


def test_every_command_takes_both_options():
    for command in typer.main.get_command(app).commands.values():
        assert {"--findings", "--allow"} <= {flag for p in command.params for flag in p.opts}


def test_each_status(drrf, model, grid, far):
    assert drrf("predict", model, grid, *KEPT).code == 0 and found() == ("ok", {})
    assert drrf("predict", model, far, *KEPT).code == 0
    assert found() == ("warned", {"out_of_range": "warning"})
    assert json.loads(Path("found.json").read_text())["findings"][0]["columns"] == ["x"]
    assert drrf("predict", model, far, "--strict", *KEPT).refused("--strict")
    assert found() == ("failed", {"out_of_range": "warning", "strict": "error"})
    assert drrf("predict", model, "absent.csv", *KEPT).refused("absent.csv")
    assert found() == ("failed", {"unusable_input": "error"})


def test_a_run_counts_as_failed_until_it_ends(drrf, model, grid, monkeypatch):
    def fail(*arguments):
        during.append(found())
        raise MemoryError

    during = []
    monkeypatch.setattr("drrf_cli.commands.query.read_model", fail)
    assert drrf("predict", model, grid, *KEPT).code == 1
    assert during == [("failed", {"unfinished": "error"})]
    assert found() == ("failed", {"out_of_memory": "error"})


def test_an_allowed_warning_is_a_note(drrf, model, far):
    done = drrf("predict", model, far, "--strict", "--allow", "drift, out_of_range", *KEPT)
    assert done.code == 0 and done.err.startswith("note: ") and len(done.table) == 1
    assert found() == ("ok", {"out_of_range": "note"})
    assert drrf("predict", model, far, "--strict", "--allow", "drift").refused("--strict")
    assert drrf("predict", model, far, "--allow", "drfit").refused("'drfit'", "mean 'drift'")
    assert drrf("predict", model, far, "--allow", "strict").refused("is an error")


def test_a_fit_may_allow_what_its_model_still_repeats(drrf):
    simulate(400).assign(g=lambda rows: rows.index % 20).to_csv("data.csv", index=False)
    fit = ("fit", "data.csv", *QUICK, "--cluster", "g", "--strict", *KEPT)
    assert drrf(*fit).refused("--strict") and not Path("model.drrf").exists()
    assert found() == ("failed", {"few_clusters": "warning", "strict": "error"})
    assert drrf(*fit, "--allow", "few_clusters").code == 0 and found()[0] == "ok"
    assert drrf("curve", "model.drrf", "--strict").refused("--strict")
    assert drrf("curve", "model.drrf", "--strict", "--allow", "few_clusters").code == 0


@pytest.mark.parametrize(
    "call",
    [
        "predict m.drrf --findings found.json",
        "predict m.drrf d.csv --bogus --findings=found.json",
        "predict m.drrf d.csv --jobs many --findings found.json",
        "predict m.drrf d.csv --allow drfit --findings found.json",
        "predcit m.drrf d.csv --findings found.json",
        "--findings found.json predict m.drrf d.csv",
    ],
)
def test_a_wrong_call_replaces_the_last_findings(drrf, call):
    Path("found.json").write_text('{"status": "ok", "findings": []}')
    assert drrf(*call.split()).code == 2 and found() == ("failed", {"wrong_call": "error"})


def test_the_findings_never_land_on_another_file_of_the_call(drrf, model, grid):
    before = grid.read_bytes()
    assert drrf("predict", model, grid, "--findings", grid).refused("same file")
    assert drrf("predict", model, "--findings", grid).code == 2
    assert drrf("fit", "a.csv", *QUICK, "-o", grid, "--findings", grid).refused("its own file")
    assert drrf("predict", model, grid, "--findings", "-").refused("its own file")
    assert drrf("predict", model, grid, "--findings", "no/f.json").refused("does not exist")
    assert grid.read_bytes() == before
    piped = drrf("predict", model, grid, "-o", "out.csv", "--findings", "-")
    assert json.loads(piped.data) == {"status": "ok", "findings": []}
