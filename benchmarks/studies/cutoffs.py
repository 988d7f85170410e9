"""Regression discontinuity: bias and coverage beside rdrobust's, and the test of the density."""

import io
from contextlib import redirect_stdout

import numpy as np

from benchmarks.fitting import estimates, fit, holds, line, summary
from benchmarks.running import FIRST_SEED, Run
from benchmarks.studies.cutoff_designs import DESIGNS, GRID, Draw
from benchmarks.tables import Table, bias, covered, pointwise, rmse, share

DRAWS = 200
CUTOFF = {"running": "r", "cutoff": 0, "controls": "*"}
PEER_FAILS = {"12-values"}  # It finds no bandwidth, and raises an error.


def drawn(design: str, seed: int = FIRST_SEED) -> Draw:
    return DESIGNS[design](np.random.default_rng(seed))


def ours(design: str, seed: int) -> dict:
    draw = drawn(design, seed)
    return estimates(
        fit(draw.columns, **CUTOFF, **draw.options), None if draw.curve is None else GRID
    )


def peer(design: str, seed: int) -> dict[str, float]:
    """Return rdrobust's usual report: its conventional estimate, with its robust interval."""
    from rdrobust import rdrobust

    columns = drawn(design, seed).columns
    y, d, r = (columns[name].astype(float) for name in "ydr")
    covariates = [values for name, values in columns.items() if name[0] in "xw"]
    is_sharp = all(np.ptp(d[side]) == 0 for side in (r < 0, r >= 0))
    sign = d[r.argmax()] - d[r.argmin()] if is_sharp else 1
    with redirect_stdout(io.StringIO()):
        report = rdrobust(
            sign * y,
            r,
            fuzzy=None if is_sharp else d,
            covs=np.column_stack(covariates) if covariates else None,
            cluster=columns.get("school"),
        )
    figures = {"estimate": report.coef.iloc[0, 0], "std_error": report.se.iloc[0, 0]}
    return figures | {"ci_lower": report.ci.iloc[2, 0], "ci_upper": report.ci.iloc[2, 1]}


def average_row(run: Run, design: str) -> list[str]:
    draw, seeds = drawn(design), run.seeds(DRAWS)
    y, treated, truth = draw.columns["y"], draw.columns["d"] == 1, draw.average

    def cells(fits: dict) -> list[str]:
        return [bias(fits["estimate"] - truth, fits["std_error"]), share(holds(fits, truth), 1)]

    drrf = run.draws(ours, seeds, design)
    plain = bias(y[treated].mean() - y[~treated].mean() - truth, drrf["std_error"], 0)
    if design in PEER_FAILS:
        return [design, plain, *cells(drrf), "it fails", "", "", ""]
    both = drrf, run.draws(peer, seeds, design)
    errors = [rmse(fits["estimate"] - truth) for fits in both]
    widths = [np.median(fits["ci_upper"] - fits["ci_lower"]) for fits in both]
    ratios = [f"{first / second:.2f}" for first, second in (errors, widths)]
    return [design, plain, *cells(drrf), *ratios, *cells(both[1])]


def averages(run: Run) -> Table:
    rows = [average_row(run, design) for design in run.some(DESIGNS, "clustered", "fuzzy")]
    header = ["design", "plain bias / s.e.", "bias / s.e.", "covers", "RMSE / peer's"]
    header += ["width / peer's", "peer's bias / s.e.", "covers"]
    return Table(header, rows, f"{DRAWS} draws.")


def curves(run: Run) -> Table:
    rows = []
    for design in run.some([design for design in DESIGNS if drawn(design).curve is not None]):
        fits = run.draws(ours, run.seeds(DRAWS), design)
        errors = fits["curve"] - drawn(design).curve
        rows.append(
            [design, f"{rmse(errors):.2f}", pointwise(covered(errors, fits["curve_error"]))]
        )
    return Table(["design", "RMSE", "covers (worst point)"], rows, f"{DRAWS} draws.")


def density_draw(moved: float, seed: int) -> dict[str, float]:
    """Test 5,000 normal rows, of which a share of those just below the cutoff move above it."""
    rng = np.random.default_rng(seed)
    r = rng.normal(0.3, 1, 5000)
    r = np.where((r > -0.2) & (rng.random(len(r)) < moved), np.abs(r), r)
    table = summary(fit({"r": r, "d": 1 * (r >= 0), "y": rng.normal(size=len(r))}, **CUTOFF))
    return {"p": line(table, "cutoff", term="density_test").p_value}


def density(run: Run) -> Table:
    rows, seeds = [], run.seeds(400)
    for moved in run.some((0, 0.1, 0.2), 0.2):
        p = run.draws(density_draw, seeds, moved)["p"]
        rows.append([f"{moved:.0%}", share(p < 0.05, 1), share(p < 0.01, 1)])
    return Table(["moved", "p < 0.05", "p < 0.01"], rows, f"{len(seeds)} draws.")
