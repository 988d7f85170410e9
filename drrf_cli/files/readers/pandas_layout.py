"""What pandas says in a Parquet or Arrow file's metadata, and Arrow's own types do not."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import empty_table
from drrf_cli.files.readers.periods import period_cells

INTERVAL = re.compile(r"interval\[.*, (left|right|both|neither)\]")
BRACKETS = {"left": "[)", "right": "(]", "both": "[]", "neither": "()"}


def interval_cells(cells: pa.Array, closed: str) -> pa.Array:
    left, right = (arrow.to_text(bounds) for bounds in cells.flatten())
    opening, closing = BRACKETS[closed][0], BRACKETS[closed][1]
    return arrow.call("binary_join_element_wise", opening, left, ", ", right, closing, "")


def restored(column: pa.ChunkedArray, dtype: str) -> pa.Array | pa.ChunkedArray:
    if dtype == "categorical":
        return arrow.call("dictionary_encode", column)
    if pa.types.is_struct((cells := arrow.plain(column)).type):
        return interval_cells(cells, match[1]) if (match := INTERVAL.fullmatch(dtype)) else column
    return period_cells(cells, dtype)


class PandasLayout:
    """Of one file. Other programs copy such metadata blindly, so what does not fit is ignored."""

    def __init__(self, stored: pa.Schema, count_rows: Callable[[], int]) -> None:
        self.dtypes: dict[str, str] = {}
        self.index: tuple[str, range] | None = None  # Consecutive ids are kept only as a range.
        self.schema = stored
        try:
            self.note(json.loads(stored.metadata[b"pandas"]), count_rows)
            if self.dtypes or self.index:
                self.schema = self.apply(empty_table(stored), 0, 0).schema
        except (ValueError, LookupError, TypeError, OverflowError, NotImplementedError):
            self.dtypes, self.index = {}, None

    def note(self, described: Any, count_rows: Callable[[], int]) -> None:
        for column in described["columns"]:
            if column["pandas_type"] == "categorical":
                self.dtypes[column["field_name"]] = "categorical"
            elif str(column["numpy_type"]).startswith(("period[", "interval[")):
                self.dtypes[column["field_name"]] = column["numpy_type"]
        for level in described["index_columns"]:
            if isinstance(level, dict) and level["name"] is not None:
                name, ids = str(level["name"]), range(level["start"], level["stop"], level["step"])
                if len(ids) == count_rows() and name not in self.schema.names:
                    self.index = name, ids

    def apply(self, table: pa.Table, start: int, rows: int) -> pa.Table:
        """To some of the columns of the rows from `start`."""
        if not (self.dtypes or self.index):
            return table
        names, columns = table.column_names, table.columns
        for i, name in enumerate(names):
            if name in self.dtypes and not pa.types.is_null(columns[i].type):
                columns[i] = restored(columns[i], self.dtypes[name])
        if self.index:
            name, ids = self.index
            names.append(name)
            columns.append(arrow.from_numpy(ids.start + ids.step * np.arange(start, start + rows)))
        return pa.Table.from_arrays(columns, names)
