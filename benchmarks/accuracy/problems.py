"""A problem with a known answer, and those that IHDP and ACIC 2016 pose."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv
import pyarrow.parquet

Columns = dict[str, np.ndarray]
FILES = {
    "ihdp": [f"ihdp/ihdp_{number}.csv" for number in range(1, 11)],
    "acic": [f"acic2016/acic_{number}.parquet" for number in (1, 2, 5, 7, 9)],
}


@dataclass
class Problem:
    """Training columns with outcome `y` and treatment `d`, and the true effect at each query."""

    train: Columns
    targets: list[str]
    query: Columns
    truth: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    average: float | None = None  # Over all rows, where the queries are only some of them.

    def head(self, rows: int, queries: int) -> "Problem":
        train = {name: column[:rows] for name, column in self.train.items()}
        query = {name: column[:queries] for name, column in self.query.items()}
        return replace(self, train=train, query=query, truth=self.truth[:queries])


def read_columns(path: Path) -> Columns:
    read = pyarrow.parquet.read_table if path.suffix == ".parquet" else pyarrow.csv.read_csv
    table = read(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def file_problem(path: Path) -> Problem:
    """Read an IHDP or ACIC file. Every covariate is a target and every row a query."""
    columns = read_columns(path)
    covariates = {name: values for name, values in columns.items() if name.startswith("x")}
    if "true_effect" in columns:
        y, d, truth = columns["y"], columns["z"], columns["true_effect"]
    else:
        y, d, truth = columns["y_factual"], columns["treatment"], columns["mu1"] - columns["mu0"]
    return Problem({"y": y, "d": d} | covariates, list(covariates), covariates, truth)
