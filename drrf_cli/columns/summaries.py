"""Counted rows whose outcome sums up their people, where --counts promises identical ones.

A rate or a total of 0/1 outcomes says what each person did, so its row becomes two. A mean does
not, and copies of it would have none of the spread that the errors rest on.
"""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns import names
from drrf_cli.columns.roles import Roles
from drrf_cli.columns.screening import INDEX_NAME
from drrf_cli.files import arrow
from drrf_cli.files.columns import NUMBER, read_numbers
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError, Remedy
from drrf_cli.wording import listing, quote

MANY = 5  # People in the median row. Fewer can be alike in everything by chance.
TABLE_VALUES = 30  # A frequency table has no more outcomes than this, or lists each once in a cell.
SHARED_CELLS = 0.3  # Of its rows, which differ from another in the outcome alone.
WHOLE_EVIDENCE = 12  # Rounded rates are whole by chance once in exp(that many) files.
MOST_DIGITS = 7  # Single precision keeps no more.
CLEAR = 5  # Standard errors, by which the outcomes of larger rows must scatter less.
PLAIN_ROLES = ("treatment", "counts", "cluster", "weights", "propensity")


def successes_of_rates(name: str, rates: Array, counts: Array) -> Array | None:
    """Return each row's count of ones, if rate × count is whole as far as the rates' digits
    tell."""
    if rates.min() < 0 or rates.max() > 100 or np.isin(rates, (0, 1)).all():
        return None
    digits = next(
        (d for d in range(MOST_DIGITS) if np.allclose(rates, rates.round(d), 0, 1e-9)), MOST_DIGITS
    )
    scale, is_named = 1 if rates.max() <= 1 else 100, names.names_a_rate(name)
    found, slack = rates * counts / scale, counts * 0.51 / 10**digits / scale
    misses = np.abs(found - found.round())
    distinct = np.unique(found, return_index=True)[1]
    is_telling = -np.log(np.minimum(2 * slack[distinct], 1)).sum() > WHOLE_EVIDENCE
    is_exact = scale == 1 and misses.max() < 1e-6
    is_whole = np.all(misses <= slack) and (is_telling or is_exact or is_named)
    return found.round() if is_whole else None


def are_totals(values: Array, counts: Array, arms: Array, strictly: bool = False) -> bool:
    """Tell whether values are totals of 0/1 outcomes or, `strictly`, clearly grow with the
    counts."""
    if values.min() < 0 or values.max() <= 1 or (not strictly and np.any(values > counts)):
        return False
    cells = np.unique(arms, return_inverse=True)[1] if len(np.unique(arms)) < 10 else 0 * arms
    cells = cells.astype(np.intp)
    sums = np.bincount(cells, values)
    scaled = values - counts * (sums / np.bincount(cells, counts))[cells]
    level = values - (sums / np.bincount(cells))[cells]
    if strictly:
        return bool(scaled @ scaled < 0.7 * (level @ level))
    return bool(not np.any(values % 1) and scaled @ scaled <= 1.1 * (level @ level))


def label_codes(sheet: Sheet, column: int, index: Array) -> Array:
    return arrow.distinct(arrow.to_text(sheet.table.column(column)))[1][index]


def is_frequency_table(sheet: Sheet, roles: Roles, index: Array, outcome: Array) -> bool:
    """Tell whether rows that are alike in all else list their outcomes, each with its own count."""
    outcomes = np.unique(outcome, return_inverse=True)[1]
    cells, count = np.zeros(len(index), np.intp), outcomes.max() + 1
    others = set(range(len(sheet.names))) - {*roles.outcome_columns, roles.single["counts"]}
    for column in sorted(others):
        codes = np.unique(label_codes(sheet, column, index), return_inverse=True)[1]
        tells_rows_apart = codes.max() > len(codes) / 2 or INDEX_NAME.fullmatch(sheet.names[column])
        restates = len(np.unique(codes * count + outcomes)) == count
        if column == roles.single["treatment"] or not (tells_rows_apart or restates):
            cells = np.unique(cells * (codes.max() + 1) + codes, return_inverse=True)[1]
    if np.mean(np.bincount(cells)[cells] > 1) < SHARED_CELLS or count > 0.7 * len(index):
        return False
    return count <= TABLE_VALUES or len(np.unique(cells * count + outcomes)) == len(index)


def scatter_less_when_larger(values: Array, counts: Array) -> bool:
    if np.ptp(counts) == 0 or len(np.unique(values)) <= TABLE_VALUES:
        return False
    first, second = (v - v.mean() for v in (np.abs(values - np.median(values)), counts**-0.5))
    return bool(first @ second > CLEAR * np.linalg.norm(first * second))


def leave_out_restatements(
    sheet: Sheet, roles: Roles, index: Array, ones: Array, counts: Array
) -> None:
    """Leave out controls that restate the outcome, which no check of leaks would see once it is
    expanded."""
    quiet, found = sheet.quietly(), []
    for column in [c for c in roles.controls if c not in roles.named]:
        try:
            values = read_numbers(quiet, column, NUMBER)[index]
        except InputError:
            continue
        forms = (ones, counts - ones, ones / counts)
        if np.ptp(values) > 0 and any(
            np.ptp(form) > 0 and abs(np.corrcoef(values, form)[0, 1]) > 0.999 for form in forms
        ):
            roles.controls.remove(column)
            found.append(sheet.names[column])
    if found:
        message = f"Left out of the controls, since they restate the outcome: {listing(found)}."
        sheet.reading.findings.notice("controls_left_out", message, *found)


def expanded(sheet: Sheet, columns: dict[int, Array], index: Array) -> Sheet:
    """Repeat the rows at `index`. `columns` has their new values, as 2 × those rows."""
    source = np.sort(np.concatenate([np.arange(len(sheet)), index]))
    table, first = arrow.take(sheet.table, source), np.searchsorted(source, index)
    for column, (one, other) in columns.items():
        values = read_numbers(sheet, column, NUMBER)[source]
        values[first], values[first + 1] = one, other
        table = table.set_column(column, sheet.names[column], arrow.floats(values))
    return Sheet(table, sheet.rows[source], sheet.reading)


def report_spread(sheet: Sheet, roles: Roles, column: int, is_total: bool) -> None:
    name, counts = sheet.names[column], sheet.names[roles.single["counts"]]
    remedy, option = Remedy({"counts": None, "weights": counts}), f"{quote(counts)} as --weights"
    if is_total:
        ratio = f"{name}/{counts}"
        outcomes = [ratio if each.columns == (column,) else each.name for each in roles.outcomes]
        remedy = Remedy({"counts": None, "outcome": outcomes}, drop={"exclude": [counts]})
        option = f"the ratio {quote(ratio)} as --outcome"
    sheet.reading.findings.report(
        "spread_needed",
        f"{quote(name)} looks like a {'total' if is_total else 'mean'} over each row's "
        f"{quote(counts)}, but --counts says that they all had that very value, so errors are far "
        "too small. They need the spread within cells: give a row for each person or value. Or "
        f"rest them on the rows alone, with {option}.",
        name,
        remedy=remedy,
    )


def expand_summaries(sheet: Sheet, roles: Roles) -> Sheet:
    """Expand each row into its ones and its zeros, if the outcome is a rate or a total of those."""
    if "counts" not in roles.single:
        return sheet
    place = roles.single["counts"]
    all_counts = roles.declared["counts"].read(sheet, place).values
    is_plain = all(role.startswith(PLAIN_ROLES) for role in roles.single)
    for column in roles.outcome_columns:
        values = roles.declared["outcome"].read(sheet, column).values
        index = np.flatnonzero((all_counts > 0) & ~np.isnan(values))
        values, counts, name = values[index], all_counts[index], sheet.names[column]
        if len(np.unique(values)) <= 2 or counts.max() == 1:
            continue
        is_many = np.median(counts) >= MANY
        arms = label_codes(sheet, roles.single["treatment"], index)
        # Where cells differ much in size, any of their columns seems to restate their totals.
        grows = is_many and np.all(values <= counts) and are_totals(values, counts, arms, True)
        if not grows and is_frequency_table(sheet, roles, index, values):
            continue
        ones, what = successes_of_rates(name, values, counts), "rate"
        if is_many and are_totals(values, counts, arms) and (ones is None or values.max() > 1):
            ones, what = values, "total"
        if ones is not None and is_plain and len(roles.outcome_columns) == 1:
            one = 100.0 if what == "rate" and values.max() > 1 else 1.0
            sheet.reading.findings.notice(
                "cells_expanded",
                f"{quote(name)} was read as a {what} of yes-or-no outcomes, one for each of "
                f"{quote(sheet.names[place])}: {ones.sum():,.0f} of {counts.sum():,.0f} in all.",
                name,
            )
            leave_out_restatements(sheet, roles, index, ones, counts)
            halves = {column: np.array([[one], [0]]), place: np.array([ones, counts - ones])}
            return expanded(sheet, halves, index)
        is_total = ones is values or are_totals(values, counts, arms, strictly=True)
        is_summary = is_many or ones is not None or scatter_less_when_larger(values, counts)
        # Errors by cluster rest on the clusters' means, which copies of a mean get right.
        if is_summary and (is_total or "cluster" not in roles.single):
            report_spread(sheet, roles, column, is_total)
    return sheet
