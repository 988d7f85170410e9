"""Fits in shards: their time and memory, their accuracy, and a cluster with too little memory.

Needs Linux and GNU time, an idle machine, and about 8 GB each of memory and temporary files.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from common import in_processes, parser, print_table
from hard_designs import DESIGNS
from ours import run_drrf
from paper_designs import simulate
from problems import FIRST_REPORT_SEED
from processes import DRRF, Cost, cost

CONTROLS = 40
COMPARED = ("effect_in_controls", "shifting_confounding", "skewed_dose", "targets_5")
COMPARED_ROWS, DRAWS = 1_000_000, 2
CLUSTER_ROWS, WORKER_MEMORY = 4_000_000, "1300MB"  # The data is 1,376 MB, in memory or on disk.
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def training(folder: Path, rows: int) -> Path:
    """Sorted by the treatment, which is the worst order for shards cut from the file."""
    path = folder / f"{rows}.parquet"
    if not path.exists():
        table = pa.table(simulate("binary2", 10, FIRST_REPORT_SEED, rows, CONTROLS))
        pyarrow.parquet.write_table(table.sort_by("d"), path)
    return path


def timed_fit(data: Path, model: Path, *options: str) -> Cost:
    roles = ("--outcome", "y", "--treatment", "d", "--target", "x")
    return cost(DRRF, "fit", data, *roles, "-o", model, *options)


def measure_sizes(folder: Path, sizes: tuple[int, ...]) -> None:
    rows = []
    for count in sizes:
        data = training(folder, count)
        run = timed_fit(data, model := data.with_suffix(".drrf"))
        figures = (count, run.seconds, run.megabytes, model.stat().st_size / 1e6)
        rows.append([f"{figure:,.0f}" for figure in figures])
    print_table(["rows", "seconds", "peak MB", "the model's MB"], rows)


def one_draw(design: str, seed: int, sharded: bool) -> tuple[float, float, float]:
    problem = DESIGNS[design][0](np.random.default_rng(seed), COMPARED_ROWS)
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("drrf_cli.fitting.sharding.dealing.LARGE_ROWS", COMPARED_ROWS - 1),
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
        [design, *(f"{rmse:.4f}, {cover:.0%}, {spread:.4f}" for rmse, cover, spread in both)]
        for design, both in zip(COMPARED, found, strict=True)
    ]
    print_table(["RMSE, 95% cover, mean standard error", "in memory", "in shards"], rows)


def kill_one_midway(client, killed: list[str]) -> None:
    """Once some shards have been scored. The worker's nanny then starts an empty one."""

    def scored(dask_scheduler) -> float:
        packed = dask_scheduler.task_prefixes.get("run_packed")
        return packed.all_durations["compute"] if packed else 0

    while client.run_on_scheduler(scored) < 120:
        time.sleep(1)
    victim, pid = min(client.run(os.getpid).items())
    os.kill(pid, signal.SIGKILL)
    killed.append(victim)


def cluster(folder: Path) -> None:
    from distributed import Client

    data, note, killed = training(folder, CLUSTER_ROWS), folder / "scheduler.json", []
    if not (local := data.with_suffix(".drrf")).exists():
        timed_fit(data, local)
    note.unlink(missing_ok=True)
    dask, common = [sys.executable, "-m", "dask"], [*LOOPBACK, "--scheduler-file", note]
    worker = [*dask, "worker", "--nthreads", "1", "--memory-limit", WORKER_MEMORY, *common]
    commands = [[*dask, "scheduler", "--port", "0", *common], worker, worker]
    processes = [subprocess.Popen(command, cwd=folder) for command in commands]
    try:
        while not (note.exists() and note.read_text().endswith("}")):
            time.sleep(0.1)
        address = json.loads(note.read_text())["address"]
        with Client(address) as client:
            client.wait_for_workers(2)
            threading.Thread(target=kill_one_midway, args=(client, killed), daemon=True).start()
            run = timed_fit(data, remote := folder / "remote.drrf", "--scheduler", address)
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()
    is_same = remote.read_bytes() == local.read_bytes()
    print_table(
        ["seconds", "the client's peak MB", "workers killed", "the same bytes as the local model"],
        [[f"{run.seconds:.0f}", f"{run.megabytes:,.0f}", len(killed), is_same]],
    )


WORK = {
    "growth": lambda folder: measure_sizes(folder, (400_000, 4_000_000)),
    "largest": lambda folder: measure_sizes(folder, (10_000_000,)),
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
