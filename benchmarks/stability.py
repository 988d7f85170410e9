"""How far the heterogeneity shown depends on the seed, or appears where there is none."""

import warnings
from pathlib import Path

import numpy as np
from common import AS_IT_IS, in_processes, parser, print_table
from problems import FIRST_REPORT_SEED, read_columns
from real_data import NHEFS, STUDIES

from drrf_cli import DRRF

COVARIATES = ["inc", "age", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
TARGETS = {"all nine": COVARIATES, "inc, age": COVARIATES[:2]}
SEEDS, FLIPS, NHEFS_SEEDS = 6, 20, 40
FIRST_FLIP = 4000  # Lower seeds were seen while the rules for shares were chosen.


def savings_effects(folder: Path, targets: list[str], seed: int, flip: bool) -> tuple:
    """Each row's effect on the 401(k) data, and the error of the average."""
    warnings.simplefilter("ignore")
    data = read_columns(folder / "sipp1991.csv")
    if flip:
        data["e401"] = np.random.default_rng(seed).integers(2, size=len(data["e401"]))
    controls = [name for name in COVARIATES if name not in targets] or "none"
    roles = {"outcome": "net_tfa", "treatment": "e401", "targets": targets, "controls": controls}
    forest = DRRF(**roles, seed=seed, allow=AS_IT_IS, jobs=1).fit(data)
    scores = forest.scores()["score"].to_numpy()
    return forest.predict(data), scores.std() / np.sqrt(len(scores))


def fits(folder: Path, targets: list[str], count: int, flip: bool) -> list[tuple]:
    first = FIRST_FLIP if flip else FIRST_REPORT_SEED
    seeds = range(first, first + count)
    return in_processes(savings_effects, [(folder, targets, seed, flip) for seed in seeds])


def seeds_table(folder: Path) -> None:
    rows = []
    for name, targets in TARGETS.items():
        effects = np.array([effect for effect, _ in fits(folder, targets, SEEDS, False)])
        spreads = effects.std(axis=1)
        ratio = spreads.max() / spreads.min()
        rows.append([name, f"{np.corrcoef(effects).min():.2f}", f"{ratio:.2f}"])
    print_table(["targets", "least correlation", "greatest ratio of spreads"], rows)


def flips_table(folder: Path) -> None:
    rows = []
    for name, targets in TARGETS.items():
        spreads = [effect.std() / error for effect, error in fits(folder, targets, FLIPS, True)]
        rows.append([name, f"{np.median(spreads):.2f}", f"{max(spreads):.2f}"])
    print_table(["targets", "median spread, in errors of the average", "greatest"], rows)


def nhefs_effects(seed: int) -> np.ndarray:
    warnings.simplefilter("ignore")
    return DRRF(**STUDIES["NHEFS"][-1], seed=seed, allow=AS_IT_IS, jobs=1).fit(NHEFS).predict(NHEFS)


def nhefs_table(folder: Path | None) -> None:
    seeds = [(FIRST_REPORT_SEED + number,) for number in range(NHEFS_SEEDS)]
    fitted = sorted(in_processes(nhefs_effects, seeds), key=np.ptp)
    places = {"median": NHEFS_SEEDS // 2, "second widest": -2, "widest": -1}
    rows = [
        [name, *(f"{figure(fitted[place]):.1f}" for figure in (np.min, np.mean, np.max))]
        for name, place in places.items()
    ]
    print_table(["seed, by its effects' range", "least effect", "mean", "greatest"], rows)


TABLES = {"seeds": seeds_table, "flips": flips_table, "nhefs": nhefs_table}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("tables", nargs="+", choices=TABLES)
    arguments = options.parse_args()
    if arguments.data is None and arguments.tables != ["nhefs"]:
        options.error("give the real files' folder with --data")
    for table in arguments.tables:
        TABLES[table](arguments.data)
