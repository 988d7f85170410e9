"""Reading dates and times, in all the ways that people and programs write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from math import nan

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.numbers import Parsed, tidy
from drrf_cli.files.sheet import Sheet
from drrf_cli.wording import quote

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
SECONDS_PER_DAY = 86_400
MONTHS = "january february march april may june july august september october november december"
FIRST_YEAR_OF_1900S = 69  # As in POSIX, a two-digit 69 is 1969 and 68 is 2068.
# Hours east of UTC. Names with several common meanings, such as IST and CST, are left out.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}

PER_DAY = {unit: 86_400 * count for unit, count in arrow.PER_SECOND.items()}
DEPENDS_ON_ORDER = re.compile(r"(?:^|, |[a-z] )\d{1,3}(?:[-/.]|\.? +)\d", re.IGNORECASE)
YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
# A two-digit year that is read as this or later is more likely a birth than a plan.
DOUBTFUL_YEAR = 2050
EARLY_DAYS = 12 / 30.4  # The share of dates whose day could also be a month.
CHANCE = 0.05  # That sound dates in two forms part at day 12. Two forms are rare to begin with.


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


def typed_days(cells: pa.Array) -> Array:
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"), safe=False)
    counts = cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32())
    return arrow.to_floats(counts) / PER_DAY[cells.type.unit]


@lru_cache(4096)  # The columns of a wide table share their labels.
def is_date(text: str) -> bool:
    return not (np.isnan(day_of(text, "dmy")) and np.isnan(day_of(text, "mdy")))


def shape(text: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", text))


def are_dates(texts: list[str], labels_expected: bool = False) -> bool:
    """Say whether most texts are dates, and not codes that happen to spell one.

    MAR01 is a code beside ABC01, or where every cell starts with MAR. With `labels_expected`, so
    is anything that could be one, such as the arms 2024Q1 and 2024Q2.
    """
    known = set(filter(is_date, set(texts)))
    dates = [text for text in texts if text in known]
    if len(dates) <= len(texts) / 2:
        return False
    if not all(map(could_be_a_code, dates)):
        return True
    if labels_expected or set(map(shape, dates)) & set(map(shape, set(texts) - set(dates))):
        return False
    months = [match for text in dates if (match := MONTH_AND_YEAR.fullmatch(text)) and match[3]]
    names = {match[1] for match in months}
    return len(months) < len(dates) or len(names) > 1 or names.pop().istitle()


def check_century(sheet: Sheet, column: int, spellings: list[str], days: Array) -> None:
    for index in np.flatnonzero(days >= day_of(f"{DOUBTFUL_YEAR}-01-01", "dmy")):
        shown = show_day(days[index])
        if shown[:4] not in spellings[index] and shown[:4].isdigit():
            sheet.reading.findings.report(
                "two_digit_years",
                f"Column {quote(sheet.names[column])} has two-digit years from 50 to 68, which "
                "would be read as 2050 to 2068. If they mean the 1900s, write the years in full.",
                sheet.names[column],
            )
            return


def check_swapped(sheet: Sheet, column: int, spellings: list[str], days: Array) -> None:
    """Refuse dates whose day and month a spreadsheet has swapped wherever both are up to 12.

    Those cells become true dates, and the rest stay text. So the two forms part exactly at day 12.
    """
    known = np.flatnonzero(~np.isnan(days))
    is_text = np.array([bool(YEAR_LAST.match(spellings[i])) for i in known], bool)
    dates = np.floor(days[known]).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day, month = (dates - months).astype(int) + 1, months.astype(int) % 12 + 1
    if not is_text.any() or np.any(is_text != (day > 12)) or np.all((day == month) | is_text):
        return
    late, early = (len(np.unique(dates[form])) for form in (is_text, ~is_text))
    if (1 - EARLY_DAYS) ** late * EARLY_DAYS**early < CHANCE:
        name, swapped = sheet.names[column], known[np.argmax(~is_text & (day != month))]
        sheet.reading.findings.report(
            "swapped_dates",
            f"In column {quote(name)}, day and month seem swapped in dates such as "
            f"{show_day(days[swapped])}: all days up to 12 are stored as dates, and all later "
            f"ones as text such as {quote(spellings[known[np.argmax(is_text)]])}. A spreadsheet "
            "does that when it expects the other order. Use the file as it was before it was "
            "opened there, or import that column as text.",
            name,
        )


def parse_dates(sheet: Sheet, column: int, cells: pa.Array) -> Parsed:
    cells = tidy(cells)
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            return Parsed(typed_days(cells.cast(kind)), np.zeros(len(cells), bool))
    spellings, places = arrow.distinct(cells)
    reading, key = sheet.reading, ("date", sheet.names[column])
    order = reading.date_order or reading.settled.get(key)
    days = {"dmy": np.array([day_of(text, "dmy") for text in spellings])}
    days["mdy"] = days["dmy"].copy()
    for index, text in enumerate(spellings):
        if order != "dmy" and DEPENDS_ON_ORDER.search(text):
            days["mdy"][index] = day_of(text, "mdy")
    if not order:
        unread = {option: np.isnan(values)[places].sum() for option, values in days.items()}
        order = min(unread, key=lambda option: unread[option])
        differs = (np.abs(days["dmy"] - days["mdy"]) > 0)[places]
        if unread["dmy"] != unread["mdy"]:
            reading.settled[key] = order
        elif differs.any():
            index = int(np.argmax(differs))
            problem = "could be day first or month first. Give --date-order dmy or mdy."
            raise sheet.error(column, index, spellings[places[index]], problem)
    check_century(sheet, column, spellings, days[order])
    check_swapped(sheet, column, spellings, days[order])
    values, filled = days[order][places], arrow.to_mask(cells.is_valid())
    return Parsed(values, np.isnan(values) & filled)


def show_day(days: float) -> str:
    with suppress(OverflowError):
        return (EPOCH + timedelta(days)).strftime("%Y-%m-%d" if days % 1 == 0 else "%Y-%m-%d %H:%M")
    return f"day {days:.6g}"
