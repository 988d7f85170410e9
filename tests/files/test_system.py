"""A full disk is named as the cause, and a signal ends the reader's process too."""

import gzip
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PROGRAM, process

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="These use Linux's own limits.")
DATA = pd.DataFrame({"x": np.random.default_rng(0).uniform(size=2000)})


def on_a_small_disk(*arguments):
    def limit():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    Path("scratch").mkdir()
    outcome = process(*arguments, preexec_fn=limit, env=os.environ | {"TMPDIR": "scratch"})
    assert not os.listdir("scratch")
    return outcome


def test_a_workbook_needs_no_temporary_folder(model):
    DATA.to_excel("data.xlsx", index=False, engine="xlsxwriter")
    assert len(on_a_small_disk("predict", model, "data.xlsx").table) == len(DATA)


@pytest.mark.parametrize("rest", [["data.dta.gz"], ["data.csv", "-o", "out.xlsx"]])
def test_a_full_temporary_folder_is_named(model, rest):
    DATA.to_csv("data.csv", index=False)
    DATA.to_stata("data.dta.gz")
    outcome = on_a_small_disk("predict", model, *rest)
    expected = f"error: Cannot keep working copies in {Path('scratch').resolve()}: File too large."
    assert outcome.code == 1 and outcome.err.startswith(expected) and outcome.err.count("\n") == 1


@pytest.mark.parametrize("name", ["out.csv.gz", "out.parquet.zst"])
def test_a_full_disk_is_one_line(model, name):
    Path("data.csv.gz").write_bytes(
        gzip.compress(DATA.sample(100_000, replace=True).to_csv().encode(), 1)
    )
    outcome = on_a_small_disk("predict", model, "data.csv.gz", "-o", name)
    assert (outcome.code, outcome.err) == (1, f"error: Cannot write {name}: File too large.\n")
    assert sorted(os.listdir()) == ["data.csv.gz", "scratch"]


def soon(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_signal_ends_the_reader(model):
    DATA.to_excel("data.xlsx", index=False, engine="xlsxwriter")
    with subprocess.Popen([*PROGRAM, "predict", model, "data.xlsx"]) as program:
        (reader,) = soon(psutil.Process(program.pid).children)
        soon(lambda: "-P" in reader.cmdline())
        reader.suspend()  # As long a reading as we like.
        time.sleep(0.1)
        program.terminate()
    assert program.returncode == 128 + signal.SIGTERM
    assert soon(lambda: has_ended(reader))
