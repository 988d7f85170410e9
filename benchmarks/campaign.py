"""A campaign of 500,000 rows and 20 targets, beside a DR-learner on LightGBM, as whole processes.

Needs Linux and GNU time, and an idle machine.
"""

import compileall
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from common import parser, print_table
from problems import FIRST_REPORT_SEED, Columns, read_columns
from processes import DRRF, cost, in_turns
from scipy.special import expit

import drrf_cli

ROWS, REPEATS = 500_000, 2
ROLES = ("--outcome", "y", "--treatment", "d", "--target", "x*")
PEER = Path(__file__).with_name("lightgbm_peer.py")


def campaign(rows: int, seed: int, randomised: bool) -> tuple[Columns, np.ndarray]:
    """Scores, amounts, counts and flags. The effect has a step, a wave and an interaction."""
    rng = np.random.default_rng(seed)
    x = [*rng.normal(size=(12, rows)), *rng.lognormal(size=(3, rows)).round(2)]
    x += [*rng.poisson(3, (2, rows)), *rng.binomial(1, 0.3, (3, rows))]
    effect = 0.3 + 0.4 * (x[0] > 0.5) + 0.3 * np.sin(2 * x[1]) + 0.25 * x[2] * x[17]
    mean = x[0] + 0.5 * x[3] * x[4] + np.log1p(x[12]) + np.abs(x[5]) + 0.1 * x[15]
    d = rng.binomial(1, 0.5 if randomised else expit(0.6 * x[0] + 0.5 * np.abs(x[5]) - 0.5), rows)
    y = mean + d * effect + rng.normal(size=rows)
    return {f"x{j}": column for j, column in enumerate(x)} | {"d": d, "y": y}, effect


def compare(folder: Path, randomised: bool, seed: int, python: str) -> list[list[str]]:
    columns, truth = campaign(ROWS, seed, randomised)
    data, model, theirs, ours = (folder / n for n in ("d.parquet", "m", "p.npy", "e.parquet"))
    pyarrow.parquet.write_table(pa.table(columns), data)
    split = ["--propensity", "0.5"] * randomised
    fit, peer = in_turns(
        (DRRF, "fit", data, *ROLES, *split, "--controls", "*", "-o", model),
        (python, PEER, data, theirs, *split[1:]),
        repeats=REPEATS,
    )
    cost(DRRF, "predict", model, data, "-o", ours)
    errors = [
        np.sqrt(np.mean((e - truth) ** 2)) for e in (read_columns(ours)["effect"], np.load(theirs))
    ]
    work = "`fit`, known split" if randomised else "`fit`, observational"
    rows = [[work, f"{fit.seconds / peer.seconds:.2f}", "{:.3f} / {:.3f}".format(*errors)]]
    print(f"{work}: {fit.seconds:.1f} s beside {peer.seconds:.1f} s", file=sys.stderr)
    for command in ("report", "summary", "curve", "policy") * randomised:
        page = ["-o", folder / "report.html"] * (command == "report")
        run = cost(DRRF, command, model, *page, repeats=REPEATS)
        rows.append([f"`{command}`", f"{run.seconds / peer.seconds:.2f}", ""])
    return rows


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("--seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--python", default=sys.executable, help="one that has LightGBM")
    arguments = options.parse_args()
    compileall.compile_dir(Path(drrf_cli.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        found = [
            compare(Path(scratch), randomised, arguments.seed, arguments.python)
            for randomised in (True, False)
        ]
    print_table(["work", "time over the peer's fit", "RMSE / the peer's"], [*found[0], *found[1]])
