"""Excel and OpenDocument workbooks, through calamine. This runs in a process of its own.

Calamine misses damage, too large an extent and formulas with no value, and in an .ods file merged
cells and times of a day or more. Those are read from the zipped XML.
"""

import os
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from itertools import chain
from typing import Any
from xml.etree import ElementTree

from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    PasswordError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.readers.worksheets import Grid, filled, find_header, grid_sheet
from drrf_cli.files.sheet import Reading, Sheet, named_part, only_part
from drrf_cli.files.streams import BLOCK
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce
from drrf_cli.wording import listing

FORMULA_END = re.compile(rb"</f>(<v>0</v>|(?:<v ?/>|<v></v>)?</c>)?")
# An empty text is a value like any other, and a formula that gives one is marked as text.
TEXT_FORMULA = re.compile(rb't="str"[^>]*><f[ >][^<]*</f>')
# Some writers store 0 for every formula, and ask the spreadsheet to work them out on opening.
RECALCULATE = b'fullCalcOnLoad="1"'
DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
EXTENT_REMEDY = "Delete what lies outside the table, or save it as CSV."

TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
CELLS = (f"{TABLE}table-cell", f"{TABLE}covered-table-cell")
SPAN = b"number-rows-spanned"
DURATION = re.compile(r"(-?)P(?:(\d+)D)?T(?:(\d+)H)(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")

# The first cell and the last, each as a row and a column.
Merge = tuple[tuple[int, int], tuple[int, int]]

BYTES_PER_STORED_BYTE = 40  # A generous bound on the memory that a sound workbook needs.
ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
# Calamine gives an error cell as a blank, except where the file holds it as text.
ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|Err:\d{3}")


def parts_of(package: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the parts by name, in lower case. Some programs on Windows use backslashes."""
    return {part.filename.replace("\\", "/").lower(): part for part in package.infolist()}


def check_package(package: zipfile.ZipFile, label: str) -> int:
    """Return the unpacked size. Refuse what is no workbook, too large, encrypted or damaged."""
    names = package.namelist()
    if not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & parts_of(package).keys():
        raise InputError(f"{label} is a zip archive, and not a workbook. Unpack it first.")
    size = sum(member.file_size for member in package.infolist())
    subject = f"Unpacked, {label}"
    enforce("bytes in a workbook or JSON array", size, subject, "Save the table as CSV.")
    if any(member.flag_bits & 1 for member in package.infolist()) or (
        "META-INF/manifest.xml" in names
        and b"encryption-data" in package.read("META-INF/manifest.xml")
    ):
        raise InputError(f"{label} is encrypted. Save a copy with no password.")
    if damaged := package.testzip():  # This also finds a part that is larger than it claims.
        raise InputError(f"{label} is damaged, in its part {damaged}. Copy or save it again.")
    return size


def sheet_part(package: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Return where an .xlsx file keeps a sheet, and raise KeyError for any other workbook."""
    parts = parts_of(package)
    sheets = ElementTree.fromstring(package.read(parts["xl/workbook.xml"])).iterfind(".//{*}sheet")
    links = ElementTree.fromstring(package.read(parts["xl/_rels/workbook.xml.rels"]))
    targets = {link.get("Id"): link.attrib["Target"].replace("\\", "/") for link in links}
    keys = {s.get("name"): key for s in sheets for tag, key in s.items() if tag.endswith("}id")}
    return parts[posixpath.join("xl", targets[keys[name]]).lstrip("/").lower()]


def blocks_of_rows(package: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    with package.open(part) as cells:
        rest = b""
        while block := cells.read(BLOCK):
            whole, end, rest = (rest + block).rpartition(b"</row>")
            yield whole + end


def column_number(letters: bytes) -> int:
    return sum(26**place * (letter - ord("@")) for place, letter in enumerate(letters[::-1]))


def check_extent(path: str, sheet: str, label: str) -> None:
    """Refuse too large a sheet before calamine makes room for every cell up to the last.

    The size that an .xlsx sheet states also counts cells that are only formatted.
    """
    with suppress(KeyError, zipfile.BadZipFile), zipfile.ZipFile(path) as package:
        blocks = blocks_of_rows(package, sheet_part(package, sheet))
        first = next(blocks, b"")
        stated = DIMENSION.search(first)
        if not stated or column_number(stated[1]) * int(stated[2]) <= LIMITS["cells in a sheet"]:
            return
        right, bottom = b"A", 1
        for block in chain([first], blocks):
            for letters, row in FILLED_CELL.findall(block):
                right, bottom = (
                    max(right, letters, key=lambda x: (len(x), x)),
                    max(bottom, int(row)),
                )
        subject = f"{label}, whose cells reach {right.decode()}{bottom},"
        enforce("cells in a sheet", column_number(right) * bottom, subject, EXTENT_REMEDY)


def has_unworked_formulas(path: str, sheet: str) -> bool:
    """Say whether formulas are stored with no value, or with 0, as programs often leave them."""
    endings: set[bytes] = set()
    with zipfile.ZipFile(path) as package:
        try:
            part = sheet_part(package, sheet)
        except KeyError:
            return False
        for block in blocks_of_rows(package, part):
            if b"</f>" in block:
                endings.update(FORMULA_END.findall(TEXT_FORMULA.sub(b"", block)))
        if endings == {b"<v>0</v>"}:
            return RECALCULATE in package.read(parts_of(package)["xl/workbook.xml"])
    return any(ending.endswith(b"</c>") for ending in endings)


def duration_or_text(text: str) -> timedelta | str:
    if not (match := DURATION.fullmatch(text)):
        return text
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    length = timedelta(days, seconds, minutes=minutes, hours=hours)
    return -length if match[1] else length


def has_spans(package: zipfile.ZipFile) -> bool:
    """Say whether any cell of an .ods file spans rows, many times quicker than by parsing."""
    with package.open("content.xml") as content:
        rest = b""
        for block in iter(partial(content.read, BLOCK), b""):
            if SPAN in rest + block:
                return True
            rest = block[-len(SPAN) :]
    return False


def repeats(element: Any, name: str) -> int:
    return int(element.get(f"{TABLE}number-{name}", 1))


def row_merges(row: Any, line: int) -> Iterator[Merge]:
    column = 0
    for cell in (child for child in row if child.tag in CELLS):
        if (height := repeats(cell, "rows-spanned")) > 1:
            yield (line, column), (line + height - 1, column + repeats(cell, "columns-spanned") - 1)
        column += repeats(cell, "columns-repeated")


def merged_ranges(path: str) -> dict[str, list[Merge]] | None:
    """Return an .ods file's merged cells by sheet, and None for any other zipped workbook."""
    by_sheet: dict[str, list[Merge]] = {}
    with zipfile.ZipFile(path) as package:
        if "content.xml" not in package.namelist():
            return None
        if not has_spans(package):
            return by_sheet
        merges: list[Merge] = []
        line = 0
        with package.open("content.xml") as content:
            for _, element in ElementTree.iterparse(content):
                if element.tag == f"{TABLE}table-row":
                    merges += row_merges(element, line)
                    line += repeats(element, "rows-repeated")
                    element.clear()
                elif element.tag == f"{TABLE}table":
                    by_sheet[element.get(f"{TABLE}name", "")], merges, line = merges, [], 0
    return by_sheet


def open_workbook(path: str, label: str) -> Any:
    with open(path, "rb") as file:
        try:
            return CalamineWorkbook.from_filelike(file)
        except CalamineError as error:
            file.seek(0)
            problem = "damaged, encrypted or far too large. Save the table afresh, with no password"
            if isinstance(error, PasswordError) or ENCRYPTED in file.read():
                problem = "encrypted. Save a copy with no password"
            raise InputError(f"{label} is {problem}.") from error


class Workbook:
    """An open workbook gives each of its sheets as a grid of values."""

    def __init__(self, path: str, is_zipped: bool, reading: Reading) -> None:
        self.path, self.reading = path, reading
        self.book = open_workbook(path, reading.label)
        # These are an .ods file's. Calamine finds those of any other.
        self.merges = merged_ranges(path) if is_zipped else None

    def cells(self, name: str) -> Grid:
        """Return a sheet's rows of values. A cell merged downwards is in each of its rows."""
        reading, merges = self.reading, self.merges
        check_extent(self.path, name, reading.label)
        sheet = self.book.get_sheet_by_name(name, load_merged_cells=merges is None)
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

    def choose_sheet(self, wanted: Sequence[str]) -> tuple[str, Grid]:
        """Return the sheet named, or the only visible one that is filled or has what is wanted."""
        reading, label = self.reading, self.reading.label
        sheets = [s for s in self.book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        if reading.sheet is not None:
            names = [named_part([sheet.name for sheet in sheets], reading.sheet, label, "sheet")]
        grids = {name: grid for name in names if any(map(filled, grid := self.cells(name)))}
        if not grids:
            raise InputError(
                f"{label} has nothing in {listing(names)}. It needs a header and rows."
            )
        headers = {name: find_header(grid, wanted) for name, grid in grids.items()}
        complete = [name for name, header in headers.items() if header.is_complete]
        complete = [name for name in complete if headers[name].tops_a_table] or complete
        chosen = only_part(list(grids), complete, wanted, reading, "sheet")
        return chosen, grids[chosen]


def read_workbook(path: str, wanted: Sequence[str], reading: Reading, allow: Allow) -> Sheet:
    with open(path, "rb") as file:
        is_zipped = file.read(2) == b"PK"
    size = os.path.getsize(path)
    if is_zipped:
        with zipfile.ZipFile(path) as package:
            size = check_package(package, reading.label)
    allow(BYTES_PER_STORED_BYTE * size)
    name, grid = Workbook(path, is_zipped, reading).choose_sheet(wanted)
    sheet = grid_sheet(grid, wanted, reading)
    if is_zipped and not reading.glanced and has_unworked_formulas(path, name):
        columns = zip(sheet.names, sheet.table.columns, strict=True)
        reading.unworked = frozenset(n for n, cells in columns if {None, 0} & {*cells.to_pylist()})
    return sheet
