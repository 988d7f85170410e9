"""Tables in memory, and what pandas says of a Parquet or Arrow file in its metadata.

`Table.to_pandas` is kept for periods. On a whole file it would turn whole numbers with a blank into
floats, lose the types that pass through a query, and drop a range of ids from every batch.
"""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.batches import column_of, empty_table
from drrf_cli.findings import InputError

UNCONVERTIBLE = (pa.ArrowException, TypeError, ValueError, OverflowError)
INTERVAL = re.compile(r"interval\[.*, (left|right|both|neither)\]")
BRACKETS = {"left": "[)", "right": "(]", "both": "[]", "neither": "()"}
# The units of a period that pandas wrote before 2.2, and no longer reads.
RENAMED_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
CLOCK_UNITS = {"h": "s", "min": "s", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}  # As Arrow's.


def period_cells(cells: Any) -> pa.Array:
    """Return months and calendar quarters as people write them, and other periods as starts."""
    import pandas as pd

    periods = pd.PeriodIndex(cells)
    unit = periods.freqstr.lstrip("0123456789")
    if unit in ("M", "Q-DEC"):
        return pa.array(periods.astype(str).to_numpy(object), pa.string(), mask=periods.isna())
    kind = pa.timestamp(CLOCK_UNITS[unit]) if unit in CLOCK_UNITS else pa.date32()
    return pa.array(periods.start_time).cast(kind)


def frame_column(cells: Any) -> pa.Array | pa.ChunkedArray:
    """Convert a column. What Arrow has no type for goes value by value, and stops no other."""
    if hasattr(cells, "sparse"):
        cells = cells.sparse.to_dense()
    kind = getattr(cells, "dtype", None)
    levels = getattr(kind, "categories", None)
    if "interval" in str(kind if levels is None else levels.dtype):  # As `pd.cut` makes.
        import pandas as pd

        bands = pd.Categorical(cells)
        names = [*map(str, bands.categories), None]  # A blank has the code -1.
        return arrow.optional_texts([names[code] for code in bands.codes])
    if str(kind if levels is None else levels.dtype).startswith("period["):
        return period_cells(cells if levels is None else cells.astype(levels.dtype))
    try:
        return pa.array(cells, from_pandas=True)
    except UNCONVERTIBLE:
        import pandas as pd

        return column_of([None if pd.isna(c) is True else unwrapped(c) for c in cells])


def unwrapped(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.number | np.bool_) else cell


def named_columns(data: Any) -> list[tuple[str, Any]]:
    """Return the columns, and then the named levels of a pandas index, as Parquet orders them."""
    columns = [(str(name), cells) for name, cells in data.items()]
    if not isinstance(data, Mapping):
        taken = {name for name, _ in columns}
        columns += [
            (str(name), data.index.get_level_values(i))
            for i, name in enumerate(data.index.names)
            if name is not None and str(name) not in taken
        ]
    return columns


def restored(column: pa.ChunkedArray, dtype: str) -> pa.Array | pa.ChunkedArray:
    """Return a stored column as the categories, intervals or periods that it was in pandas."""
    if dtype == "categorical":
        return column.dictionary_encode()
    cells = arrow.plain(column)
    if (match := INTERVAL.fullmatch(dtype)) and pa.types.is_struct(cells.type):
        left, right = map(arrow.to_text, cells.flatten())
        opening, closing = tuple(BRACKETS[match[1]])
        return arrow.call("binary_join_element_wise", opening, left, ", ", right, closing, "")
    if dtype.startswith("period[") and cells.type == pa.int64():
        import pandas as pd

        current = re.sub(r"(?<![A-Z])[AHTSLUN](?![A-Z])", lambda old: RENAMED_UNITS[old[0]], dtype)
        return period_cells(cells.to_pandas(types_mapper=lambda _: pd.PeriodDtype(current)))
    return column


class PandasLayout:
    """A file's pandas metadata is ignored where it does not fit, as programs copy it blindly."""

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
        """Restore the types and the index of some columns of the rows from `start`."""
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


def frame_table(data: Any) -> pa.Table:
    try:
        if not (isinstance(data, Mapping) or hasattr(data, "iloc")):
            table = pa.table(data)
            return PandasLayout(table.schema, table.__len__).apply(table, 0, len(table))
        columns = named_columns(data)
        return pa.Table.from_arrays(
            [frame_column(cells) for _, cells in columns], [name for name, _ in columns]
        )
    except UNCONVERTIBLE as error:
        raise InputError(
            f"Give a path, a data frame, an Arrow table or a dict of equal columns ({error})."
        ) from error
