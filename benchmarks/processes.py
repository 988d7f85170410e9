"""Timing whole processes, with their peak memory."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

DRRF = str(Path(sys.executable).with_name("drrf"))


@dataclass
class Cost:
    seconds: float
    megabytes: float


def run_once(command: list[str], cores: set[int] | None, pipe_from: Path | None) -> Cost:
    # Linux counts the parent's peak toward the child's, so GNU time starts the command.
    timed = ["/usr/bin/time", "-f", "%M", *map(str, command)]
    start = time.perf_counter()
    feeder = subprocess.Popen(["cat", pipe_from], stdout=subprocess.PIPE) if pipe_from else None
    done = subprocess.run(
        timed,
        stdin=feeder.stdout if feeder else subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=(lambda: os.sched_setaffinity(0, cores)) if cores else None,
    )
    seconds = time.perf_counter() - start
    if feeder:
        feeder.wait()
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return Cost(seconds, int(done.stderr.split()[-1]) / 1000)


def cost(
    *command: object, repeats: int = 1, cores: set[int] | None = None, pipe_from: Path | None = None
) -> Cost:
    """The fastest of some runs."""
    runs = [run_once(list(map(str, command)), cores, pipe_from) for _ in range(repeats)]
    return min(runs, key=lambda run: run.seconds)


def in_turns(*commands: tuple[object, ...], repeats: int = 3) -> list[Cost]:
    """The fastest run of each. They take turns, so that a slow spell of the machine hits all."""
    rounds = [[cost(*command) for command in commands] for _ in range(repeats)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]
