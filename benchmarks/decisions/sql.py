"""Exported SQL beside `predict`: its gap, its time in DuckDB, and the size of a slim model."""

import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet
from scipy.special import expit

from benchmarks.fitting import fit
from benchmarks.processes import PROGRAM, cost, scratch
from benchmarks.running import FIRST_SEED, Run
from benchmarks.tables import Table
from drrf_cli import DRRF

BUDGET, NEW_ROWS, MILLION, TINY_ROWS = 0.3, 20_000, 1_000_000, 600
REGIONS = np.array([f"Region {letter}" for letter in "ABCDEFGH"])
# Rows, targets, arms, how many of the targets are flags and categories, and the effect's form.
DESIGNS = {
    "one target": (3000, 1, 2, 0, "additive"),
    "additive": (5000, 20, 2, 0, "additive"),
    "interactions": (20_000, 20, 2, 0, "interacting"),
    "mixed types": (20_000, 20, 2, 10, "interacting"),
    "four arms": (10_000, 5, 4, 0, "interacting"),
    "many rows": (100_000, 5, 2, 0, "interacting"),
}


def simulate(seed: int, rows: int, targets: int, arms: int, discrete: int, form: str) -> pa.Table:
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


def fitted(folder: Path, name: str, rows: int) -> DRRF:
    """Fit a design, and leave train.parquet and model.drrf in the folder."""
    train = folder / "train.parquet"
    pyarrow.parquet.write_table(simulate(FIRST_SEED, rows, *DESIGNS[name][1:]), train)
    forest = fit(train, targets="x*", jobs=None)
    forest.save(folder / "model.drrf")
    return forest


def new_rows(name: str, rows: int) -> pa.Table:
    return simulate(FIRST_SEED + 1, rows, *DESIGNS[name][1:])


def gap_row(name: str, rows: int, asked: int) -> list[str]:
    """Compare the query with the model. A gain is over the best single arm, by the model."""
    with scratch() as folder:
        forest, model, path = fitted(folder, name, rows), folder / "model.drrf", folder / "q.sql"
        exporting = cost(*PROGRAM, "export", model, "-o", path).cpu_seconds
        predicting = cost(*PROGRAM, "predict", model, folder / "train.parquet").cpu_seconds
        forest.export(path, budget=BUDGET)
        query, new = path.read_text("utf-8"), new_rows(name, asked)
    database = duckdb.connect(config={"threads": 1})
    database.register("data", new.append_column("id", [np.arange(asked)]))
    answers, exact = database.sql(query).order("id").df(), forest.ci(new)
    effects, errors = (np.reshape(exact[k], (asked, -1)) for k in ("effect", "std_error"))
    gaps = np.sqrt(np.mean((answers.filter(regex="^effect").to_numpy() - effects) ** 2, axis=0))
    arms, rewards = ["control", *forest.contrasts_], np.c_[np.zeros(asked), effects]
    by_query, by_model = (
        rewards[range(asked), [*map(arms.index, given)]].mean() - BUDGET * rewards.mean(0).max()
        for given in (answers.assigned, forest.policy(new, budget=BUDGET)["assigned"].to_pylist())
    )
    gap, kept = np.max(gaps / errors.mean(axis=0)), by_query / by_model
    size = f"{round(len(query), -3):,}"
    return [name, f"{rows:,}", size, f"{gap:.2g}", f"{kept:.2%}", f"{exporting / predicting:.1f}"]


def gaps(run: Run) -> Table:
    rows = [
        run.alone(gap_row, name, *run.size((DESIGNS[name][0], NEW_ROWS), (TINY_ROWS, TINY_ROWS)))
        for name in run.some(DESIGNS)
    ]
    header = ["design", "rows", "characters", "gap, in mean s.e.", "gain kept", "time of `export`"]
    return Table(header, rows, f"One fit of each, judged on {NEW_ROWS:,} new rows.")


def query_times(name: str, rows: int, asked: int) -> list[str]:
    """Return each dialect's CPU time over `predict`'s. All read the rows from Parquet."""
    with scratch() as folder:
        forest, path = fitted(folder, name, rows), folder / "new.parquet"
        pyarrow.parquet.write_table(new_rows(name, asked), path)
        database = duckdb.connect(config={"threads": 1})
        database.read_parquet(str(path)).create_view("data")
        start, ratios = time.process_time(), []
        forest.predict(path)
        predicting = time.process_time() - start
        for dialect in (None, "duckdb"):
            forest.export(folder / "q.sql", dialect=dialect)
            query, start = (folder / "q.sql").read_text("utf-8"), time.process_time()
            database.sql(f"SELECT SUM(effect) FROM ({query})").fetchall()
            ratios.append(f"{(time.process_time() - start) / predicting:.1f}")
    return ratios


def speed(run: Run) -> Table:
    cases = [
        ("all numbers", "interactions", MILLION),
        ("half flags and categories", "mixed types", 250_000),
    ]
    rows = []
    for targets, name, asked in run.some(cases):
        sizes = run.size((DESIGNS[name][0], asked), (TINY_ROWS, TINY_ROWS))
        rows.append([targets, f"{asked:,}", *run.alone(query_times, name, *sizes)])
    return Table(["20 targets", "rows", "the default dialect", "`--dialect duckdb`"], rows)


def slim_row(rows: int) -> list[str]:
    with scratch() as folder:
        fitted(folder, "many rows", rows).export(folder / "slim.drrf")
        sizes = [(folder / name).stat().st_size / 1e6 for name in ("model.drrf", "slim.drrf")]
    return [f"{rows:,}", *(f"{size:.3g}" for size in sizes)]


def slim(run: Run) -> Table:
    row = run.alone(slim_row, run.size(MILLION, TINY_ROWS))
    return Table(["rows, with 5 targets", "the model's MB", "the slim model's"], [row])
