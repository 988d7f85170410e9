"""A quick count of the features that columns give, so that too wide a table is refused at once.

Reading a column in full takes a millisecond or so, which for thousands is too long to wait for a
refusal. This count errs on the low side, and the exact one is made as the columns are read.
"""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.dates import is_date
from drrf_cli.files.numbers import NUMBER_BLANKS, try_cast
from drrf_cli.files.sheet import Sheet
from drrf_cli.limits import enforce_features

FEW_COLUMNS = 250  # Up to here, the exact count comes soon enough.
JUDGED_ROWS = 2000  # Enough to show that a column varies, unless it is very sparse.
# A category keeps each level of 5 rows, if it has up to 10, or up to 30 with 30 rows for each.
COMMON_ROWS, FEW_LEVELS, MANY_LEVELS = 5, 10, 30
SPARED = 50  # Of the columns that could be ids or groups, which give no feature. No table has more.
BLANKS = frozenset(spelling for blank in NUMBER_BLANKS for spelling in (blank, blank.upper()))
PRICED = re.compile(r"(usd|eur|gbp|chf|jpy|cad|aud|inr|[a-z]{1,2}[$£€¥]) ?\d")
FRACTION = re.compile(r"-?\d*[.,]\d+")


def is_word(key: str) -> bool:
    """Say whether a cell is neither a number, with a currency or without, nor a date."""
    return key[0].isalpha() and not (PRICED.match(key) or is_date(key))


def describe(cells: pa.Array) -> tuple[int, bytes, bool]:
    """Count a column's features, and give what a copy shares and if it could be ids or groups."""
    values = try_cast(cells)
    if values is not None:
        known = values[np.isfinite(values)]
        if not len(known) or (low := known.min()) == (high := known.max()):
            return 0, b"", False
        pattern = ((values - low) / (high - low)).astype(np.float32).tobytes()
        return 1 + (len(known) < len(values)), pattern, high - low > FEW_LEVELS and not low % 1
    if not arrow.is_text(cells.type):
        return 0, b"", False
    spellings, places = arrow.distinct(cells)
    pattern = places.tobytes()
    if len(spellings) > max(FEW_LEVELS, min(MANY_LEVELS, len(cells) / MANY_LEVELS)):
        has_blanks = not BLANKS.isdisjoint(spellings)
        is_measure = any(map(FRACTION.fullmatch, spellings[:FEW_LEVELS]))
        return 1 + has_blanks, pattern + "".join(spellings).encode(), not is_measure
    keys = [text.strip().lower() for text in spellings]
    common = {k for k, n in zip(keys, np.bincount(places), strict=True) if n >= COMMON_ROWS}
    words = sum(is_word(key) for key in common - BLANKS)
    return words if words > 2 else int(len(common - BLANKS) > 1), pattern + keys[0].encode(), False


def check_width(sheet: Sheet, columns: Collection[int]) -> None:
    """Refuse a table that gives too many features, judged whole or by its first rows."""
    if len(columns) <= FEW_COLUMNS:
        return
    head, seen, width, spared = sheet.table.slice(0, JUDGED_ROWS), set(), 0, 0
    with np.errstate(all="ignore"):
        for column in columns:
            features, pattern, is_doubtful = describe(arrow.plain(head.column(column)))
            if is_doubtful and spared < SPARED:
                spared += 1
            elif (digest := hash(pattern)) not in seen:
                seen.add(digest)
                enforce_features(width := width + features)
