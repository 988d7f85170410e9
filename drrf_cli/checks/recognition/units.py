"""Columns that say whose a row is, and people who were seen in more than one arm."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array, group_means, is_nested
from drrf_cli.checks.recognition.dependence import INFLATION, Parts
from drrf_cli.checks.recognition.survey import Column, Survey
from drrf_cli.columns import names
from drrf_cli.columns.group_evidence import shares_differ, treatment_columns
from drrf_cli.columns.groups import WHOLE_GROUP_SHARE
from drrf_cli.columns.screening import are_surely_distinct
from drrf_cli.columns.sizes import LEAST_CLUSTERS
from drrf_cli.files.columns import CATEGORY, DAY
from drrf_cli.findings import Findings, Remedy
from drrf_cli.wording import counted, quote

ALIKE = 3.5  # Standard errors, by which a unit's rows are more alike in treatment than by chance.
MOSTLY_WHOLE = 0.5  # With less of its variance within units, the treatment goes to units.
UNNAMED_UNITS, LARGEST_SHARE = 20, 0.2  # What a column needs if its name does not make it an id.
# The arms take turns along an id's values this often or more, against chance. Along a measure that
# the treatment moves, they come in runs.
TURNS = 0.5
# Under this share of the users, or this many, those in several arms hardly dilute an effect.
CROSSING_SHARE, CROSSING_USERS = 0.05, 3
MOSTLY_ONCE = 1.25  # Rows for each user, in a file that was meant to have one.


@dataclass
class Units:
    name: str
    groups: Array  # Of each of the design's rows. A row with a blank is a unit by itself.
    within: float  # The share of the treatment's variance within units. Chance alone gives 1.

    @property
    def are_assigned(self) -> bool:
        return self.within < MOSTLY_WHOLE


def groups_by_value(column: Column) -> Array:
    blank = np.isnan(column.values)
    known = (
        np.nan_to_num(column.values).astype(np.intp) if column.kind == CATEGORY else column.groups
    )
    groups = np.where(blank, known.max() + np.cumsum(blank), known)
    occurs = np.bincount(groups) > 0
    return groups if occurs.all() else (np.cumsum(occurs) - 1)[groups]


def within_units(groups: Array, arms: list[Array]) -> float:
    spare = max(len(groups) - groups.max() - 1, 1)
    within = sum(np.sum((arm - group_means(arm, groups)) ** 2) for arm in arms)
    return float(within / spare / sum(arm.var() for arm in arms))


def looks_like_units(survey: Survey, column: Column) -> bool:
    """Tell whether a column may mark units. A person's id always may, as a sample misses rare
    repeats."""
    if column.kind == DAY or not (column.is_filled and column.is_discrete):
        return False
    if names.names_a_person(column.name):
        return column.levels >= UNNAMED_UNITS
    if column.name == survey.design.schema.cluster:
        return True
    if not LEAST_CLUSTERS <= column.levels < len(column.values):
        return False
    groups = groups_by_value(column)
    if shares_differ(groups, survey.arms, 1.0) < ALIKE:
        return False
    if names.names_a_label(column.name):
        return True
    sizes, arm = np.bincount(groups), survey.arms[0]
    if column.levels < UNNAMED_UNITS or sizes.max() > LARGEST_SHARE * len(groups):
        return False
    means = np.bincount(groups, arm) / sizes
    takes_turns = column.kind == CATEGORY or np.var(np.diff(means)) > TURNS * 2 * means.var()
    return bool(takes_turns) and within_units(groups, survey.arms) < MOSTLY_WHOLE


def read_units(survey: Survey, column: Column) -> Units | None:
    """Read a column as units, or return None if no unit has several rows."""
    design = survey.design
    is_sample = len(survey.index) < len(survey.places)
    if is_sample and are_surely_distinct(survey.all_cells(column.place)):
        return None
    if not (whole := survey.in_full(column)):
        return None
    if (groups := groups_by_value(whole)).max() + 1 == len(groups):
        return None
    arms = treatment_columns(design.assignment.values, design.sample.arms)
    return Units(column.name, groups, within_units(groups, arms))


def find_units(survey: Survey) -> list[Units]:
    """Find the columns that mark units, the coarsest first."""
    if "counts" in survey.design.roles:
        return []
    found = (read_units(survey, c) for c in survey.columns if looks_like_units(survey, c))
    return sorted(filter(None, found), key=lambda units: units.groups.max())


def clustering_by(units: Units) -> Remedy:
    """Make the remedy that clusters by the units. They may follow from the treatment, so it never
    adjusts for them."""
    name = units.name
    if units.within == 0 or names.names_a_unit(name):
        return Remedy({"cluster": name})
    return Remedy({"cluster": name}, add={"exclude": [name]})


def may_confound(survey: Survey, units: Units) -> bool:
    """Tell whether they came before the treatment, and it varies within them as it may by
    choice."""
    schema = survey.design.schema
    came_first = names.names_a_unit(units.name) or units.name == schema.cluster
    is_excluded = survey.names.index(units.name) in survey.roles.excluded
    is_waived = is_excluded and units.name == schema.cluster
    return came_first and not (units.are_assigned or schema.is_experiment or is_waived)


def check_crossing(survey: Survey, units: Units, findings: Findings) -> None:
    """Report units that were meant to stay in one arm, and did not."""
    design, groups, name = survey.design, units.groups, units.name
    count, is_experiment = int(groups.max()) + 1, design.schema.is_experiment
    is_person, is_clustered = names.names_a_person(name), is_nested(groups, design.sample.clusters)
    is_once = len(groups) < MOSTLY_ONCE * count
    if is_experiment:
        should_stay = units.are_assigned or (is_person and (is_once or not is_clustered))
    else:
        is_compared = name in design.schema.fixed_effects
        should_stay = is_person and not is_compared and (units.are_assigned or is_once)
    if not (should_stay and design.sample.arms):
        return
    arms, example = design.assignment.values, np.zeros(count)
    example[groups] = arms
    crossers = int(np.count_nonzero(np.bincount(groups, example[groups] != arms)))
    if not crossers:
        return
    seen = (
        f"{counted(crossers, 'value')} of {quote(name)}, out of {count:,}, "
        f"{'is' if crossers == 1 else 'are'} in more than one arm of "
        f"{quote(design.assignment.name)}."
    )
    is_blurred = units.are_assigned or is_once
    is_few = crossers < max(CROSSING_USERS, CROSSING_SHARE * count)
    # Places may change arm by design, as in a stepped wedge.
    if is_few or not (is_experiment and is_person):
        findings.notice("few_in_both_arms", f"{seen} Each row counts in its own arm.", name)
    elif is_blurred:
        findings.report(
            "in_both_arms",
            f"{seen} That blurs the arms, and may mean a fault in the assignment. Give all their "
            "rows the arm that they had first, or delete them.",
            name,
        )
    elif is_nested(design.sample.clusters, groups):
        message = f"{seen} So each row was drawn by itself, and a user's rows may be alike."
        findings.report("repeated_rows", message, name, remedy=clustering_by(units))


def check_assigned(survey: Survey, units: Units, findings: Findings) -> bool:
    """Report units that were treated whole, and so are what is independent."""
    design, groups = survey.design, units.groups
    clusters, sizes = design.sample.clusters, np.bincount(groups)
    if units.within > WHOLE_GROUP_SHARE or is_nested(groups, clusters):
        return False
    if names.names_a_unit(units.name) and is_nested(clusters, groups):
        held = np.bincount(clusters)
        is_repeated = bool(sizes @ sizes > INFLATION * (held @ held))
    else:
        arm = treatment_columns(design.assignment.values, design.sample.arms)[0]
        parts = Parts.of(arm, design.response, design.sample.weights, clusters)
        is_repeated = parts.inflation(groups) > INFLATION
    if is_repeated:
        findings.report(
            "repeated_rows",
            f"{quote(design.assignment.name)} goes to whole units of {quote(units.name)}, but "
            f"{len(groups):,} rows from {len(sizes):,} of them are not independent.",
            units.name,
            remedy=clustering_by(units),
        )
    return is_repeated
