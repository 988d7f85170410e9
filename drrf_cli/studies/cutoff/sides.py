"""Reading the running variable and its cutoff, and putting each row on its side."""

import math
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.columns import CATEGORY, DAY, Cells, read_column
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.wording import counted, listing, quote

SIDES = ["below", "above"]
LEAST_SIDE_ROWS = 10  # On each side.
LEAST_VALUES = 3  # On each side: two for a line, and one to see it bend.
NEAR_ROWS = 30  # At least so many on each side are compared with the rows at the cutoff,
CLEAR_TIES = 3  # which change sides on this many standard errors.


def read_running(sheet: Sheet, column: int) -> Cells:
    cells = read_column(sheet, column, numeric_role=True)
    cells = cells.as_numbers() if cells.codes else cells
    if cells.kind == CATEGORY:
        raise InputError(
            f"The running variable {quote(sheet.names[column])} holds text "
            f"({listing(cells.labels)}). It must be a number or a date. Recode it."
        )
    return cells


def read_cutoff(text: str) -> tuple[float, bool]:
    """Read the cutoff, and whether it is a date. That is in days since 1970, as a column of them
    is."""
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value, False
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400, True
    raise InputError(f"--cutoff must be a number, or a date such as 2024-09-01, not {quote(text)}.")


def spelled(value: float, is_date: bool) -> str:
    return str(np.datetime64(math.floor(value), "D")) if is_date else f"{value:.10g}"


def roundest(low: float, high: float) -> float:
    """Choose the roundest number above `low` and up to `high`."""
    candidates = (round(end, digits) + 0.0 for digits in range(-9, 10) for end in (high, low))
    return next((value for value in candidates if low < value <= high), high)


def offsets_from(cutoff: float, values: Array) -> Array:
    """Subtract the cutoff. Single precision holds 0.1 as another number, which is still at it."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
        return np.where(is_single & (values == np.float32(cutoff)), 0.0, values - cutoff)


def is_sharp(above: Array, treatment: Array) -> bool:
    return all(np.ptp(treatment[side]) == 0 for side in (above, ~above))


def ties_go_below(offsets: Array, treatment: Array) -> bool:
    """Tell whether the rows at the cutoff itself are treated as those below it are."""
    ties = treatment[offsets == 0]
    if not len(ties) or offsets.max() == 0:
        return len(ties) > 0
    if offsets.min() == 0 or is_sharp(offsets >= 0, treatment):
        return False
    if is_sharp(offsets > 0, treatment):
        return True
    near = []
    for distance in (-offsets, offsets):
        reach = np.sort(distance[distance > 0])[: max(len(ties), NEAR_ROWS)][-1]
        near.append(treatment[(distance > 0) & (distance <= reach)])
    to_below, to_above = (abs(ties.mean() - side.mean()) for side in near)
    variance = np.concatenate(near).var() * (4 / len(ties) + sum(1 / len(s) for s in near))
    return bool(to_above - to_below > CLEAR_TIES * np.sqrt(variance))


def check_elsewhere(name: str, cells: Cells, above: Array, treatment: Treatment) -> None:
    """Refuse a treatment that follows another cutoff exactly, which means a slip in this one."""
    first = treatment.values == treatment.values[np.argmin(cells.values)]
    low, high = cells.values[first].max(), cells.values[~first].min()
    if low < high and is_sharp(first, treatment.values) and not is_sharp(above, treatment.values):
        place = spelled(roundest(float(low), float(high)), cells.kind == DAY)
        raise InputError(
            f"{quote(treatment.name)} changes where {quote(name)} reaches {place}, and not at the "
            f"cutoff that was given. Try --cutoff {place}.",
            Remedy(set={"cutoff": place}),
        )


def find_sides(
    name: str, cells: Cells, text: str, treatment: Treatment, findings: Findings
) -> Array:
    """Tell whether each row counts as above the cutoff."""
    cutoff, is_date = read_cutoff(text)
    if is_date != (cells.kind == DAY):
        wanted = "a number" if is_date else "a date such as 2024-09-01"
        raise InputError(f"--cutoff must be {wanted}, as {quote(name)} is, not {quote(text)}.")
    offsets = offsets_from(cutoff, cells.values)
    if offsets.min() > 0 or offsets.max() < 0 or not offsets.any():
        low, high = (spelled(v, is_date) for v in (cells.values.min(), cells.values.max()))
        raise InputError(
            f"The cutoff {text} is outside the data: {quote(name)} runs from {low} to {high}. "
            "Give the cutoff in that column's units."
        )
    above = offsets >= 0
    if ties_go_below(offsets, treatment.values):
        above = offsets > 0
        findings.notice(
            "rows_at_cutoff",
            f"Counted {counted(int(np.sum(offsets == 0)), 'row')} with {quote(name)} exactly at "
            "the cutoff as below it, since the treatment there is as it is below.",
            name,
        )
    if above.any() and not above.all():
        check_elsewhere(name, cells, above, treatment)
    for side, rows in zip(SIDES, (~above, above), strict=True):
        count, values = int(rows.sum()), len(np.unique(offsets[rows]))
        if count < LEAST_SIDE_ROWS or values < LEAST_VALUES:
            raise InputError(
                f"Too few rows {side} the cutoff {text}: {counted(count, 'row')}, at "
                f"{counted(values, 'value')} of {quote(name)}. Each side needs {LEAST_SIDE_ROWS} "
                f"rows and {LEAST_VALUES} values, to show how the outcome moves. Check --cutoff."
            )
    return above
