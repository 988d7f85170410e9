"""What kind of thing a column holds, judged from all of its rows, and its cells as numbers."""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.files import arrow
from drrf_cli.files.dates import are_dates, parse_dates, typed_days
from drrf_cli.files.numbers import BLANKS, PATTERNS, Parsed, parse_numbers, strip_signs, tidy
from drrf_cli.files.sheet import Sheet, fold
from drrf_cli.findings import InputError, quote

NUMBER, FLAG, DAY, CATEGORY = KINDS = ("number", "flag", "date", "category")
FLAGS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
TRUTH = FLAGS | {"n": 0.0, "y": 1.0, "f": 0.0, "t": 1.0}
LARGEST = 1e100


@dataclass
class Cells:
    """A column's values: numbers, or places in `labels`. NaN is a blank."""

    kind: str
    values: Array
    labels: list[str] = field(default_factory=list)


def label_key(text: str) -> str:
    """Labels are equal apart from case and spaces, and a code is the same with or without .0."""
    key = fold(text)
    return key.rstrip("0")[:-1] if re.fullmatch(r"-?\d+[.,]0{1,2}", key) else key


def read_labels(sheet: Sheet, column: int, real_na: bool | None = None) -> Cells:
    """Labels in order of their keys, each in its commonest spelling.

    NA is a blank unless `real_na`, which by default holds among two-letter codes (Namibia).
    """
    spellings, places = arrow.distinct(arrow.to_text(sheet.table.column(column)))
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
    """The column as numbers of a known kind. A cell that is not one is an error."""
    cells = arrow.plain(sheet.table.column(column))
    if arrow.is_text(cells.type):
        parsed = (parse_dates if kind == DAY else parse_numbers)(sheet, column, cells)
        if kind == FLAG and parsed.unread.any():
            flags = parse_flags(cells)
            parsed = Parsed(np.fmax(parsed.values, flags.values), parsed.unread & flags.unread)
    elif pa.types.is_temporal(cells.type):
        is_day = pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type)
        values = typed_days(cells)
        parsed = Parsed(values, ~np.isnan(values) & (is_day != (kind == DAY)))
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
    return parsed.values


def text_kind(cells: pa.Array, typed: bool, numeric_role: bool) -> str:
    """The kind of most of the cells, so that a stray word does not turn numbers into categories.

    Filled cells are sampled evenly from the whole column, and reading then checks every one.
    """
    cells = arrow.call("drop_null", tidy(cells))
    if not len(cells):
        return NUMBER
    subset = arrow.take(cells, np.arange(0, len(cells), 1 + len(cells) // 1000))
    few = len(arrow.call("unique", subset)) <= 50
    if few:
        keys = {label_key(text) for text in arrow.distinct(cells)[0]}
        if keys <= FLAGS.keys() or keys in ({"y", "n"}, {"t", "f"}):
            return FLAG
    bare = strip_signs(subset)
    if np.mean(arrow.matches(bare, PATTERNS["."]) | arrow.matches(bare, PATTERNS[","])) < 0.5:
        return DAY if are_dates(subset.to_pylist(), numeric_role) else CATEGORY
    if numeric_role or not all(arrow.matches(part, r"^\d+$").all() for part in (subset, cells)):
        return NUMBER
    # Digits are codes if they have leading zeros, or are few and were stored as text on purpose.
    return CATEGORY if (typed and few) or arrow.matches(cells, r"^0\d").any() else NUMBER


def read_column(
    sheet: Sheet, column: int, categorical: bool = False, numeric_role: bool = False
) -> Cells:
    """Infer a column's kind and read it. With `numeric_role`, digits are never taken for codes."""
    stored = sheet.table.column(column).type
    cells = arrow.plain(sheet.table.column(column))
    if categorical:
        kind = CATEGORY
    elif arrow.is_text(cells.type):
        kind = text_kind(cells, sheet.reading.typed, numeric_role)
        if kind == NUMBER and pa.types.is_dictionary(stored) and not numeric_role:
            kind = CATEGORY
    elif pa.types.is_date(cells.type) or pa.types.is_timestamp(cells.type):
        kind = DAY
    else:
        kind = NUMBER
    if kind == CATEGORY:
        return read_labels(sheet, column)
    remedy = "" if numeric_role else ", or name the column in --categorical or --exclude"
    values = read_numbers(sheet, column, kind, remedy)
    is_flag = kind != DAY and np.all((values == 0) | (values == 1) | np.isnan(values))
    return Cells(FLAG if is_flag else kind, values)
