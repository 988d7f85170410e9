"""Reading the columns that have a role of their own, and finding the rows that can be used."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.outliers import find_total
from drrf_cli.design.roles import Question, Roles
from drrf_cli.files.columns import (
    CATEGORY,
    DAY,
    FLAG,
    NUMBER,
    Cells,
    read_column,
    read_labels,
    read_numbers,
)
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, counted, listing, quote
from drrf_cli.limits import LIMITS

# Arms must differ in lost outcomes by this share, and by this many standard errors.
UNEVEN_LOSS, CLEAR_LOSS = 0.02, 3.5
LEAST_PROPENSITY = 1e-9
MOST_COUNT = 1e12
LEAST_ROWS = 40  # Ten folds of fewer would leave nothing to choose a penalty by.


def require_filled(sheet: Sheet, column: int, values: Array, remedy: str) -> None:
    blank = sheet.rows[np.isnan(values)]
    if len(blank):
        raise InputError(
            f"{sheet.reading.label}: column {quote(sheet.names[column])} is blank in "
            f"{counted(len(blank), 'row')} ({listing(blank, 5, quoted=False)}). {remedy}"
        )


def read_outcome(sheet: Sheet, column: int) -> Array:
    cells = read_column(sheet, column, numeric_role=True)
    if cells.codes:
        pairs = (
            f"{code:g} = {label}" for code, label in zip(cells.codes, cells.labels, strict=True)
        )
        sheet.reading.findings.notice(
            "read_as_codes",
            f"{quote(sheet.names[column])} was read by its codes: {listing(pairs, quoted=False)}.",
            sheet.names[column],
        )
        cells = cells.as_numbers()
    if cells.kind in (CATEGORY, DAY):
        held = "dates" if cells.kind == DAY else f"text ({listing(cells.labels)})"
        raise InputError(
            f"The outcome {quote(sheet.names[column])} holds {held}. It must be a number, or "
            "0/1, yes/no or true/false. Recode it."
        )
    return cells.values


def require_all(sheet: Sheet, column: int, values: Array, valid: Array, problem: str) -> Array:
    if (faulty := ~valid & ~np.isnan(values)).any():
        index = int(np.argmax(faulty))
        raise sheet.error(column, index, f"{values[index]:g}", problem)
    return values


def read_bounded(sheet: Sheet, column: int, low: float, high: float, problem: str) -> Array:
    values = read_numbers(sheet, column, NUMBER)
    return require_all(sheet, column, values, (low <= values) & (values <= high), problem)


def read_event(sheet: Sheet, column: int) -> Array:
    values = read_numbers(sheet, column, FLAG, ": 1 or yes for an event, 0 or no for censoring")
    problem = "is not 1 (the event was seen) or 0 (the row was censored). Recode the column."
    return require_all(sheet, column, values, np.isin(values, (0, 1)), problem)


def read_counts(sheet: Sheet, column: int) -> Array:
    values = read_bounded(sheet, column, 0, MOST_COUNT, "is not a count of rows.")
    problem = "is not a whole number. If these are sampling weights, give them as --weights."
    return require_all(sheet, column, values, values % 1 == 0, problem)


def check_attrition(name: str, cells: dict[str, Cells], findings: Findings) -> None:
    """Outcomes that are missing more often in one arm leave arms that no longer compare."""
    assigned = cells.get("instrument", cells["treatment"])
    known = ~np.isnan(assigned.values)
    lost, values = np.isnan(cells["outcome"].values)[known], assigned.values[known]
    if lost.all() or not lost.any():
        return
    is_dose = assigned.kind == NUMBER and len(np.unique(values)) > LIMITS["arms"]
    arms = np.unique(values > np.median(values) if is_dose else values, return_inverse=True)[1]
    sizes = np.bincount(arms)
    shares = np.bincount(arms, lost) / sizes
    errors = np.sqrt(lost.var() * (1 / sizes - 1 / len(lost)))
    if np.ptp(shares) > UNEVEN_LOSS and np.any(np.abs(shares - lost.mean()) > CLEAR_LOSS * errors):
        findings.warn(
            "attrition",
            f"{quote(name)} is blank in {shares.max():.0%} of the rows with one treatment and "
            f"{shares.min():.0%} of those with another. Dropping them biases the effect unless the "
            "covariates explain who is missing. If a blank means zero, fill it in.",
            name,
        )


def read_fixed_roles(
    sheet: Sheet, roles: Roles, question: Question
) -> tuple[dict[str, Cells], Array]:
    """The cells of each column that has a role of its own, and which rows can be used."""
    single, findings = roles.single, sheet.reading.findings
    treatment = single["treatment"]
    cells = {
        "outcome": Cells(NUMBER, read_outcome(sheet, single["outcome"])),
        "treatment": read_column(
            sheet, treatment, treatment in roles.categorical, numeric_role=True
        ),
    }
    if "policy" in single:
        problem = "is not a direction from -1 to 1. Rescale the policy."
        cells["policy"] = Cells(NUMBER, read_bounded(sheet, single["policy"], -1, 1, problem))
    if "weights" in single:
        problem = "is a negative weight. Weights must be zero or more."
        cells["weights"] = Cells(NUMBER, read_bounded(sheet, single["weights"], 0, np.inf, problem))
    if "instrument" in single:
        cells["instrument"] = read_column(sheet, single["instrument"], numeric_role=True)
    if "before" in single:
        cells["before"] = Cells(NUMBER, read_outcome(sheet, single["before"]))
    if "event" in single:
        problem = "is a negative time. With --event, the outcome is the time from the start."
        cells["outcome"] = Cells(NUMBER, read_bounded(sheet, single["outcome"], 0, np.inf, problem))
        cells["event"] = Cells(FLAG, read_event(sheet, single["event"]))
    if "propensity" in single:
        problem = "is not a probability above 0 and below 1. Drop rows that could get only one arm."
        propensities = read_bounded(
            sheet, single["propensity"], LEAST_PROPENSITY, 1 - LEAST_PROPENSITY, problem
        )
        cells["propensity"] = Cells(NUMBER, propensities)
    if "counts" in single:
        cells["counts"] = Cells(NUMBER, read_counts(sheet, single["counts"]))
    if "cluster" in single:
        cells["cluster"] = read_labels(sheet, single["cluster"])
    usable = np.ones(len(sheet), bool)
    for role, column in cells.items():
        blank = np.isnan(column.values)
        if not question.drop_missing:
            require_filled(
                sheet, single[role], column.values, "Fill them in, or add --drop-missing."
            )
        elif blank.any():
            name = quote(sheet.names[single[role]])
            findings.notice(
                "rows_dropped", f"Dropped {counted(int(blank.sum()), 'row')} where {name} is blank."
            )
        usable &= ~blank
    check_attrition(sheet.names[single["outcome"]], cells, findings)
    if "weights" in cells and (weightless := cells["weights"].values == 0).any():
        findings.notice(
            "rows_dropped", f"Dropped {counted(int(weightless.sum()), 'row')} of weight zero."
        )
        usable &= ~weightless
    rows = int(usable.sum())
    if "counts" in cells:
        usable &= cells["counts"].values > 0
        rows = int(cells["counts"].values[usable].sum())
    if rows < LEAST_ROWS:
        raise InputError(
            f"{sheet.reading.label} has {counted(rows, 'usable row')}, and a fit "
            f"needs at least {LEAST_ROWS}."
        )
    return cells, usable


def find_total_row(sheet: Sheet, roles: Roles) -> int | None:
    """The place of a row whose outcome or treatment is the sum of all the others'."""
    for role in ("outcome", "treatment"):
        column = roles.single[role]
        cells = read_column(sheet, column, column in roles.categorical, numeric_role=True)
        if cells.kind == NUMBER and (row := find_total(cells.values)) is not None:
            sheet.reading.findings.warn(
                "row_of_totals",
                f"Row {sheet.rows[row]} is a row of totals: its {quote(sheet.names[column])} is "
                "the sum of all the others. It was left out. Delete it from the file.",
            )
            return row
    return None
