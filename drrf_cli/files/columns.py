"""Reading a column: what kind of thing it holds, judged from all its rows, and its values."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.dates import are_dates, parse_dates, typed_days
from drrf_cli.files.numbers import (
    BLANKS,
    EXTENDED_BLANKS,
    PATTERNS,
    Parsed,
    parse_numbers,
    strip_signs,
    tidy,
    try_cast,
)
from drrf_cli.files.sheet import Sheet, fold
from drrf_cli.files.value_labels import has_codes, label_texts, stored_codes, without_no_answers
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

NUMBER, FLAG, DAY, CATEGORY = KINDS = ("number", "flag", "date", "category")
FLAGS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
TRUTH = FLAGS | {"n": 0.0, "y": 1.0, "f": 0.0, "t": 1.0}
JUDGED_ROWS = 1000  # Spread evenly over a column. Reading then checks every cell.
GLANCED_ROWS = 100  # If so many cells from all over a column are numbers, most are.
FEW_CODES = 50  # Digits stored as text are codes up to this many, and perhaps numbers beyond.
POSTCODE_DIGITS = 5  # From this width up, digits of one width that repeat are codes however many.

LARGEST = 1e100  # Its square, summed over any table, is still finite.


def label_key(text: str) -> str:
    """Return what equal labels share. Case, spaces and a code's .0 do not count."""
    key = fold(text)
    return key.rstrip("0")[:-1] if re.fullmatch(r"-?\d+[.,]0{1,2}", key) else key


def are_flags(cells: pa.Array) -> bool:
    keys = {label_key(text) for text in arrow.distinct(cells)[0]}
    return keys <= FLAGS.keys() or keys in ({"y", "n"}, {"t", "f"})


def are_numbers(cells: pa.Array) -> Array:
    bare = strip_signs(cells)
    return arrow.matches(bare, PATTERNS["."]) | arrow.matches(bare, PATTERNS[","])


def labels_are_values(cells: pa.Array) -> bool:
    """Say whether labels such as yes and no, or 10 and 20, mean more than their codes."""
    if not arrow.is_text(cells.type):
        return False
    # The label "None" is a blank among numbers, but here it is likely to stand for 0.
    labels = arrow.texts([text for text in arrow.distinct(cells)[0] if fold(text) not in BLANKS])
    return len(labels) > 0 and (are_flags(labels) or bool(are_numbers(labels).all()))


def are_postcodes(digits: pa.Array) -> bool:
    widths = arrow.to_floats(arrow.call("binary_length", digits))
    is_even = widths.min() == widths.max() >= POSTCODE_DIGITS
    return bool(is_even) and len(digits.unique()) < len(digits) / 2


def has_leading_zero(digits: pa.Array) -> bool:
    """Say whether any cell has a leading zero. A pattern would take several times as long."""
    widths = arrow.to_floats(arrow.call("binary_length", digits)).astype(np.intp)
    firsts = np.frombuffer(arrow.text_bytes(digits), np.uint8)[np.cumsum(widths) - widths]
    return bool(np.any((firsts == ord("0")) & (widths > 1)))


def spread_over(cells: pa.Array, most: int) -> pa.Array:
    return arrow.take(cells, np.arange(0, len(cells), 1 + len(cells) // most))


def are_decimals(cells: pa.Array) -> bool:
    """Say whether a few cells settle the commonest case, plain decimals, without patterns."""
    values = try_cast(spread_over(cells, GLANCED_ROWS))
    return values is not None and bool(np.isfinite(values).all() and np.any(values % 1))


def text_kind(written: pa.Array, typed: bool, numeric_role: bool) -> str:
    """Return the kind of most cells, so that a stray word does not make numbers a category."""
    if are_decimals(written) or are_decimals(cells := tidy(written).drop_null()):
        return NUMBER
    if not len(cells):  # With no number beside them, .c and .h are names and not Stata's blanks.
        has_names = arrow.is_among(arrow.call("ascii_lower", written), EXTENDED_BLANKS).any()
        return CATEGORY if has_names and not numeric_role else NUMBER
    subset = spread_over(cells, JUDGED_ROWS)
    few = len(subset.unique()) <= FEW_CODES
    if few and are_flags(cells):
        return FLAG
    if np.mean(are_numbers(subset)) < 0.5:
        return DAY if are_dates(subset.to_pylist(), numeric_role) else CATEGORY
    if numeric_role or not arrow.text_bytes(cells).isdigit():
        return NUMBER
    is_text_on_purpose = typed and (few or are_postcodes(cells))
    return CATEGORY if is_text_on_purpose or has_leading_zero(cells) else NUMBER


def column_kind(sheet: Sheet, column: int, numeric_role: bool) -> str:
    stored = sheet.table.column(column)
    cells = arrow.plain(stored)
    if has_codes(sheet, column):
        if labels_are_values(cells):
            kind = text_kind(cells, typed=True, numeric_role=True)
            return kind if kind == FLAG or numeric_role else CATEGORY
        return CATEGORY
    if arrow.is_text(cells.type):
        kind = text_kind(cells, sheet.reading.typed, numeric_role)
        is_declared = pa.types.is_dictionary(stored.type) and not numeric_role
        return CATEGORY if kind == NUMBER and is_declared else kind
    if arrow.is_day(cells.type):
        return DAY
    return CATEGORY if arrow.is_uuid(stored.type) else NUMBER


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
