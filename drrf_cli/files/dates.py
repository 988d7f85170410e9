"""Columns of dates and times, as days since 1970."""

import re
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.date_forms import EPOCH, MONTH_AND_YEAR, could_be_a_code, day_of
from drrf_cli.files.numbers import Parsed, tidy
from drrf_cli.files.sheet import Sheet
from drrf_cli.wording import quote

PER_DAY = {unit: 86_400 * count for unit, count in arrow.PER_SECOND.items()}
DEPENDS_ON_ORDER = re.compile(r"(?:^|, |[a-z] )\d{1,3}(?:[-/.]|\.? +)\d", re.IGNORECASE)
YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
# A two-digit year that is read as this or later is more likely a birth than a plan.
DOUBTFUL_YEAR = 2050
EARLY_DAYS = 12 / 30.4  # The share of dates whose day could also be a month.
CHANCE = 0.05  # That sound dates in two forms part at day 12. Two forms are rare to begin with.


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
