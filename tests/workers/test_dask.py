"""A real Dask scheduler and two worker processes, on loopback."""

import json
import logging
import pickle
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from helpers import QUICK, fit, simulate

from drrf_cli import DRRF
from drrf_cli.files.sheet import Reading
from drrf_cli.files.stored import ParquetTable
from drrf_cli.fit import fit_table
from drrf_cli.shards.cluster_store import ClusterStore
from drrf_cli.workers.dask import cluster_workers

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
WORKER = [*DASK, "worker", "--nthreads", "1", "--no-nanny", *LOOPBACK]
DATA = simulate(3000)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    note = folder / "scheduler.json"
    commands = [[*DASK, "scheduler", "--port", "0", *LOOPBACK], WORKER, WORKER]
    processes = [
        subprocess.Popen(
            [*command, "--scheduler-file", note], cwd=folder, stderr=subprocess.DEVNULL
        )
        for command in commands
    ]
    try:
        deadline = time.monotonic() + 90
        while (
            not (note.exists() and note.read_text().endswith("}")) and time.monotonic() < deadline
        ):
            time.sleep(0.1)
        address = json.loads(note.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize("method", ["auto", "paper-cv"])
def test_a_cluster_writes_the_same_model_as_a_local_fit(cluster, drrf, method):
    address, client, _ = cluster
    DATA.to_csv("data.csv", index=False)

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    before = executed()
    remote = drrf("fit", "data.csv", *QUICK, "--method", method, "--scheduler", address, "-o", "-")
    assert remote.code == 0, remote.err
    assert remote.data == drrf("fit", "data.csv", *QUICK, "--method", method, "-o", "-").data
    assert all(count > before[worker] for worker, count in executed().items())


def test_the_log_is_left_as_it_was(cluster):
    level, array = logging.getLogger("distributed").level, np.zeros(100_000)
    with cluster_workers(cluster[0], None, None) as workers:
        assert [result[0] for result in workers.map("", np.add, [1], array)] == [1]
    assert logging.getLogger("distributed").level == level


def test_dealing_takes_tasks_in_proportion_to_the_rows(cluster):
    address, client, _ = cluster

    def tasks_to_deal(count):
        def cut(piece, count):
            return [bytes([piece.start, shard]) for shard in range(count)]

        def executed():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        before, pieces = executed(), [range(start, start + 1) for start in range(count)]
        with cluster_workers(address, None, None) as workers:
            shards = ClusterStore(workers).deal(cut, pieces, count, count)
            tasks = executed() - before
            expected = [[bytes([piece, shard]) for piece in range(count)] for shard in range(count)]
            assert list(shards.map("", list)) == expected
        return tasks

    assert tasks_to_deal(24) < 4.5 * tasks_to_deal(6)


def test_shards_give_the_local_model_and_the_client_reads_no_piece(
    cluster, drrf, small_shards, monkeypatch
):
    address, _, _ = cluster
    DATA.to_parquet("data.parquet")
    DATA.to_csv("data.csv", index=False)
    drrf("fit", "data.parquet", *QUICK, "-o", "local.drrf")
    with monkeypatch.context() as here:
        here.delattr(ParquetTable, "cells")
        remote = drrf("fit", "data.parquet", *QUICK, "--scheduler", address, "-o", "remote.drrf")
    assert remote.code == 0 and "2 of about" in remote.err
    assert Path("remote.drrf").read_bytes() == Path("local.drrf").read_bytes()
    assert drrf("scores", "remote.drrf").data == drrf("scores", "local.drrf").data

    sent = drrf("fit", "data.csv", *QUICK, "--scheduler", address, "-o", "sent.drrf")
    assert "This machine reads the data" in sent.err
    assert DRRF.load("sent.drrf").ci(DATA).equals(fit("data.parquet", trees=40).ci(DATA))


def test_a_worker_that_dies_with_its_shards_costs_only_time(cluster, small_shards):
    address, client, _ = cluster
    simulate(12_000).to_parquet("large.parquet")
    doomed = subprocess.Popen([*WORKER, address], stderr=subprocess.DEVNULL)

    def kill_midway(stage, done, total):
        if stage == "Pilot" and doomed.poll() is None:
            held = client.has_what().values()
            assert all(any("run_and_pack" in key for key in keys) for keys in held)
            doomed.kill()

    try:
        client.wait_for_workers(3, timeout=90)
        forest = DRRF(outcome="y", treatment="d", targets="x", trees=40, scheduler=address)
        forest._adopt(
            fit_table(
                forest._specification, forest._runtime, "large.parquet", Reading(), kill_midway
            )
        )
        assert doomed.wait(10) != 0
    finally:
        doomed.kill()
    assert forest.ci(DATA).equals(fit("large.parquet", trees=40).ci(DATA))


def test_data_is_sent_once_and_a_killed_worker_costs_only_time(cluster, monkeypatch):
    address, _, workers = cluster
    sent, submit = [], Client.submit

    def counting(self, function, *arguments, **options):
        if function is pickle.loads and (array := function(*arguments)).dtype == "float32":
            sent.append(array.shape)
        return submit(self, function, *arguments, **options)

    def kill_midway(stage, done, total):
        if stage == "Forest" and done == 1:
            assert len(sent) == len(set(sent)) > 0
            workers[0].kill()

    monkeypatch.setattr(Client, "submit", counting)
    forest = DRRF(outcome="y", treatment="d", targets="x", trees=400, scheduler=address)
    forest._adopt(fit_table(forest._specification, forest._runtime, DATA, Reading(), kill_midway))
    assert workers[0].wait(10) == -9
    assert forest.ci(DATA).equals(fit(DATA, trees=400).ci(DATA))


def test_an_unreachable_scheduler_is_named(drrf, monkeypatch):
    monkeypatch.setattr("drrf_cli.workers.dask.CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:  # Our own port, on which nothing listens.
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert drrf("fit", "data.csv", *QUICK, "--scheduler", address).refused(
            address, "dask scheduler"
        )
    assert not Path("model.drrf").exists()


def test_a_cluster_with_no_worker_left_is_an_error_and_not_a_wait(cluster, monkeypatch):
    """This one goes last."""
    address, _, workers = cluster
    monkeypatch.setattr("drrf_cli.workers.dask.WORKER_SECONDS", 1)

    def kill_all(stage, done, total):
        for worker in workers if done == 1 and stage == "Outcome model" else ():
            worker.kill()

    forest = DRRF(outcome="y", treatment="d", targets="x", scheduler=address)
    with pytest.raises(ConnectionError, match="could not finish"):
        fit_table(forest._specification, forest._runtime, DATA, Reading(), kill_all)
