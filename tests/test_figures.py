"""`make figures` writes stamped tables, resumes, forgets other code's draws, and fails aloud."""

import os
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest
from helpers import ROOT, SAMPLES

CATALOGUE = {
    "crash": ("toy:crash",),
    "blank": ("toy:blank",),
    "real": ("toy:real",),
    "peer": ("toy:squares", "an-absent-peer"),
    "squares": ("toy:squares",),
}
# Each draw notes its seed in a file. The last fails while there is a file called "stop".
TOY = """
from pathlib import Path
from benchmarks.tables import Table

def square(seed):
    if seed == 1002 and Path("stop").exists():
        raise RuntimeError("stopped")
    with open("drawn", "a") as log:
        print(seed, file=log)
    return seed**2

def squares(run):
    return Table(["seed", "square"], [[s, run.alone(square, s)] for s in run.seeds(3)])

def crash(run):
    return 1 / 0

def blank(run):
    return Table(["figure"], [[float("nan")]])

def real(run):
    return Table(["bytes"], [[run.file("rows.csv").stat().st_size]])
"""
PAGE, SOURCE = Path("docs/benchmarks.md"), Path("drrf_cli/fit.py")


def figures(*words, cwd="."):
    command, env = [sys.executable, "-m", "benchmarks", *words], os.environ | {"PYTHONPATH": ""}
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=env)


def drawn():
    return Path("drawn").read_text().split()


@pytest.fixture
def project():
    """Make a project with the real runner and toy benchmarks, in the test's folder."""
    shutil.copytree(ROOT / "benchmarks", "benchmarks", ignore=shutil.ignore_patterns("results"))
    Path("benchmarks/catalogue.py").write_text(f"BENCHMARKS = {CATALOGUE}")
    Path("benchmarks/toy.py").write_text(TOY)
    markers = "".join(f"About {name}.\n<!-- table {name} -->\n<!-- end -->\n" for name in CATALOGUE)
    for path, text in ((PAGE, markers), (SOURCE, "TREES = 1\n")):
        path.parent.mkdir()
        path.write_text(text)


def test_a_run_resumes_until_the_code_changes(project):
    Path("stop").touch()
    assert figures("squares").returncode == 1 and "|" not in PAGE.read_text()
    Path("stop").unlink()
    assert figures("squares").returncode == 0 and drawn() == ["1000", "1001", "1002"]
    page = PAGE.read_text()
    assert "| 1002 | 1004004 |" in page and str(date.today()) in page and "About squares." in page
    assert figures("--stale", "squares,crash").stdout == "crash\n"

    SOURCE.write_text("TREES = 2\n")
    assert figures("--stale", "squares").stdout == "squares\n"
    assert figures("squares").returncode == 0 and drawn() == ["1000", "1001", "1002"] * 2
    assert PAGE.read_text() != page and PAGE.read_text().count("1004004") == 1


def test_every_failure_is_named_and_the_other_tables_are_written(project):
    done = figures()
    assert done.returncode == 1
    assert done.stderr.endswith("These benchmarks failed: crash, blank, real, peer\n")
    for reason in ("ZeroDivisionError", "not a number", "DATA=FOLDER", "needs an-absent-peer"):
        assert reason in done.stderr
    assert PAGE.read_text().count("<sub>") == 1
    assert "rows.csv, which is not there" in figures("real", "--data", "docs").stderr


def test_a_tiny_run_fails_too_and_writes_nothing(project):
    shutil.copytree(SAMPLES, "sample_data")
    page, done = PAGE.read_text(), figures("--tiny", "squares", "crash")
    assert done.returncode == 1 and "These benchmarks failed: crash\n" in done.stderr
    assert drawn() == ["1000"]
    assert PAGE.read_text() == page and not Path("benchmarks/results").exists()


def test_the_page_has_a_place_for_every_benchmark():
    done = figures("--stale", cwd=ROOT)
    assert done.returncode == 0, done.stderr
