"""What the columns that a command leaves unused can still tell of its study."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, as_groups, group_means, is_nested, subsample
from drrf_cli.checks.recognition.survey import Column, Survey, cells_at
from drrf_cli.columns import names
from drrf_cli.columns.copies import NEAR_COPY
from drrf_cli.columns.screening import is_id
from drrf_cli.files.columns import CATEGORY, Cells
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.regression import least_squares
from drrf_cli.studies.panel.arranging import LEAST_UNITS, assigned_groups, split_groups
from drrf_cli.wording import listing, quote

HELPFUL = 0.05  # Of the outcome's variance. Less narrows an interval by under 3%.
BEYOND_CHANCE = 15  # Rows, over which a column's share must pass what its terms explain by chance.
LEAST_LOST = 0.02  # Of the outcomes. Fewer can hardly move an average by its standard error.
LOST_TOO = 0.5  # A column that is blank in more of those rows was recorded with the outcome.
SIDE_DEGREE = 2  # Of the curve in a running variable, which no covariate is needed for.


def noise_of(survey: Survey) -> Array:
    """Return the outcome, less what the arms, or each side's curve at a cutoff, explain."""
    design, terms = survey.design, [np.ones(len(survey.index)), *survey.arms]
    if "running" in design.roles:
        place = design.roles["running"][survey.index]
        place = (place - place.mean()) / place.std()
        terms = [term * place**power for term in terms for power in range(SIDE_DEGREE + 1)]
    basis, outcome = np.column_stack(terms), design.response[survey.index]
    return outcome - basis @ least_squares(basis, outcome)


def share_explained(column: Column, noise: Array) -> float:
    if column.kind == CATEGORY:
        fitted, terms = group_means(noise, column.groups), column.levels
    else:
        line = np.nan_to_num(column.values - np.nanmean(column.values))
        fitted, terms = line * (line @ noise) / (line @ line or 1), 1
    return float(fitted @ fitted / (noise @ noise or 1) - (2 * terms + BEYOND_CHANCE) / len(noise))


def note_unused(survey: Survey, findings: Findings) -> None:
    """Note unused columns that predict the outcome. Only the user knows whether they came first."""
    noise = noise_of(survey)
    shares = {
        c.name: share_explained(c, noise) for c in survey.columns if c.place in survey.unnamed
    }
    helpful = [name for name in shares if HELPFUL < shares[name] < NEAR_COPY]
    if helpful := sorted(helpful, key=lambda name: -shares[name]):
        each = listing((f"{quote(name)} ({shares[name]:.0%})" for name in helpful), quoted=False)
        findings.notice(
            "unused_columns",
            f"Not adjusted for, with the share of the noise that it would take off: {each}. Name "
            "in --controls what was measured before the treatment, and nothing else.",
            *helpful,
        )


def possible_controls(survey: Survey) -> list[Column]:
    unnamed = (column for column in survey.columns if column.place in survey.unnamed)
    return [c for c in unnamed if not is_id(c.name, Cells(c.kind, c.values, c.labels))]


def uneven_strata(survey: Survey) -> list[str]:
    """Find the unnamed places within which the arms compare, but in other shares than elsewhere."""
    if isinstance(survey.design.schema.propensity, str) or survey.design.schema.cluster:
        return []
    arms = [arm - arm.mean() for arm in survey.arms]
    places = (c for c in survey.columns if names.names_a_stratum(c.name))
    return [
        column.name
        for column in places
        if column.place in survey.unnamed
        and max(share_explained(replace(column, kind=CATEGORY), arm) for arm in arms) > 0
    ]


def dropout_predictors(survey: Survey) -> list[str]:
    """Find the unnamed columns that go with whether an outcome is blank, in some arm."""
    rows = subsample(np.arange(len(survey.whole)))

    def read(place: int, kind: str | None = None) -> Column | None:
        return survey.read(place, cells_at(place, survey.whole, rows), kind)

    outcomes = filter(None, map(read, survey.roles.outcome_columns))
    lost = np.any([np.zeros(len(rows)), *(np.isnan(each.values) for each in outcomes)], axis=0)
    treatment = read(survey.roles.single["treatment"], CATEGORY)
    if lost.mean() < LEAST_LOST or treatment is None:
        return []
    arms = treatment.groups * bool(survey.design.sample.arms)
    left = lost - group_means(1.0 * lost, arms)
    # Dropout may go with a column in one arm alone, or in opposite ways.
    parts = [left, *(left * np.where(arms == arm, 1, -1) for arm in np.unique(arms)[1:])]
    return [
        column.name
        for column in filter(None, (read(c.place, c.kind) for c in possible_controls(survey)))
        if np.isnan(column.values[lost]).mean() <= LOST_TOO
        and max(share_explained(column, part) for part in parts) > 0
    ]


def unnamed_numbers(survey: Survey) -> dict[str, Array]:
    """Read in full the numbers that the command does not name, unless it has named its controls."""
    numbers = (column for column in survey.numbers() if column.place in survey.unnamed)
    whole = map(survey.in_full, numbers if survey.spec.controls is None else ())
    return {column.name: column.values for column in whole if column}


def gives_adoption(column: Column, exposure: Array) -> bool:
    """Tell whether it only tells the cohorts apart, as the year of adoption does."""
    treated = exposure > 0
    if len(np.unique(column.groups[treated])) > len(np.unique(exposure[treated])):
        return False
    is_label = column.kind == CATEGORY or names.names_a_label(column.name)
    return not is_label or len(np.unique(column.groups[~treated])) <= 1


def check_assigned_together(survey: Survey, findings: Findings) -> None:
    """Report a panel's units whose groups get the treatment together, as a state's counties do."""
    design = survey.design
    unit, period = (as_groups(design.roles[role]) for role in ("unit", "time"))
    treatment, some = design.sample.treatment, survey.index
    exposure = np.bincount(unit, treatment != 0)[unit[some]]
    found = []
    for column in survey.columns:
        if column.levels < LEAST_UNITS or not is_nested(unit[some], column.groups):
            continue
        if design.sample.arms == 2 and gives_adoption(column, exposure):
            continue
        if split_groups(column.groups, period[some], treatment[some]):
            continue
        if (whole := survey.in_full(column)) is None:
            continue
        groups = assigned_groups(whole.values, unit, period, treatment)
        if groups is not None and not is_nested(groups, design.sample.clusters):
            found.append((column.levels, not names.names_a_label(column.name), column.name, groups))
    if found:
        count, _, name, groups = min(found, key=lambda each: each[:2])
        holds_clusters = is_nested(design.sample.clusters, groups)
        if holds_clusters or not design.schema.cluster:
            findings.report(
                "assigned_by_cluster",
                f"The treatment goes to all units of the {count:,} groups of {quote(name)} at "
                "once, and a group may share its shocks.",
                name,
                remedy=Remedy(set={"cluster": name}),
            )
