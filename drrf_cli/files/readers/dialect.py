"""Finding the delimiter and the header of delimited text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from drrf_cli.files.sheet import Reading, fold
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce_columns

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 30
SAMPLE_ROWS = 60  # Below a possible header, to see whether they fit it.
MOST_FIT = 0.75  # The share of them that must, which leaves room for a few bad rows.


class Merit(NamedTuple):
    """What makes a line the header, from the weightiest down."""

    known_names: int
    half_fit: bool
    is_split: bool
    most_fit: bool
    earliness: int
    width: int


@dataclass
class Dialect:
    delimiter: str
    spellings: list[str]  # Of the names, with any spaces around them.
    title_lines: int
    header_end: int  # The offset, in characters, of the first row of data.
    merit: Merit

    @cached_property
    def names(self) -> list[str]:
        return [name.strip() for name in self.spellings]


def squeezed(text: bytes) -> bytes:
    """Aligned columns with one space between them, and none at the ends of a line."""
    if b'"' not in text:
        return b"\n".join(b" ".join(line.split()) for line in text.splitlines()) + b"\n"
    text = re.sub(rb'("[^"]*")|[ \t]+', lambda match: match[1] or b" ", text)
    return re.sub(rb'("[^"]*")| ?([\r\n]) ?|^ ', rb"\1\2", text)


def first_records(text: str, delimiter: str) -> list[tuple[list[str], int]]:
    """Each record with the offset of its end."""
    stream = io.StringIO(text, newline="")
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter)
    return [(record, stream.tell()) for record in islice(reader, MAX_TITLE_LINES + SAMPLE_ROWS)]


def fit_names(names: list[str], rows: list[list[str]], row_names_likely: bool) -> list[str]:
    """Add the name that is absent over R's row names, or after a delimiter that ends each row."""
    if len(names) > 1 and rows and all(len(row) == len(names) + 1 for row in rows):
        if not any(row[-1].strip() for row in rows):
            return [*names, ""]
        if row_names_likely and len({row[0] for row in rows}) == len(rows):
            return ["", *names]
    return names


def unpadded(record: list[str]) -> list[str]:
    return [cell for cell in record if cell.strip()]


def count_known(record: list[str], wanted: set[str]) -> int:
    line = fold(",".join(record))  # This spares folding each cell of a row of numbers.
    return len(wanted.intersection(map(fold, record))) if any(n in line for n in wanted) else 0


def candidates(text: str, delimiter: str, wanted: set[str]) -> list[Dialect]:
    records = first_records(text, delimiter)
    filled = [(record, end) for record, end in records if any(cell.strip() for cell in record)]
    found = []
    for line, (record, end) in enumerate(filled[:MAX_TITLE_LINES]):
        known = count_known(record, wanted)
        if line and not known and (len(record) < 2 or len(record) == len(filled[line - 1][0])):
            continue
        rows = [row for row, _ in filled[line + 1 :]]
        if delimiter == " " and any(len(row) != len(record) for row in rows):
            record = unpadded(record)
            rows = [row if len(row) == len(record) else unpadded(row) for row in rows]
        names = fit_names(record, rows, delimiter != "," or text[end : end + 1] == '"')
        fitting = sum(len(row) == len(names) for row in rows) / len(rows) if rows else MOST_FIT
        merit = Merit(known, fitting >= 0.5, len(names) > 1, fitting >= MOST_FIT, -line, len(names))
        found.append(Dialect(delimiter, names, line, end, merit))
    return found


def spaces_if_better(best: Dialect, spaced: list[Dialect]) -> Dialect:
    """Spaces also occur in names and titles, so they split fields only on good evidence."""
    fitting = [dialect for dialect in spaced if dialect.merit.most_fit and dialect.merit.is_split]
    other = max(fitting, key=lambda dialect: dialect.merit, default=best)
    has_nothing = not (best.merit.known_names or best.merit.is_split)
    return other if has_nothing or other.merit.known_names > best.merit.known_names else best


def find_dialect(text: str, wanted: Sequence[str], reading: Reading) -> Dialect:
    """The header is the row that holds most of the columns we look for, and fits the rows below."""
    csv.field_size_limit(2 * LIMITS["bytes in a line"])
    folded = set(map(fold, wanted))
    delimiters = reading.delimiter or DELIMITERS
    absent = [delimiter for delimiter in delimiters if delimiter not in text]  # These read alike.
    options = [
        dialect
        for delimiter in delimiters
        if delimiter not in absent[1:]
        for dialect in candidates(text, delimiter, folded)
    ]
    if not options:
        raise InputError(f"{reading.label} is empty. It needs a header and rows of data.")
    best = max(options, key=lambda dialect: dialect.merit)
    if not reading.delimiter and best.merit.known_names < max(1, len(folded)):
        best = spaces_if_better(best, candidates(text, " ", folded))
    enforce_columns(len(best.names), reading.label)
    return best
