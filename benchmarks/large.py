"""Fits in shards: their time and memory, their accuracy, and clusters with too little memory.

Needs Linux and GNU time, an idle machine and 8 GB of memory. `largest` needs 40 GB of temporary
files, and the rest 8.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from common import in_processes, parser, print_table
from hard_designs import DESIGNS, many_targets
from ours import run_drrf
from paper_designs import true_effect
from problems import FIRST_REPORT_SEED
from processes import DRRF, Cost, cost

CONTROLS, PART_ROWS = 40, 2_000_000
COMPARED = {
    **{n: DESIGNS[n][0] for n in ("effect_in_controls", "shifting_confounding", "skewed_dose")},
    # At few queries, one that falls just beside this design's step would decide the error.
    "targets_5": partial(many_targets, targets=5, queries=20_000),
}
COMPARED_ROWS, DRAWS = 1_000_000, 3
FEWER_ROWS, CLUSTER_ROWS = 2_000_000, 4_000_000
WORKER_MEMORY = "1300MB"  # The larger table is 1,376 MB, in memory or on disk.
KILL_AFTER = 60  # Seconds of the workers' time, by which they hold some scores.
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def part(rows: int, number: int) -> pa.Table:
    """The paper's `binary2`, with the same ten confounders in every part."""
    slopes = np.random.default_rng(FIRST_REPORT_SEED).uniform([[-1], [0]], 1, (2, 10))
    rng = np.random.default_rng([FIRST_REPORT_SEED, number])
    x, w = rng.uniform(size=rows), rng.standard_normal((CONTROLS, rows))
    baseline, index = slopes @ w[:10]
    d = rng.binomial(1, 0.1 + 0.3 * (index > 0) + 0.4 * (x > 0.5))
    y = true_effect(x) * d + baseline + rng.uniform(-1, 1, rows)
    return pa.table({"y": y, "d": d, "x": x} | {f"w{j}": own for j, own in enumerate(w)})


def training(folder: Path, rows: int) -> Path:
    """Files that are each sorted by the treatment: the worst order for shards cut from them."""
    path = folder / str(rows)
    if not path.exists():
        path.mkdir()
        for number, start in enumerate(range(0, rows, PART_ROWS)):
            table = part(min(PART_ROWS, rows - start), number).sort_by("d")
            pyarrow.parquet.write_table(table, path / f"{number:02d}.parquet")
    return path


def timed_fit(data: Path, model: Path, *options: str) -> Cost:
    roles = ("--outcome", "y", "--treatment", "d", "--target", "x")
    return cost(DRRF, "fit", data, *roles, "-o", model, *options)


def measure_sizes(folder: Path, sizes: tuple[int, ...]) -> None:
    rows = []
    for count in sizes:
        data = training(folder, count)
        run = timed_fit(data, model := data.with_suffix(".drrf"))
        summary = cost(DRRF, "summary", model)
        scores = sum(path.stat().st_size for path in Path(f"{model}.scores").glob("*"))
        figures = (count, run.seconds, run.megabytes, model.stat().st_size / 1e6, scores / 1e6)
        rows.append([f"{figure:,.0f}" for figure in (*figures, summary.seconds, summary.megabytes)])
    header = ["rows", "seconds", "peak MB", "the model's MB", "its folder's"]
    print_table([*header, "`summary`: seconds", "peak MB"], rows)


def one_draw(design: str, seed: int, sharded: bool) -> tuple[float, float, float]:
    problem = COMPARED[design](np.random.default_rng(seed), COMPARED_ROWS)
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("drrf_cli.shards.dealing.LARGE_ROWS", COMPARED_ROWS - 1),
    ):
        if sharded:
            path = Path(folder, "data.parquet")
            pyarrow.parquet.write_table(pa.table(problem.train).sort_by("d"), path)
            problem.train = path
        found = run_drrf("auto", problem, seed)
    error, spread = found["error"], found["std_error"]
    return np.sqrt(np.mean(error**2)), np.mean(np.abs(error) <= 1.96 * spread), spread.mean()


def accuracy(folder: Path) -> None:
    seeds = range(FIRST_REPORT_SEED, FIRST_REPORT_SEED + DRAWS)
    draws = [(d, seed, sharded) for d in COMPARED for sharded in (False, True) for seed in seeds]
    found = np.reshape(in_processes(one_draw, draws), (len(COMPARED), 2, DRAWS, 3)).mean(axis=2)
    rows = [
        [
            design,
            *(f"{rmse:.4f}, {cover:.0%}, {spread:.4f}" for rmse, cover, spread in both),
            f"{both[1, 0] / both[0, 0]:.2f}",
        ]
        for design, both in zip(COMPARED, found, strict=True)
    ]
    print_table(["RMSE, 95% cover, mean standard error", "in memory", "in shards", "ratio"], rows)


@contextmanager
def dask_cluster(folder: Path, workers: int) -> Iterator:
    """A client of a scheduler and workers of one thread, on loopback."""
    from distributed import Client

    (note := folder / "scheduler.json").unlink(missing_ok=True)
    dask, common = [sys.executable, "-m", "dask"], [*LOOPBACK, "--scheduler-file", note]
    worker = [*dask, "worker", "--nthreads", "1", "--memory-limit", WORKER_MEMORY, *common]
    commands = [[*dask, "scheduler", "--port", "0", *common], *[worker] * workers]
    processes = [subprocess.Popen(command, cwd=folder) for command in commands]
    try:
        while not (note.exists() and note.read_text().endswith("}")):
            time.sleep(0.1)
        with Client(json.loads(note.read_text())["address"]) as client:
            client.wait_for_workers(workers)
            yield client
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()


def kill_one_midway(client, killed: list[str]) -> None:
    """The worker's nanny then starts an empty one."""

    def worked(dask_scheduler) -> float:
        packed = dask_scheduler.task_prefixes.get("run_and_pack")
        return packed.all_durations["compute"] if packed else 0

    while client.run_on_scheduler(worked) < KILL_AFTER:
        time.sleep(1)
    victim, pid = min(client.run(os.getpid).items())
    os.kill(pid, signal.SIGKILL)
    killed.append(victim)


def on_cluster(folder: Path, rows: int, workers: int, kills: bool = False) -> list[object]:
    data, remote, killed = training(folder, rows), folder / "remote.drrf", []
    if not (local := data.with_suffix(".drrf")).exists():
        timed_fit(data, local)
    with dask_cluster(folder, workers) as client:
        if kills:
            threading.Thread(target=kill_one_midway, args=(client, killed), daemon=True).start()
        run = timed_fit(data, remote, "--scheduler", client.scheduler.address)
    is_same = remote.read_bytes() == local.read_bytes()  # It has its folder's checksums.
    figures = (rows, workers, len(killed), run.seconds, run.megabytes)
    return [*(f"{figure:,.0f}" for figure in figures), "yes" if is_same else "no"]


def cluster(folder: Path) -> None:
    runs = [(FEWER_ROWS, 1), (FEWER_ROWS, 2), (CLUSTER_ROWS, 2, True)]
    print_table(
        ["rows", "workers", "killed", "seconds", "the caller's peak MB", "the local model's bytes"],
        [on_cluster(folder, *run) for run in runs],
    )


WORK = {
    "growth": lambda folder: measure_sizes(folder, (400_000, 4_000_000)),
    "largest": lambda folder: measure_sizes(folder, (30_000_000,)),
    "accuracy": accuracy,
    "cluster": cluster,
}

if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("work", nargs="+", choices=WORK)
    options.add_argument("--keep", type=Path, help="a folder that keeps the files between runs")
    arguments = options.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.work:
            WORK[name]((arguments.keep or Path(scratch)).resolve())
