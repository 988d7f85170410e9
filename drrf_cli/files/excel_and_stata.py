"""Writing Excel workbooks and Stata files, which are made in one go and have only a few types."""

import io
import os
import re
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.dates import PER_DAY, typed_days
from drrf_cli.files.numbers import BLANKS
from drrf_cli.files.scratch import as_scratch_error, scratch_folder
from drrf_cli.findings import Findings, InputError
from drrf_cli.wording import listing, quote

MOST_EXACT = 10**15  # A spreadsheet keeps 15 digits.
LARGEST = 8.988e307  # Stata keeps larger numbers for missing values. Excel ends at 1e308.
LAST_DAY = 2_932_897  # The end of the year 9999, in days since 1970.
# With no leading zero, and no more whole digits than would be kept.
PLAIN_NUMBER = r"^-?(0|[1-9]\d{0,14})(\.\d+([eE][+-]?\d\d?)?|[eE][+-]\d\d)?$"

DAYS_TO_1970 = 25_569  # On Excel's count.
MOST_CHARACTERS = 32_767
LEAST_WIDTH, MOST_WIDTH = 12, 40  # Of a column, in characters.
TIME_FORMAT = "yyyy-mm-dd hh:mm:ss"
ROWS_AT_ONCE = 10_000  # As Python objects, which are many times larger than Arrow's.

NAME_LENGTH, LABEL_LENGTH = 32, 80
LARGEST_LONG = 2_147_483_620  # Stata keeps the numbers above it for missing values.
NANOSECOND_DAYS = 100_000  # Further from 1970, pandas 2 can write dates only as Python objects.
# Stata's reserved names, with Mata's, which pandas refuses as well.
RESERVED = re.compile(
    r"_(all|b|coef|cons|[nN]|pi|pred|rc|se|skip)|str(L|\d+)|aggregate|array|boolean|break|byte|"
    r"case|catch|class|colvector|complex|const|continue|default|delegate|delete|do|double|else|"
    r"eltypedef|end|enum|explicit|export|external|float|for|friend|function|global|goto|if|in|"
    r"inline|int|local|long|NULL|pragma|protected|quad|rowvector|short|typedef|typename|using|"
    r"virtual|with"
)


def numbers_if_plain(column: pa.ChunkedArray) -> pa.Array:
    """Return numbers if every filled cell is plainly one. A single 007 keeps them all as text."""
    cells = arrow.plain(column)
    if not arrow.is_text(cells.type):
        return cells
    blank = arrow.is_among(arrow.call("ascii_lower", cells), BLANKS)
    if blank.all() or not (blank | arrow.matches(cells, PLAIN_NUMBER)).all():
        return cells
    return arrow.blank_out(cells, blank).cast(pa.float64())


class WholeEncoder:
    """A format that is written in one go holds its batches until `close`."""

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
        """Return booleans, finite floats, dates or times. What would not survive is text."""
        cells = arrow.plain(column)
        kind = cells.type
        if pa.types.is_boolean(kind):
            return cells
        if arrow.is_day(kind):
            days = typed_days(cells)
            if not ((days < self.first_day) | (days >= LAST_DAY)).any():
                return cells
        elif arrow.is_number(kind):
            values = arrow.to_floats(arrow.to_text(cells) if pa.types.is_decimal(kind) else cells)
            finite = np.isfinite(values)
            most = LARGEST if pa.types.is_floating(kind) else MOST_EXACT
            if not (np.abs(values[finite]) >= most).any():
                return arrow.from_numpy(values, ~finite)
        return arrow.to_text(column)


def write_text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"A cell of a workbook holds at most {MOST_CHARACTERS:,} characters, and "
            f"{quote(text)} has more. Leave its column out with --keep, or write .csv."
        )
    if text.startswith("<r>") and text.endswith("</r>"):  # The library would take it for markup.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    elif text:
        sheet.write_string(row, column, text, style)


class WorkbookEncoder(WholeEncoder):
    name, most_rows, most_columns = "A workbook's sheet", 2**20 - 1, 2**14
    first_day = 61 - DAYS_TO_1970  # Excel's calendar is right from 1 March 1900.

    def encode(self, names: list[str], columns: list[pa.Array]) -> None:
        import xlsxwriter

        with scratch_folder() as folder:
            path = os.path.join(folder, "book.xlsx")
            options = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
            with as_scratch_error(folder):
                try:
                    with xlsxwriter.Workbook(path, options) as book:
                        self.fill(book, names, columns)
                except xlsxwriter.exceptions.FileCreateError as error:
                    raise error.args[0] from None  # The OSError that it wraps.
            with open(path, "rb") as file:
                shutil.copyfileobj(file, self.sink)

    def fill(self, book: Any, names: list[str], columns: list[pa.Array]) -> None:
        sheet, bold = book.add_worksheet("results"), book.add_format({"bold": True})
        sheet.freeze_panes(1, 0)
        plans = [column_plan(book, sheet, cells) for cells in columns]
        for i, (name, cells) in enumerate(zip(names, columns, strict=True)):
            least = len(TIME_FORMAT) if pa.types.is_timestamp(cells.type) else LEAST_WIDTH
            sheet.set_column(i, i, min(MOST_WIDTH, max(least, len(name) + 2)))
            write_text(sheet, 0, i, name, bold)
        for start in range(0, self.rows, ROWS_AT_ONCE):
            part = [cells.slice(start, ROWS_AT_ONCE).to_pylist() for cells, _, _ in plans]
            for row, values in enumerate(zip(*part, strict=True), start + 1):
                for i, (value, (_, write, style)) in enumerate(zip(values, plans, strict=True)):
                    if value is not None:
                        write(row, i, value, style)


def column_plan(book: Any, sheet: Any, cells: pa.Array) -> tuple[pa.Array, Callable[..., Any], Any]:
    """Return the values to store, the call that stores one, and their style."""
    if pa.types.is_temporal(cells.type):
        shown = "yyyy-mm-dd" if pa.types.is_date(cells.type) else TIME_FORMAT
        days = arrow.floats(typed_days(cells) + DAYS_TO_1970)
        return days, sheet.write_number, book.add_format({"num_format": shown})
    if arrow.is_text(cells.type):
        return cells, partial(write_text, sheet), None
    is_flag = pa.types.is_boolean(cells.type)
    return cells, sheet.write_boolean if is_flag else sheet.write_number, None


def stata_names(names: list[str]) -> list[str]:
    """Return names of letters, digits and underscores. One that is already fit never changes."""

    def fitted(name: str) -> str:
        allowed = {c for c in name if c.isalpha() or c in "0123456789"} - set("ªµº")
        name = "".join(c if c in allowed else "_" for c in name) or "column"
        return ("_" * bool(name[0].isdigit() or RESERVED.fullmatch(name)) + name)[:NAME_LENGTH]

    kept = {name for name in names if fitted(name) == name}
    chosen: dict[str, str] = {}
    for name in names:
        new, copies = fitted(name), 1
        while new in chosen or (new != name and new in kept):
            copies += 1
            new = fitted(name)[: NAME_LENGTH - len(f"_{copies}")] + f"_{copies}"
        chosen[new] = name
    return list(chosen)


def stata_values(cells: pa.Array) -> Any:
    import pandas as pd

    if arrow.is_text(cells.type):
        return pd.Series([text or "" for text in cells.to_pylist()], dtype=object)
    if pa.types.is_temporal(cells.type):
        days = typed_days(cells)
        times = np.rint(days * PER_DAY["ms"]).astype("datetime64[ms]")
        overflows = pd.__version__.startswith("2.") and (np.abs(days) > NANOSECOND_DAYS).any()
        return pd.Series(times.tolist(), dtype=object) if overflows else times
    values = arrow.to_floats(cells)
    is_whole = np.all((values == np.floor(values)) & (np.abs(values) <= LARGEST_LONG))
    return values.astype(np.int32) if is_whole else values


class StataEncoder(WholeEncoder):
    name, most_rows, most_columns = "A Stata file", LARGEST_LONG, 32_767
    first_day = -683_003  # The start of the year 100.

    def encode(self, names: list[str], columns: list[pa.Array]) -> None:
        import pandas as pd

        stored = dict(zip(stata_names(names), columns, strict=True))
        originals = {new: old for new, old in zip(stored, names, strict=True) if new != old}
        dated = {
            name: "td" if pa.types.is_date(cells.type) else "tc"
            for name, cells in stored.items()
            if pa.types.is_temporal(cells.type)
        }
        frame = pd.DataFrame({name: stata_values(cells) for name, cells in stored.items()})
        content = io.BytesIO()
        frame.to_stata(
            content,
            version=118,
            write_index=False,
            convert_dates=dated,
            variable_labels={new: old[:LABEL_LENGTH] for new, old in originals.items()},
        )
        self.sink.write(content.getvalue())
        if originals:
            changes = (f"{quote(old)} as {new}" for new, old in originals.items())
            self.findings.notice("renamed", f"For Stata, wrote {listing(changes, quoted=False)}.")
