"""A target's tests in SQL, which read its cells as `predict` does.

A blank fails every test here, be it NULL, NaN or text such as NA. So the side of a split that takes
the blanks is always the one that is left over.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from drrf_cli.columns.schema import Encoding
from drrf_cli.export.dialects import Dialect, literal
from drrf_cli.files.columns import CATEGORY, DAY, FLAG, LARGEST, NUMBER, TRUTH, Cells, label_key
from drrf_cli.files.numbers import BLANKS

ROW = "t"  # The table's alias. Without one, SQLite would take a missing column's name for text.
MICROSECONDS = 86_400e6  # In a day.
ZEROS = ("", ".0", ".00")  # That a code may end in, among labels that are text.
PLAIN_NUMBER = re.compile(r"-?\d+(\.\d*[1-9])?")


def float_spellings(label: str) -> list[str]:
    """Spell a long code as engines print a float, once its last zeros are trimmed: from 1e7 as
    Spark does, and from 1e15 as the others do."""
    if not 1e7 <= abs(float(label)) < 2**53:
        return []
    digits, _, power = np.format_float_scientific(float(label), trim="0").partition("e")
    texts = [f"{digits}e{int(power)}"]
    if int(power) >= 15:
        texts += [f"{digits}e{power}", f"{digits.removesuffix('.0')}e{power}"]
    return [text.rstrip("0") for text in texts]


class Column:
    def __init__(self, encoding: Encoding, dialect: Dialect, terse: bool) -> None:
        self.encoding, self.dialect = encoding, dialect
        self.name = dialect.name(dialect.column_name(encoding))
        self.cell = f"{ROW}.{self.name}"
        self.short = self.name if terse and encoding.name.lower() != ROW else self.cell
        self.text = f"CAST({self.cell} AS {dialect.text_type})"
        self.word = f"LOWER(TRIM({self.text}))"
        self.code: str | None = None  # The cell that holds its code, if a subquery has read it.

    @property
    def bare_number(self) -> str:
        """Write the cell's text without the zeros that a float or decimal has after its point."""
        trim, word = self.dialect.trim_end.format, self.word
        bare = trim(text=trim(text=word, end="0"), end=".")
        return f"CASE WHEN {self.text} LIKE '%.%0' THEN {bare} ELSE {word} END"

    def listed(self, texts: Iterable[str]) -> str:
        return f"({','.join(map(self.dialect.text, texts))})"

    def is_not_blank(self) -> str:
        return f"{self.word} NOT IN {self.listed([*BLANKS, 'none'])}"

    def compared(self, cut: float, above: bool, is_known: bool) -> str | None:
        """Write whether the cell is above the cut, or else at most that, unless no value is."""
        raise NotImplementedError

    def unreadable(self) -> str | None:
        """Write whether the cell holds something that SQL cannot read, and that is no blank."""
        return None


class Number(Column):
    """SQLite may hold numbers as text, which is compared as text unless it is summed or meets a
    cast. In a sum a blank text is 0, and against a cast it is above all numbers, as NaN is."""

    def real(self, value: float) -> str:
        return f"CAST({literal(value)} AS {self.dialect.real_type})"

    def compared(self, cut: float, above: bool, is_known: bool) -> str | None:
        if math.isinf(cut):
            return None if above else f"{self.short}<={self.real(LARGEST)}"
        if above:
            test = f"{literal(cut)}-{self.short}<0"
            fails_blanks = is_known or cut >= 0
            return test if fails_blanks else f"{test} AND {self.short}<={self.real(LARGEST)}"
        if is_known or cut < 0:
            return f"{self.short}+0<={literal(cut)}"
        return f"{self.short}<={self.real(cut)}"

    def unreadable(self) -> str:
        return f"{self.cell}>{self.real(LARGEST)} AND {self.is_not_blank()}"


class Flag(Column):
    """A flag is compared as text, since it may be a number, a boolean or a word."""

    def spellings(self, values: list[float]) -> list[str]:
        return [word for word, value in TRUTH.items() if value in values]

    def compared(self, cut: float, above: bool, is_known: bool) -> str | None:
        values = [value for value in (0.0, 1.0) if (value > cut) == above]
        if self.code and values:
            return f"{self.code}>=0" if values[1:] else f"{self.code}={values[0]:.0f}"
        return f"{self.bare_number} IN {self.listed(self.spellings(values))}" if values else None

    def unreadable(self) -> str:
        readable = [*self.spellings([0, 1]), *BLANKS, "none"]
        return f"{self.bare_number} NOT IN {self.listed(readable)}"


class Day(Column):
    """A date is compared as ISO text, which sorts by time, as the engines share no date
    function."""

    @property
    def key(self) -> str:
        return f"REPLACE(TRIM({self.text}),'T',' ')"

    def compared(self, cut: float, above: bool, is_known: bool) -> str | None:
        text = self.code or self.key
        if math.isinf(cut):
            return None if above else f"{text} BETWEEN '0' AND '9999-99'"
        last = round(cut * MICROSECONDS) + 64  # Far from 1970, a day's float spans several.
        while last / MICROSECONDS > cut:
            last -= 1
        day, _, time = str(np.datetime64(last + above, "us")).partition("T")
        if above:  # Without its last zeros, so that a cell which omits them is not below it.
            first = f"{day} {time.rstrip('0:.')}".strip()
            return f"{text} BETWEEN '{first}' AND '9999-99'"
        return f"{text} BETWEEN '0' AND '{day} {time}'"

    def unreadable(self) -> str:
        return f"{self.word} NOT LIKE '____-__-__%' AND {self.is_not_blank()}"


class Category(Column):
    @cached_property
    def are_numbers(self) -> bool:
        """Tell whether all labels are numbers, so that the column may be of any numeric type."""
        return all(PLAIN_NUMBER.fullmatch(label) for label in self.encoding.labels)

    @cached_property
    def key(self) -> str:
        if self.are_numbers:
            return self.bare_number
        text = self.text
        if any(" " in label for label in self.encoding.labels):
            for space in ("\t", "\n", "\xa0", "  ", "  "):
                text = f"REPLACE({text},{self.dialect.text(space)},' ')"
        return f"LOWER(TRIM({text}))"

    def variants(self, label: str) -> list[str]:
        key = label_key(label)
        if key.lstrip("-").isdigit():
            endings = [""] if self.are_numbers else ZEROS
            return [code + zeros for code in (key, key.lstrip("0") or "0") for zeros in endings]
        if label.isascii():
            return [key, label.lower()]
        # SQLite lowers only ASCII, and the others differ from Python in a few letters.
        cases = [label, key, label.lower(), label.upper(), label.title(), label.capitalize()]
        return cases + [unicodedata.normalize(form, label) for form in ("NFC", "NFD")]

    @cached_property
    def spellings(self) -> list[list[str]]:
        """List, for each code but the other levels', the literals that `predict` reads as it."""
        encoding, literal = self.encoding, self.dialect.text
        texts = [*dict.fromkeys(text for label in encoding.labels for text in self.variants(label))]
        codes = encoding.codes(Cells(CATEGORY, np.arange(float(len(texts))), texts))[0]
        by_code: list[dict[str, str]] = [{} for _ in range(encoding.levels)]
        for text, code in zip(texts, codes.astype(int), strict=True):
            same = text.encode().lower().decode()
            by_code[code][same] = literal(same) if text.isascii() else f"LOWER({literal(text)})"
        for code, label in enumerate(encoding.labels if self.are_numbers else ()):
            by_code[code] |= {text: literal(text) for text in float_spellings(label)}
        if encoding.has_blanks:
            seen = set(map(label_key, encoding.labels + encoding.rare))
            by_code[-2] = {text: literal(text) for text in BLANKS if text not in seen}
        return [list(literals.values()) for literals in by_code[:-1]]

    def among(self, codes: frozenset[int]) -> str | None:
        """Write whether the cell has one of these codes, which exclude that of the other levels."""
        if self.code and codes:
            return f"{self.code} IN ({','.join(map(str, sorted(codes)))})"
        texts = ",".join(text for code in sorted(codes) for text in self.spellings[code])
        has_blank = self.encoding.has_blanks and len(self.encoding.labels) in codes
        key = f"COALESCE({self.key},'')" if has_blank else self.key
        return f"{key} IN ({texts})" if codes else None


class Score(Column):
    """A score is a number that the query works out itself, and that is never blank."""

    def __init__(self, name: str) -> None:
        self.short = name

    def compared(self, cut: float, above: bool, is_known: bool) -> str | None:
        if math.isinf(cut):
            return None if above else "1=1"
        return f"{self.short}{'>' if above else '<='}{literal(cut)}"


KINDS = {NUMBER: Number, FLAG: Flag, DAY: Day, CATEGORY: Category}
