"""Rows of a table, with what is needed to find a column by name and to name a cell in an error."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.findings import Findings, InputError
from drrf_cli.limits import LIMITS
from drrf_cli.specification import Columns, as_list
from drrf_cli.wording import counted, listing, quote

GLANCED_ROWS = 50  # Enough to reach below any titles, and to show that a column varies.


def fold(text: str) -> str:
    """Return a header or label with the differences that people do not mean taken out."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split()).casefold()


@dataclass
class Reading:
    """An input is read by what the user said, and by what its first rows have settled."""

    label: str = "the data"
    findings: Findings = field(default_factory=Findings)
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    allowed: frozenset[str] = frozenset()  # Codes whose repairs are turned off.
    filtered: int = 0  # Rows that `--where` has left out.
    typed: bool = True  # False for delimited text, where every cell arrives as a string.
    settled: dict[tuple[str, str], str] = field(default_factory=dict)
    # By column: the label of each numeric code, as Stata, SPSS and SAS store them.
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)
    # Columns that may hold formulas that were never worked out.
    unworked: frozenset[str] = frozenset()
    # By column: its name as the file spells it, if that has spaces around it.
    spellings: dict[str, str] = field(default_factory=dict)
    # Whether a file that is read whole may give only its first rows if it is very wide, and did.
    may_glance: bool = False
    glanced: bool = False
    # The first cells of each text column, where a sheet holds only some of the columns.
    first_texts: list[pa.Array] | None = None

    def apart(self) -> "Reading":
        """Return a copy with no findings, whose discoveries leave this one as it is."""
        return replace(self, findings=Findings(), settled=dict(self.settled))

    def adopt(self, other: "Reading") -> None:
        """Take over what a reader found out with a copy of this."""
        self.findings.add(other.findings)
        self.settled |= other.settled
        self.typed, self.value_labels, self.glanced = other.typed, other.value_labels, other.glanced
        self.unworked, self.spellings = other.unworked, other.spellings

    def note_titles(self, count: int) -> None:
        if count:
            skipped = f"Skipped {counted(count, 'line')} above the header of {self.label}."
            self.findings.notice("lines_skipped", skipped)

    def note_empty_rows(self) -> None:
        skipped = f"Skipped the rows of {self.label} in which every cell is empty."
        self.findings.notice("lines_skipped", skipped)

    def rows_to_read(self, columns: int) -> int | None:
        """Return None for all rows, or a few by which to judge a table that seems too wide."""
        if not (self.may_glance and columns > LIMITS["encoded features"]):
            return None
        self.glanced = True
        return GLANCED_ROWS


@dataclass
class Sheet:
    """A sheet is rows of a table, numbered as in the input: from 1, not counting the header."""

    table: pa.Table
    rows: Array
    reading: Reading
    # A table and its names. Arrow makes them anew each time, so `dataclasses.replace` keeps these.
    header: tuple[pa.Table, list[str]] | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.header is None or self.header[0] is not self.table:
            self.header = self.table, self.table.column_names

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        assert self.header
        return self.header[1]

    def quietly(self) -> "Sheet":
        """Return the same table, to be read without anything being said of it."""
        return replace(self, reading=replace(self.reading, findings=Findings()))

    def without(self, index: int) -> "Sheet":
        table = pa.concat_tables([self.table.slice(0, index), self.table.slice(index + 1)])
        return Sheet(table, np.delete(self.rows, index), self.reading, (table, self.names))

    def error(self, column: int, index: int, value: object, problem: str) -> InputError:
        place = f"{self.reading.label}, row {self.rows[index]}, column {quote(self.names[column])}"
        return InputError(f"{place}: {quote(value)} {problem}")


def places_named(names: list[str], wanted: str) -> list[int]:
    """Return where the exact name is, or else those that differ only in case and spaces."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]


def find_column(names: list[str], wanted: str, label: str) -> int:
    """Return the place of the one column that a name means."""
    wanted = str(wanted)  # A data frame's columns may be named by numbers.
    places = places_named(names, wanted)
    if len(places) > 1:
        raise InputError(
            f"{label} has {len(places)} columns named {quote(wanted)}. Rename or remove all but "
            "one."
        )
    if not places:
        folded = {fold(name): name for name in names}
        close = get_close_matches(fold(wanted), folded, n=1, cutoff=0.6)
        hint = (
            f"Did you mean {quote(folded[close[0]])}?" if close else f"It has {listing(names, 12)}."
        )
        raise InputError(f"{label} has no column {quote(wanted)}. {hint}")
    return places[0]


def named_part(names: list[str], wanted: str, label: str, noun: str) -> str:
    """Return the sheet or data frame that --sheet means."""
    if not (places := places_named(names, wanted)):
        raise InputError(f"{label} has no {noun} {quote(wanted)}. It has {listing(names, 12)}.")
    return names[places[0]]


def only_part(
    names: list[str], complete: list[str], wanted: Sequence[str], reading: Reading, noun: str
) -> str:
    """Return the only sheet or data frame, or the only `complete` one: it has what is wanted."""
    if len(names) == 1:
        return names[0]
    if len(complete) != 1:
        raise InputError(
            f"{reading.label} has the columns {listing(wanted)} in {len(complete) or 'none'} of "
            f"its {noun}s: {listing(complete or names, 12)}. Choose one with --sheet."
        )
    chosen = complete[0]
    reading.findings.notice("sheet_chosen", f"Read the {noun} {quote(chosen)} of {reading.label}.")
    return chosen


def select(
    names: list[str], label: str, columns: Columns, repeats: bool = False
) -> dict[int, bool]:
    """Return the columns that a COLS option means, in order, and if each was named in full.

    With `repeats`, a name that several columns share means all of them, and is no error.
    """
    folded = [fold(name) for name in names]
    known, most_parts = set(folded), 1 + max((name.count(",") for name in folded), default=0)
    uses, places = Counter(names), {name: i for i, name in enumerate(names)}
    chosen: dict[int, bool] = {}
    for option in as_list(columns):
        parts, start = option.split(","), 0
        while start < len(parts):
            # The longest run of parts that is some column's own name, commas and all.
            ends = range(min(len(parts), start + most_parts), start + 1, -1)
            end = next((n for n in ends if fold(",".join(parts[start:n])) in known), start + 1)
            part, start = ",".join(parts[start:end]), end
            if not part.strip():
                continue
            if uses[part] == 1:
                chosen[places[part]] = True
                continue
            if repeats and part in names:
                chosen |= {i: True for i, name in enumerate(names) if name == part}
                continue
            if fold(part) in known or not set(part) & set("*?["):
                chosen[find_column(names, part, label)] = True
                continue
            hits = [i for i, name in enumerate(names) if fnmatchcase(name, part.strip())]
            hits = hits or [i for i, name in enumerate(folded) if fnmatchcase(name, fold(part))]
            if not hits:
                raise InputError(f"No column of {label} matches the pattern {quote(part)}.")
            chosen |= {i: chosen.get(i, False) for i in hits}
    return chosen
