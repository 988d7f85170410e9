"""What calamine leaves undone in an .ods file: merged cells, and times of a day or more."""

import re
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any
from xml.etree import ElementTree

from drrf_cli.files.streams import BLOCK

TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
CELLS = (f"{TABLE}table-cell", f"{TABLE}covered-table-cell")
SPAN = b"number-rows-spanned"
DURATION = re.compile(r"(-?)P(?:(\d+)D)?T(?:(\d+)H)(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")

# The first cell and the last, each as a row and a column.
Merge = tuple[tuple[int, int], tuple[int, int]]


def duration_or_text(text: str) -> timedelta | str:
    if not (match := DURATION.fullmatch(text)):
        return text
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    length = timedelta(days, seconds, minutes=minutes, hours=hours)
    return -length if match[1] else length


def has_spans(package: zipfile.ZipFile) -> bool:
    """Many times quicker than parsing."""
    with package.open("content.xml") as content:
        rest = b""
        for block in iter(partial(content.read, BLOCK), b""):
            if SPAN in rest + block:
                return True
            rest = block[-len(SPAN) :]
    return False


def count(element: Any, name: str) -> int:
    return int(element.get(f"{TABLE}number-{name}", 1))


def row_merges(row: Any, line: int) -> Iterator[Merge]:
    column = 0
    for cell in (child for child in row if child.tag in CELLS):
        if (height := count(cell, "rows-spanned")) > 1:
            yield (line, column), (line + height - 1, column + count(cell, "columns-spanned") - 1)
        column += count(cell, "columns-repeated")


def merged_ranges(path: str) -> dict[str, list[Merge]] | None:
    """By sheet. None for any other kind of zipped workbook."""
    found: dict[str, list[Merge]] = {}
    with zipfile.ZipFile(path) as package:
        if "content.xml" not in package.namelist():
            return None
        if not has_spans(package):
            return found
        merges: list[Merge] = []
        line = 0
        with package.open("content.xml") as content:
            for _, element in ElementTree.iterparse(content):
                if element.tag == f"{TABLE}table-row":
                    merges += row_merges(element, line)
                    line += count(element, "rows-repeated")
                    element.clear()
                elif element.tag == f"{TABLE}table":
                    found[element.get(f"{TABLE}name", "")], merges, line = merges, [], 0
    return found
