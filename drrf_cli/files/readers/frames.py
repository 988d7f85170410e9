"""Tables in memory: a data frame, an Arrow table or a dict of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.readers.pandas_layout import PandasLayout
from drrf_cli.files.readers.periods import period_cells
from drrf_cli.files.readers.values import column_of
from drrf_cli.findings import InputError

UNCONVERTIBLE = (pa.ArrowException, TypeError, ValueError, OverflowError)


def frame_column(cells: Any) -> pa.Array | pa.ChunkedArray:
    """What Arrow has no type for is taken value by value, so that no column stops the others."""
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
        periods = cells if levels is None else cells.astype(levels.dtype)
        return period_cells(arrow.plain(pa.array(periods)), str(periods.dtype))
    try:
        return pa.array(cells, from_pandas=True)
    except UNCONVERTIBLE:
        import pandas as pd

        return column_of([None if pd.isna(c) is True else unwrapped(c) for c in cells])


def unwrapped(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.number | np.bool_) else cell


def named_columns(data: Any) -> list[tuple[str, Any]]:
    """The named levels of a pandas index come last, as they do through Parquet."""
    columns = [(str(name), cells) for name, cells in data.items()]
    if not isinstance(data, Mapping):
        taken = {name for name, _ in columns}
        columns += [
            (str(name), data.index.get_level_values(i))
            for i, name in enumerate(data.index.names)
            if name is not None and str(name) not in taken
        ]
    return columns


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
