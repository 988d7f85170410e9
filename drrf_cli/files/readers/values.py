"""A column from Python values of any mixture of types, as a workbook, JSON or a frame has them."""

import json
import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.numbers import NUMBER_BLANKS

EXACT_INTEGERS = 2**53  # A float holds every whole number below this.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
CLOCK_START = datetime(1899, 12, 31)  # A spreadsheet's day 0.


def whole_or_floats(values: Array) -> pa.Array:
    """Integers where all are whole, since most formats store 3 as 3.0."""
    blank = np.isnan(values)
    known = np.where(blank, 0, values)
    if np.all((np.abs(known) < EXACT_INTEGERS) & (known == np.floor(known))) and not blank.all():
        return arrow.from_numpy(known.astype(np.int64), blank)
    return arrow.floats(values)


def show_cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGERS:
        return str(int(value))
    if isinstance(value, bool | dict | list):
        return json.dumps(arrow.json_value(value), ensure_ascii=False, default=str, skipkeys=True)
    return str(value)


def among_typed(value: Any) -> Any:
    """Beside real numbers or dates, "NA" is a blank and "12" a number that was stored as text."""
    if not isinstance(value, str):
        return value
    if value.strip().lower() in NUMBER_BLANKS:
        return None
    return int(value) if PLAIN_INTEGER.fullmatch(value.strip()) else value


def types_in(values: Sequence[Any]) -> set[type]:
    return set(map(type, values)) - {type(None)}


def days_in(cell: Any) -> float:
    """A length of time, in any of the forms that a spreadsheet's formats give it."""
    if isinstance(cell, time):
        cell = datetime.combine(CLOCK_START, cell.replace(tzinfo=None))
    if isinstance(cell, date):
        cell = datetime.fromisoformat(cell.isoformat()) - CLOCK_START
    return cell / timedelta(1) if isinstance(cell, timedelta) else cell


def are_lengths_of_time(cells: Sequence[Any], types: set[type]) -> bool:
    """Under the format h:mm, 25 hours are one o'clock on the first day of 1900."""
    return (
        bool(types & {time, timedelta})
        and types <= {time, timedelta, int, float, date, datetime}
        and all(cell.year == 1900 for cell in cells if isinstance(cell, date))
    )


def column_of(values: Sequence[Any]) -> pa.Array:
    """Numbers, booleans, dates or times if all values are, and otherwise text. None is a blank."""
    cells, types = values, types_in(values)
    if str in types and len(types) > 1:
        cells = list(map(among_typed, values))
        types = types_in(cells)
    blank = np.array([cell is None for cell in cells], bool)
    if not types:
        return pa.nulls(len(cells))
    if types <= {int, float} and not (
        int in types and any(type(cell) is int and abs(cell) >= EXACT_INTEGERS for cell in cells)
    ):
        return whole_or_floats(np.array(cells, float))
    if types == {bool}:
        return arrow.from_numpy(np.array(cells, bool), blank)
    if are_lengths_of_time(cells, types):
        lengths = np.rint([86_400e3 * days_in(0 if cell is None else cell) for cell in cells])
        if types == {time}:
            return arrow.from_numpy(lengths.astype(np.int32), blank).view(pa.time32("ms"))
        return arrow.from_numpy(lengths.astype(np.int64), blank).view(pa.duration("ms"))
    if types == {date}:
        days = np.array(cells, "datetime64[D]").astype(np.int32)
        return arrow.from_numpy(days, blank).view(pa.date32())
    if types <= {date, datetime}:
        times = np.array(cells, "datetime64[ms]").view(np.int64)
        return arrow.from_numpy(times, blank).view(pa.timestamp("ms"))
    return arrow.optional_texts([None if value is None else show_cell(value) for value in values])
