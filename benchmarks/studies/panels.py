"""Panels: bias, coverage and the test of parallel trends, beside the peers."""

import numpy as np

from benchmarks.fitting import estimates, fit, holds, summary, swapped
from benchmarks.running import Run
from benchmarks.studies import panel_peers
from benchmarks.studies.panel_designs import DESIGNS, GRID, truth
from benchmarks.tables import Table, bias, covered, pointwise, rmse, share
from drrf_cli.studies.panel.event_study import uniform_band

DRAWS = 200
# Each makes one nuisance blind to the covariates.
BLIND = {
    "regression": {"studies.panel.transport.REGRESSION_RIDGE": 1e15},
    "odds": {"studies.panel.transport.ODDS_RIDGE": 1e9},
}
BY_TARGET = ("linear", "five-treated", "dose")  # The others have x as a control.
WITH_INTERVALS = (
    *("linear", "growing", "nonlinear", "five-treated", "one-treated", "unbalanced"),
    *("cross-sections", "dose"),
)


def ours(design: str, blind: str | None, seed: int) -> dict:
    draw = DESIGNS[design](np.random.default_rng(seed))
    targets = "x" if design in BY_TARGET and not blind else None
    with swapped(BLIND.get(blind, {})):
        forest = fit(draw.columns, unit="unit", time="time", targets=targets, controls="*")
    figures = estimates(forest, GRID if targets else None)
    if len(tests := summary(forest).query("section == 'pretrend'")):
        band = uniform_band(forest._model.training.scores[0], 0.95)
        figures["rejects"] = tests.p_value.iloc[0] < 0.05
        figures["band"] = all(at.ci_lower <= 0 <= at.ci_upper for at in band if int(at.term) < 0)
    return figures


def peers(design: str, seed: int) -> dict[str, float]:
    """Return the peers' averages. Where there are no cohorts, the main one is two-way too."""
    draw = DESIGNS[design](np.random.default_rng(seed))
    two_way = panel_peers.two_way(draw)
    main = two_way if draw.cohort is None else panel_peers.diff_diff(draw)
    return {"plain": panel_peers.plain(draw), "two-way": two_way, "main": main}


def averages(run: Run) -> Table:
    rows, seeds = [], run.seeds(DRAWS)
    cases = [(design, None) for design in run.some(DESIGNS, "dose") if design != "diverging"]
    for design, blind in [*cases, *(("linear", blind) for blind in BLIND)]:
        drrf, theirs = run.draws(ours, seeds, design, blind), run.draws(peers, seeds, design)
        average, std_errors = truth(design)[0], drrf["std_error"]
        errors = drrf["estimate"] - average
        biases = [bias(theirs[peer] - average, std_errors, 1) for peer in ("plain", "two-way")]
        ratio = rmse(errors) / rmse(theirs["main"] - average)
        name = f"{design}, with the {blind} blind" if blind else design
        figures = bias(errors, std_errors), share(holds(drrf, average), 1), f"{ratio:.2f}"
        rows.append([name, *biases, *figures])
    header = ["design", "plain bias / s.e.", "two-way's", "drrf's", "covers", "RMSE / peer's"]
    return Table(header, rows, f"{DRAWS} draws.")


def intervals(run: Run) -> Table:
    rows, seeds = [], run.seeds(DRAWS)
    for design in run.some(WITH_INTERVALS):
        fits, points = run.draws(ours, seeds, design, None), ""
        if design in BY_TARGET:
            points = pointwise(covered(fits["curve"] - truth(design)[1], fits["curve_error"]), 1)
        tests = [share(fits[key], 1) if key in fits else "" for key in ("band", "rejects")]
        rows.append([design, points, *tests])
    fits = run.draws(ours, seeds, "diverging", None)
    off = abs(fits["estimate"].mean() - truth("diverging")[0]) / fits["std_error"].mean()
    note = (
        f"{DRAWS} draws. In `diverging`, a drift biases the average by {off:.1f} standard errors, "
        f"and the test rejects in {share(fits['rejects'])}."
    )
    header = ["design", "`ci` covers (worst point)", "uniform band covers", "test rejects at 5%"]
    return Table(header, rows, note)
