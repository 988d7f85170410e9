"""Excel and OpenDocument workbooks, through calamine. This runs in a process of its own."""

import os
import re
import zipfile
from collections.abc import Sequence
from typing import Any

from drrf_cli.files.readers.grid import find_header, grid_sheet
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.notes import Grid
from drrf_cli.files.readers.open_document import Merge, duration_or_text, merged_ranges
from drrf_cli.files.readers.packages import (
    EXTENT_REMEDY,
    check_extent,
    check_package,
    has_unworked_formulas,
)
from drrf_cli.files.sheet import Reading, Sheet, named_part
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce
from drrf_cli.wording import listing, quote

BYTES_PER_STORED_BYTE = 40  # A generous bound on the memory that a sound workbook needs.
ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
# Calamine gives an error cell as a blank, except where the file holds it as text.
ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|Err:\d{3}")


def open_workbook(path: str, label: str) -> Any:
    import python_calamine

    with open(path, "rb") as file:
        try:
            return python_calamine.CalamineWorkbook.from_filelike(file)
        except python_calamine.CalamineError as error:
            file.seek(0)
            problem = "damaged, encrypted or far too large. Save the table afresh, with no password"
            if isinstance(error, python_calamine.PasswordError) or ENCRYPTED in file.read():
                problem = "encrypted. Save a copy with no password"
            raise InputError(f"{label} is {problem}.") from error


def cells_of(
    path: str, book: Any, name: str, merges: dict[str, list[Merge]] | None, reading: Reading
) -> Grid:
    """Rows of values, with None for a blank. A cell merged downwards is in each of its rows.

    `merges` are an .ods file's. Calamine finds those of any other.
    """
    check_extent(path, name, reading.label)
    sheet = book.get_sheet_by_name(name, load_merged_cells=merges is None)
    enforce("cells in a sheet", sheet.height * sheet.width, reading.label, EXTENT_REMEDY)
    grid = sheet.to_python(nrows=reading.rows_to_read(sheet.width))
    for row in grid:
        for i, cell in enumerate(row):
            if type(cell) is str and (not cell.strip() or ERROR.fullmatch(cell)):
                row[i] = None
            elif merges is not None and type(cell) is str:
                row[i] = duration_or_text(cell)
    top, left = sheet.start or (0, 0)
    ranges = sheet.merged_cell_ranges if merges is None else merges.get(name, [])
    for (first, column), (last, last_column) in ranges:
        is_inside = 0 <= first - top < len(grid) and 0 <= column - left < sheet.width
        if column == last_column and is_inside:
            for row in grid[first - top + 1 : last - top + 1]:
                row[column - left] = grid[first - top][column - left]
    return grid


def choose_sheet(
    path: str,
    book: Any,
    merges: dict[str, list[Merge]] | None,
    wanted: Sequence[str],
    reading: Reading,
) -> tuple[str, Grid]:
    """The one named, or the only visible one that is filled, or that has the wanted columns."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    label = reading.label
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if reading.sheet is not None:
        names = [named_part([sheet.name for sheet in sheets], reading.sheet, label, "sheet")]
    grids = {name: cells_of(path, book, name, merges, reading) for name in names}
    filled = {n: grid for n, grid in grids.items() if any(c is not None for r in grid for c in r)}
    if not filled:
        raise InputError(f"{label} has nothing in {listing(names)}. It needs a header and rows.")
    if len(filled) == 1:
        return filled.popitem()
    headers = {name: find_header(grid, wanted) for name, grid in filled.items()}
    complete = [name for name, header in headers.items() if header.is_complete]
    complete = [name for name in complete if headers[name].tops_a_table] or complete
    if len(complete) != 1:
        raise InputError(
            f"{label} has the columns {listing(wanted)} in {len(complete) or 'none'} of its "
            f"sheets: {listing(complete or filled, 12)}. Choose one with --sheet."
        )
    reading.findings.notice("sheet_chosen", f"Read the sheet {quote(complete[0])} of {label}.")
    return complete[0], filled[complete[0]]


def read_workbook(path: str, wanted: Sequence[str], reading: Reading, allow: Allow) -> Sheet:
    with open(path, "rb") as file:
        is_package = file.read(2) == b"PK"
    if is_package:
        with zipfile.ZipFile(path) as package:
            size = check_package(package, reading.label)
    else:
        size = os.path.getsize(path)
    allow(BYTES_PER_STORED_BYTE * size)
    book = open_workbook(path, reading.label)
    name, grid = choose_sheet(
        path, book, merged_ranges(path) if is_package else None, wanted, reading
    )
    sheet = grid_sheet(grid, wanted, reading)
    if is_package and not reading.glanced and has_unworked_formulas(path, name):
        columns = zip(sheet.names, sheet.table.columns, strict=True)
        reading.unworked = frozenset(n for n, cells in columns if {None, 0} & {*cells.to_pylist()})
    return sheet
