"""Reading a column of periods, and putting them in order."""

import re

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.columns import (
    CATEGORY,
    DAY,
    NUMBER,
    Cells,
    column_kind,
    label_key,
    read_column,
    read_labels,
)
from drrf_cli.files.dates import day_of, show_day
from drrf_cli.files.numbers import BLANKS
from drrf_cli.files.sheet import Sheet, fold
from drrf_cli.files.value_labels import has_codes, label_texts
from drrf_cli.findings import InputError
from drrf_cli.wording import listing, quote

TWO_PERIODS = [("pre", "post"), ("before", "after")]
TWO_PERIODS += [("baseline", later) for later in ("endline", "follow-up", "followup", "follow up")]
SIGNED = re.compile(r"(\D*?)([-+]?\d{1,30})")
YEAR = re.compile(r"(?:18|19|20)\d\d")
YEAR_LAST = re.compile(rf"(0?[1-9]|[1-4]\d|5[0-3])({YEAR.pattern})")  # As in Q42010 and 092023.
JOINED_DATE = re.compile(rf"\d{{3,4}}{YEAR.pattern}")
FISCAL_YEAR = re.compile(r"(fy|cy|') ?\d\d(?!\d)")
DOTTED = re.compile(r"(\d{1,4})[.,](\d{1,4})")
ORDERS = ("dmy", "mdy")
MOST_WEEKS = 53
SHOWN_PERIODS = 14
# A step this many times the shortest has skipped a period. Months and quarters vary by less.
SKIPPED = 1.5


def year_first(key: str) -> list[int] | None:
    """Return a label's numbers with its year in front, or None if they cannot be ranked."""
    runs = re.findall(r"\d+", key)
    if len(runs) == 1 and (joined := YEAR_LAST.fullmatch(runs[0])) and not YEAR.match(runs[0]):
        runs = list(joined.groups())
    numbers = [int(run[:30]) for run in runs]
    if len(runs) == 1 or (runs and (YEAR.fullmatch(runs[0]) or FISCAL_YEAR.match(key))):
        return numbers
    is_last = len(runs) == 2 and (YEAR.fullmatch(runs[1]) or FISCAL_YEAR.search(key))
    return numbers[::-1] if is_last else None


def counting_keys(labels: list[str]) -> list[tuple[int, ...]] | None:
    """Make sort keys of labels that differ only in their numbers: one number, or a year and
    others."""
    keys = [fold(label) for label in labels]
    if len({re.sub(r"[-+]?\d+", "0", key) for key in keys}) > 1:
        return None
    signed = [SIGNED.fullmatch(key) for key in keys]
    numbers = [year_first(key) for key in keys]
    if all(signed) and all(digits and len(digits) == 1 for digits in numbers):
        counts = [int(match[2]) for match in signed if match]
        # A dash in every label only joins the number to its word.
        numbers = [[count if max(counts) >= 0 else -count] for count in counts]
    found = [tuple(digits) for digits in numbers if digits]
    is_alike = len({len(digits) for digits in found}) == 1
    return found if is_alike and len(set(found)) == len(labels) else None


def order_of_digits(name: str, texts: list[str], date_order: str | None) -> list[int] | None:
    """Order periods that pass for numbers, as 9.2023, 2023.10, 92023 and 09012023 do. It returns
    None for true numbers."""
    parts = [DOTTED.fullmatch(text) for text in texts]
    if all(match and YEAR.fullmatch(match[2].ljust(4, "0")) for match in parts):
        keys = [(int(m[2].ljust(4, "0")), int(m[1])) for m in parts if m]
        is_within = all(0 < within <= MOST_WEEKS for _, within in keys)
        return sorted(range(len(keys)), key=keys.__getitem__) if is_within else None
    if all(match and YEAR.fullmatch(match[1]) for match in parts):
        keys = [(int(m[1]), int(m[2])) for m in parts if m]
        withins = {within for _, within in keys}
        if not (withins & {10, 11, 12} and max(withins) <= MOST_WEEKS):
            return None
        if 11 in withins and 10 not in withins and 1 in withins:
            raise InputError(
                f"The periods of {quote(name)} look like a year and a month, as 2023.11 does, but "
                "2023.1 could then be January or October. Write them like 2023-10."
            )
        return sorted(range(len(keys)), key=keys.__getitem__)
    if all(YEAR_LAST.fullmatch(text) for text in texts) and not all(map(YEAR.match, texts)):
        return sorted(range(len(texts)), key=lambda i: (texts[i][-4:], int(texts[i][:-4])))
    if not all(JOINED_DATE.fullmatch(text) for text in texts):
        return None
    dates = [f"{text[:-6]}/{text[-6:-4]}/{text[-4:]}" for text in texts]
    days = [[day_of(d, way) for d in dates] for way in ([date_order] if date_order else ORDERS)]
    orders = {tuple(np.argsort(dates).tolist()) for dates in days if not np.isnan(dates).any()}
    if len(orders) > 1:
        raise InputError(
            f"The periods of {quote(name)}, such as {quote(texts[0])}, could be day first or month "
            "first. Give --date-order dmy or mdy."
        )
    return list(orders.pop()) if orders else None


def order_of_labels(name: str, labels: list[str]) -> list[int]:
    keys = [label_key(label) for label in labels]
    for pair in TWO_PERIODS:
        if sorted(keys) == sorted(pair):
            return [keys.index(key) for key in pair]
    if (numbers := counting_keys(labels)) is None:
        raise InputError(
            f"The periods of {quote(name)} cannot be put in order: {listing(labels)}. Write them "
            "as numbers, as dates, or like 2023-01, 2023Q1 or wave 3."
        )
    return sorted(range(len(labels)), key=numbers.__getitem__)


def reordered(cells: Cells, order: list[int] | Array) -> Cells:
    ranks = np.append(np.argsort(order), np.nan)
    places = np.nan_to_num(cells.values, nan=-1).astype(np.intp)
    return Cells(CATEGORY, ranks[places], [cells.labels[place] for place in order])


def note_uneven(sheet: Sheet, name: str, times: Array, labels: list[str]) -> None:
    steps = np.diff(times)
    if len(steps) > 1 and steps.max() > SKIPPED * steps.min():
        at = int(np.argmax(steps))
        sheet.reading.findings.notice(
            "uneven_periods",
            f"The periods of {quote(name)} are unevenly spaced: {labels[at]} is followed by "
            f"{labels[at + 1]}. Each counts as one period.",
            name,
        )


def read_periods(sheet: Sheet, column: int) -> Cells:
    """Find each row's place among the periods, whose labels are in order of time."""
    if (cells := ordered_labels(sheet, column)) is None:
        return ordered_numbers(sheet, column)
    name, labels = sheet.names[column], cells.labels
    shown = (
        labels if len(labels) <= SHOWN_PERIODS else [*labels[: SHOWN_PERIODS - 2], "…", labels[-1]]
    )
    message = f"The periods of {quote(name)} are in this order: {', '.join(shown)}."
    sheet.reading.findings.notice("period_order", message, name)
    return cells


def ordered_labels(sheet: Sheet, column: int) -> Cells | None:
    """Order labelled periods, or return None for numbers and dates, whose own order is that of
    time."""
    name, kind = sheet.names[column], column_kind(sheet, column, numeric_role=False)
    stored = sheet.table.column(column)
    if kind == CATEGORY and getattr(stored.type, "ordered", False):
        texts = read_labels(sheet, column)
        declared = arrow.to_text(stored.unify_dictionaries().chunk(0).dictionary).to_pylist()
        ranks = {label_key(label or ""): rank for rank, label in enumerate(declared)}
        return reordered(texts, np.argsort([ranks[label_key(label)] for label in texts.labels]))
    if kind != DAY and not has_codes(sheet, column):
        spellings, places = arrow.distinct(label_texts(sheet, column))
        is_filled = np.array([fold(spelling) not in BLANKS for spelling in spellings])
        filled = [spellings[place].strip() for place in np.flatnonzero(is_filled)]
        if filled and (order := order_of_digits(name, filled, sheet.reading.date_order)):
            numbers = np.where(is_filled, np.cumsum(is_filled) - 1.0, np.nan)
            return reordered(Cells(CATEGORY, numbers[places], filled), order)
    is_text = arrow.is_text(arrow.plain(stored).type)
    if kind in (CATEGORY, DAY) and is_text and not has_codes(sheet, column):
        texts = read_labels(sheet, column)
        # A school year such as 2011-12 looks like a month, and the next one like no date at all.
        if kind == CATEGORY and column_kind(sheet, column, numeric_role=True) != NUMBER:
            return reordered(texts, order_of_labels(name, texts.labels))
        if kind == DAY and counting_keys(texts.labels):
            return reordered(texts, order_of_labels(name, texts.labels))
    return None


def ordered_numbers(sheet: Sheet, column: int) -> Cells:
    name, kind = sheet.names[column], column_kind(sheet, column, numeric_role=False)
    cells = read_column(sheet, column, numeric_role=kind != DAY)
    if cells.kind == CATEGORY:
        order = np.argsort(cells.codes) if cells.codes else order_of_labels(name, cells.labels)
        return reordered(cells, order)
    times = np.unique(cells.values[~np.isnan(cells.values)])
    labels = [show_day(time) if cells.kind == DAY else f"{time:.15g}" for time in times]
    note_uneven(sheet, name, times, labels)
    places = np.where(np.isnan(cells.values), np.nan, np.searchsorted(times, cells.values))
    return Cells(CATEGORY, places, labels)
