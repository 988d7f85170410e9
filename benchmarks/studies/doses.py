"""Dose-response curves: bias, coverage, double robustness and the best dose."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fitting import Columns, fit, holds, summary, swapped
from benchmarks.running import Run
from benchmarks.studies.dose_designs import DESIGNS, EVERY_X
from benchmarks.tables import Table, covered, pointwise, share, span
from drrf_cli import DRRF
from drrf_cli.learners.crossfit import Task
from drrf_cli.learners.nuisances import Nuisances, unconditional
from drrf_cli.studies.dose.picture import dose_means, uniform_band

ROWS, MANY_ROWS, TREES = 2000, 20_000, 200
GRID = np.linspace(0.1, 0.9, 9)


def plain_mean(task: Task, *_: object) -> Nuisances:
    """Take the outcome's mean for its model, blind to the covariates and to the dose."""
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
    )


WRONG: dict[str, dict[str, Any]] = {
    "neither": {},
    "outcome model": {"studies.learner.default_nuisances": plain_mean},
    "density ratio": {
        "studies.dose.density.predictions": lambda _, u, pile: (np.ones((len(u), 1)), "")
    },
}


def fit_doses(name: str, columns: Columns, **options: Any) -> DRRF:
    return fit(columns, doses=DESIGNS[name].doses, **DESIGNS[name].options, **options)


def drawn_band(forest: DRRF) -> tuple[np.ndarray, Any]:
    """Return the doses and the uniform band that `summary --plot` draws, which no table gives."""
    model = forest._model
    asked = np.array(model.schema.arms, float)
    return uniform_band(model.estimand.curve, asked, dose_means(model.training), 0.95)


def coverage_draw(name: str, wrong: str, seed: int) -> dict:
    design, targets = DESIGNS[name], "x" if wrong == "neither" else None
    columns, truth = design.draw(seed, ROWS), design.effects(EVERY_X).mean(axis=1)
    with swapped(WRONG[wrong]):
        forest = fit_doses(name, columns, targets=targets, trees=TREES)
    averages = summary(forest).query("section == 'average' and term == 'ate'")
    doses, band = drawn_band(forest)
    nearest = [np.argsort(np.abs(columns["d"] - dose))[: ROWS // 20] for dose in design.doses]
    plain = np.array([columns["y"][rows].mean() for rows in nearest])
    figures = {
        "plain": plain[1:] - plain[0] - truth,
        "error": averages.estimate.to_numpy() - truth,
        "std_error": averages.std_error.to_numpy(),
        "band": holds({"ci_lower": band.lower, "ci_upper": band.upper}, design.curve(doses)).all(),
    }
    if targets:
        intervals = forest.ci({"x": GRID}).to_pandas()
        figures["pointwise"] = holds(intervals, design.effects(GRID).T.ravel()).to_numpy()
    return figures


def coverage(run: Run) -> Table:
    rows, seeds = [], run.seeds(100)
    cases = [(name, "neither") for name in run.some(DESIGNS, "skewed")]
    for name, wrong in [*cases, ("piled", "outcome model"), ("piled", "density ratio")]:
        fits = run.draws(coverage_draw, seeds, name, wrong)
        std_error = fits["std_error"].mean(axis=0)
        plain, bias = (abs(fits[key].mean(axis=0) / std_error).max() for key in ("plain", "error"))
        covers = span(covered(fits["error"], fits["std_error"]).mean(axis=0), ".0%")
        points = pointwise(fits["pointwise"]) if "pointwise" in fits else ""
        rows.append(
            [name, wrong, f"{plain:.1f}", f"{bias:.2f}", covers, share(fits["band"]), points]
        )
    header = ["design", "wrong", "plain bias / s.e.", "bias / s.e.", "averages cover"]
    header += ["band covers", "`ci` covers (worst point)"]
    return Table(header, rows, f"{len(seeds)} draws of {ROWS:,} rows.")


def boosted_curve(columns: Columns, doses: np.ndarray, seed: int) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = pd.DataFrame(columns).filter(regex=r"^(d|x|w\d)$")
    weights = columns.get("weight", np.ones(len(rows)))
    model = HistGradientBoostingRegressor(max_iter=500, early_stopping=True, random_state=seed)
    model.fit(rows, columns["y"], weights)
    return np.array([np.average(model.predict(rows.assign(d=d)), weights=weights) for d in doses])


def best_dose_draw(name: str, rows: int, seed: int) -> dict:
    design = DESIGNS[name]
    forest = fit_doses(name, columns := design.draw(seed, rows), targets="x")
    gains, predicted = (
        np.pad(effects, ((1, 0), (0, 0)))
        for effects in (design.effects(EVERY_X), forest.predict({"x": EVERY_X}).T)
    )
    single, earned = gains.mean(axis=1).max(), gains[predicted.argmax(axis=0), range(len(EVERY_X))]
    doses, band = drawn_band(forest)
    curves = band.effect, boosted_curve(columns, doses, seed)
    return {
        "share": (earned.mean() - single) / (gains.max(axis=0).mean() - single),
        "squares": [np.mean((curve - design.curve(doses)) ** 2) for curve in curves],
    }


def best_dose(run: Run) -> Table:
    rows, seeds = [], run.seeds(3)
    for name in run.some(("peak", "skewed", "piled")):
        fits = run.draws(best_dose_draw, seeds, name, run.size(MANY_ROWS, 500))
        errors = (f"{error:.3f}" for error in np.sqrt(fits["squares"].mean(axis=0)))
        rows.append([name, f"{fits['share'].mean():.1%} ({fits['share'].min():.1%})", *errors])
    header = ["design", "share of the oracle's gain (worst)", "the curve's RMSE", "boosting's"]
    return Table(header, rows, f"{len(seeds)} draws of {MANY_ROWS:,} rows.")
