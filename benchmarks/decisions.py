"""Curves' coverage, false and true alarms of drift, and sensitivity on the 401(k) data."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import AS_IT_IS, parser, print_table
from decision_designs import FIRST_SEED, Design, draws

from drrf_cli import DRRF, DrrfWarning

SIZE = {"rows": 1500, "targets": 2}
# The other target has mean zero and is independent, so the true curve is the effect at x1 = 0.
CURVES = {
    "flat": Design(lambda x: [1 + x[1]], **SIZE),
    "wave": Design(lambda x: [np.sin(5 * x[0]) + x[1]], **SIZE),
    "step": Design(lambda x: [1.0 * (x[0] > 0)], **SIZE),
    "bend, heavy tails": Design(lambda x: [x[0] ** 2], **SIZE, heavy_tails=True),
    "bend, 50 clusters": Design(lambda x: [x[0] ** 2], **SIZE, cluster_size=30),
}
BEFORE = Design(lambda x: [1 + x[0]], **SIZE)
AFTER = {
    "nothing changed": BEFORE,
    "the average fell by 0.4": replace(BEFORE, effects=lambda x: [0.6 + x[0]]),
    "the effect no longer varies": replace(BEFORE, effects=lambda x: [1]),
}
SIPP_COVARIATES = ["age", "educ", "fsize", "marr", "twoearn", "pira", "hown"]


def measure_curve(design: Design, seed: int) -> dict:
    forest, figures = design.fit(design.draw(seed)[0], seed, 8), {}
    for name, uniform in (("pointwise", False), ("uniform", True)):
        curve = forest.curve("x0", uniform=uniform).to_pandas()
        truth = design.effects(np.array([curve.value, 0 * curve.value]))[0]
        covered = (curve.ci_lower <= truth) & (truth <= curve.ci_upper)
        figures[name] = covered.all() * 1.0 if uniform else covered.mean()
    return figures | {"error": np.sqrt(np.mean((curve.effect - truth) ** 2))}


def measure_alarms(seed: int) -> dict:
    forest, figures = BEFORE.fit(BEFORE.draw(seed)[0], seed, 100), {}
    for name, design in AFTER.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DrrfWarning)
            forest.evaluate(design.draw(seed + 10**6)[0])
        figures[name] = int(any(str(each.message).startswith("Drift") for each in caught))
    return figures


def measure_sipp(path: Path, seed: int) -> dict:
    question = {"outcome": "net_tfa", "treatment": "e401", "targets": "inc"}
    forest = DRRF(
        **question, controls=SIPP_COVARIATES, trees=8, seed=seed, allow=AS_IT_IS, jobs=1
    ).fit(path)
    found = forest.sensitivity(benchmark="inc", data=path).to_pandas().set_index("term").estimate
    return found[["estimate", "interval", "outcome_share:inc", "treatment_share:inc"]].to_dict()


def curves(seeds: range, data: Path) -> None:
    rows = []
    for name, design in CURVES.items():
        found = draws(f"curve {name}", seeds, measure_curve, design).mean()
        rows.append([name, f"{found.error:.3f}", f"{found.pointwise:.0%}", f"{found.uniform:.0%}"])
    print_table(["design", "RMSE", "95% intervals cover", "95% bands cover"], rows)


def drift(seeds: range, data: Path) -> None:
    found = draws("drift", seeds, measure_alarms).mean()
    print_table(["new rows", "alarms"], [[name, f"{share:.0%}"] for name, share in found.items()])


def sensitivity(seeds: range, data: Path) -> None:
    found = draws("sipp", seeds, measure_sipp, data / "sipp1991.csv")
    rows = [[n, *(f"{x:.1%}" for x in (v.mean(), v.min(), v.max()))] for n, v in found.items()]
    print_table(["term", "mean", "least", "greatest"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (curves, drift, sensitivity)}
    options = parser(__doc__)
    options.add_argument("part", choices=parts)
    options.add_argument("--draws", type=int, default=40)
    options.add_argument("--first-seed", type=int, default=FIRST_SEED)
    given = options.parse_args()
    parts[given.part](range(given.first_seed, given.first_seed + given.draws), given.data)
