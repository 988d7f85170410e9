"""Competing events and attrition: bias, coverage, double robustness and cost."""

import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import AS_IT_IS, in_processes, parser, print_table
from endings_designs import DESIGNS, GRID, truth
from problems import FIRST_REPORT_SEED
from questions import spoiled
from scipy.special import expit
from scipy.stats import norm

from drrf_cli import DRRF
from drrf_cli.files.sheet import Reading
from drrf_cli.fit import fit_table
from drrf_cli.remedies import option_words
from drrf_cli.specification import Runtime, Specification, saved
from drrf_cli.studies.attrition import dropout
from drrf_cli.studies.survival import censoring
from drrf_cli.studies.survival import censoring as hazards

RESULTS = Path(__file__).parent / "results" / "endings"
ROWS, TREES = 2000, 200
# A child's peak memory starts at its parent's, so a small process stands between.
METER = """import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)"""
SIDES = ("", "outcome", "treatment")  # Whose nuisances are made wrong.
ADJUSTED = {"controls": "*", "allow": AS_IT_IS}


def blinded(side: str) -> ExitStack:
    """The outcome's side has the causes' hazards and the respondents' mean. The treatment's has
    censoring and response. Each is made blind to the covariates and the arm."""
    calls, stack = cycle(("outcome", "outcome", "treatment")), ExitStack()

    def fit_hazard(cross, covariates, trees, spells):
        if next(calls) != side:
            return hazards.fit_hazard(cross, covariates, trees, spells)
        ones = np.ones(len(cross.sample))
        return hazards.Hazard(hazards.baseline(spells, ones, ones)[None], 0 * cross.folds, ones)

    def fit_response(cross, predictors, seen):
        rates = np.full((cross.sample.arms, len(seen)), seen.mean())
        return rates[0], rates

    def fit_respondents(cross, predictors, outcome, seen, rate):
        return np.full(len(seen), outcome[seen].mean())

    blind = fit_respondents if side == "outcome" else fit_response
    stack.enter_context(patch.object(censoring, "fit_hazard", fit_hazard))
    stack.enter_context(patch.object(dropout, blind.__name__, blind))
    return stack


def measure(design: str, wrong: str, seed: int, known: bool = False) -> np.ndarray:
    """The plain estimate, ours and its error, and the curve and its errors.

    `known` gives the propensity, and asks for the average alone, which is much faster.
    Kept in results/, so that a run can resume.
    """
    path = RESULTS / f"{design}-{wrong}{'known' * known}-{seed}.npy"
    if not path.exists():
        draw = DESIGNS[design](np.random.default_rng(seed), ROWS)
        targets, method = (None, spoiled(wrong)) if wrong else ("x", None)
        if known:
            targets, method = None, None
            if draw.propensity is not None:
                draw.columns["p"], draw.options["propensity"] = draw.propensity, "p"
        spec = Specification(
            outcome="y", treatment="d", targets=targets, trees=TREES, **ADJUSTED | draw.options
        )
        with blinded(wrong) if wrong else ExitStack():
            (model,) = fit_table(spec, Runtime(jobs=1), draw.columns, Reading(), method=method)
        average, curve = model.training.average().estimate(), []
        if targets:
            found = model.intervals(GRID[None], np.ones(1))
            curve = [*found["effect"][0], *found["std_error"][0]]
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, [draw.plain, average.value, average.error, *curve])
    return np.load(path)


def measured(design: str, wrong: str, seeds: range, known: bool = False) -> np.ndarray:
    return np.array(in_processes(measure, [(design, wrong, seed, known) for seed in seeds]))


def average_cells(design: str, found: np.ndarray) -> list[str]:
    errors, spreads = found[:, 1] - truth(design)[0], found[:, 2]
    return [
        f"{errors.mean() / spreads.mean():+.2f}",
        f"{np.mean(abs(errors) <= 1.96 * spreads):.0%}",
    ]


def coverage_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        (average, curve), found = truth(design), measured(design, "", seeds)
        curves, bands = np.split(found[:, 3:], 2, axis=1)
        covered = np.mean(np.abs(curves - curve) <= 1.96 * bands, axis=0)
        plain = f"{(found[:, 0].mean() - average) / found[:, 2].mean():+.1f}"
        rest = [f"{covered.mean():.0%} ({covered.min():.0%})"]
        rows.append([design, plain, *average_cells(design, found), *rest])
    header = ["plain bias / SE", "bias / SE", "average covers", "curve covers (worst)"]
    print_table(["design", *header], rows)


def robustness_table(designs: list[str], seeds: range) -> None:
    rows = [
        [design, side, *average_cells(design, measured(design, side, seeds))]
        for design in designs
        for side in SIDES[1:]
    ]
    print_table(["design", "side that is wrong", "bias / SE", "average covers"], rows)


def known_table(designs: list[str], seeds: range) -> None:
    rows = []
    for design in designs:
        runs = [measured(design, side, seeds, known=True) for side in SIDES]
        plain = (runs[0][:, 0].mean() - truth(design)[0]) / runs[0][:, 2].mean()
        rows.append([design, f"{plain:+.1f}", *(", ".join(average_cells(design, r)) for r in runs)])
    print_table(["design", "plain", *(f"{side or 'none'} wrong" for side in SIDES)], rows)


def bounds_table(seeds: range) -> None:
    """The arm keeps the best quarter, who would have left. So the effect is at the lower bound."""
    rows = []
    for randomised in (True, False):
        found = []
        for seed in seeds:
            x, noise = (rng := np.random.default_rng(seed)).normal(size=(2, 1000))
            d, y = rng.binomial(1, expit(x * (not randomised))), (x + noise) / np.sqrt(2)
            seen = (d | (y < norm.ppf(0.75))) & (rng.random(len(y)) < 0.9)
            columns = {"y": np.where(seen, y + d, np.nan), "d": d, "x": x}
            forest = DRRF(
                outcome="y",
                treatment="d",
                attrition=True,
                randomised=randomised,
                jobs=1,
                **ADJUSTED,
            )
            lines = forest.fit(columns).summary().to_pandas().set_index(["section", "term"])
            lower, both = lines.loc["attrition", "lower"], lines.loc["attrition", "ate"]
            covers = both.ci_lower <= 1 <= both.ci_upper
            found.append(
                [lines.estimate["average", "ate"] - 1, lower.estimate - 1, lower.std_error, covers]
            )
        ate, bias, error, covers = np.mean(found, axis=0)
        rows.append([randomised, f"{ate / error:+.1f}", f"{bias / error:+.2f}", f"{covers:.0%}"])
    print_table(["randomised", "`ate`'s bias / SE", "lower bound's", "interval covers"], rows)


def cost(path: Path, options: dict) -> np.ndarray:
    """The CPU seconds and the peak memory of a whole command."""
    given = saved(Specification(outcome="y", treatment="d", **ADJUSTED | options))
    given |= {"jobs": 1, "quiet": True, "output": path.with_suffix(".drrf")}
    words = [word for each in given.items() for word in option_words(*each)]
    command = [sys.executable, "-c", METER, sys.executable, "-m", "drrf_cli", "fit", path, *words]
    return np.array(subprocess.check_output(command).split(), float)


def cost_table(rows: int) -> None:
    """Against the same file with its causes merged, or with its blanks filled."""
    table = []
    for design, targets in (
        ("incidence", "x"),
        ("attrition", "x"),
        ("attrition", None),
        ("villages", None),
    ):
        draw = DESIGNS[design](np.random.default_rng(FIRST_REPORT_SEED), rows)
        ours, options = pd.DataFrame(draw.columns), draw.options | {"targets": targets}
        nearest = ours.assign(
            y=ours.y.fillna(
                ours.y.dropna().sample(rows, replace=True, random_state=0).reset_index(drop=True)
            )
        )
        nearest = nearest.replace({"status": {2: 1}})
        with tempfile.TemporaryDirectory() as folder:
            used, path = [], Path(folder, "rows.parquet")
            for data, without in ((ours, {}), (nearest, {"cause": None, "attrition": False})):
                data.to_parquet(path)
                used.append(cost(path, options | without))
        table.append([design, targets or "none", *(f"{r:.2f}" for r in used[0] / used[1])])
    print_table([f"{rows:,} rows", "targets", "CPU time ratio", "memory ratio"], table)


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("table", choices=["coverage", "robustness", "known", "bounds", "cost"])
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--rows", type=int, default=20_000, help="for the cost")
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    given = options.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.draws)
    warnings.simplefilter("ignore")
    if given.table == "cost":
        cost_table(given.rows)
    elif given.table == "bounds":
        bounds_table(seeds)
    else:
        tables = {"coverage": coverage_table, "robustness": robustness_table, "known": known_table}
        tables[given.table](given.designs, seeds)
