"""Wide tables: how soon `fit` refuses one past the limit, and how reading grows with the columns.

    python benchmarks/reading.py [--formats csv parquet] [--rows 200]

The refusal is timed as a whole process. Reading is all that `fit` does before it estimates
anything, as CPU time in this process, and is linear if the time for a column stays the same.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser, print_table

from drrf_cli.files.sheet import Reading
from drrf_cli.request import read_table
from drrf_cli.specification import Runtime, Specification, checked
from drrf_cli.studies.encoding import encode
from drrf_cli.workers.threads import Workers

PAST_THE_LIMIT, WIDTHS, REPEATS = 5100, (600, 1200, 2400, 4800), 3
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "xlsx": lambda data, path: data.to_excel(path, index=False, engine="xlsxwriter"),
}


def write_table(folder: Path, kind: str, rows: int, columns: int) -> Path:
    rng = np.random.default_rng(1000)
    data = pd.DataFrame(rng.normal(size=(rows, columns)).round(4)).add_prefix("w")
    roles = pd.DataFrame({"y": rng.normal(size=rows), "d": rng.integers(0, 2, rows)})
    WRITERS[kind](pd.concat([roles, data], axis=1), path := folder / f"wide.{kind}")
    return path


def cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def refusal(path: Path) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    roles = ["--outcome", "y", "--treatment", "d", "--target", "w0"]
    command = [sys.executable, "-m", "drrf_cli", "fit", path, *roles, "-o", path.with_stem("model")]
    start, used = time.perf_counter(), cpu_seconds()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 2 or "past the limit" not in done.stderr:
        raise RuntimeError(f"{path} was not refused:\n{done.stderr}")
    return time.perf_counter() - start, cpu_seconds() - used


def reading(path: Path) -> float:
    spec, used = checked(Specification(outcome="y", treatment="d", targets="w0")), cpu_seconds()
    with ExitStack() as cleanup:
        sheet = read_table(spec, Runtime(), path, Reading(), cleanup)
        encode(sheet, spec, Runtime(), Workers(1))
    return cpu_seconds() - used


def main() -> None:
    options = parser(__doc__, shared=False)
    options.add_argument("--formats", nargs="+", choices=list(WRITERS), default=list(WRITERS))
    options.add_argument("--rows", type=int, default=200)
    options.add_argument("--refusal-only", action="store_true")
    chosen, lines = options.parse_args(), []
    widths = () if chosen.refusal_only else WIDTHS
    with tempfile.TemporaryDirectory() as folder:
        for kind in chosen.formats:
            path = write_table(Path(folder), kind, chosen.rows, PAST_THE_LIMIT)
            costs = list(min(refusal(path) for _ in range(REPEATS)))
            for width in widths:
                path = write_table(Path(folder), kind, chosen.rows, width)
                costs.append(1000 * min(reading(path) for _ in range(2)) / width)
            lines.append([kind, *(f"{cost:.2f}" for cost in costs)])
    header = ["format", f"refusing {PAST_THE_LIMIT:,} columns, s", "of CPU"]
    print_table([*header, *(f"ms a column, of {width:,}" for width in widths)], lines)


if __name__ == "__main__":
    main()
