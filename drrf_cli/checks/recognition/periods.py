"""Columns that tell when a row came in, and an experiment's allocation that changed with one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.recognition.survey import Column, Survey
from drrf_cli.columns import names
from drrf_cli.columns.design import Counted
from drrf_cli.columns.experiments import Balance
from drrf_cli.columns.group_evidence import is_calendar, shares_differ
from drrf_cli.columns.schema import adjusting_also
from drrf_cli.columns.screening import is_id
from drrf_cli.files.columns import CATEGORY, DAY, NUMBER, Cells
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.studies.panel.periods import order_of_labels
from drrf_cli.wording import quote

# Years, dates written as 202401 and 20240131, and Unix times in seconds and milliseconds.
STAMPS = ((1900, 2100), (190001, 210012), (19000101, 21001231), (1e9, 2.2e9), (1e12, 2.2e12))
UNNAMED_PERIODS = 12  # A rating can be as flat as a calendar, but has fewer values.
MOST_PERIODS, ROWS_PER_PERIOD = 400, 20  # A finer time is cut into spans of equal rows,
SPANS = 40  # at most so many.
SCREEN = 2.0  # Standard errors in the survey, for a column to be read in full.
FALSE_ALARMS = 0.001  # Of sound experiments.
LATER_SHARE = 0.95  # Of the rows, in which one date follows another, for it to be a later step.


def is_dated(column: Column) -> bool:
    """Tell whether its type, its name or its range says that it is a time."""
    name = column.name
    if column.kind == DAY or names.names_a_period(name) or names.names_the_later_period(name):
        return True
    if column.kind == CATEGORY or not column.is_discrete:
        return False
    stamps = STAMPS if names.may_name_a_period(name) else STAMPS[:3]
    return any(low <= column.distinct[0] and column.distinct[-1] <= high for low, high in stamps)


def is_time(column: Column) -> bool:
    """Tell whether it looks like a time that the treatment cannot have moved."""
    name, distinct = column.name, column.distinct
    if not column.is_filled or names.names_an_ending(name):
        return False
    if is_dated(column):
        return True
    if column.kind == CATEGORY or not column.is_discrete or names.names_a_measure(name):
        return False
    is_even = np.median(np.diff(distinct)) == np.ptp(distinct) // (len(distinct) - 1)
    is_long = names.may_name_a_period(name) or len(distinct) >= UNNAMED_PERIODS
    return bool(is_even and is_long and is_calendar(column.groups))


def in_order(column: Column) -> Array | None:
    """Return each row's place among the periods, or None if labels do not tell their order."""
    if column.kind != CATEGORY:
        return column.groups
    with suppress(InputError):
        labels = [column.labels[int(value)] for value in column.distinct if column.labels]
        order = order_of_labels(column.name, labels) if labels else []
        return np.append(np.argsort(order), len(order))[column.groups] if order else None
    return None


def entry_times(survey: Survey) -> list[Column]:
    """Keep the times of entry. A date that nearly always follows another may be a result of the
    treatment."""
    times = [column for column in survey.columns if is_time(column)]
    dates = [column for column in times if column.kind == DAY]

    def is_later(date: Column) -> bool:
        return not names.names_a_period(date.name) and any(
            np.mean(date.values >= other.values) > LATER_SHARE
            and np.mean(date.values > other.values + 1) > 1 - LATER_SHARE
            for other in dates
        )

    return [column for column in times if column.kind != DAY or not is_later(column)]


def has_periods(column: Column) -> bool:
    """Tell whether each value has the rows for a fixed effect."""
    return column.levels <= min(MOST_PERIODS, len(column.values) / ROWS_PER_PERIOD)


def spans(column: Column) -> Array:
    if column.kind == CATEGORY or has_periods(column):
        return column.groups
    count = int(np.clip(len(column.values) // (5 * ROWS_PER_PERIOD), 2, SPANS))
    some = column.values[:: 1 + len(column.values) // 10_000]
    return np.searchsorted(np.nanquantile(some, np.arange(1, count) / count), column.values)


def moving_times(survey: Survey) -> list[Column]:
    """Read in full the times with which the treatment may have changed."""
    design, found = survey.design, []
    is_whole = len(survey.index) == len(survey.places) or "counts" in design.roles
    for column in entry_times(survey):
        if is_whole or shares_differ(spans(column), survey.arms, 1.0) > SCREEN:
            found.append(survey.in_full(column))
    return [column for column in found if column]


def adjusting_for(survey: Survey, time: Column) -> Remedy:
    has_levels = has_periods(time) and time.kind != CATEGORY and time.levels > 2
    remedy = adjusting_also(survey.design.schema, time.name)
    return replace(remedy, add={"categorical": [time.name]} if has_levels else {})


def drifting_counters(survey: Survey) -> dict[str, Counted]:
    """Find ids that were not read as controls, and along which the treatment may have changed."""
    found, arm = {}, survey.arms[0] - survey.arms[0].mean()
    for column in survey.columns:
        cells = Cells(column.kind, column.values)
        if column.place in survey.unnamed and column.kind == NUMBER and column.is_filled:
            share = len(survey.places) // len(survey.index)
            if not is_id(column.name, cells, share) or np.isnan(column.values).any():
                continue
            place = column.groups - column.groups.mean()
            is_linked = abs(place @ arm) > SCREEN * np.linalg.norm(place * arm)
            if is_linked and (whole := survey.in_full(column)):
                found[column.name] = Counted(np.nan_to_num(whole.values))
    return found


def check_allocation(survey: Survey, times: list[Column], findings: Findings) -> None:
    """Report a declared experiment whose allocation changed over time."""
    design, sample = survey.design, survey.design.sample
    if not times or sample.known_propensity is None:
        return
    counts = design.roles.get("counts", np.ones(len(sample)))
    clusters = sample.clusters if design.schema.cluster else None
    balance, tests = Balance(sample.treatment, sample.known_propensity, counts, clusters), []
    for time in times:
        periods = spans(time)
        found = balance.of_category(periods)
        found += balance.of_number(1.0 * periods) if time.kind != CATEGORY else []
        tests.append((min(found) * len(found) * len(times), -time.levels, periods, time))
    # The finest time that shows it, since a week hides what changed within it.
    clear = [test for test in tests if test[0] < FALSE_ALARMS]
    if not clear:
        return
    _, _, periods, time = min(clear, key=lambda test: (test[0] > 1e-12, test[1], test[0]))
    sizes = np.bincount(periods, counts)
    treated = np.bincount(periods, counts * (sample.treatment > 0))
    usual = sizes >= np.median(sizes[sizes > 0]) / 2
    shares = treated[usual] / sizes[usual]
    findings.report(
        "allocation_changed",
        f"The allocation changed with {quote(time.name)}: the share outside arm "
        f"{quote(design.assignment.arms[0])} runs from {shares.min():.0%} to {shares.max():.0%}. "
        "Whatever else changed meanwhile then passes for an effect (Simpson's paradox).",
        *(test[3].name for test in clear),
        remedy=adjusting_for(survey, time),
    )
