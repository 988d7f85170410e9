"""Dose-response curves: bias, coverage, double robustness, the best dose, and cost."""

import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import AS_IT_IS, in_processes, parser, print_table
from dose_designs import DESIGNS, EVERY_X
from problems import FIRST_REPORT_SEED

from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.learners.crossfit import Task
from drrf_cli.learners.nuisances import Nuisances, unconditional
from drrf_cli.remedies import command
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.dose import density
from drrf_cli.studies.dose.picture import uniform_band

RESULTS = Path(__file__).parent / "results" / "doses"
ROWS, MANY_ROWS, TREES = 2000, 20_000, 200
GRID = np.linspace(0.1, 0.9, 9)


def specification(name: str, **options) -> Specification:
    design = DESIGNS[name]
    given = {"outcome": "y", "treatment": "d", "doses": design.doses, "allow": AS_IT_IS}
    given |= design.options
    return Specification(**given | options)


class NoOutcomeModel:
    """A method whose outcome model is the plain mean."""

    def nuisances(self, task: Task) -> Nuisances:
        sample = task.cross.sample
        zeros = np.zeros((len(task.moments), len(sample)))
        return Nuisances(
            **dict.fromkeys(("plug_in", "representer", "applied"), zeros),
            index=np.arange(len(sample)),
            residual=zeros + sample.outcome,
            limited=zeros[0] > 0,
            treated_representer=zeros[:0],
            treatment_model=unconditional(sample),
            choices={},
            basis=None,
        )


def fitted(name: str, columns: dict, wrong: str = "", **options):
    """The wrong nuisance is blind to the covariates, and the outcome model also to the dose."""
    blind = patch.object(density, "predictions", lambda _, u, pile: (np.ones((len(u), 1)), ""))
    spec, method = specification(name, **options), NoOutcomeModel() if wrong == "outcome" else None
    with blind if wrong == "treatment" else nullcontext():
        return fit_table(spec, Runtime(jobs=1), columns, Reading(), method=method)[0]


def kept(function, *key) -> dict[str, np.ndarray]:
    """In results/, so that a run can resume."""
    path = RESULTS / f"{function.__name__}-{'-'.join(map(str, key))}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **function(*key))
    with np.load(path) as stored:
        return dict(stored)


def stacked(function, seeds: range, *key) -> dict[str, np.ndarray]:
    draws = in_processes(kept, [(function, *key, seed) for seed in seeds])
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def errors(name: str, wrong: str, seed: int) -> dict:
    design = DESIGNS[name]
    columns, truth = design.draw(seed, ROWS), design.effects(EVERY_X).mean(axis=1)
    model = fitted(name, columns, wrong, targets=None if wrong else "x", trees=TREES)
    averages = [model.training.average(c).estimate() for c in range(len(truth))]
    doses, band = uniform_band(model, 0.95)
    nearest = [np.argsort(np.abs(columns["d"] - d))[: ROWS // 20] for d in design.doses]
    plain = np.array([columns["y"][rows].mean() for rows in nearest])
    found = {
        "plain": plain[1:] - plain[0] - truth,
        "error": [average.value for average in averages] - truth,
        "spread": [average.error for average in averages],
        "band": np.all((band.lower <= design.curve(doses)) & (design.curve(doses) <= band.upper)),
    }
    if not wrong:
        at = model.intervals(GRID[None], model.pointwise_critical(0.95))
        effects = design.effects(GRID)
        found["pointwise"] = (at["ci_lower"] <= effects) & (effects <= at["ci_upper"])
    return found


def coverage_table(names: list[str], seeds: range, sides: list[str]) -> None:
    rows = []
    for name in names:
        for wrong in sides:
            found = stacked(errors, seeds, name, wrong)
            plain, bias = (found[k].mean(0) / found["spread"].mean(0) for k in ("plain", "error"))
            covers = np.mean(np.abs(found["error"]) <= 1.96 * found["spread"], axis=0)
            cells = [name, wrong or "neither", f"{abs(plain).max():.1f}", f"{abs(bias).max():.2f}"]
            cells += [f"{covers.min():.0%} to {covers.max():.0%}", f"{found['band'].mean():.0%}"]
            each = found["pointwise"].mean(axis=0) if not wrong else None
            cells += ["" if each is None else f"{each.mean():.0%} ({each.min():.0%})"]
            rows.append(cells)
    header = ["design", "wrong", "plain bias / SE", "worst bias / SE", "averages cover", "band"]
    print_table([*header, "pointwise (worst)"], rows)


def boosted_curve(columns: dict, doses: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = pd.DataFrame(columns).filter(regex=r"^(d|x|w\d)$")
    weights = columns.get("weight", np.ones(len(rows)))
    model = HistGradientBoostingRegressor(max_iter=500, early_stopping=True, random_state=seed)
    model.fit(rows, columns["y"], weights)
    return np.array([np.average(model.predict(rows.assign(d=d)), weights=weights) for d in doses])


def decisions(name: str, seed: int) -> dict:
    design = DESIGNS[name]
    model = fitted(name, columns := design.draw(seed, MANY_ROWS), targets="x")
    gains, predicted = design.effects(EVERY_X), model.predict(EVERY_X[None])["effect"]
    gains, predicted = (np.pad(each, ((1, 0), (0, 0))) for each in (gains, predicted))
    single, earned = gains.mean(axis=1).max(), gains[predicted.argmax(axis=0), range(len(EVERY_X))]
    doses, band = uniform_band(model, 0.95)
    curves = band.effect, boosted_curve(columns, doses, seed)
    return {
        "share": (earned.mean() - single) / (gains.max(axis=0).mean() - single),
        "squares": [np.mean((curve - design.curve(doses)) ** 2) for curve in curves],
    }


def decisions_table(names: list[str], seeds: range) -> None:
    rows = []
    for name in names:
        found = stacked(decisions, seeds, name)
        ours, boosted = np.sqrt(found["squares"].mean(axis=0))
        share = f"{found['share'].mean():.1%} ({found['share'].min():.1%})"
        rows.append([name, share, f"{ours:.3f}", f"{boosted:.3f}"])
    print_table(["design", "of the oracle's gain (worst)", "curve's RMSE", "boosting's"], rows)


def usage(path: Path, spec: Specification) -> np.ndarray:
    """CPU seconds and peak memory of one command."""
    line = command(str(path), spec, output=str(path.with_suffix(".drrf")), jobs=1)
    words = [sys.executable, "-m", "drrf_cli", *shlex.split(line)[1:]]
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    assert not status, command
    return np.array([used.ru_utime + used.ru_stime, used.ru_maxrss])


def cost_table(names: list[str], rows: int) -> None:
    found = []
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rows.parquet")
            pd.DataFrame(DESIGNS[name].draw(FIRST_REPORT_SEED, rows)).to_parquet(path)
            slope, auto = (
                usage(path, specification(name, targets="x", doses=d)) for d in (None, "auto")
            )
        found.append([name, *(f"{ratio:.2f}" for ratio in auto / slope)])
    print_table(["design", "CPU time of `auto`, over a slope's", "peak memory"], found)


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("table", choices=["coverage", "robustness", "decisions", "cost"])
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--rows", type=int, default=MANY_ROWS, help="for cost")
    given = options.parse_args()
    chosen = range(given.first_seed, given.first_seed + given.draws)
    if given.table == "cost":
        cost_table(given.designs, given.rows)
    elif given.table == "decisions":
        decisions_table(given.designs, chosen)
    else:
        coverage_table(
            given.designs, chosen, [""] if given.table == "coverage" else ["outcome", "treatment"]
        )
