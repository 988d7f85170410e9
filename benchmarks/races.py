"""Two fits of large files write one model at once, while a reader goes through its scores."""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser, print_table

PROGRAM = [sys.executable, "-m", "drrf_cli"]
FIT = ["--outcome", "y", "--treatment", "d", "--randomised", "--quiet", "-o", "m.drrf"]
ROWS = 1_010_000  # Just past the size from which the scores lie in a folder.


def reading(folder: Path) -> str:
    """Each file's effect is its number, so scores from both would have a mean between them."""
    done = subprocess.run([*PROGRAM, "scores", "m.drrf", "-o", "s.parquet"], cwd=folder)
    if done.returncode:
        return "failed"
    scores = pd.read_parquet(folder / "s.parquet", columns=["score"])["score"]
    return "whole" if len(scores) == ROWS and abs(scores.mean() % 1 - 0.5) > 0.48 else "mixed"


def race(folder: Path, delay: float) -> tuple[str, str, str]:
    fits = [subprocess.Popen([*PROGRAM, "fit", f"{n}.parquet", *FIT], cwd=folder) for n in (0, 1)]
    time.sleep(delay)
    during, codes = reading(folder), [fit.wait() for fit in fits]
    return str(codes), during, reading(folder)


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("--races", type=int, default=30)
    races, rng = options.parse_args().races, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        for effect in (0, 1):
            d = rng.integers(2, size=ROWS)
            data = pd.DataFrame({"d": d, "y": effect * d + rng.normal(size=ROWS)})
            data.to_parquet(Path(scratch, f"{effect}.parquet"))
        start = time.time()
        subprocess.run([*PROGRAM, "fit", "0.parquet", *FIT], cwd=scratch, check=True)
        delays = (time.time() - start) * rng.uniform(0.3, 2, races)
        seen = Counter(race(Path(scratch), delay) for delay in delays)
    header = ["the fits' exit codes", "the reader meanwhile", "a reader afterwards", "races"]
    print_table(header, [(*kind, count) for kind, count in seen.items()])
