"""A column's cells, as numbers or as labels."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.dates import parse_dates, typed_days
from drrf_cli.files.kinds import (
    CATEGORY,
    DAY,
    FLAG,
    NUMBER,
    TRUTH,
    column_kind,
    label_key,
    labels_are_values,
)
from drrf_cli.files.numbers import BLANKS, Parsed, parse_numbers, tidy
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.value_labels import has_codes, label_texts, stored_codes, without_no_answers
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

LARGEST = 1e100  # Its square, summed over any table, is still finite.


@dataclass
class Cells:
    """A column's values are numbers, or places in `labels`. NaN is a blank.

    `codes` holds the number behind each label, where the input stores one, and `as_quantities`
    is applied if they are ever used as quantities.
    """

    kind: str
    values: Array
    labels: list[str] = field(default_factory=list)
    codes: list[float] = field(default_factory=list)
    as_quantities: Callable[[Array], Array] | None = field(default=None, repr=False, compare=False)

    def as_numbers(self) -> "Cells":
        """Return the codes in place of their labels, if there are codes."""
        if not self.codes:
            return self
        places = np.nan_to_num(self.values, nan=-1).astype(np.intp)
        values = np.array([*self.codes, np.nan])[places]
        return number_cells(self.as_quantities(values) if self.as_quantities else values)


def number_cells(values: Array) -> Cells:
    is_flag = np.all((values == 0) | (values == 1) | np.isnan(values))
    return Cells(FLAG if is_flag else NUMBER, values)


def check_worked_out(sheet: Sheet, column: int) -> None:
    if sheet.names[column] in sheet.reading.unworked:
        sheet.reading.findings.report(
            "formulas_without_values",
            f"{sheet.reading.label} has formulas whose values were never worked out, so they read "
            "as blanks or zeros. Open it in a spreadsheet program, recalculate and save it.",
        )


def read_labels(sheet: Sheet, column: int, real_na: bool | None = None) -> Cells:
    """Return labels in order of their keys, each in its commonest spelling.

    NA is a blank unless `real_na`, which by default holds among two-letter codes (Namibia).
    """
    check_worked_out(sheet, column)
    spellings, places = arrow.distinct(label_texts(sheet, column))
    keys = [label_key(text) for text in spellings]
    known = {key for key in keys if key not in BLANKS}
    if real_na is None:
        real_na = len(known) > 2 and all(len(key) == 2 and key.isalpha() for key in known)
    ordered = sorted(known.union({"na"}.intersection(keys) if real_na else ()), key=natural_order)
    numbers = {key: number for number, key in enumerate(ordered)}
    labels = [""] * len(ordered)
    for i in np.argsort(np.bincount(places, minlength=len(keys)), kind="stable"):
        if keys[i] in numbers:
            is_code = keys[i].lstrip("-").isdigit()
            labels[numbers[keys[i]]] = keys[i] if is_code else " ".join(spellings[i].split())
    return Cells(
        CATEGORY, np.array([numbers.get(key, np.nan) for key in keys], float)[places], labels
    )


def natural_order(key: str) -> tuple[float, str]:
    return (float(key) if re.fullmatch(r"-?\d+(\.\d+)?", key) else np.inf, key)


def parse_flags(cells: pa.Array) -> Parsed:
    spellings, places = arrow.distinct(tidy(cells))
    values = np.array([TRUTH.get(label_key(text), np.nan) for text in spellings])
    filled = np.array([bool(text) for text in spellings], bool)
    return Parsed(values[places], (np.isnan(values) & filled)[places])


def read_numbers(sheet: Sheet, column: int, kind: str, remedy: str = "") -> Array:
    """Return the column as numbers of a known kind. A cell that is not one is an error."""
    check_worked_out(sheet, column)
    cells = arrow.plain(sheet.table.column(column))
    if kind != DAY and has_codes(sheet, column) and not labels_are_values(cells):
        cells = arrow.floats(stored_codes(sheet, column))
    if arrow.is_text(cells.type):
        parsed = (parse_dates if kind == DAY else parse_numbers)(sheet, column, cells)
        if (kind == FLAG or has_codes(sheet, column)) and parsed.unread.any():
            flags = parse_flags(cells)
            parsed = Parsed(np.fmax(parsed.values, flags.values), parsed.unread & flags.unread)
    elif pa.types.is_temporal(cells.type):
        is_day = arrow.is_day(cells.type)
        values = typed_days(cells)
        parsed = Parsed(values, ~np.isnan(values) & (is_day != (kind == DAY)))
        if not is_day:
            name = sheet.names[column]
            sheet.reading.findings.notice(
                "read_as_days", f"Column {quote(name)} holds times: 12 hours are read as 0.5.", name
            )
    else:
        try:
            # By way of text, a decimal becomes the same number as it would from a CSV file.
            values = arrow.to_floats(
                arrow.to_text(cells) if pa.types.is_decimal(cells.type) else cells
            )
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            name = quote(sheet.names[column])
            raise InputError(
                f"{sheet.reading.label}: column {name} is of type {cells.type}, which cannot be "
                "used. Convert it, or leave it out with --exclude."
            ) from error
        parsed = Parsed(values, ~np.isnan(values) & (kind == DAY))
    for faulty, problem in (
        (parsed.unread, f"is not a {'date' if kind == DAY else 'number'}"),
        (np.abs(parsed.values) > LARGEST, "is infinite or too large"),
    ):
        if faulty.any():
            index = int(np.argmax(faulty))
            value = arrow.to_text(cells[index : index + 1])[0].as_py()
            others = (
                f" (nor are {faulty.sum() - 1:,} more)"
                if faulty is parsed.unread and faulty.sum() > 1
                else ""
            )
            raise sheet.error(
                column, index, value, f"{problem}{others}. Correct it or leave it blank{remedy}."
            )
    return without_no_answers(sheet.names[column], sheet.reading, parsed.values)


def read_coded(sheet: Sheet, column: int, numeric_role: bool) -> Cells:
    """Return labels with their codes. In a numeric role, the codes 0 and 1 make a flag."""
    cells, stored = read_labels(sheet, column), stored_codes(sheet, column)
    filled = ~np.isnan(cells.values)
    codes = np.zeros(len(cells.labels))
    codes[cells.values[filled].astype(np.intp)] = stored[filled]
    if numeric_role and sorted(codes) == [0, 1]:
        labels = [cells.labels[place] for place in np.argsort(codes)]
        return Cells(FLAG, np.where(filled, stored, np.nan), labels, [0.0, 1.0])
    answered = partial(without_no_answers, sheet.names[column], sheet.reading)
    return Cells(CATEGORY, cells.values, cells.labels, codes.tolist(), answered)


def read_column(
    sheet: Sheet, column: int, categorical: bool = False, numeric_role: bool = False
) -> Cells:
    """Infer a column's kind and read it. With `numeric_role`, digits are never taken for codes."""
    kind = CATEGORY if categorical else column_kind(sheet, column, numeric_role)
    if kind == CATEGORY and has_codes(sheet, column):
        return read_coded(sheet, column, numeric_role and not categorical)
    if kind == CATEGORY:
        return read_labels(sheet, column)
    remedy = "" if numeric_role else ", or name the column in --categorical or --exclude"
    values = read_numbers(sheet, column, kind, remedy)
    return Cells(DAY, values) if kind == DAY else number_cells(values)
