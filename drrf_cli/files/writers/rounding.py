"""A table's numbers with the digits that a reader needs."""

import math

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.writers.delimited import is_number

DIGITS, ERROR_DIGITS = 4, 3  # Significant ones: of a number by itself, and of a standard error.
MOST_DECIMALS, MOST_WHOLE_DIGITS = 8, 15  # Beyond these, an exponent is easier to read.
LEAST_GROUPED = 10_000  # So that a year gets no comma.
LEAST_P_VALUE = 0.001
# In a row with a standard error, these end at its last digit.
IN_THE_ERRORS_UNITS = ("estimate", "effect", "std_error", "ci_lower", "ci_upper")


def decimals_for(value: float, digits: int) -> int:
    return max(0, digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2]))


def show_number(value: float, error: float = math.nan) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if 0 < error < math.inf and decimals_for(error, ERROR_DIGITS) <= MOST_DECIMALS:
        decimals = decimals_for(error, ERROR_DIGITS)
    else:
        decimals = 0 if value.is_integer() else decimals_for(value, DIGITS)
    if decimals > MOST_DECIMALS or abs(value) >= 10**MOST_WHOLE_DIGITS:
        return f"{value:.{DIGITS - 1}e}"
    return f"{value:z{',' * (abs(value) >= LEAST_GROUPED)}.{decimals}f}"


def show_p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"<{LEAST_P_VALUE}" if value < LEAST_P_VALUE else f"{value:.3f}"


def rounded_columns(table: pa.Table) -> list[tuple[list[str], bool]]:
    """Each column's cells, and whether they are numbers. Only floats are rounded."""
    named = list(zip(table.column_names, map(arrow.plain, table.columns), strict=True))
    floats = {
        i: arrow.to_floats(cells).tolist()
        for i, (_, cells) in enumerate(named)
        if pa.types.is_floating(cells.type)
    }
    unknown = [math.nan] * len(table)
    errors = next((floats[i] for i in floats if named[i][0] == "std_error"), unknown)
    columns = []
    for i, (name, cells) in enumerate(named):
        if i not in floats:
            shown = [text or "" for text in arrow.to_text(table.column(i)).to_pylist()]
        elif name.endswith("p_value"):
            shown = list(map(show_p_value, floats[i]))
        else:
            own = errors if name in IN_THE_ERRORS_UNITS else unknown
            shown = list(map(show_number, floats[i], own))
        columns.append((shown, is_number(cells.type)))
    return columns
