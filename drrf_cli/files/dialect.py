"""Finding the delimiter and the header of delimited text."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from drrf_cli.files.sheet import Reading, fold
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce_columns

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 30
SAMPLE_ROWS = 60


@dataclass
class Dialect:
    delimiter: str
    names: list[str]
    title_lines: int
    header_end: int  # The offset, in characters, of the first row of data.
    merit: tuple[float, ...]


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


def candidates(text: str, delimiter: str, wanted: set[str]) -> list[Dialect]:
    records = first_records(text, delimiter)
    filled = [(record, end) for record, end in records if any(cell.strip() for cell in record)]
    found = []
    for line, (record, end) in enumerate(filled[:MAX_TITLE_LINES]):
        known = len(wanted.intersection(map(fold, record)))
        if line and not known and (len(record) < 2 or len(record) == len(filled[line - 1][0])):
            continue
        rows = [row for row, _ in filled[line + 1 :]]
        names = fit_names(record, rows, delimiter != "," or text[end : end + 1] == '"')
        fitting = sum(len(row) == len(names) for row in rows) / len(rows) if rows else 0.75
        merit = (known, fitting >= 0.5, len(names) > 1, fitting >= 0.75, -line, len(names))
        found.append(Dialect(delimiter, [name.strip() for name in names], line, end, merit))
    return found


def find_dialect(text: str, wanted: Sequence[str], reading: Reading) -> Dialect:
    """The header is the row that holds most of the columns we look for, and fits the rows below."""
    csv.field_size_limit(2 * LIMITS["bytes in a line"])
    folded = set(map(fold, wanted))
    options = [
        dialect
        for delimiter in reading.delimiter or DELIMITERS
        for dialect in candidates(text, delimiter, folded)
    ]
    if not options:
        raise InputError(f"{reading.label} is empty. It needs a header and rows of data.")
    best = max(options, key=lambda dialect: dialect.merit)
    enforce_columns(len(best.names), reading.label)
    return best
