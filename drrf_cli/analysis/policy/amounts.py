"""A value or a cost: one number for all rows, or the name of a column that has each row's."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Schema
from drrf_cli.files.columns import FLAG, NUMBER, read_numbers
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import InputError
from drrf_cli.wording import counted, listing, quote

Amount: TypeAlias = float | str
Amounts: TypeAlias = dict[str, Array]  # Each named column's numbers.
NEEDS = "--value or --cost needs a number, or a column of numbers"


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def as_number(value: Any, option: str) -> float:
    if not (is_number(value) and math.isfinite(float(value))):
        raise InputError(f"{option} needs a number, such as 0.25, not {quote(value)}.")
    return float(value)


def as_amount(value: Any, option: str) -> Amount:
    is_name = isinstance(value, str) and value.strip() and not is_number(value)
    return value if is_name else as_number(value, option)


def amounts_in_sheet(names: Iterable[str], sheet: Sheet) -> Amounts:
    found = {}
    for name in names:
        try:
            column = find_column(sheet.names, name, sheet.reading.label)
        except InputError as error:
            raise InputError(f"{NEEDS}. {error}") from None
        found[name] = read_numbers(sheet, column, NUMBER)
        if len(blank := sheet.rows[~np.isfinite(found[name])]):
            raise InputError(
                f"{quote(name)} has no number in row {listing(blank.tolist(), 3, quoted=False)}. "
                "Every row needs its value and its cost: fill them in, or drop those rows."
            )
    return found


def amounts_in_targets(names: Iterable[str], schema: Schema, targets: Array) -> Amounts:
    """A model keeps no other column of its training rows."""
    found = {}
    for name in names:
        try:
            target = find_column(schema.target_names, name, "")
        except InputError:
            raise InputError(
                f"{NEEDS}, and {quote(name)} is not a target. Fit with it in --target, or give "
                "`drrf policy` DATA that has it, without --depth or --plot."
            ) from None
        if (kind := schema.targets[target].kind) not in (NUMBER, FLAG):
            raise InputError(f"{NEEDS}, but the target {quote(name)} was read as a {kind}.")
        found[name] = targets[target]
        if blanks := int(np.isnan(found[name]).sum()):
            raise InputError(
                f"{quote(name)} is blank in {counted(blanks, 'training row')}, which then cannot "
                "be valued. Fill it in, and fit again."
            )
    return found
