"""Reading the columns that have a role of their own, and finding the rows that can be used."""

from collections.abc import Callable, Iterator

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.outliers import find_total
from drrf_cli.columns.roles import Kind, Role, Roles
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
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.value_labels import unanswered_rows
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.limits import LIMITS
from drrf_cli.specification import Specification
from drrf_cli.wording import counted, listing, quote

CLEAR_LOSS = 3.5  # Standard errors, by which the arms must differ in lost outcomes.
WORST_ERRORS = 3  # Standard errors of the effect, that the worst case of that loss must pass.
MOSTLY_BLANK = 0.4  # Of the rows. Surveys seldom lose so many, and most visitors buy nothing.
LEAST_PROPENSITY = 1e-9
MOST_COUNT = 1e12
LEAST_ROWS = 40  # Ten folds of fewer would leave nothing to choose a penalty by.


def require_filled(sheet: Sheet, column: int, is_blank: Array, remedy: str) -> None:
    blank = sheet.rows[is_blank]
    if len(blank):
        raise InputError(
            f"{sheet.reading.label}: column {quote(sheet.names[column])} is blank in "
            f"{counted(len(blank), 'row')} ({listing(blank, 5, quoted=False)}). {remedy}"
        )


def read_outcome(sheet: Sheet, column: int) -> Cells:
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
    return Cells(NUMBER, cells.values)


def numbers(is_valid: Callable[[Array], Array], problem: str) -> Callable[[Sheet, int], Cells]:
    """Return a reader of numbers that must all be valid."""

    def read(sheet: Sheet, column: int) -> Cells:
        return require_all(sheet, column, read_numbers(sheet, column, NUMBER), is_valid, problem)

    return read


def require_all(
    sheet: Sheet, column: int, values: Array, is_valid: Callable[[Array], Array], problem: str
) -> Cells:
    if (faulty := ~is_valid(values) & ~np.isnan(values)).any():
        index = int(np.argmax(faulty))
        raise sheet.error(column, index, f"{values[index]:g}", problem)
    return Cells(NUMBER, values)


def read_assigned(sheet: Sheet, column: int, categorical: bool = False) -> Cells:
    return read_column(sheet, column, categorical, numeric_role=True)


def read_counts(sheet: Sheet, column: int) -> Cells:
    read = numbers(lambda n: (n >= 0) & (n <= MOST_COUNT), "is not a count of rows.")
    problem = "is not a whole number. If these are sampling weights, give them as --weights."
    return require_all(sheet, column, read(sheet, column).values, lambda n: n % 1 == 0, problem)


COMMON_ROLES = {
    "outcome": Role(read_outcome),
    "treatment": Role(read_assigned, Kind.TREATMENT),
    "weights": Role(
        numbers(lambda w: w >= 0, "is a negative weight. Weights must be zero or more."),
        shares_with=("--exclude",),
    ),
    "propensity": Role(
        numbers(
            lambda p: (p >= LEAST_PROPENSITY) & (p <= 1 - LEAST_PROPENSITY),
            "is not a probability above 0 and below 1. Drop rows that could get only one arm.",
        ),
        is_adjusted_for=True,
    ),
    "counts": Role(read_counts, shares_with=("--exclude",)),
    "cluster": Role(read_labels, shares_with=("--exclude", "--controls")),
}


def worst_bias(values: Array, seen_shares: Array) -> float:
    """Return the bias if the arm that lost more had lost its highest or lowest outcomes (Lee
    2009)."""
    extra = 1 - seen_shares.min() / seen_shares.max()
    ordered = np.sort(subsample(values))
    rest = max(round((1 - extra) * len(ordered)), 1)
    return float(
        max(ordered[-rest:].mean() - ordered.mean(), ordered.mean() - ordered[:rest].mean())
    )


def check_attrition(
    name: str, outcome: Cells, assigned: Cells, could_keep: bool, findings: Findings
) -> None:
    """Report outcomes that are missing more often in one arm, so that the arms no longer
    compare."""
    known = ~np.isnan(assigned.values)
    lost, values = np.isnan(outcome.values)[known], assigned.values[known]
    if lost.all() or not lost.any():
        return
    is_dose = assigned.kind == NUMBER and len(np.unique(values)) > LIMITS["arms"]
    arms = np.unique(values > np.median(values) if is_dose else values, return_inverse=True)[1]
    sizes, seen = np.bincount(arms), outcome.values[known][~lost]
    shares = np.bincount(arms, lost) / sizes
    errors = np.sqrt(lost.var() * (1 / sizes - 1 / len(lost)))
    if not np.any(np.abs(shares - lost.mean()) > CLEAR_LOSS * errors):
        return
    fault = (
        f"{quote(name)} is blank in {shares.max():.0%} of the rows with one treatment and "
        f"{shares.min():.0%} of those with another."
    )
    if worst_bias(seen, 1 - shares) <= WORST_ERRORS * 2 * seen.std() / np.sqrt(len(seen)):
        findings.notice("attrition", f"{fault} That is too few to move the effect far.", name)
    elif seen.min() > 0 and lost.mean() > MOSTLY_BLANK:
        advice = "It is never zero, so a blank may mean that, as --zero-missing reads it."
        remedy = Remedy({"zero_missing": True})
        findings.report("attrition", f"{fault} {advice}", name, remedy=remedy)
    else:
        advice = "Dropping them biases the effect. If a blank means zero, add --zero-missing."
        advice += " Otherwise --attrition keeps them, and bounds the bias." * could_keep
        remedy = Remedy({"attrition": True})
        findings.report(
            "attrition", f"{fault} {advice}", name, remedy=remedy if could_keep else None
        )


def read_outcomes(sheet: Sheet, roles: Roles, zero_missing: bool) -> dict[int, Cells]:
    outcomes = {c: roles.declared["outcome"].read(sheet, c) for c in roles.outcome_columns}
    for column, cells in outcomes.items() if zero_missing else ():
        blank = np.isnan(cells.values) & ~unanswered_rows(sheet, column)
        cells.values = np.where(blank, 0.0, cells.values)
    return outcomes


def read_fixed_roles(
    sheet: Sheet, roles: Roles, spec: Specification, assigned_role: str
) -> tuple[dict[int, Cells], dict[str, Cells], Array]:
    """Return the cells of the outcomes by column and of the others by role, and the usable rows."""
    single, findings = roles.single, sheet.reading.findings
    outcomes = read_outcomes(sheet, roles, spec.zero_missing)
    cells = {
        role: read_assigned(sheet, column, True)
        if role == "treatment" and column in roles.categorical
        else roles.declared[role].read(sheet, column)
        for role, column in single.items()
    }
    usable = np.ones(len(sheet), bool)
    needed = {} if roles.declared["outcome"].may_be_blank else outcomes
    could_keep = single.keys() <= COMMON_ROLES.keys() and len(outcomes) == len(roles.outcomes)
    for place, column in (*needed.items(), *((single[role], c) for role, c in cells.items())):
        blank = np.isnan(column.values)
        if not spec.drop_missing:
            keep = " keep them with --attrition," * (could_keep and place in outcomes)
            zero = " read them as zero with --zero-missing," * (place in outcomes)
            remedy = f"Fill them in,{zero}{keep} or add --drop-missing."
            require_filled(sheet, place, blank & ~unanswered_rows(sheet, place), remedy)
        if blank.any():
            name = quote(sheet.names[place])
            findings.notice(
                "rows_dropped", f"Dropped {counted(int(blank.sum()), 'row')} where {name} is blank."
            )
        usable &= ~blank
    for place, column in needed.items():
        check_attrition(sheet.names[place], column, cells[assigned_role], could_keep, findings)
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
    return outcomes, cells, usable


def amounts_to_total(sheet: Sheet, roles: Roles) -> Iterator[tuple[int, Array]]:
    """Return the outcome and the treatment, if they are numbers."""
    for column in (roles.outcome_columns[0], roles.single["treatment"]):
        cells = read_column(sheet, column, column in roles.categorical, numeric_role=True)
        if cells.kind in (NUMBER, FLAG):
            yield column, cells.values


def leaves_out_total(row: int, name: str, reading: Reading) -> bool:
    fault = f"Row {row} is a row of totals: its {quote(name)} is the sum of all the others."
    return reading.findings.repair("row_of_totals", reading.allowed, fault, "It was left out.")


def find_total_row(sheet: Sheet, roles: Roles) -> int | None:
    """Find the place of a row whose outcome or treatment is the sum of all the others'."""
    for column, values in amounts_to_total(sheet, roles):
        if (row := find_total(values)) is not None:
            is_left_out = leaves_out_total(sheet.rows[row], sheet.names[column], sheet.reading)
            return row if is_left_out else None
    return None
