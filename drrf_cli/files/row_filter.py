"""`--where`: conditions on columns, which are read as data and never run."""

import operator
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.columns import DAY, NUMBER, TRUTH, label_key, read_labels, read_numbers
from drrf_cli.files.dates import day_of
from drrf_cli.files.numbers import BLANKS
from drrf_cli.files.sheet import Reading, Sheet, find_column, fold
from drrf_cli.findings import InputError
from drrf_cli.wording import counted, listing, quote

ORDERS: dict[str, Callable[[Array, float], Array]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
OPERATOR = re.compile(r"[<>!=]=|[<>=]")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def other_than(name: str, values: Array | list[str]) -> list[str]:
    """Return the conditions that drop the rows with these values."""
    texts = (v if isinstance(v, str) else repr(float(v)).removesuffix(".0") for v in values)
    return [f"{name} != {text}" for text in texts]


@dataclass
class RowCondition:
    """A blank equals only a blank, and is neither above nor below anything."""

    column: int
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str, names: list[str], label: str) -> "RowCondition":
        """Read COL OP VALUE. A column's name may itself hold an operator, as `age>65` does."""
        operators, known = list(OPERATOR.finditer(text)), set(map(fold, names))
        if not operators:
            raise InputError(
                f"--where takes COL OP VALUE, such as 'age >= 18', not {quote(text)}. OP is one of "
                "= != < <= > >=. Put it in quotes, so that the shell leaves it whole."
            )
        after_a_name = [op for op in operators if fold(text[: op.start()]) in known]
        relation = after_a_name[-1] if after_a_name else operators[0]
        name, value = text[: relation.start()].strip(), text[relation.end() :].strip()
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1]
        return cls(find_column(names, name, label), relation[0].replace("==", "="), value)

    def as_number(self) -> tuple[float, str] | None:
        """Return the value, and the kind of column that it can be compared with."""
        with suppress(ValueError):
            if np.isfinite(number := float(self.value)):
                return number, NUMBER
        day = day_of(self.value, "dmy") if ISO_DATE.match(self.value) else np.nan
        return None if np.isnan(day) else (day, DAY)

    def equals(self, sheet: Sheet) -> Array:
        """Compare as numbers or dates, if both sides are such, and else as labels."""
        if number := self.as_number():
            with suppress(InputError):
                values = read_numbers(sheet, self.column, number[1])
                if abs(number[0]) < 2**53:  # A longer code loses digits as a number.
                    return values == number[0]
        cells, wanted = read_labels(sheet, self.column), label_key(self.value)
        keys = [*map(label_key, cells.labels)]
        is_equal = [key == wanted or TRUTH.get(key, -1) == TRUTH.get(wanted) for key in keys]
        is_equal.append(wanted in BLANKS and wanted not in keys)
        return np.array(is_equal)[np.nan_to_num(cells.values, nan=-1).astype(np.intp)]

    def holds(self, sheet: Sheet) -> Array:
        if self.relation not in ORDERS:
            return self.equals(sheet) == (self.relation == "=")
        if not (number := self.as_number()):
            raise InputError(
                f"--where compares {quote(sheet.names[self.column])} with {quote(self.value)} by "
                f"{self.relation}, which needs a number, or a date such as 2024-09-01. For two "
                "conditions, give --where twice."
            )
        return ORDERS[self.relation](read_numbers(sheet, self.column, number[1]), number[0])


class RowFilter:
    """The conditions are applied a batch at a time, and failures are counted across them."""

    def __init__(self, conditions: list[str]) -> None:
        self.conditions, self.read = conditions, 0
        self.failed = np.zeros(len(conditions), int)
        self.kept = 0

    def __call__(self, sheet: Sheet) -> Sheet:
        if not self.conditions:
            return sheet
        # The cells are judged as they are stored, and what is amiss with them is told elsewhere.
        stored = replace(sheet.reading.apart(), allowed=frozenset({"missing_value_code"}))
        stored.settled = sheet.reading.settled
        parsed = (RowCondition.parse(c, sheet.names, stored.label) for c in self.conditions)
        holds = np.array([test.holds(replace(sheet, reading=stored)) for test in parsed])
        sheet.reading.findings.add(stored.findings.errors)
        index = np.flatnonzero(holds.all(axis=0))
        self.read, self.kept = self.read + len(sheet), self.kept + len(index)
        self.failed += np.sum(~holds, axis=1)
        return Sheet(arrow.take(sheet.table, index), sheet.rows[index], sheet.reading)

    def report(self, reading: Reading) -> None:
        if not self.conditions:
            return
        counts = zip(self.conditions, self.failed, strict=True)
        failures = listing(
            (f"{count:,} fail {quote(text)}" for text, count in counts), quoted=False
        )
        if not self.kept:
            raise InputError(f"--where leaves none of {counted(self.read, 'row')}: {failures}.")
        reading.filtered = self.read - self.kept
        reading.findings.notice(
            "rows_filtered",
            f"--where kept {self.kept:,} of {counted(self.read, 'row')}: {failures}.",
        )
