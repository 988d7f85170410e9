"""The ways that people and programs write one date, and the day that each means."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from math import nan

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECONDS_PER_DAY = 86_400
MONTHS = "january february march april may june july august september october november december"
FIRST_YEAR_OF_1900S = 69  # As in POSIX, a two-digit 69 is 1969 and 68 is 2068.
# Hours east of UTC. Names with several common meanings, such as IST and CST, are left out.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
ZONE_HOURS |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

MONTH = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
YEAR = r"(?:18|19|20)\d\d"
WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?,? +)?"
CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?)(?::|\.(?=\d\d\.))(?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)? ?"
    r"(?:(?P<offset>[+-]\d\d?:?(?:\d\d)?)|(?P<zone>[a-z]{1,4})|"
    r"(?P<region>[a-z]+/[\w/+-]+)(?: [a-z]{3,5})?)?)?"
)
# 2024-06-27, 27/06/24, 27-JUN-24 or Thursday, June 27, 2024; and 2024-06.
SEPARATED = re.compile(
    rf"(?i){WEEKDAY}(\d{{1,4}}|[a-z]{{3,9}})(?:[-/.]|\.? +)(\d{{1,2}}|[a-z]{{3,9}})"
    rf"(?:(?:[-/.]|[.,]? )(\d{{1,4}}))?{CLOCK}"
)
# The rest could also be codes. 27jun2024 or 27JUN24:
JOINED = re.compile(rf"(?i)(\d\d?)({MONTH})({YEAR}|\d\d){CLOCK}")
# JUN2024, June 2024 or Jun-24. "Jun 24" is a day with no year.
MONTH_AND_YEAR = re.compile(rf"(?i)((?:{MONTH})[a-z]*)(?:[- ]?({YEAR})|-?(\d\d))")
# 2024m6, 2024-Q2, 2024h1 or 2024w26; and Q2 2024.
YEAR_AND_PERIOD = re.compile(rf"(?i)(?P<year>{YEAR})[- ]?(?P<unit>[hqmw])(?P<number>\d\d?)")
PERIOD_AND_YEAR = re.compile(rf"(?i)(?P<unit>q)(?P<number>\d)[- /](?P<year>{YEAR})")
MONTHS_IN = {"h": 6, "q": 3, "m": 1}
WEEKS_IN_A_YEAR = 53


def month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text.lower()) for name in MONTHS.split()].index(True) + 1


def full_year(text: str) -> int:
    year = int(text)
    return year if len(text) == 4 else year + (1900 if year >= FIRST_YEAR_OF_1900S else 2000)


@cache
def regions() -> dict[str, str]:
    """Return the time zones by their names in lower case, since Oracle writes them in capitals."""
    import zoneinfo

    return {name.lower(): name for name in zoneinfo.available_timezones()}


def zone_of(match: re.Match[str]) -> tzinfo:
    if match["region"]:
        import zoneinfo

        return zoneinfo.ZoneInfo(regions()[match["region"].lower()])
    if not match["offset"]:
        return timezone(timedelta(hours=ZONE_HOURS[(match["zone"] or "z").lower()]))
    digits = match["offset"][1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    ahead = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-ahead if match["offset"][0] == "-" else ahead)


def days_since_epoch(year: str, month: str, day: str, clock: re.Match[str] | None = None) -> float:
    moment = datetime(full_year(year), month_number(month), int(day), tzinfo=UTC)
    seconds = 0.0
    if clock and clock["hour"]:
        hour = int(clock["hour"])
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
        moment = moment.replace(hour=hour, minute=int(clock["minute"]), tzinfo=zone_of(clock))
        seconds = float((clock["second"] or "0").replace(",", "."))
    return ((moment - EPOCH).total_seconds() + seconds) / SECONDS_PER_DAY


def separated_day(match: re.Match[str], order: str) -> float:
    first, second, third = match.group(1, 2, 3)
    if len(first) == 4 and first.isdigit() and (third or match[0][4] == "-"):
        return days_since_epoch(first, second, third or "1", match)
    is_version_number = match[0].count(".") == 2 and len(match[0]) < len("01.01.24")
    if not third or len(third) not in (2, 4) or (len(third) == 2 and is_version_number):
        return nan
    if first.isalpha() or (second.isdigit() and order == "mdy"):
        return days_since_epoch(third, first, second, match)
    return days_since_epoch(third, second, first, match)


def period_start(year: str, unit: str, number: int) -> float:
    """Return a period's first day. Weeks are Stata's, which count from the first of January."""
    if unit != "w":
        return days_since_epoch(year, str(1 + MONTHS_IN[unit] * (number - 1)), "1")
    if not 1 <= number <= WEEKS_IN_A_YEAR:
        return nan
    return days_since_epoch(year, "1", "1") + 7 * (number - 1)


def day_of(text: str, order: str) -> float:
    """Return days since 1970, or NaN. `order` matters only for the likes of 01/02/2024.

    A month or a quarter is its first day, and a time with a zone is taken in UTC.
    """
    with suppress(ValueError, OverflowError, KeyError):
        if match := JOINED.fullmatch(text):
            return days_since_epoch(match[3], match[2], match[1], match)
        if match := MONTH_AND_YEAR.fullmatch(text):
            return days_since_epoch(match[2] or match[3], match[1], "1")
        if match := YEAR_AND_PERIOD.fullmatch(text) or PERIOD_AND_YEAR.fullmatch(text):
            return period_start(match["year"], match["unit"].lower(), int(match["number"]))
        if match := SEPARATED.fullmatch(text):
            return separated_day(match, order)
    return nan


def could_be_a_code(text: str) -> bool:
    forms = (JOINED, MONTH_AND_YEAR, YEAR_AND_PERIOD, PERIOD_AND_YEAR)
    return ":" not in text and any(form.fullmatch(text) for form in forms)
