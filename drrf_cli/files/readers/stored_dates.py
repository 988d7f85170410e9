"""Stata, SPSS and SAS store a date as a number. Only its display format says that it is one.

Each function takes a column's numbers and that format, and gives None if they are not dates.
"""

import re

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow

DAYS_FROM_1960, DAYS_FROM_1582 = 3653, 141_428  # To 1970.
SECONDS_PER_DAY = 86_400
MOST_DAYS = 3_000_000  # Just past the year 9999. A larger number is no date, whatever its format.

STATA_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
STATA_WEEKS_IN_A_YEAR = 52
SPSS_DAYS = re.compile(r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*")
SPSS_TIMES = re.compile(r"(DATETIME|YMDHMS)[\d.]*")
SAS_DAYS = re.compile(
    r"(DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEK(DAY|[UVW])|"
    r"(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(IS|[BE])8601DA|"
    r"NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO)[\d.]*"
)
SAS_TIMES = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)|"
    r"NLDATM[A-Z]*|EURDFDT)[\d.]*"
)


def dates(days: Array) -> pa.Array | None:
    """From days since 1970."""
    if (np.abs(days) > MOST_DAYS).any():
        return None
    whole = np.floor(np.nan_to_num(days)).astype(np.int32)
    return arrow.from_numpy(whole, np.isnan(days)).view(pa.date32())


def times(seconds: Array) -> pa.Array | None:
    """From seconds since 1970."""
    if (np.abs(seconds) > MOST_DAYS * SECONDS_PER_DAY).any():
        return None
    whole = np.rint(1000 * np.nan_to_num(seconds)).astype(np.int64)
    return arrow.from_numpy(whole, np.isnan(seconds)).view(pa.timestamp("ms"))


def month_starts(months: Array) -> Array:
    """Days since 1970, from months since 1960."""
    whole = np.nan_to_num(months).clip(-MOST_DAYS, MOST_DAYS).astype(np.int64)
    starts = (np.datetime64("1960-01") + whole.astype("timedelta64[M]")).astype("datetime64[D]")
    return np.where(np.isnan(months), np.nan, starts.astype(np.int64))


def stata_dates(values: Array, display: str) -> pa.Array | None:
    match = re.match(r"%-?(?:t([cCdwmqh])|d)", display)
    if not match:
        return None
    unit = (match[1] or "d").lower()
    if unit == "c":
        return times(values / 1000 - DAYS_FROM_1960 * SECONDS_PER_DAY)
    if unit == "w":
        years = np.floor(values / STATA_WEEKS_IN_A_YEAR)
        return dates(month_starts(12 * years) + 7 * (values - STATA_WEEKS_IN_A_YEAR * years))
    if unit == "d":
        return dates(values - DAYS_FROM_1960)
    return dates(month_starts(STATA_MONTHS_IN[unit] * values))


def spss_dates(values: Array, display: str) -> pa.Array | None:
    if SPSS_TIMES.fullmatch(display):
        return times(values - DAYS_FROM_1582 * SECONDS_PER_DAY)
    return (
        dates(values / SECONDS_PER_DAY - DAYS_FROM_1582) if SPSS_DAYS.fullmatch(display) else None
    )


def sas_dates(values: Array, display: str) -> pa.Array | None:
    if SAS_TIMES.fullmatch(display.upper()):
        return times(values - DAYS_FROM_1960 * SECONDS_PER_DAY)
    return dates(values - DAYS_FROM_1960) if SAS_DAYS.fullmatch(display.upper()) else None
