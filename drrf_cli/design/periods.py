"""Reading a column of periods, and putting them in order."""

import re

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.files import arrow
from drrf_cli.files.columns import CATEGORY, DAY, NUMBER, Cells, label_key, read_column, read_labels
from drrf_cli.files.dates import show_day
from drrf_cli.files.kinds import column_kind
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.value_labels import has_codes
from drrf_cli.findings import InputError, listing, quote

TWO_PERIODS = [("pre", "post"), ("before", "after")]
TWO_PERIODS += [("baseline", later) for later in ("endline", "follow-up", "followup", "follow up")]
SIGNED = re.compile(r"(\D*?)([-+]?\d{1,30})")
YEAR_FIRST = re.compile(r"\D*(18|19|20)\d\d(?!\d)")
# A step this many times the shortest has skipped a period. Months and quarters vary by less.
SKIPPED = 1.5


def counting_keys(labels: list[str]) -> list[tuple[int, ...]] | None:
    """For labels that differ only in their numbers: one number, or a year and then others."""
    keys = [label_key(label) for label in labels]
    signed = [SIGNED.fullmatch(key) for key in keys]
    if len({match and match[1] for match in signed}) == 1 and signed[0]:
        counts = [int(match[2]) for match in signed if match]
        # A dash in every label only joins the number to its word.
        counts = counts if max(counts) >= 0 else [-count for count in counts]
        return [(count,) for count in counts] if len(set(counts)) == len(counts) else None
    if len({re.sub(r"\d+", "0", key) for key in keys}) > 1:
        return None
    numbers = [tuple(int(run[:30]) for run in re.findall(r"\d+", key)) for key in keys]
    is_ordered = len(numbers[0]) == 1 or all(map(YEAR_FIRST.match, keys))
    return numbers if is_ordered and len(set(numbers)) == len(numbers) else None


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
    """Each row's place among the periods, whose labels are in order of time."""
    name, kind = sheet.names[column], column_kind(sheet, column, numeric_role=False)
    stored = sheet.table.column(column)
    if kind == CATEGORY and getattr(stored.type, "ordered", False):
        texts = read_labels(sheet, column)
        declared = arrow.to_text(stored.unify_dictionaries().chunk(0).dictionary).to_pylist()
        ranks = {label_key(label or ""): rank for rank, label in enumerate(declared)}
        return reordered(texts, np.argsort([ranks[label_key(label)] for label in texts.labels]))
    is_text = arrow.is_text(arrow.plain(stored).type)
    if kind in (CATEGORY, DAY) and is_text and not has_codes(sheet, column):
        texts = read_labels(sheet, column)
        # A school year such as 2011-12 looks like a month, and the next one like no date at all.
        if kind == CATEGORY and column_kind(sheet, column, numeric_role=True) != NUMBER:
            return reordered(texts, order_of_labels(name, texts.labels))
        if kind == DAY and counting_keys(texts.labels):
            return reordered(texts, order_of_labels(name, texts.labels))
    cells = read_column(sheet, column, numeric_role=kind != DAY)
    if cells.kind == CATEGORY:
        order = np.argsort(cells.codes) if cells.codes else order_of_labels(name, cells.labels)
        return reordered(cells, order)
    times = np.unique(cells.values[~np.isnan(cells.values)])
    labels = [show_day(time) if cells.kind == DAY else f"{time:.15g}" for time in times]
    note_uneven(sheet, name, times, labels)
    places = np.where(np.isnan(cells.values), np.nan, np.searchsorted(times, cells.values))
    return Cells(CATEGORY, places, labels)
