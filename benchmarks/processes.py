"""Commands as whole processes, with their time and their peak memory."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

PROGRAM = (sys.executable, "-m", "drrf_cli")
# Linux counts a parent's peak memory toward its child's, so a small process stands between.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1000)
sys.exit(code)
"""


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def cost(*command: object, refusal: str = "") -> Cost:
    """Run a command, which must succeed, or be refused with those words if any are given."""
    words = [*map(str, command)]
    done = subprocess.run([sys.executable, "-Sc", METER, *words], capture_output=True, text=True)
    if done.returncode != (2 if refusal else 0) or refusal not in done.stderr:
        raise RuntimeError(f"{' '.join(words)} exited with {done.returncode}:\n{done.stderr}")
    return Cost(*map(float, done.stdout.split()))


def in_turns(*commands: Sequence[object], repeats: int) -> list[Cost]:
    """Return each command's fastest run. They take turns, so that a slow spell hits them all."""
    rounds = [[cost(*command) for command in commands] for _ in range(repeats)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


@contextmanager
def scratch() -> Iterator[Path]:
    with TemporaryDirectory() as folder:
        yield Path(folder)


def write_table(columns: Any, path: Path) -> Path:
    frame = pd.DataFrame(columns)
    frame.to_parquet(path) if path.suffix == ".parquet" else frame.to_csv(path, index=False)
    return path
