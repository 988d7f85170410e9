"""A real Dask scheduler, on loopback, whose Python lacks drrf."""

import subprocess
import sys

from helpers import QUICK

SCHEDULER = """
import asyncio, sys
sys.modules["drrf_cli"] = None
from distributed import Scheduler

async def serve():
    async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""


def test_a_scheduler_without_drrf_is_named(drrf):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], **pipes) as scheduler:
        try:
            address = scheduler.stdout.readline().strip()
            outcome = drrf("fit", "data.csv", *QUICK, "--scheduler", address)
        finally:
            scheduler.kill()
    assert outcome.refused(f"scheduler at {address} needs drrf")
