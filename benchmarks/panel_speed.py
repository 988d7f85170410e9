"""The time and memory of a large panel, from a CSV file to its event study, beside the peer's.

Each side is a process of its own, on one core.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser, print_table
from panel_designs import linear
from panel_peers import callaway_santanna, frame_of

COVARIATES = ["x", "w1", "w2", "w3"]


def measured(*command: str) -> tuple[float, float]:
    """CPU seconds, and the most memory in gigabytes."""
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")
    environment = os.environ | dict.fromkeys(threads, "1")
    child = subprocess.Popen([sys.executable, *command], env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


def main() -> None:
    options = parser(__doc__, shared=False)
    options.add_argument("--units", type=int, nargs="+", default=[10_000, 100_000])
    options.add_argument("--write", help="write the file of --units here, and stop")
    options.add_argument("--read", help="run the peer on this file, and stop")
    given = options.parse_args()
    if given.write:
        draw = linear(np.random.default_rng(1000), 1, given.units[0], 12, range(3, 11))
        frame_of(draw).round(5).to_csv(given.write, index=False)
        return
    if given.read:
        callaway_santanna(pd.read_csv(given.read), COVARIATES, aggregate="event_study")
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data, model = str(Path(folder, "panel.csv")), str(Path(folder, "model.drrf"))
        fit = f"fit {data} -o {model} --outcome y --treatment d --unit unit --time time --quiet"
        fit += " --controls * --exclude first --jobs 1"
        for units in map(str, given.units):
            measured(__file__, "--units", units, "--write", data)
            commands = {
                "drrf, with a target": ["-m", "drrf_cli", *fit.split(), "--target", "x"],
                "drrf, the average alone": ["-m", "drrf_cli", *fit.split()],
                "diff-diff": [__file__, "--read", data],
            }
            for name, command in commands.items():
                seconds, memory = measured(*command)
                rows.append([f"{int(units):,}", name, f"{seconds:.1f}", f"{memory:.2f}"])
    print_table(["units", "method", "CPU seconds", "GB"], rows)


if __name__ == "__main__":
    main()
