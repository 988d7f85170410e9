"""Dates and times, as days since 1970. A time with a zone is taken in UTC."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.files import arrow
from drrf_cli.files.numbers import Parsed, tidy
from drrf_cli.files.sheet import Sheet

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}
MONTHS = "january february march april may june july august september october november december"
DATE = (
    r"(?i)^(\d{1,4}|[a-z]{3,9})(?:[-/.]|\.? )(\d{1,2}|[a-z]{3,9})(?:(?:[-/.]|[.,]? )(\d{1,4}))?"
    r"(?:(?:T|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(Z|UTC|[+-]\d\d:?(?:\d\d)?)?)?$"
)


def typed_days(cells: pa.Array) -> Array:
    if pa.types.is_date(cells.type):
        cells = arrow.cast(cells, pa.timestamp("s"), safe=False)
    counts = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    return arrow.to_floats(counts) / PER_DAY[cells.type.unit]


def month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text.lower()) for name in MONTHS.split()].index(True) + 1


def day_of(text: str, order: str) -> float:
    """NaN if the text is not a date. `order` matters only for the likes of 01/02/2024."""
    match = re.match(DATE, text)
    if not match:
        return np.nan
    first, second, third, hour, minute, seconds, half, zone = match.groups()
    if len(first) == 4 and first.isdigit() and (third or text[4] == "-"):
        year, month, day = first, second, third or "1"
    elif (
        not third
        or len(third) not in (2, 4)
        or (len(third) == 2 and text.count(".") == 2 and len(text) < 8)
    ):
        return np.nan
    elif first.isalpha() or (second.isdigit() and order == "mdy"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    with suppress(ValueError, OverflowError):
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        hours = int(hour or 0) if not half else int(hour) % 12 + 12 * (half.lower() == "pm")
        offset = zone if zone and zone[0] in "+-" else "Z"
        zoned = datetime.fromisoformat(f"2000-01-01T{hours:02}:{minute or '00'}{offset}")
        moment = zoned.replace(century + int(year), month_number(month), int(day))
        return ((moment - EPOCH).total_seconds() + float(seconds or 0)) / PER_DAY["s"]
    return np.nan


def is_date(text: str) -> bool:
    return not (np.isnan(day_of(text, "dmy")) and np.isnan(day_of(text, "mdy")))


def parse_dates(sheet: Sheet, column: int, cells: pa.Array) -> Parsed:
    cells = tidy(cells)
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            return Parsed(typed_days(arrow.cast(cells, kind)), np.zeros(len(cells), bool))
    spellings, places = arrow.distinct(cells)
    reading, key = sheet.reading, ("date", sheet.names[column])
    order = reading.date_order or reading.settled.get(key)
    readings = {
        option: np.array([day_of(text, option) for text in spellings])[places]
        for option in ([order] if order else ["dmy", "mdy"])
    }
    if not order:
        unread = {option: np.isnan(days).sum() for option, days in readings.items()}
        order = min(unread, key=lambda option: unread[option])
        differs = np.abs(readings["dmy"] - readings["mdy"]) > 0
        if unread["dmy"] != unread["mdy"]:
            reading.settled[key] = order
        elif differs.any():
            index = int(np.argmax(differs))
            problem = "could be day first or month first. Give --date-order dmy or mdy."
            raise sheet.error(column, index, spellings[places[index]], problem)
    filled = arrow.to_mask(arrow.call("is_valid", cells))
    return Parsed(readings[order], np.isnan(readings[order]) & filled)


def show_day(days: float) -> str:
    with suppress(OverflowError):
        return (EPOCH + timedelta(days)).strftime("%Y-%m-%d" if days % 1 == 0 else "%Y-%m-%d %H:%M")
    return f"day {days:.6g}"
