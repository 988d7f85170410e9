"""From a long file to a panel: which design it holds, and its rows in order of their clusters."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, as_groups, group_means, is_nested
from drrf_cli.columns.design import Design
from drrf_cli.columns.role_columns import RoleColumns
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.row_filter import other_than
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.sample import Sample
from drrf_cli.studies.panel import axes as panels
from drrf_cli.studies.panel.axes import Adoption, Axis
from drrf_cli.wording import counted, listing, quote

EVENT_TIME = "event_time"
LEAST_UNITS = 6  # With fewer, errors by unit would have next to no degrees of freedom.
FEW_SWITCH = 0.1  # Of the treated units. So few that switch off are more likely slips.
MOST_DROPPED = 30  # Of those, that a command drops by name.
MOST_MOVED = 0.4  # Of the rows. Past it, a unit's first cluster says little of what it shares.

# Groups that would be split if units were dealt to them at random. With fewer, that none is split
# may be chance.
LEAST_SPLIT = 5


@dataclass
class PanelTreatment(Treatment):
    """A treatment, with how it is laid out over units and periods."""

    units: Axis
    periods: list[str]  # The labels of all the file's, in order.
    clusters: Array
    cross_sections: bool
    is_staggered: bool


def axes(columns: RoleColumns) -> tuple[Axis, Axis]:
    units, periods = (
        Axis.of(columns.names[role], replace(columns.cells[role], values=columns.values[role]))
        for role in ("unit", "time")
    )
    return units, periods


def first_clusters(columns: RoleColumns, units: Axis, given: Array) -> Array:
    """Keep each unit whole: one that moves, as a pupil may, counts where it was first seen."""
    order = np.lexsort((given, columns.values["time"], units.places))
    firsts = given[order[np.searchsorted(units.places[order], np.arange(len(units)))]]
    moved, name = firsts[units.places] != given, columns.names["cluster"]
    if moved.mean() > MOST_MOVED:
        raise InputError(
            f"Most rows of a unit of {quote(units.name)} lie in other groups of --cluster "
            f"{quote(name)} than its first, and errors cannot go by both. Give groups in which "
            "units stay, or drop it, to cluster by unit.",
            Remedy(set={"cluster": None}),
        )
    columns.findings.notice(
        "cluster_changes",
        f"{units.some(np.bincount(units.places, moved) > 0)} change their {quote(name)}. Errors "
        "are clustered by each unit's first.",
        name,
    )
    return as_groups(firsts)[units.places]


def choose_clusters(columns: RoleColumns, units: Axis, rows_will_do: bool) -> Array:
    """Choose the units, or the user's clusters if they are coarser, or with too few units something
    finer.

    `rows_will_do` if the estimator has no other way to measure the error of so few units.
    """
    findings, values, name = columns.findings, columns.values, quote(units.name)
    given = as_groups(values["cluster"]) if "cluster" in values else None
    is_coarser = given is not None and is_nested(units.places, given)
    if given is not None and not given.any():
        raise InputError(f"--cluster {quote(columns.names['cluster'])} is one cluster. Drop it.")
    if rows_will_do and len(units) < LEAST_UNITS:
        by = "row" if given is None or is_coarser else quote(columns.names["cluster"])
        findings.notice(
            "few_units",
            f"{name} has only {counted(len(units), 'unit')}, so errors go by {by}. They leave out "
            "any shock that hits a whole unit in a period.",
            units.name,
        )
        return np.arange(len(units.places)) if given is None or is_coarser else given
    if given is None:
        return units.places
    cluster = quote(columns.names["cluster"])
    if not is_coarser and is_nested(given, units.places):
        findings.notice(
            "clustered_by_unit",
            f"Errors are clustered by {name}, each of which holds whole groups of {cluster}.",
            columns.names["cluster"],
        )
        return units.places
    if not is_coarser:
        given = first_clusters(columns, units, given)
    if given.max() + 1 < min(LEAST_UNITS, len(units)):
        raise InputError(
            f"--cluster {cluster} gives {counted(int(given.max()) + 1, 'cluster')}, and errors "
            f"need at least {LEAST_UNITS}. Drop it, to cluster by {name}.",
            Remedy(set={"cluster": None}),
        )
    return given


def explain_switching(units: Axis, periods: Axis, treatment: Treatment, findings: Findings) -> None:
    adoption = Adoption.of(units, periods, treatment.values > 0)
    switches = adoption.switches_off
    message = (
        f"{quote(treatment.name)} is off in or after a period in which it was on, for "
        f"{units.some(switches)}. So this is no staggered adoption: rows are compared within unit "
        "and period, which is biased if effects build up or linger."
    )
    if switches.sum() <= FEW_SWITCH * np.sum(adoption.first_treated >= 0):
        labels = [units.labels[place] for place in np.flatnonzero(switches)]
        remedy = Remedy(add={"where": other_than(units.name, labels)})
        findings.report(
            "few_switch_off",
            f"{message} Mend or drop those units, to get an event study.",
            treatment.name,
            remedy=remedy if len(labels) <= MOST_DROPPED else None,
        )
    else:
        findings.notice("switches_off", message, treatment.name)


def after_adoption(treatment: Treatment, periods: Axis, findings: Findings) -> Treatment:
    """Read a group that is given as both unit and treatment as treated in the second period."""
    name = quote(treatment.name)
    if len(periods) > 2 or len(treatment.arms) != 2:
        raise InputError(
            f"{name} is both the unit and the treatment, which is clear only for two groups and "
            "two periods. Give as --treatment a column that is 1 from adoption on."
        )
    findings.notice(
        "treated_after",
        f"{name} = {treatment.arms[1]} is taken to be treated in period {periods.labels[1]}, and "
        f"not yet in {periods.labels[0]}.",
        treatment.name,
    )
    return replace(treatment, values=treatment.values * periods.places)


def check_within(columns: RoleColumns, units: Axis, periods: Axis, treatment: Treatment) -> None:
    values, name = treatment.values, quote(treatment.name)
    if columns.is_derived(EVENT_TIME):
        raise InputError(
            f"{EVENT_TIME} needs a treatment of two values that stays on once it starts, and "
            f"{name} is not one. Drop it from --target.",
            Remedy(drop={"targets": [EVENT_TIME]}),
        )
    moves = np.abs(values - group_means(values, units.places)) > 1e-9 * np.ptp(values)
    steady = np.bincount(units.places, moves) == 0
    if steady.all():
        raise InputError(
            f"{name} never changes within a unit of {quote(units.name)}, so there is nothing to "
            "compare. Give each period's own treatment, which is 0 until a unit adopts."
        )
    if len(treatment.arms) == 2:
        explain_switching(units, periods, treatment, columns.findings)
    message = f"Rows are compared within {quote(units.name)} and {quote(periods.name)}."
    if steady.any():
        message += f" {name} never changes for {units.some(steady)}, so the effect is the others'."
    columns.findings.notice("fixed_effects", message, units.name, periods.name)


def put_in_order(columns: RoleColumns, rows_will_do: bool, sections: bool) -> tuple[Array, Array]:
    """Sort the rows by cluster, unit and period, and return that order and the clusters."""
    units, periods = axes(columns)
    clusters, keys = choose_clusters(columns, units, rows_will_do), [periods.places, units.places]
    if sections:
        keys.insert(0, next(iter(columns.outcomes.values())).values[columns.index])
    order = np.lexsort(keys if clusters.max() + 1 == len(clusters) else [*keys, clusters])
    columns.keep(order)
    return order, clusters[order]


def arrange(columns: RoleColumns, treatment: Treatment) -> PanelTreatment:
    """Leave in `columns` the rows that can be used, and the event time if that is asked for."""
    (units, periods), findings = axes(columns), columns.findings
    panels.check_axes(units, periods)
    if treatment.name == units.name:
        treatment = after_adoption(treatment, periods, findings)
    sections = panels.are_cross_sections(units, periods, columns.sheet.rows[columns.index])
    adoption = Adoption.of(units, periods, treatment.values > 0)
    is_staggered = len(treatment.arms) == 2 and not adoption.switches_off.any()
    if is_staggered:
        panels.check_comparable(units, periods, treatment.values > 0, treatment.name)
        kept = np.flatnonzero(panels.usable_units(units, periods, adoption, findings)[units.places])
        columns.keep(kept)
        treatment = treatment.take(kept)
    else:
        check_within(columns, units, periods, treatment)
    order, clusters = put_in_order(columns, sections or not is_staggered, sections)
    (units, periods), values = axes(columns), treatment.values[order]
    if is_staggered:
        adoption = Adoption.of(units, periods, values > 0)
        panels.note_gaps(units, periods, adoption, findings)
        since = periods.places - adoption.first_treated[units.places]
        columns.derive(EVENT_TIME, np.where(values > 0, since, 0))
    labels = columns.cells["time"].labels
    return PanelTreatment(
        treatment.name, values, treatment.arms, units, labels, clusters, sections, is_staggered
    )


def split_groups(groups: Array, period: Array, treatment: Array) -> int:
    """Count the groups that have more than one treatment in some period."""
    cells = groups * (period.max() + 1) + period
    example = np.zeros(cells.max() + 1, treatment.dtype)
    example[cells] = treatment
    return len(np.unique(groups[example[cells] != treatment]))


def assigned_groups(values: Array, unit: Array, period: Array, treatment: Array) -> Array | None:
    """Find each row's group, if the column's groups are of several units that are treated
    together."""
    of_unit = np.empty(unit.max() + 1, values.dtype)
    of_unit[unit] = values
    groups = as_groups(of_unit)
    if 2 * groups.max() >= len(of_unit) or not np.array_equal(
        of_unit[unit], values, equal_nan=True
    ):
        return None
    if split_groups(groups[unit], period, treatment):
        return None
    dealt = np.random.default_rng(0).permutation(groups)
    return groups[unit] if split_groups(dealt[unit], period, treatment) >= LEAST_SPLIT else None


def assigned_categories(sample: Sample, unit: Array, period: Array) -> Array:
    """Mark the categories of such groups, within whose levels nothing compares."""
    found = (
        levels > 0 and assigned_groups(values, unit, period, sample.treatment) is not None
        for values, levels in zip(sample.covariates, sample.levels, strict=True)
    )
    return np.fromiter(found, bool)


def leave_out(design: Design, unused: Array, findings: Findings) -> Sample:
    """Leave covariates out of the sample that is adjusted with. A target among them stays a
    target."""
    sample = design.sample
    if not unused.any():
        return sample
    count = sample.target_count
    if names := [design.covariates[i].name for i in np.flatnonzero(unused) if i >= count]:
        findings.notice(
            "controls_left_out",
            "Left out of the controls, since they tell only the period or how a unit is treated: "
            f"{listing(names, 12)}.",
            *names,
        )
    return replace(
        sample,
        covariates=sample.covariates[~unused],
        levels=sample.levels[~unused],
        target_count=int(np.sum(~unused[:count])),
    )
