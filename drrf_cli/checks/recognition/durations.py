"""An outcome that is a time, beside a column that says whether it was cut short."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.recognition.survey import Column, Survey
from drrf_cli.columns import names
from drrf_cli.files.columns import CATEGORY, DAY
from drrf_cli.findings import Findings, Remedy
from drrf_cli.studies.survival.endings import NO_EVENT_NAME
from drrf_cli.wording import quote

LEAST_TIMES, MOST_ENDINGS = 10, 4  # Distinct values of a time, and of its status.
RARE = 0.03  # Of the rows. Less censoring hardly shortens a mean.
PILE_ROWS = 20  # At the longest time, where a study ended. A chance tie has far fewer.
LONGEST = 0.05  # Of the rows, whose status hints at which value means censored,
CLEAR = 3  # if it differs from the others' by so many standard errors.
EARLY_ROWS = 30  # Of one status, before the first of another.
SETS_IN = 10  # Rows of that other, among as many again. A share that rose gently would give fewer.
GOES_ON = 0.2  # The first status's share of the longer half. A mere cut of the times has none.
HORIZON = 0.75  # The quantile of each arm's times. A quarter are then followed to the horizon.


def status_at_close(times: Array, status: Array) -> float | None:
    """Find the status of all the rows that are piled at the longest time, as at a study's end."""
    piled = status[times == times.max()]
    if len(piled) < max(PILE_ROWS, RARE * len(times)) or np.ptp(piled) != 0:
        return None
    earlier, ended = times < times.max(), status != piled[0]
    # A pass mark also gives all full scores one value, but has the other at low scores only.
    is_spread = ended.any() and np.mean(times[earlier] <= times[ended].max()) > 0.95
    is_common = ended[earlier & (times >= np.median(times[earlier]))].mean() > 0.2
    # Nor may the other value be as rare at long times as it is among the piled by chance.
    return float(piled[0]) if is_spread and is_common else None


def status_at_first(times: Array, status: Array) -> float | None:
    """Find the status of all the shortest times, if another then sets in at once beside it, as
    censoring does where every row was followed for some least time."""
    ordered = status[np.argsort(times, kind="stable")]
    is_other = ordered != ordered[0]
    if (first := int(is_other.argmax())) < EARLY_ROWS:
        return None
    sets_in = is_other[first + 1 : 2 * first].mean() * first >= SETS_IN
    goes_on = np.mean(~is_other[len(ordered) // 2 :]) > GOES_ON
    return float(ordered[0]) if sets_in and goes_on else None


def marks_censoring(column: Column, times: Array, at_close: float | None) -> bool:
    """Tell whether 1 means censored. `cens` is as often an event, so the times are asked first."""
    if at_close is not None:
        return at_close == 1
    if not names.names_censoring(column.name):
        return False
    longest = column.values[times >= np.quantile(times, 1 - LONGEST)]
    error = np.nanstd(column.values) / math.sqrt(len(longest))
    return bool(np.nanmean(longest) > np.nanmean(column.values) - CLEAR * error)


def horizon(survey: Survey, times: Array) -> float:
    """Suggest a horizon, rounded down to two digits."""
    arms = survey.treatment if survey.design.sample.arms else np.zeros(len(times))
    reach = min(np.quantile(times[arms == arm], HORIZON) for arm in np.unique(arms))
    reach = reach or times[times > 0].min()
    unit = 10.0 ** (math.floor(math.log10(reach)) - 1)
    return float(f"{math.floor(reach / unit + 1e-9) * unit:.2g}")


def is_named_as_status(column: Column, outcome: str) -> bool:
    """Tell whether a column is named as a survival status. One such as gold or silver is none."""
    if column.kind == CATEGORY and not any(map(names.is_an_ending, column.labels)):
        return False
    is_of_a_time = names.names_a_duration(outcome) and names.names_a_status(column.name)
    return (
        is_of_a_time or names.has(names.CENSORED, column.name) or names.is_all("event", column.name)
    )


def is_half_named(column: Column, outcome: str) -> bool:
    """Tell whether one of the two names tells of survival, and the other of nothing."""
    if names.says_nothing(outcome):
        return names.names_a_status(column.name)
    return names.names_a_duration(outcome) and names.says_nothing(column.name)


def is_flag(column: Column) -> bool:
    return column.kind != CATEGORY and set(column.distinct) == {0, 1}


def statuses(survey: Survey, times: Array) -> Iterator[tuple[Column, float | None]]:
    """List the possible status columns, each with the value that means censored if that shows."""
    for column in survey.columns:
        if column.kind == DAY or column.levels > MOST_ENDINGS or not column.is_filled:
            continue
        if np.bincount(column.groups).max() > (1 - RARE) * len(times):
            continue
        at_close = status_at_close(times, column.values)
        if at_close is None:
            outcome = survey.design.schema.outcome
            may_show = is_flag(column) and is_half_named(column, outcome)
            if is_named_as_status(column, outcome):
                yield column, None
            elif may_show and (event := status_at_first(times, column.values)) is not None:
                yield column, 1 - event
        # Where all were followed to the end, the plain mean is the restricted mean.
        elif column.name in survey.covariates or at_close in column.values[times < times.max()]:
            yield column, at_close


def recognise_duration(survey: Survey, findings: Findings) -> bool:
    name, times = survey.design.schema.outcome, survey.design.response[survey.index]
    if times.min() < 0 or len(np.unique(times)) < LEAST_TIMES:
        return False
    if not (found := list(statuses(survey, times))):
        return False
    column, at_close = min(found, key=lambda each: (each[1] is None, not is_flag(each[0])))
    is_censoring = bool(NO_EVENT_NAME.search(column.name)) and column.distinct[0] == 0
    if is_flag(column):
        is_censoring = marks_censoring(column, times, at_close)
    role = "censored" if is_censoring and column.kind != CATEGORY else "event"
    options: dict[str, Any] = {role: column.name, "horizon": horizon(survey, times)}
    others = [each.name for each, _ in found if each is not column]
    remedy = Remedy(
        options,
        add={"exclude": others} if others else {},
        drop={each: [column.name] for each in ("exclude", "controls", "targets")},
    )
    findings.report(
        "censoring_ignored",
        f"{quote(name)} looks like a time to an event, and {quote(column.name)} like whether that "
        "was seen. A censored time is too short, so the plain mean understates any effect. Give "
        f"that column as --{role}, with a --horizon.",
        column.name,
        *others,
        remedy=remedy,
    )
    return True
