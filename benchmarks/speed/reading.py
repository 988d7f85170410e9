"""Wide tables: how soon `fit` refuses one past the limit, and how reading grows with width."""

import os
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fitting import fit_command
from benchmarks.processes import cost, scratch
from benchmarks.running import FIRST_SEED, Run
from benchmarks.tables import Table
from drrf_cli.files.sheet import Reading
from drrf_cli.request import read_table
from drrf_cli.specification import Runtime, Specification, checked
from drrf_cli.studies.encoding import encode
from drrf_cli.workers.threads import Workers

ROWS, PAST_THE_LIMIT, WIDTHS = 200, 5100, (600, 4800)
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "xlsx": lambda data, path: data.to_excel(path, index=False, engine="xlsxwriter"),
}


def write_wide(folder: Path, kind: str, columns: int) -> Path:
    rng = np.random.default_rng(FIRST_SEED)
    data = pd.DataFrame(rng.normal(size=(ROWS, columns)).round(4)).add_prefix("w")
    roles = pd.DataFrame({"y": rng.normal(size=ROWS), "d": rng.integers(0, 2, ROWS)})
    WRITERS[kind](pd.concat([roles, data], axis=1), path := folder / f"wide.{kind}")
    return path


def reading_seconds(path: Path) -> float:
    """Return the CPU time of all that `fit` does before it estimates, in child processes too."""
    spec = checked(Specification(outcome="y", treatment="d", targets="w0"))
    start = sum(os.times()[:4])
    with ExitStack() as cleanup:
        sheet = read_table(spec, Runtime(), path, Reading(), cleanup)
        encode(sheet, spec, Runtime(), Workers(1))
    return sum(os.times()[:4]) - start


def format_row(kind: str, widths: tuple[int, ...], repeats: int) -> list[str]:
    with scratch() as folder:
        command = fit_command(write_wide(folder, kind, PAST_THE_LIMIT), targets="w0")
        refusal = min(cost(*command, refusal="past the limit").seconds for _ in range(repeats))
        row = [kind, f"{refusal:.1f} s"]
        for width in widths:
            path = write_wide(folder, kind, width)
            seconds = min(reading_seconds(path) for _ in range(repeats))
            row.append(f"{1000 * seconds / width:.1f} ms")
    return row


def reading(run: Run) -> Table:
    widths, repeats = run.size((WIDTHS, 3), ((20,), 1))
    rows = [run.alone(format_row, kind, widths, repeats) for kind in run.some(WRITERS)]
    header = ["format", f"`fit` refuses {PAST_THE_LIMIT:,} columns in"]
    header += [f"reading, for each of {width:,} columns" for width in widths]
    return Table(header, rows, f"{ROWS} rows.")
