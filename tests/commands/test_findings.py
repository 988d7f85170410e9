"""`--findings`, `--allow` and the catalogue of codes."""

import ast
import json
import re
from pathlib import Path

import pytest
import typer.main
from helpers import QUICK, ROOT, simulate

from drrf_cli.codes import ERRORS, NOTES, REFUSED, REPAIRED, RETIRED, VERDICTS, WARNED
from drrf_cli.commands.program import app

KEPT = ("--findings", "found.json")


def found():
    """The status, and each finding's level by its code."""
    content = json.loads(Path("found.json").read_text())
    assert all(list(f) == ["level", "code", "message", "columns"] for f in content["findings"])
    return content["status"], {f["code"]: f["level"] for f in content["findings"]}


@pytest.fixture
def far():
    """Rows whose target has moved."""
    simulate(400).query("x < 0.3").to_csv("far.csv", index=False)
    return "far.csv"


def test_every_code_in_the_source_has_one_verdict_and_no_other_does():
    tables = (REPAIRED, REFUSED, WARNED, NOTES, ERRORS, RETIRED)
    known = [code for table in tables for code in table]
    assert len(set(known)) == len(known)
    assert all(re.fullmatch("[a-z]+(_[a-z]+)*", code) for code in known)
    homes = {"report": VERDICTS, "repair": REPAIRED, "notice": VERDICTS | NOTES}
    paths = (p for p in (ROOT / "drrf_cli").rglob("*.py") if p.name != "codes.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    for node in (node for node in nodes if isinstance(node, ast.Call) and node.args):
        name, first = getattr(node.func, "attr", None), node.args[0]
        if name in homes and isinstance(first, ast.Constant):
            assert first.value in homes[name], ast.unparse(node)
    texts = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert set(known) - texts <= set(RETIRED)


def test_every_command_takes_both_options():
    for command in typer.main.get_command(app).commands.values():
        assert {"--findings", "--allow"} <= {flag for p in command.params for flag in p.opts}


def test_each_status(drrf, model, grid, far):
    assert drrf("predict", model, grid, *KEPT).code == 0 and found() == ("ok", {})
    assert drrf("predict", model, far, *KEPT).code == 0
    assert found() == ("warned", {"drift": "warning"})
    assert json.loads(Path("found.json").read_text())["findings"][0]["columns"] == ["x"]
    assert drrf("predict", model, far, "--strict", *KEPT).refused("--strict")
    assert found() == ("failed", {"drift": "warning", "strict": "error"})
    assert drrf("predict", model, "absent.csv", *KEPT).refused("absent.csv")
    assert found() == ("failed", {"unusable_input": "error"})


def test_a_run_counts_as_failed_until_it_ends(drrf, model, grid, monkeypatch):
    def fail(*arguments):
        during.append(found())
        raise MemoryError

    during = []
    monkeypatch.setattr("drrf_cli.commands.running.Run.analysis", fail)
    assert drrf("predict", model, grid, *KEPT).code == 1
    assert during == [("failed", {"unfinished": "error"})]
    assert found() == ("failed", {"out_of_memory": "error"})


def test_an_allowed_warning_is_a_note(drrf, model, far):
    done = drrf("predict", model, far, "--strict", "--allow", "drift, out_of_range", *KEPT)
    assert done.code == 0 and done.err.startswith("note: ") and len(done.table) > 100
    assert found() == ("ok", {"drift": "note"})
    assert drrf("predict", model, far, "--strict", "--allow", "new_level").refused("--strict")
    assert drrf("predict", model, far, "--allow", "drfit").refused("'drfit'", "mean 'drift'")
    assert drrf("predict", model, far, "--allow", "strict").refused("cannot override")


def test_a_model_remembers_what_its_fit_allowed(drrf):
    simulate(400).assign(g=lambda rows: rows.index % 20).to_csv("data.csv", index=False)
    fit = ("fit", "data.csv", *QUICK, "--cluster", "g", "--strict", *KEPT)
    assert drrf(*fit).refused("--strict") and not Path("model.drrf").exists()
    assert found() == ("failed", {"few_clusters": "warning", "strict": "error"})
    assert drrf(*fit, "--allow", "few_clusters").code == 0 and found()[0] == "ok"
    done = drrf("summary", "model.drrf", "--strict")
    assert done.code == 0 and "few_clusters" in done.err
    assert "few_clusters" in drrf("info", "model.drrf").data.decode()
    assert b"few_clusters" in drrf("export", "model.drrf").data
    assert b"few_clusters" in drrf("report", "model.drrf", "-o", "-").data
    assert drrf("fit", "data.csv", *QUICK, "--cluster", "g").code == 0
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
