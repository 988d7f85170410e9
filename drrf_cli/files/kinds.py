"""What kind of thing a column holds, judged from all of its rows."""

import re

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.dates import are_dates
from drrf_cli.files.numbers import BLANKS, EXTENDED_BLANKS, PATTERNS, strip_signs, tidy, try_cast
from drrf_cli.files.sheet import Sheet, fold
from drrf_cli.files.value_labels import has_codes

NUMBER, FLAG, DAY, CATEGORY = KINDS = ("number", "flag", "date", "category")
FLAGS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
TRUTH = FLAGS | {"n": 0.0, "y": 1.0, "f": 0.0, "t": 1.0}
JUDGED_ROWS = 1000  # Spread evenly over a column. Reading then checks every cell.
GLANCED_ROWS = 100  # If so many cells from all over a column are numbers, most are.
FEW_CODES = 50  # Digits stored as text are codes up to this many, and perhaps numbers beyond.
POSTCODE_DIGITS = 5  # From this width up, digits of one width that repeat are codes however many.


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
