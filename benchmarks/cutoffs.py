"""Regression discontinuity: bias and coverage, error against rdrobust, and real files."""

import io
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
from common import AS_IT_IS, parser, print_table
from cutoff_designs import DESIGNS, GRID, Draw
from problems import FIRST_REPORT_SEED

RESULTS = Path(__file__).parent / "results" / "cutoffs"
PEER_FAILS = {"12-values"}  # It finds no bandwidth, and raises an error.
# Outcome, treatment, running variable, and the published estimates with their standard errors.
FILES = {
    "senate.csv": ("vote", "win", "margin", "7.41 (1.46)"),
    "lee08.csv": ("voteshare", "win", "margin", "5.85 (1.37)"),
    "rcp.csv.gz": ("logcn", "retired", "elig_year", "−0.09 (0.07) or −0.18 (0.10)"),
}


def fit(data: object, **options: object):
    from drrf_cli.files.sheet import Reading
    from drrf_cli.fit import fit_table
    from drrf_cli.specification import Runtime, Specification

    roles = {
        "outcome": "y",
        "treatment": "d",
        "running": "r",
        "cutoff": 0,
        "controls": "*",
    } | options
    return fit_table(Specification(**roles, allow=AS_IT_IS), Runtime(jobs=1), data, Reading())[0]


def ours(draw: Draw) -> np.ndarray:
    """The average, its error and interval, then the curve and its errors."""
    model = fit(draw.columns, **draw.options)
    line = model.estimand.lines(model.training.scores[0], 0.95)[0]
    found = [line.estimate, line.std_error, line.ci_lower, line.ci_upper]
    if draw.curve is None:
        return np.array(found)
    curve = model.intervals(GRID[None], np.ones(1))
    return np.hstack([found, curve["effect"][0], curve["std_error"][0]])


def peer(draw: Draw) -> np.ndarray:
    """rdrobust's usual report: its conventional estimate and error, with its robust interval."""
    from rdrobust import rdrobust

    y, d, r = (draw.columns[name].astype(float) for name in "ydr")
    covariates = [values for name, values in draw.columns.items() if name[0] in "xw"]
    is_sharp = all(np.ptp(d[side]) == 0 for side in (r < 0, r >= 0))
    sign = d[r.argmax()] - d[r.argmin()] if is_sharp else 1
    with redirect_stdout(io.StringIO()):
        found = rdrobust(
            sign * y,
            r,
            fuzzy=None if is_sharp else d,
            covs=np.column_stack(covariates) if covariates else None,
            cluster=draw.columns.get("school"),
        )
    return np.array([found.coef.iloc[0, 0], found.se.iloc[0, 0], *found.ci.iloc[2]])


def run(design: str, method: str, seeds: range) -> np.ndarray:
    """Kept in results/, so that a run can resume."""
    paths = {seed: RESULTS / f"{design}-{method}-{seed}.npy" for seed in seeds}
    RESULTS.mkdir(parents=True, exist_ok=True)
    for seed, path in paths.items():
        if not path.exists():
            draw = DESIGNS[design](np.random.default_rng(seed))
            np.save(path, peer(draw) if method == "rdrobust" else ours(draw))
    return np.array([np.load(path) for path in paths.values()])


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def covers(found: np.ndarray, truth: float) -> str:
    return f"{np.mean((found[:, 2] <= truth) & (truth <= found[:, 3])):.1%}"


def average_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        draw, found = DESIGNS[design](np.random.default_rng(seeds[0])), run(design, "drrf", seeds)
        y, d, truth = draw.columns["y"], draw.columns["d"] == 1, draw.average
        errors, error = found[:, 0] - truth, found[:, 1].mean()
        row = [design, f"{(y[d].mean() - y[~d].mean() - truth) / error:+.0f}"]
        row += [f"{errors.mean() / error:+.2f}", covers(found, truth)]
        if design in PEER_FAILS:
            rows.append([*row, "it fails", "", "", ""])
            continue
        other = run(design, "rdrobust", seeds)
        widths = [np.median(each[:, 3] - each[:, 2]) for each in (found, other)]
        row += [f"{rmse(errors) / rmse(other[:, 0] - truth):.2f}", f"{widths[0] / widths[1]:.2f}"]
        bias = (other[:, 0].mean() - truth) / other[:, 1].mean()
        rows.append([*row, f"{bias:+.2f}", covers(other, truth)])
    header = ["design", "plain bias / SE", "bias / SE", "covers"]
    print_table([*header, "RMSE / peer's", "width / peer's", "peer's bias / SE", "covers"], rows)


def curve_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        if (truth := DESIGNS[design](np.random.default_rng(0)).curve) is not None:
            curves, errors = np.split(run(design, "drrf", seeds)[:, 4:], 2, axis=1)
            inside = np.mean(np.abs(curves - truth) <= 1.96 * errors, axis=0)
            row = [f"{rmse(curves - truth):.2f}", f"{inside.mean():.0%}", f"{inside.min():.0%}"]
            rows.append([design, *row])
    print_table(["design", "RMSE", "covers", "at the worst point"], rows)


def density_table(designs: list[str], seeds: range) -> None:
    """Of 5,000 normal rows, a share of those just below the cutoff move just above it."""
    from drrf_cli.studies.cutoff.histograms import density_jump
    from drrf_cli.studies.cutoff.local_linear import Running

    rows = []
    for share in (0, 0.1, 0.2):
        found = []
        for rng in map(np.random.default_rng, seeds):
            r = rng.normal(0.3, 1, 5000)
            r = np.where((r > -0.2) & (rng.random(len(r)) < share), np.abs(r), r)
            running = Running(np.abs(r), r >= 0, np.ones(len(r)), np.arange(len(r)))
            found.append(density_jump(running).p_value)
        rows.append([f"{share:.0%}", *(f"{np.mean(np.less(found, p)):.1%}" for p in (0.05, 0.01))])
    print_table(["moved", "p < 0.05", "p < 0.01"], rows)


def files_table(folder: Path) -> None:
    rows = []
    for name, (outcome, treatment, running, reference) in FILES.items():
        data = pd.read_csv(folder / name)[[outcome, treatment, running]].dropna()
        model = fit(data, outcome=outcome, treatment=treatment, running=running)
        line = model.estimand.lines(model.training.scores[0], 0.95)[0]
        ate, bandwidth = (
            f"{line.estimate:.3g} ({line.std_error:.3g})",
            model.estimand.found.bandwidth,
        )
        rows.append([name, ate, f"{bandwidth:.3g}", reference])
    print_table(["file", "drrf", "bandwidth", "reference"], rows)


TABLES = {"average": average_table, "curve": curve_table, "density": density_table}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("table", choices=[*TABLES, "files"])
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--draws", type=int, default=200)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    arguments = options.parse_args()
    warnings.simplefilter("ignore")
    if arguments.table == "files":
        files_table(arguments.data)
    else:
        first = arguments.first_seed
        TABLES[arguments.table](arguments.designs, range(first, first + arguments.draws))
