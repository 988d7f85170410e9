"""What is checked in a zipped workbook, beside what calamine reads from it."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from xml.etree import ElementTree

from drrf_cli.files.streams import BLOCK
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce

FORMULA_END = re.compile(rb"</f>(<v>0</v>|(?:<v ?/>|<v></v>)?</c>)?")
# An empty text is a value like any other, and a formula that gives one is marked as text.
TEXT_FORMULA = re.compile(rb't="str"[^>]*><f[ >][^<]*</f>')
# Some writers store 0 for every formula, and ask the spreadsheet to work them out on opening.
RECALCULATE = b'fullCalcOnLoad="1"'
DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
EXTENT_REMEDY = "Delete what lies outside the table, or save it as CSV."


def parts_of(package: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """By name, in lower case. Some programs on Windows write names with backslashes."""
    return {part.filename.replace("\\", "/").lower(): part for part in package.infolist()}


def check_package(package: zipfile.ZipFile, label: str) -> int:
    """Refuse what is no workbook, too large, encrypted or damaged. Gives the unpacked size."""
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
    """Where an .xlsx file keeps a sheet. KeyError for any other kind of workbook."""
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
    """Calamine makes room for every cell up to the last, and would run out before we could ask.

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
    """Programs that write workbooks often store a formula with no value, or with 0."""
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
