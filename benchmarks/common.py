"""Options, worker processes and Markdown tables, for all the benchmarks."""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from drrf_cli.codes import REFUSED

# For `allow`, where the estimator is measured: every fit and every row then gives a number.
# `studies.py` measures the refusals.
AS_IT_IS = ",".join([*REFUSED, "out_of_range", "new_blanks", "extrapolated"])


def parser(description: str | None, shared: bool = True) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    if shared:
        options.add_argument("--data", type=Path, help="the folder with the real files")
    return options


def in_processes(function: Callable[..., Any], arguments: Iterable[tuple]) -> list[Any]:
    """One single-threaded process for each core."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with get_context("spawn").Pool() as pool:
        return pool.starmap(function, arguments, chunksize=1)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
