"""Units that are followed over periods, and a treatment that they adopt."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from drrf_cli.arrays import Array, is_nested
from drrf_cli.checks.recognition.periods import in_order, is_dated, is_time
from drrf_cli.checks.recognition.survey import Column, Survey, redesign
from drrf_cli.columns import names
from drrf_cli.columns.group_evidence import has_one_row_each, is_calendar, shares_differ
from drrf_cli.columns.sizes import LEAST_CLUSTERS
from drrf_cli.files.columns import CATEGORY, label_key
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.studies.panel.periods import TWO_PERIODS
from drrf_cli.wording import quote

MOST_TRIED = 8  # Columns as the unit, and as the time.
LINKED = 3  # Standard errors, by which the treatment goes with a column that nothing else marks.
# The log of the number of orders in which the units' treated rows could have come. Adoption is one.
ORDERS = 12
FEW_SWITCH = 0.1  # Of the units that change. So many may switch off again.
FULL_GRID = 0.3  # Of the units × periods that a panel fills, where names do not vouch for it.
CHANCE_CLASHES = 8  # Rows that would share a unit and period, were the two columns unrelated.
WITHIN = 0.05  # Of the treatment's variance, within units, for a comparison within them.
LEAST_CELL_SHARE = 0.02  # Of the rows, in each cell of two groups by two periods.
OUTCOME_VALUES = 8  # An outcome with so many values did not have only two before.


@dataclass
class Panel:
    unit: Column
    time: Column

    def remedy(self, survey: Survey, spoilers: list[str]) -> Remedy:
        options = {"unit": self.unit.name, "time": self.time.name}
        return redesign(survey.spec, options, spoilers)


def candidates(survey: Survey) -> Iterator[tuple[Panel, Array]]:
    """Yield possible panels with each row's place in time: the likeliest first, and then the
    finest."""
    rows, units, times = len(survey.index), [], []
    for column in survey.columns:
        is_label = column.is_filled and column.is_discrete and column.levels < rows
        is_timed, is_named = is_time(column), names.names_a_label(column.name)
        if not (is_label or is_timed):
            continue
        linked = shares_differ(column.groups, survey.arms, 1.0) if is_label else 0.0
        is_many = is_label and column.levels >= LEAST_CLUSTERS
        is_flat = is_label and is_calendar(column.groups)
        has_date = is_dated(column)
        if is_label and not has_date and (is_named or is_many or linked > LINKED):
            units.append(((not is_named, -column.levels * is_many, -linked), column))
        is_coded = column.kind == CATEGORY and 2 < column.levels <= len(column.labels)
        is_sides = column.levels == 2 and linked > LINKED
        if is_timed or (not is_named and (is_flat or is_sides or is_coded)):
            times.append(((not has_date, -column.levels * has_date, -linked), column))
    units, times = (sorted(each, key=lambda pair: pair[0])[:MOST_TRIED] for each in (units, times))
    for _, time in times:
        periods = in_order(time)
        periods = time.groups if periods is None and time.levels == 2 else periods
        if periods is not None:
            yield from ((Panel(unit, time), periods) for _, unit in units if unit is not time)


def is_adoption(units: Array, periods: Array, treated: Array) -> bool:
    """Tell whether units switch on and stay on, while some other is seen to stay off."""
    sizes, on = np.bincount(units), np.bincount(units, treated)
    orders = gammaln(sizes + 1) - gammaln(on + 1) - gammaln(sizes - on + 1)
    if orders.sum() < ORDERS:
        return False
    never = periods.max() + 1
    last_off, first_on, first = (np.full(len(sizes), end) for end in (-1, never, never))
    np.maximum.at(last_off, units[~treated], periods[~treated])
    np.minimum.at(first_on, units[treated], periods[treated])
    changes = (on > 0) & (on < sizes)
    adopts = changes & (last_off < first_on)
    if orders[adopts].sum() < ORDERS or adopts.sum() < (1 - FEW_SWITCH) * changes.sum():
        return False
    np.minimum.at(first, units, periods)
    start = first_on[adopts].min()
    return bool(np.any((first < start) & (last_off >= start)))


def spoilers(survey: Survey, panel: Panel, periods: Array) -> list[str]:
    """Find controls that restate who adopts or when, and would leave nobody to compare with."""
    units, treated = panel.unit.groups, survey.treatment > 0
    starts = np.full(units.max() + 1, periods.max() + 1)
    np.minimum.at(starts, units[treated], periods[treated])
    cohorts = starts[units]
    cells = np.unique(cohorts * (periods.max() + 1) + periods, return_inverse=True)[1]
    if 2 * (cells.max() + 1) > len(cells):  # Any column is then nearly one of the cells.
        return []
    return [
        column.name
        for column in survey.columns
        if column.name in survey.design.schema.controls
        and column.place not in (panel.unit.place, panel.time.place)
        and column.place != survey.roles.single.get("cluster")
        and is_nested(cells, column.groups)
    ]


def recognise_adoption(
    survey: Survey, pairs: list[tuple[Panel, Array]], findings: Findings
) -> bool:
    treated, found = survey.treatment > 0, []
    for panel, periods in pairs if survey.design.sample.arms == 2 else ():
        ways = [periods, periods.max() - periods][: 1 + (panel.time.levels == 2)]
        if any(is_adoption(panel.unit.groups, way, treated) for way in ways):
            is_repeated = not has_one_row_each(panel.unit.groups, periods)
            is_wide = panel.time.levels > panel.unit.levels
            is_unnamed = not names.may_name_a_period(panel.time.name)
            is_unordered = in_order(panel.time) is None
            doubts = (not is_dated(panel.time), is_unordered, is_repeated, is_unnamed, is_wide)
            found.append((doubts, panel, periods))
    if not found:
        return False
    _, panel, periods = min(found, key=lambda each: each[0])
    name, unit, time = map(quote, (survey.design.assignment.name, panel.unit.name, panel.time.name))
    seen, others = f"Units of {unit} adopt {name} over {time}:", spoilers(survey, panel, periods)
    if panel.unit.levels == 2 and not is_time(panel.time):
        seen = f"{name} is on in one cell of {unit} by {time}. If either is a period, that is"
    findings.report(
        "panel_ignored",
        f"{seen} a difference-in-differences design. Comparing rows mixes the effect up with who "
        "adopted and when, whether or not those columns are adjusted for. Compare changes "
        "instead, with --unit and --time.",
        panel.unit.name,
        panel.time.name,
        *others,
        remedy=panel.remedy(survey, others),
    )
    return True


def is_long(panel: Panel, periods: Array, is_whole: bool) -> bool:
    """Tell whether each unit has one row in a period, as it would not by chance."""
    units, count = panel.unit.groups, periods.max() + 1
    sizes, shares = np.bincount(units), np.bincount(periods) / len(periods)
    if (
        len(sizes) < LEAST_CLUSTERS
        or (sizes @ (sizes - 1)) / 2 * (shares @ shares) < CHANCE_CLASHES
    ):
        return False
    is_named = names.names_a_label(panel.unit.name) and is_time(panel.time)
    if is_whole and not is_named and len(units) < FULL_GRID * len(sizes) * count:
        return False
    return has_one_row_each(units, periods)


def find_long_panel(survey: Survey, pairs: list[tuple[Panel, Array]]) -> Panel | None:
    """Find a panel in which the treatment moves within units."""
    is_whole = len(survey.index) == len(survey.places)
    for panel, periods in pairs:
        if is_long(panel, periods, is_whole):
            sizes, arm = np.bincount(panel.unit.groups), survey.arms[0]
            within = arm - (np.bincount(panel.unit.groups, arm) / sizes)[panel.unit.groups]
            moves = within @ within > WITHIN * arm.var() * (len(arm) - len(sizes))
            return panel if moves or (not survey.design.sample.arms and within.any()) else None
    return None


def by_group_and_period(survey: Survey, time: str, **others: None) -> Remedy:
    options = {"unit": survey.design.schema.treatment, "time": time, **others}
    return redesign(survey.spec, options, [])


def recognise_two_periods(survey: Survey, findings: Findings) -> bool:
    """Report a treatment that marks a group in both periods, and so is on before anyone was
    treated."""
    design = survey.design
    for column in survey.columns if design.sample.arms == 2 else ():
        keys = sorted(map(label_key, column.labels)) if column.kind == CATEGORY else []
        is_period = names.names_the_later_period(column.name) or keys in map(sorted, TWO_PERIODS)
        if not (is_period and column.levels == 2):
            continue
        cells = np.bincount(2 * column.groups + (survey.treatment > 0), minlength=4)[:4]
        if cells.min() > LEAST_CELL_SHARE * cells.sum():
            findings.report(
                "panel_ignored",
                f"{quote(design.schema.treatment)} is on in both periods of {quote(column.name)}. "
                "If it marks the group that was treated in the later one, the average mixes rows "
                "from before and after. Compare their changes, with --unit and --time.",
                column.name,
                remedy=by_group_and_period(survey, column.name),
            )
            return True
    return False


def refuse_period_as_outcome(survey: Survey, role: str) -> None:
    """Refuse a period that is given in the `role` of an earlier value of the outcome."""
    roles, name = survey.design.roles, survey.names[survey.roles.single[role]]
    earlier, later = (len(np.unique(roles[each][survey.index])) for each in (role, "outcome"))
    is_named = names.names_a_period(name) or names.names_the_later_period(name)
    if earlier == 2 and (later >= OUTCOME_VALUES or is_named):
        raise InputError(
            f"--{role} takes each row's own earlier outcome, and {quote(name)} looks like a "
            "period: it has two values. For rows from two periods, give the group as --unit and "
            "the period as --time.",
            by_group_and_period(survey, name, **{role: None}),
        )
