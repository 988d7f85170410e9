"""Fits in shards: their time, memory and accuracy, on a cluster too, and races for one model.

They need 8 GB of memory. `largest` needs 40 GB of temporary files, and the rest 12.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from benchmarks.accuracy.hard_designs import DESIGNS, many_targets
from benchmarks.accuracy.methods import judge
from benchmarks.accuracy.paper_designs import true_effect
from benchmarks.fitting import fit_command, swapped
from benchmarks.processes import PROGRAM, cost, scratch, write_table
from benchmarks.running import FIRST_SEED, Run
from benchmarks.tables import Table

CONTROLS, PART_ROWS, TINY_ROWS = 40, 2_000_000, 600
COMPARED = {
    **{n: DESIGNS[n][0] for n in ("effect_in_controls", "shifting_confounding", "skewed_dose")},
    # At few queries, one that falls just beside this design's step would decide the error.
    "targets_5": partial(many_targets, targets=5, queries=20_000),
}
COMPARED_ROWS, SHARDS = 1_000_000, 4
WORKER_MEMORY = "1300MB"  # The larger table is 1,376 MB, in memory or on disk.
KILL_AFTER = 0.75  # Of the local fit's time, by which the workers hold some scores.
RACED_ROWS = 1_010_000  # Just past the size from which the scores lie in a folder.
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def part(rows: int, number: int) -> pa.Table:
    """Draw the paper's `binary2`, with the same ten confounders in every part."""
    slopes = np.random.default_rng(FIRST_SEED).uniform([[-1], [0]], 1, (2, 10))
    rng = np.random.default_rng([FIRST_SEED, number])
    x, w = rng.uniform(size=rows), rng.standard_normal((CONTROLS, rows))
    baseline, index = slopes @ w[:10]
    d = rng.binomial(1, 0.1 + 0.3 * (index > 0) + 0.4 * (x > 0.5))
    y = true_effect(x) * d + baseline + rng.uniform(-1, 1, rows)
    return pa.table({"y": y, "d": d, "x": x} | {f"w{j}": column for j, column in enumerate(w)})


def training(folder: Path, rows: int) -> Path:
    """Write files that are each sorted by the treatment: the worst order for cutting shards."""
    (path := folder / "rows").mkdir()
    for number, start in enumerate(range(0, rows, PART_ROWS)):
        table = part(min(PART_ROWS, rows - start), number).sort_by("d")
        pyarrow.parquet.write_table(table, path / f"{number:02d}.parquet")
    return path


def size_row(rows: int) -> list[str]:
    with scratch() as folder:
        model = (data := training(folder, rows)).with_suffix(".drrf")
        fitting, summary = cost(*fit_command(data, targets="x")), cost(*PROGRAM, "summary", model)
        scores = sum(path.stat().st_size for path in Path(f"{model}.scores").glob("*"))
        figures = (model.stat().st_size / 1e6, scores / 1e6, summary.seconds, summary.megabytes)
    costs = f"{rows:,}", f"{fitting.seconds:.0f}", f"{fitting.megabytes / 1000:.1f}"
    return [*costs, *(f"{figure:,.0f}" for figure in figures)]


def growth(run: Run, sizes: tuple[int, ...] = (400_000, 4_000_000, 8_000_000)) -> Table:
    header = ["rows", "seconds", "peak GB", "the model's MB", "its folder's", "`summary`: seconds"]
    rows = [run.alone(size_row, rows) for rows in run.some(sizes, TINY_ROWS)]
    return Table([*header, "its peak MB"], rows)


def largest(run: Run) -> Table:
    return growth(run, (30_000_000,))


def shards_draw(design: str, rows: int, is_sharded: bool, seed: int) -> dict[str, float]:
    problem = COMPARED[design](np.random.default_rng(seed), rows)
    if not is_sharded:
        return judge("auto", problem, seed)
    limits = {
        "shards.dealing.LARGE_ROWS": rows - 1,
        "shards.dealing.MOST_SHARD_ROWS": rows // SHARDS,
    }
    with scratch() as folder, swapped(limits):
        pyarrow.parquet.write_table(pa.table(problem.train).sort_by("d"), folder / "d.parquet")
        problem.train = folder / "d.parquet"
        return judge("auto", problem, seed)


def shards(run: Run) -> Table:
    table, seeds, rows = [], run.seeds(3), run.size(COMPARED_ROWS, 2400)
    for design in run.some(COMPARED):
        whole, cut = (
            pd.DataFrame(run.draws(shards_draw, seeds, design, rows, is_sharded)).mean()
            for is_sharded in (False, True)
        )
        cells = (f"{m.rmse:.4f}, {m.cover95:.0%}, {m.std_error:.4f}" for m in (whole, cut))
        table.append([design, *cells, f"{cut.rmse / whole.rmse:.2f}"])
    header = ["RMSE, 95% cover, mean standard error", "in memory", "in shards", "ratio"]
    return Table(header, table, f"{len(seeds)} draws of {rows:,} rows, in {SHARDS} shards.")


@contextmanager
def dask_cluster(folder: Path, workers: int) -> Iterator[Any]:
    """Start a scheduler and workers of one thread on loopback, and yield a client of them."""
    from distributed import Client

    note = folder / "scheduler.json"
    dask, common = [sys.executable, "-m", "dask"], [*LOOPBACK, "--scheduler-file", note]
    worker = [*dask, "worker", "--nthreads", "1", "--memory-limit", WORKER_MEMORY, *common]
    commands = [[*dask, "scheduler", "--port", "0", *common], *[worker] * workers]
    with (folder / "dask.log").open("w") as log:
        processes = [subprocess.Popen(command, cwd=folder, stderr=log) for command in commands]
    try:
        while not (note.exists() and note.read_text().endswith("}")):
            if processes[0].poll() is not None:
                raise RuntimeError(f"No scheduler started:\n{(folder / 'dask.log').read_text()}")
            time.sleep(0.1)
        with Client(json.loads(note.read_text())["address"]) as client:
            client.wait_for_workers(workers, timeout=300)
            yield client
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()


def cluster_row(rows: int, workers: int, kills: bool) -> list[str]:
    """Fit locally and on a cluster. A killed worker's nanny starts an empty one."""
    killed = []

    def kill(pid: int) -> None:
        os.kill(pid, signal.SIGKILL)
        killed.append(pid)

    with scratch() as folder:
        data, remote = training(folder, rows), folder / "remote.drrf"
        local = cost(*fit_command(data, targets="x"))
        with dask_cluster(folder, workers) as client:
            options = {"targets": "x", "output": remote, "scheduler": client.scheduler.address}
            victim = min(client.run(os.getpid).values())
            killer = threading.Timer(KILL_AFTER * local.seconds, kill, [victim])
            if kills:
                killer.start()
            try:
                used = cost(*fit_command(data, **options))
            finally:
                killer.cancel()
        # A model holds its folder's checksums.
        is_same = remote.read_bytes() == data.with_suffix(".drrf").read_bytes()
    figures = (rows, workers, len(killed), used.seconds, used.megabytes)
    return [*(f"{figure:,.0f}" for figure in figures), "yes" if is_same else "no"]


def cluster(run: Run) -> Table:
    cases = [(2_000_000, 1, False), (2_000_000, 2, False), (4_000_000, 2, True)]
    rows = [run.alone(cluster_row, *case) for case in run.some(cases, (TINY_ROWS, 1, False))]
    header = ["rows", "workers", "killed", "seconds", "the caller's peak MB"]
    return Table([*header, "the local model's bytes"], rows)


def reads_one_model(model: Path, rows: int) -> bool:
    """Each file's effect is its number, so scores from both would have a mean between them."""
    path = model.with_name("scores.parquet")
    if subprocess.run([*PROGRAM, "scores", model, "-o", path], capture_output=True).returncode:
        return False
    scores = pd.read_parquet(path, columns=["score"])["score"]
    return len(scores) == rows and abs(scores.mean() % 1 - 0.5) > 0.48


def race_row(rows: int, count: int) -> list[int]:
    """Let two fits write one model at once, while a reader goes through its scores."""
    rng, results = np.random.default_rng(0), []
    with scratch() as folder:
        model, commands = folder / "m.drrf", []
        for effect in (0, 1):
            d = rng.integers(2, size=rows)
            columns = {"d": d, "y": effect * d + rng.normal(size=rows)}
            data = write_table(columns, folder / f"{effect}.parquet")
            commands.append(fit_command(data, randomised=True, quiet=True, output=model))
        for delay in cost(*commands[0]).seconds * rng.uniform(0.3, 2, count):
            fits = [subprocess.Popen(command) for command in commands]
            time.sleep(delay)
            during, codes = reads_one_model(model, rows), [fit.wait() for fit in fits]
            results.append([not any(codes), during, reads_one_model(model, rows)])
    return [count, *np.sum(results, axis=0)]


def races(run: Run) -> Table:
    row = run.alone(race_row, *run.size((RACED_ROWS, 30), (TINY_ROWS, 1)))
    return Table(
        ["races", "both fits exit 0", "one whole model is read meanwhile", "and afterwards"], [row]
    )
