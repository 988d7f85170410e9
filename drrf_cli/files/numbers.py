"""Numbers as people write them: decimal commas, thousands separators, percent and currency."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

BLANKS = ("", "na", "n/a", "nan", ".", "null", "#n/a", "<na>", "nat", "\\n")
# Stata's .a to .z, and SAS's .A to .Z and ._
EXTENDED_BLANKS = tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_")
SPREADSHEET_ERRORS = ("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
NUMBER_BLANKS = (*BLANKS, *EXTENDED_BLANKS, *SPREADSHEET_ERRORS, "none")
FULL_WIDTH = "[\uff01-\uff5e\uffe0-\uffe6]"
CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR)"
SPACE = r"[ \x{a0}\x{202f}\x{2009}]"
# A point that cannot part thousands. Most columns show one at once, which spares Arrow's patterns.
POINTED = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")
SUBSET_ROWS = 500  # Enough to show a column's style, and few enough to cost nothing.


def number_pattern(decimal: str) -> str:
    other = "," if decimal == "." else r"\."
    group = rf"(?:{other}|{SPACE}|['’])"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}})"
    return rf"^[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?$"


PATTERNS = {decimal: number_pattern(decimal) for decimal in ".,"}


@dataclass
class Parsed:
    """A value is NaN for a blank, and for a cell that could not be read."""

    values: Array
    unread: Array


def narrow(cells: pa.Array) -> pa.Array:
    """Return full-width digits and signs as ASCII. Normalising all else would turn 5² into 52."""
    if arrow.text_bytes(cells).isascii() or not arrow.matches(cells, FULL_WIDTH).any():
        return cells
    wide = re.compile(FULL_WIDTH)
    spellings, places = arrow.distinct(cells)
    narrowed = [wide.sub(lambda c: unicodedata.normalize("NFKC", c[0]), s) for s in spellings]
    return arrow.take(arrow.texts(narrowed), places)


def tidy(cells: pa.Array) -> pa.Array:
    """Return trimmed cells, with null for each spelling of a blank."""
    if not arrow.text_bytes(cells).translate(None, b"0123456789.-e"):  # As most columns are.
        return arrow.blank_out(cells, arrow.is_among(cells, ("", ".", ".e")))
    cells = arrow.call("utf8_trim_whitespace", narrow(cells))
    return arrow.blank_out(cells, arrow.is_among(arrow.call("ascii_lower", cells), NUMBER_BLANKS))


def strip_signs(cells: pa.Array) -> pa.Array:
    """Drop currency and percent signs, and turn every kind of minus into a leading hyphen."""
    written = arrow.text_bytes(cells)
    if b"-" in written and arrow.to_mask(arrow.call("ends_with", cells, pattern="-")).any():
        # As ledgers write it. Without decimals it could be a school's grade, or an open range.
        cells = arrow.substitute(cells, r"^(\d[\d.,]*[.,]\d+)-$", r"-\1")
    if not written.translate(None, b"0123456789.,+eE-"):
        return cells
    for pattern, replacement in (
        (r"[\x{2212}\x{2013}]", "-"),
        (rf"^([(+-]?){SPACE}*{CURRENCY}{SPACE}*", r"\1"),
        (rf"{SPACE}*(?:{CURRENCY}|%)(\)?)$", r"\1"),
        (r"^\(([\d.,].*)\)$", r"-\1"),
    ):
        cells = arrow.substitute(cells, pattern, replacement)
    return cells


def shown_marks(cells: pa.Array) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    dot, comma = (arrow.matches(cells, PATTERNS[mark]) for mark in ".,")
    return {mark for mark, only in ((".", dot & ~comma), (",", comma & ~dot)) if only.any()}


def first_texts(table: pa.Table) -> list[pa.Array]:
    """Return copies of the first cells of each text column."""
    heads = (arrow.plain(c[:SUBSET_ROWS]) for c in table.columns if arrow.is_text(c.type))
    return [arrow.take(head, np.arange(len(head))) for head in heads]


def marks_of_file(sheet: Sheet) -> set[str]:
    """Return the decimal marks that any column shows. A sheet is searched only once."""
    reading, key = sheet.reading, ("marks", f"{sheet.rows[:1]}")
    if key not in reading.settled:
        columns = reading.first_texts or first_texts(sheet.table)
        cells = strip_signs(tidy(pa.concat_arrays([arrow.texts([]), *columns])))
        reading.settled[key] = "".join(shown_marks(cells))
    return set(reading.settled[key])


def unclear_mark(sheet: Sheet, column: int, cells: pa.Array, doubtful: Array) -> InputError:
    index = int(np.argmax(doubtful))
    return sheet.error(
        column,
        index,
        cells[index].as_py(),
        "could have decimals or a thousands separator, and the file does not show which. Give "
        "--decimal . or --decimal , to name the decimal mark.",
    )


def decimal_mark(sheet: Sheet, column: int, cells: pa.Array) -> str:
    """Return the mark that the user gave, or that this column, others or the delimiter show."""
    reading, name = sheet.reading, sheet.names[column]
    key = ("decimal", name)
    if reading.decimal or key in reading.settled:
        return reading.settled.get(key) or str(reading.decimal)
    if doubt := reading.settled.get(("doubtful", name)):  # As a workbook's reader found.
        if (doubtful := arrow.is_among(cells, [doubt])).any():
            raise unclear_mark(sheet, column, cells, doubtful)
        return "."
    written = arrow.text_bytes(cells)
    if b"." not in written and b"," not in written:
        return "."
    if b"," not in written and any(POINTED.fullmatch(c or "") for c in cells[:10].to_pylist()):
        return reading.settled.setdefault(key, ".")
    marks = shown_marks(cells[:SUBSET_ROWS])
    if not marks:
        unclear = arrow.matches(cells, r"^[+-]?[\d.,]*[.,]\d*(?:[eE].*)?$|^[+-]?\d[\d '’]*[.,]\d*$")
        if not unclear.any():
            return "."
        marks = shown_marks(cells)
    if not marks and len(marks := marks_of_file(sheet)) != 1:
        doubtful = unclear & arrow.matches(cells, PATTERNS["."])
        if doubtful.any() and (b"," in written or reading.delimiter == ";" or "," in marks):
            raise unclear_mark(sheet, column, cells, doubtful)
        marks = {"."}
    if len(marks) > 1:  # The cells of the rarer kind are then reported as unreadable.
        marks = {max(".,", key=lambda mark: arrow.matches(cells, PATTERNS[mark]).sum())}
    return reading.settled.setdefault(key, marks.pop())


def check_signs(sheet: Sheet, column: int, cells: pa.Array, values: Array) -> Array:
    """Refuse a column of mixed units, and say which cells are percentages."""
    percent = arrow.matches(cells, r"%\)?$") & ~np.isnan(values)
    bare = ~percent & (np.abs(values) > 0)
    if percent.any():
        if bare.any():
            index = int(np.argmax(bare))
            problem = "has no percent sign, though other cells do. Write them all one way."
            raise sheet.error(column, index, cells[index].as_py(), problem)
        sheet.reading.findings.notice(
            "read_as_percent",
            f"Column {quote(sheet.names[column])}: 5% is read as 0.05.",
            sheet.names[column],
        )
    priced = np.flatnonzero(arrow.matches(cells, CURRENCY) & ~np.isnan(values))
    signs, places = arrow.distinct(arrow.substitute(arrow.take(cells, priced), r"[^\p{Sc}A-Z]", ""))
    if len(signs) > 1:
        index = int(priced[np.argmax(places)])
        problem = f"is in another currency than {quote(signs[0])}. Convert the column to one."
        raise sheet.error(column, index, cells[index].as_py(), problem)
    return percent


def try_cast(cells: pa.Array) -> Array | None:
    """Return plain numbers, or None. Arrow is slow on bad cells, so a few are tried first."""
    try:
        for count in (1, SUBSET_ROWS):
            if len(cells) > count and arrow.is_text(cells.type):
                cells[:count].cast(pa.float64())
        return arrow.to_floats(cells)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def parse_numbers(sheet: Sheet, column: int, cells: pa.Array) -> Parsed:
    values = try_cast(cells)
    written = cells if values is not None else tidy(cells)
    bare = written if values is not None else strip_signs(written)
    mark = decimal_mark(sheet, column, bare)
    if mark == "," and b"." in arrow.text_bytes(bare):
        values = None
    elif values is None:
        values = try_cast(bare if mark == "." else arrow.substitute(bare, ",", ".", regex=False))
    unread = np.zeros(len(cells), bool)
    if values is None:
        readable = arrow.matches(bare, PATTERNS[mark] + r"|^(?i:[+-]?inf(inity)?)$")
        unread = ~readable & arrow.to_mask(tidy(written).is_valid())
        digits = arrow.substitute(arrow.blank_out(bare, ~readable), rf"[^\w{mark}+-]", "")
        values = arrow.to_floats(arrow.substitute(digits, ",", ".", regex=False))
    if bare is not written:
        values = np.where(check_signs(sheet, column, written, values), values / 100, values)
    return Parsed(values, unread)
