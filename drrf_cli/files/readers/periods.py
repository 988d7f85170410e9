"""pandas' periods, which are stored as counts from 1970 in a unit that only metadata names."""

import re

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.date_forms import month_number

PERIOD = re.compile(r"period\[\d*([YAQMWBDHTSLUNhs]|min|[mun]s)(?:-([A-Z]{3}))?\]")
MONTHS_IN = {"Y": 12, "A": 12, "Q": 3, "M": 1}
WEEK_ENDS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
FIRST_WEEK_START = -10  # In days since 1970: of week 0, where weeks end on a Sunday.
# NumPy's name for each short unit, under pandas' names from 2.2 and before.
CLOCK_UNITS = {"h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
CLOCK_UNITS |= {"H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def first_days(counts: Array, unit: str, end: str | None) -> Array:
    """`end` is the month in which a year ends, or the day on which a week does."""
    if unit in MONTHS_IN:
        months = MONTHS_IN[unit] * counts + month_number(end or "DEC") - 12
        return months.astype("datetime64[M]").astype("datetime64[D]")
    if unit == "W":
        return 7 * counts + FIRST_WEEK_START + WEEK_ENDS.index(end or "SUN")
    return np.busday_offset(np.datetime64("1970-01-01"), counts) if unit == "B" else counts


def period_cells(cells: pa.Array, dtype: str) -> pa.Array:
    """A month or a quarter of the calendar as people write it, and any other period's start."""
    if not (match := PERIOD.fullmatch(dtype)) or cells.type != pa.int64():
        return cells
    unit, end = match.groups()
    blank = arrow.to_mask(arrow.call("is_null", cells))
    stored = np.frombuffer(cells.buffers()[1] or b"", np.int64, len(cells), 8 * cells.offset)
    counts = np.where(blank, 0, stored)
    if unit == "M" or (unit, end) == ("Q", "DEC"):
        distinct, places = np.unique(counts, return_inverse=True)
        names = [
            f"{1970 + n // 12}-{1 + n % 12:02}" if unit == "M" else f"{1970 + n // 4}Q{1 + n % 4}"
            for n in distinct.tolist()
        ]
        return arrow.blank_out(arrow.take(arrow.texts(names), places), blank)
    if unit in CLOCK_UNITS:
        kept = {"h": "s", "m": "s"}.get(CLOCK_UNITS[unit], CLOCK_UNITS[unit])
        times = counts.astype(f"datetime64[{CLOCK_UNITS[unit]}]").astype(f"datetime64[{kept}]")
        return arrow.from_numpy(times.view(np.int64), blank).view(pa.timestamp(kept))
    days = first_days(counts, unit, end).astype(np.int32)
    return arrow.from_numpy(days, blank).view(pa.date32())
