"""A problem with a known answer, and those that IHDP and ACIC 2016 pose."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
import pyarrow.parquet

Columns = dict[str, np.ndarray]

# Defaults were tuned on seeds below this one, and are reported on seeds from it upward.
FIRST_REPORT_SEED = 1000


@dataclass
class Problem:
    """Training columns with outcome `y` and treatment `d`, and the true effect at each query."""

    train: Columns
    targets: list[str]
    query: Columns
    truth: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    average: float | None = None  # Over all rows, where the queries are only some of them.


def read_columns(path: Path) -> Columns:
    read = pyarrow.parquet.read_table if path.suffix == ".parquet" else pyarrow.csv.read_csv
    table = read(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def file_problem(path: Path) -> Problem:
    """An IHDP or ACIC file. Every covariate is a target and every row a query."""
    columns = read_columns(path)
    covariates = {name: values for name, values in columns.items() if name.startswith("x")}
    if "true_effect" in columns:
        y, d, truth = columns["y"], columns["z"], columns["true_effect"]
    else:
        y, d, truth = columns["y_factual"], columns["treatment"], columns["mu1"] - columns["mu0"]
    return Problem({"y": y, "d": d} | covariates, list(covariates), covariates, truth)


def semi_synthetic_files(data: Path, suite: str) -> list[Path]:
    pattern = {"ihdp": "ihdp/*.csv", "acic": "acic2016/*.parquet"}[suite]
    return sorted(data.glob(pattern), key=lambda path: (len(path.name), path.name))
