"""An Excel workbook of one sheet. Text is stored as text, so none of it can run."""

import os
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
import xlsxwriter

from drrf_cli.files import arrow
from drrf_cli.files.dates import typed_days
from drrf_cli.files.scratch import as_scratch_error, scratch_folder
from drrf_cli.files.writers.whole import WholeEncoder
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

DAYS_TO_1970 = 25_569  # On Excel's count.
MOST_CHARACTERS = 32_767
LEAST_WIDTH, MOST_WIDTH = 12, 40  # Of a column, in characters.
TIME_FORMAT = "yyyy-mm-dd hh:mm:ss"
ROWS_AT_ONCE = 10_000  # As Python objects, which are many times larger than Arrow's.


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
    """The values to store, the call that stores one, and their style."""
    if pa.types.is_temporal(cells.type):
        shown = "yyyy-mm-dd" if pa.types.is_date(cells.type) else TIME_FORMAT
        days = arrow.floats(typed_days(cells) + DAYS_TO_1970)
        return days, sheet.write_number, book.add_format({"num_format": shown})
    if arrow.is_text(cells.type):
        return cells, partial(write_text, sheet), None
    is_flag = pa.types.is_boolean(cells.type)
    return cells, sheet.write_boolean if is_flag else sheet.write_number, None
