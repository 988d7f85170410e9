"""Panels: bias, coverage and the test of parallel trends, beside the peers; and the real files.

Draws are kept on disk, so a run that is stopped goes on where it was.
"""

import json
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import AS_IT_IS, parser, print_table
from panel_designs import DESIGNS, GRID, Draw, truth
from panel_peers import PEERS
from problems import FIRST_REPORT_SEED

from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.panel import transport
from drrf_cli.studies.panel.event_study import uniform_band

RESULTS = Path(__file__).parent / "results" / "panels"
# Each makes one nuisance blind to the covariates.
SPOILED = {
    "wrong outcome model": patch.object(transport, "REGRESSION_RIDGE", 1e15),
    "wrong propensity": patch.object(transport, "ODDS_RIDGE", 1e9),
}
EVENT_TIMES = np.arange(5.0)
CASES = [*(f"linear, {name}" for name in SPOILED), *DESIGNS, "linear, by event_time"]
# The others are fitted for the average alone, with x as a control.
BY_TARGET = ("linear", "linear, by event_time", "five-treated", "dose")
# Outcome, treatment, unit, time and the covariate; then the reference and its error.
REAL = {
    "mpdta": ("lemp post countyreal year lpop", -0.040, 0.012),
    "cigar": ("lsales lprice state year lincome", -1.03, 0.22),
    "injury_ky": ("ldurat afhigh highearn afchnge age", 0.191, 0.069),
    "castle": ("l_homicide post sid year poverty", 0.069, 0.059),
}


def fit(data, **options):
    return fit_table(
        Specification(**{"controls": "*"} | options, allow=AS_IT_IS),
        Runtime(jobs=1),
        data,
        Reading(),
    )[0]


def ours(draw: Draw, case: str) -> dict[str, float]:
    design, _, variant = case.partition(", ")
    by_time = variant == "by event_time"
    queries, curve = GRID[None], truth(design)[1]
    if by_time:
        queries = np.array([np.tile(GRID, 5), np.repeat(EVENT_TIMES, len(GRID))])
        curve = 1 + 0.5 * queries[0] + 0.2 * queries[1]
    roles = {"outcome": "y", "treatment": "d", "unit": "unit", "time": "time"}
    with SPOILED.get(variant, nullcontext()):
        targets = ("x,event_time" if by_time else "x") if case in BY_TARGET else None
        model = fit(draw.columns, targets=targets, **roles)
    scores, errors, margins = model.training.scores[0], np.full(1, np.nan), np.full(1, np.nan)
    if targets:
        answer = model.intervals(queries, np.ones(1))
        errors, margins = answer["effect"][0] - curve, 1.96 * answer["std_error"][0]
    average, *lines = model.estimand.lines(scores, 0.95)
    leads = [line for line in uniform_band(scores, 0.95) if int(line.term) < 0]
    return {
        "error": average.estimate - truth(design)[0],
        "std_error": average.std_error,
        "covers": float(average.ci_lower <= truth(design)[0] <= average.ci_upper),
        "pretrend": next((line.p_value for line in lines if line.section == "pretrend"), np.nan),
        "band": float(all(x.ci_lower <= 0 <= x.ci_upper for x in leads)) if leads else np.nan,
        "curve": float(np.mean(errors**2)),
        "pointwise": np.heaviside(margins - np.abs(errors), 1).tolist(),
    }


def measure(case: str, method: str, seed: int) -> dict[str, float]:
    design = case.partition(", ")[0]
    draw = DESIGNS[design](np.random.default_rng(seed))
    if method == "drrf":
        return ours(draw, case)
    if method == "diff-diff" and draw.cohort is None:
        return {"error": np.nan}
    return {"error": float(PEERS[method](draw)[0]) - truth(design)[0]}


def gathered(case: str, method: str, seeds: range, deadline: float) -> dict[str, np.ndarray]:
    path = RESULTS / f"{case}, {method}.json"
    found = json.loads(path.read_text()) if path.exists() else {}
    for seed in (seed for seed in seeds if str(seed) not in found):
        found[str(seed)] = measure(case, method, seed)
        path.write_text(json.dumps(found))
        if time.monotonic() > deadline:
            sys.exit(f"Stopped in {case}. Run again to go on.")
    draws = [found[str(seed)] for seed in seeds]
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def percent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}".replace(".0%", "%")


def simulate(cases: list[str], seeds: range, deadline: float) -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    averages, others = [], []
    for case in cases:
        own = gathered(case, "drrf", seeds, deadline)
        peers = {p: gathered(case.partition(",")[0], p, seeds, deadline)["error"] for p in PEERS}
        peer = peers["two-way" if np.isnan(peers["diff-diff"][0]) else "diff-diff"]
        error, typical = own["error"], np.mean(own["std_error"])
        biases = (np.mean(errors) / typical for errors in (peers["plain"], peers["two-way"], error))
        ratio = np.sqrt(np.mean(error**2) / np.mean(peer**2))
        averages.append(
            [case, *(f"{b:+.2f}" for b in biases), percent(own["covers"].mean()), f"{ratio:.2f}"]
        )
        rejects = np.mean(np.where(np.isnan(own["pretrend"]), np.nan, own["pretrend"] < 0.05))
        points = own["pointwise"].mean(axis=0)
        shares = (points.mean(), points.min(), own["band"].mean(), rejects)
        curve = f"{np.sqrt(own['curve'].mean()):.2f}" * (case in BY_TARGET)
        others.append([case, curve, *map(percent, shares)])
    print_table(["design", "plain", "two-way", "drrf", "covers", "RMSE ratio"], averages)
    header = ["curve's RMSE", "pointwise", "worst point", "band", "test rejects"]
    print_table(["design", *header], others)


def real_files(folder: Path) -> None:
    rows = []
    for name, (columns, reference, error) in REAL.items():
        roles = dict(
            zip(("outcome", "treatment", "unit", "time", "targets"), columns.split(), strict=True)
        )
        found = fit(str(folder / f"{name}.csv"), controls="none", **roles).training.average()
        found = found.estimate()
        gap, ratio = abs(found.value - reference) / error, found.error / error
        shown = f"{found.value:.3f} ({found.error:.3f})", f"{reference:.3f} ({error:.3f})"
        rows.append([name, roles["targets"], *shown, f"{gap:.2f}", f"{ratio:.2f}"])
    print_table(["file", "target", "drrf", "reference", "gap", "error ratio"], rows)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cases", nargs="+", default=CASES, choices=CASES)
    options.add_argument("--draws", type=int, default=200)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--seconds", type=float, default=np.inf, help="stop after so long")
    given = options.parse_args()
    if given.data:
        real_files(given.data)
    else:
        seeds = range(given.first_seed, given.first_seed + given.draws)
        simulate(given.cases, seeds, time.monotonic() + given.seconds)


if __name__ == "__main__":
    main()
