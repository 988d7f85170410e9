"""Stata, SPSS and SAS files, through pyreadstat. This runs in a process of its own.

A date is stored as a number, and only its display format says that it is one. The functions for
dates take a column's numbers and that format, and give None if they are not dates.
"""

import codecs
import mmap
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyreadstat

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.dates import MONTHS_IN, SECONDS_PER_DAY
from drrf_cli.files.readers.batches import whole_or_floats
from drrf_cli.files.readers.isolation import Allow
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.signatures import SAS, SAS_TRANSPORT, SPSS, STATA
from drrf_cli.files.value_labels import distinct_labels, is_mostly_labelled, labelled
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce, enforce_columns
from drrf_cli.wording import listing

DAYS_FROM_1960, DAYS_FROM_1582 = 3653, 141_428  # To 1970.
MOST_DAYS = 3_000_000  # Just past the year 9999. A larger number is no date, whatever its format.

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

RECORD_BYTES = 80
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
# A member's name lies in the second record after its header, and is longer in version 8.
NAME_START, NAME_BYTES = 2 * RECORD_BYTES + 8, {b"ER": 8, b"V8": 32}

# A chunk is held as Python objects, but a compressed file is read from its start for each one.
CELLS_PER_CHUNK = 10_000_000
# Generous bounds on the memory that a sound file needs.
BYTES_PER_CELL, BYTES_PER_STORED_BYTE = 100, 30
ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "shift_jis"}


def dates(days: Array) -> pa.Array | None:
    """Return dates from days since 1970, or None if they are out of range."""
    if (np.abs(days) > MOST_DAYS).any():
        return None
    whole = np.floor(np.nan_to_num(days)).astype(np.int32)
    return arrow.from_numpy(whole, np.isnan(days)).view(pa.date32())


def times(seconds: Array) -> pa.Array | None:
    """Return times from seconds since 1970, or None if they are out of range."""
    if (np.abs(seconds) > MOST_DAYS * SECONDS_PER_DAY).any():
        return None
    whole = np.rint(1000 * np.nan_to_num(seconds)).astype(np.int64)
    return arrow.from_numpy(whole, np.isnan(seconds)).view(pa.timestamp("ms"))


def month_starts(months: Array) -> Array:
    """Return days since 1970, from months since 1960."""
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
    return dates(month_starts(MONTHS_IN[unit] * values))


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


def format_name(text: str | None) -> str:
    """Return a format's bare name: `$SEX.` in a catalog is `$sex8.` on a column."""
    return re.sub(r"\d*\.?\d*$", "", text or "").upper()


def catalogs_beside(data: Path) -> list[Path]:
    """Return the catalogs of value labels: the data's first, and then the library's."""
    stems = dict.fromkeys((data.stem, "formats", "FORMATS"))
    paths = (data.with_name(stem + end) for stem in stems for end in (".sas7bcat", ".SAS7BCAT"))
    return list({path.name.lower(): path for path in paths if path.is_file()}.values())


def catalog_labels(
    path: str, formats: dict[str, str | None], encoding: str | None, reading: Reading
) -> dict[str, dict[Any, str]]:
    """Return each column's value labels, which SAS keeps apart as formats in a catalog."""
    labels: dict[str, dict[Any, str]] = {}
    for catalog in catalogs_beside(Path(path)):
        try:
            meta = pyreadstat.read_sas7bcat(catalog, encoding=encoding, output_format="dict")[1]
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            reading.findings.report(
                "unreadable_labels",
                f"Cannot read the value labels in {catalog} ({error}), so codes would be read "
                "as numbers. Mend it; or move it away, and name the categories in --categorical.",
            )
            continue
        defined = {format_name(name): words for name, words in meta.value_labels.items()}
        taken = {
            column: defined[format_name(display)]
            for column, display in formats.items()
            if format_name(display) in defined and column not in labels
        }
        if taken:
            reading.findings.notice(
                "value_labels", f"Took the value labels of {listing(taken)} from {catalog}.", *taken
            )
        labels |= taken
    return labels


def check_transport(path: str, label: str) -> None:
    """Refuse a transport file of several tables, since pyreadstat would read on past the first."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % RECORD_BYTES:
            raise InputError(f"{label} is cut short. Copy it again.")
        places = [(m.start() + NAME_START, NAME_BYTES[m[1]]) for m in MEMBER.finditer(content)]
        names = [content[at : at + size].decode("latin1").strip(" \0") for at, size in places]
    if len(names) > 1:
        raise InputError(
            f"{label} holds {len(names)} data sets ({listing(names)}). Export the one that you "
            "need to a file of its own."
        )


def read_chunks(read: Callable[..., Any], meta: Any, reading: Reading) -> list[pa.ChunkedArray]:
    """Return each column as text, or as floats with null for every kind of missing value."""
    names, types = meta.column_names, meta.readstat_variable_types
    few = reading.rows_to_read(len(names))
    size, rows = few or max(1, CELLS_PER_CHUNK // len(names)), 0
    chunks: list[list[pa.Array]] = [[] for _ in names]
    while True:
        columns = read(row_offset=rows, row_limit=size)[0]
        for name, arrays in zip(names, chunks, strict=True):
            cells = columns[name]
            if types[name] == "string":
                arrays.append(arrow.optional_texts([cell or None for cell in cells]))
            else:
                arrays.append(arrow.floats(np.array(cells, float)))
        rows += len(cells)
        enforce_cells(rows * len(names), reading.label)
        if few or len(cells) < size or rows == meta.number_rows:
            return list(map(pa.chunked_array, chunks))


def enforce_cells(count: int, label: str) -> None:
    enforce("cells in a Stata, SPSS or SAS file", count, label, "Save it as Parquet or CSV.")


def as_typed_in(values: Array) -> Array:
    """Return Stata's four-byte floats as it shows them: 0.1, and not 0.10000000149."""
    shown = arrow.to_text(arrow.floats(values.astype(np.float32)))
    return np.where(values == np.floor(values), values, arrow.to_floats(shown))


def iconv_name(encoding: str | None) -> str | None:
    """Return iconv's name for an encoding, which pyreadstat needs. Users also give Python's."""
    try:
        name = codecs.lookup(encoding).name if encoding else None
    except LookupError:
        return encoding
    return name and ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("_", "-"))


def wrong_encoding(label: str) -> InputError:
    return InputError(
        f"The text in {label} is not in the encoding that was expected. Name the right one with "
        "--encoding, such as latin1."
    )


def coded_column(name: str, values: Array, labels: dict[Any, str], reading: Reading) -> pa.Array:
    """Return a category where most codes have labels, and otherwise numbers."""
    labels = distinct_labels({c: word for c, word in labels.items() if not isinstance(c, str)})
    if labels:
        reading.value_labels[name] = labels
    is_category = labels and is_mostly_labelled(values, labels)
    return labelled(values, labels) if is_category else whole_or_floats(values)


def labelled_text(cells: pa.ChunkedArray, labels: dict[Any, str]) -> pa.Array:
    codes, places = arrow.distinct(arrow.plain(cells))
    return arrow.take(arrow.optional_texts([labels.get(c, c) or None for c in codes]), places)


READERS = {
    STATA: ("read_dta", stata_dates),
    SPSS: ("read_sav", spss_dates),
    SAS: ("read_sas7bdat", sas_dates),
    SAS_TRANSPORT: ("read_xport", sas_dates),
}


def read_statistical(kind: str, path: str, reading: Reading, allow: Allow) -> Sheet:
    function, as_dates = READERS[kind]
    encoding = iconv_name(reading.encoding)
    read = partial(
        getattr(pyreadstat, function),
        path,
        encoding=encoding,
        disable_datetime_conversion=True,  # It knows only some of the formats of a date.
        output_format="dict",
    )
    stored_bytes = os.path.getsize(path)
    if kind == SAS_TRANSPORT:
        check_transport(path, reading.label)
    try:
        meta = read(metadataonly=True)[1]
        enforce_columns(meta.number_columns, reading.label)
        count = (meta.number_rows or 0) * meta.number_columns
        enforce_cells(count, reading.label)
        allow(BYTES_PER_CELL * count + BYTES_PER_STORED_BYTE * stored_bytes)
        columns = read_chunks(read, meta, reading)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not re.search(r"encod|codec|character set", str(error)):
            raise
        raise wrong_encoding(reading.label) from error

    formats, all_labels = meta.original_variable_types, meta.variable_value_labels
    if kind == SAS:
        all_labels = catalog_labels(path, formats, encoding, reading)
    for i, name in enumerate(meta.column_names):
        labels, stored = all_labels.get(name, {}), meta.readstat_variable_types[name]
        if stored == "string":
            columns[i] = labelled_text(columns[i], distinct_labels(labels))
            continue
        values = arrow.to_floats(arrow.plain(columns[i]))
        values = as_typed_in(values) if stored == "float" else values
        dates = as_dates(values, formats[name] or "")
        columns[i] = coded_column(name, values, labels, reading) if dates is None else dates
    table = pa.Table.from_arrays(columns, meta.column_names)
    return Sheet(table, 1 + np.arange(len(table)), reading)
