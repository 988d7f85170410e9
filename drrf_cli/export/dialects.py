"""How each engine spells names, text and types."""

import csv
import re
from dataclasses import dataclass, replace
from decimal import Decimal

from drrf_cli.columns.schema import Encoding
from drrf_cli.findings import InputError
from drrf_cli.wording import quote


@dataclass(frozen=True)
class Dialect:
    text_type: str = "TEXT"
    real_type: str = "FLOAT8"  # SQLite, DuckDB and PostgreSQL all take it for double precision.
    once: str = "MATERIALIZED "  # What keeps a WITH from being inlined.
    alone: str = " LIMIT 1 OFFSET 0"  # The same, for a subquery of one row.
    name_quote: str = '"'
    escapes_text: bool = False  # Whether a backslash starts an escape.
    escapes_names: bool = False
    has_upper_names: bool = False  # Whether a table that was made without quotes has them.
    leave_out: str = ""  # The word that takes columns out of a `*`, if there is one.
    has_lambdas: bool = False
    trims_names: bool = False  # Whether its reader of CSV takes the spaces off a column's name.
    forbidden: str = ""  # The characters that a column's name may not hold.
    trim_end: str = "RTRIM({text},'{end}')"

    def legal(self, name: str) -> str:
        """Put underscores in place of what a name may not hold, as the engine's loader does."""
        return "".join("_" if letter in self.forbidden else letter for letter in name)

    def column_name(self, target: Encoding) -> str:
        """Name a target's column as a table that was loaded from the training file does."""
        return self.legal(target.name if self.trims_names else target.spelling or target.name)

    def for_table(self, path: str) -> "Dialect":
        """Keep the case of columns if the table's name is quoted and small, as they then are
        too."""
        last = re.search(r'"([^"]*)"$', path)
        return replace(self, has_upper_names=False) if last and not last[1].isupper() else self

    def name(self, name: str) -> str:
        mark = self.name_quote
        if self.has_upper_names and re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            name = name.upper()
        inner = escaped(name) if self.escapes_names else name.replace(mark, 2 * mark)
        return f"{mark}{writable(inner)}{mark}"

    def text(self, text: str) -> str:
        inner = escaped(text) if self.escapes_text else text.replace("'", "''")
        return f"'{writable(inner)}'"

    def table(self, path: str) -> str:
        """Quote a table's name. Dots part it from its schema, unless they are in double quotes."""
        try:
            (parts,) = csv.reader([path], delimiter=".", strict=True)
        except csv.Error:
            parts = []
        if not (parts and all(parts)):
            raise InputError(
                f"--table takes a name, such as customers or crm.customers, not {quote(path)}."
            )
        as_given = replace(self, has_upper_names=False)
        kept = {part.replace('""', '"') for part in re.findall(r'"((?:[^"]|"")*)"', path)}
        return ".".join((as_given if part in kept else self).name(part) for part in parts)


def escaped(text: str) -> str:
    """Escape quotes, control characters and $, since Spark would put a variable for ${...}."""
    return re.sub(r"""[\\'"`$\x00-\x1f]""", lambda match: f"\\u{ord(match[0]):04x}", text)


def writable(text: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold the NUL in {quote(text)}. Remove it, and fit again.")
    return text


WAREHOUSE = Dialect(once="", alone="", escapes_text=True)
DIALECTS = {
    **dict.fromkeys(("sqlite", "postgresql", "postgres"), Dialect()),
    "duckdb": Dialect(leave_out="EXCLUDE", trims_names=True),
    "bigquery": replace(
        WAREHOUSE,
        text_type="STRING",
        real_type="FLOAT64",
        name_quote="`",
        escapes_names=True,
        leave_out="EXCEPT",
        trims_names=True,
        forbidden='!"$()*,./;?@[\\]^`{}~\n\r',
    ),
    "snowflake": replace(WAREHOUSE, has_upper_names=True, leave_out="EXCLUDE"),
    "spark": replace(
        WAREHOUSE,
        text_type="STRING",
        real_type="DOUBLE",
        name_quote="`",
        has_lambdas=True,
        trim_end="TRIM(TRAILING '{end}' FROM {text})",
    ),
}


def find_dialect(name: str | None) -> Dialect:
    if name is not None and str(name).lower() not in DIALECTS:
        raise InputError(f"--dialect must be one of {', '.join(DIALECTS)}, not {quote(name)}.")
    return Dialect() if name is None else DIALECTS[name.lower()]


def literal(value: float) -> str:
    """Write a number with an exponent, since DuckDB would otherwise take it for a decimal.

    One that needs over 15 digits gets all 17, which even SQLite's parser rounds rightly.
    """
    mantissa, _, power = f"{value:.14e}".partition("e")
    if float(f"{mantissa}e{power}") != value:
        mantissa, _, power = f"{value:.16e}".partition("e")
    whole, _, fraction = mantissa.rstrip("0").partition(".")
    short = f"{whole}{fraction}e{int(power) - len(fraction)}"
    plain = f"{Decimal(short):f}e0"
    return plain if len(plain) <= len(short) + 1 else short


def added(value: float) -> str:
    """Write a number with its sign, since a minus before a negative one would start a comment."""
    return literal(value) if value < 0 else f"+{literal(abs(value))}"
