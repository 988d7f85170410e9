"""Exported SQL beside `predict`: its gap, its time in DuckDB, and the size of a slim model."""

import os
import tempfile
import warnings
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet
from common import AS_IT_IS, parser, print_table
from problems import FIRST_REPORT_SEED
from processes import DRRF as PROGRAM
from processes import cost
from scipy.special import expit

from drrf_cli import DRRF

BUDGET, NEW_ROWS, MILLION = 0.3, 20_000, 1_000_000
REGIONS = np.array([f"Region {letter}" for letter in "ABCDEFGH"])
# Rows, targets, arms, how many of the targets are flags and categories, and the effect's form.
DESIGNS = {
    "one target": (3000, 1, 2, 0, "additive"),
    "additive": (5000, 20, 2, 0, "additive"),
    "interactions": (20_000, 20, 2, 0, "interacting"),
    "mixed types": (20_000, 20, 2, 10, "interacting"),
    "four arms": (10_000, 5, 4, 0, "interacting"),
    "100,000 rows": (100_000, 5, 2, 0, "interacting"),
}


def simulate(seed, rows, targets, arms, discrete, form):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(max(targets, 5), rows)) * (np.arange(max(targets, 5)) < targets)[:, None]
    columns = {f"x{i}": x[i] for i in range(targets)}
    for i in range(1, 2 * discrete, 2):
        level = (expit(1.7 * x[i]) * len(REGIONS)).astype(int)
        x[i] = (level - 3.5) / 2.3 if i % 4 == 1 else np.sign(x[i])
        columns[f"x{i}"] = REGIONS[level] if i % 4 == 1 else 1 * (x[i] > 0)
    arm = rng.integers(1, arms, rows) * (rng.random(rows) < expit(x[0] / 2 + np.log(arms - 1)))
    effect = 1 + x[0] + abs(x[1])
    if form == "interacting":
        effect = 1 + x[0] * x[1] + np.sin(2 * x[2] + arm) * (x[3] > 0) + x[4] * (-1) ** arm
    y = effect * (arm > 0) + x[1] + rng.normal(size=rows)
    return pa.table(columns | {"y": y, "d": np.array(["control", *"abc"])[arm]})


def fitted(folder, seed, design):
    pyarrow.parquet.write_table(simulate(seed, *design), folder / "train.parquet")
    forest = DRRF(outcome="y", treatment="d", targets="x*", allow=AS_IT_IS).fit(
        folder / "train.parquet"
    )
    forest.save(folder / "model.drrf")
    return forest


def seconds(function):
    """Of CPU, here and in child processes."""
    start = sum(os.times()[:4])
    function()
    return sum(os.times()[:4]) - start


def gap_row(folder, forest, new):
    """The gain is over the best single arm, by the full model's effects."""
    model, query = folder / "model.drrf", folder / "query.sql"
    exporting = seconds(lambda: cost(PROGRAM, "export", model, "-o", query))
    predicting = seconds(lambda: cost(PROGRAM, "predict", model, folder / "train.parquet"))
    forest.export(query, budget=BUDGET)
    database = duckdb.connect(config={"threads": 1})
    database.register("data", new.append_column("id", [np.arange(len(new))]))
    found = database.sql(query.read_text("utf-8")).order("id").df()
    exact = forest.ci(new)
    effects, errors = (np.reshape(exact[k], (len(new), -1)) for k in ("effect", "std_error"))
    gaps = np.sqrt(np.mean((found.filter(regex="^effect").to_numpy() - effects) ** 2, axis=0))
    arms, rewards = ["control", *forest.contrasts_], np.c_[np.zeros(len(new)), effects]
    own, full = (
        rewards[range(len(new)), [*map(arms.index, given)]].mean() - BUDGET * rewards.mean(0).max()
        for given in (found.assigned, forest.policy(new, budget=BUDGET)["assigned"].to_pylist())
    )
    share = np.max(gaps / errors.mean(axis=0))
    return query.stat().st_size, share, own / full, exporting / predicting


def gaps(folder, asked):
    rows = []
    for name in asked.designs:
        forest = fitted(folder, FIRST_REPORT_SEED, DESIGNS[name])
        new = simulate(FIRST_REPORT_SEED + 1, NEW_ROWS, *DESIGNS[name][1:])
        size, share, kept, ratio = gap_row(folder, forest, new)
        rows.append([name, f"{size:,}", f"{share:.2g}", f"{kept:.2%}", f"{ratio:.1f}"])
    print_table(["design", "characters", "gap / std. error", "gain kept", "export / predict"], rows)


def speed(folder, asked):
    """Both read the rows from Parquet, on one thread."""
    rows, path = [], folder / "new.parquet"
    for name in (name for name in asked.designs if DESIGNS[name][1] == 20):
        forest = fitted(folder, FIRST_REPORT_SEED, DESIGNS[name])
        new = simulate(FIRST_REPORT_SEED + 1, asked.rows, *DESIGNS[name][1:])
        pyarrow.parquet.write_table(new, path)
        database = duckdb.connect(config={"threads": 1})
        database.read_parquet(str(path)).create_view("data")
        times = [seconds(lambda: forest.predict(path))]  # noqa: B023
        for dialect in (None, "duckdb"):
            forest.export(folder / "query.sql", dialect=dialect)
            query = f"SELECT SUM(effect) FROM ({(folder / 'query.sql').read_text('utf-8')})"
            times.append(seconds(lambda: database.sql(query).fetchall()))  # noqa: B023
        rows.append([name, f"{times[0]:.1f}", *(f"{own / times[0]:.1f}" for own in times[1:])])
    print_table(["design", "predict, s", "default / predict", "duckdb / predict"], rows)


def slim(folder, asked):
    design = (MILLION, 5, 2, 0, "interacting")
    forest = fitted(folder, FIRST_REPORT_SEED, design)
    forest.export(folder / "slim.drrf")
    sizes = [(folder / name).stat().st_size / 1e6 for name in ("model.drrf", "slim.drrf")]
    print_table(["full, MB", "slim, MB"], [[f"{size:.1f}" for size in sizes]])
    found = gap_row(folder, forest, simulate(FIRST_REPORT_SEED + 1, NEW_ROWS, *design[1:]))
    print(
        "As SQL: {:,} characters, gap {:.2g}, gain kept {:.2%}, export / predict {:.1f}".format(
            *found
        )
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaps, speed, slim)}
    options = parser(__doc__, shared=False)
    options.add_argument("part", choices=parts)
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--rows", type=int, default=MILLION, help="that `speed` scores")
    asked = options.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        parts[asked.part](Path(scratch), asked)
