"""What the formats share that are written in one go, and have only a few types."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.dates import typed_days
from drrf_cli.files.numbers import BLANKS
from drrf_cli.findings import Findings, InputError

MOST_EXACT = 10**15  # A spreadsheet keeps 15 digits.
LARGEST = 8.988e307  # Stata keeps larger numbers for missing values. Excel ends at 1e308.
LAST_DAY = 2_932_897  # The end of the year 9999, in days since 1970.
# With no leading zero, and no more whole digits than would be kept.
PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d\d?)?|[eE][+-]\d\d)?$"


def numbers_if_plain(column: pa.ChunkedArray) -> pa.Array:
    """Numbers if every filled cell is plainly one. A single 007 keeps the whole column as text."""
    cells = arrow.plain(column)
    if not arrow.is_text(cells.type):
        return cells
    blank = arrow.is_among(arrow.call("ascii_lower", cells), BLANKS)
    if blank.all() or not (blank | arrow.matches(cells, PLAIN_NUMBER)).all():
        return cells
    return arrow.blank_out(cells, blank).cast(pa.float64())


class WholeEncoder:
    """Holds the batches until `close`."""

    name: str
    most_rows: int
    most_columns: int
    first_day: int  # The earliest date that the format holds, in days since 1970.

    def __init__(self, sink: BinaryIO, findings: Findings) -> None:
        self.sink, self.findings = sink, findings
        self.tables: list[pa.Table] = []
        self.rows = 0
        self.untyped = 0  # How many of the first columns are text only for want of types.

    def write(self, table: pa.Table) -> None:
        self.tables.append(table)
        self.rows += len(table)
        if self.rows > self.most_rows or table.num_columns > self.most_columns:
            raise InputError(
                f"{self.name} holds at most {self.most_rows:,} rows and {self.most_columns:,} "
                "columns. Write .csv or .parquet instead."
            )

    def close(self) -> None:
        table = pa.concat_tables(self.tables)
        columns = [*map(numbers_if_plain, table.columns[: self.untyped])]
        columns += table.columns[self.untyped :]
        self.encode(table.column_names, list(map(self.storable, columns)))

    def encode(self, names: list[str], columns: list[pa.Array]) -> None:
        raise NotImplementedError

    def storable(self, column: pa.ChunkedArray) -> pa.Array:
        """Booleans, finite floats, dates or times in UTC. What would not survive is text."""
        cells = arrow.plain(column)
        kind = cells.type
        if pa.types.is_boolean(kind):
            return cells
        if arrow.is_day(kind):
            days = typed_days(cells)
            if not ((days < self.first_day) | (days >= LAST_DAY)).any():
                return cells
        elif pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
            values = arrow.to_floats(arrow.to_text(cells) if pa.types.is_decimal(kind) else cells)
            finite, most = (
                np.isfinite(values),
                LARGEST if pa.types.is_floating(kind) else MOST_EXACT,
            )
            if not (np.abs(values[finite]) >= most).any():
                return arrow.from_numpy(values, ~finite)
        return arrow.to_text(column)
