"""The outcomes that `--outcome` names: columns, and ratios of two columns' means."""

from dataclasses import dataclass

from drrf_cli.files.selection import select
from drrf_cli.files.sheet import find_column, fold
from drrf_cli.findings import InputError
from drrf_cli.specification import Columns, as_list
from drrf_cli.wording import quote


@dataclass(frozen=True)
class Outcome:
    name: str
    columns: tuple[int, ...]  # One, or a ratio's numerator and denominator.


def spelled_out(names: list[str], text: str) -> list[str] | None:
    """The column that has this whole name, or else the two that it divides."""
    known = set(map(fold, names))
    splits = ([text[:i], text[i + 1 :]] for i, letter in enumerate(text) if letter == "/")
    return next((parts for parts in ([text], *splits) if known.issuperset(map(fold, parts))), None)


def find_outcomes(names: list[str], label: str, given: Columns) -> list[Outcome]:
    found: list[tuple[int, ...]] = []
    for option in as_list(given):
        parts = option.split(",")
        while parts:
            # A name may hold commas, so the longest run of parts that is one comes first.
            runs = (n for n in range(len(parts), 1, -1) if spelled_out(names, ",".join(parts[:n])))
            length = next(runs, 1)
            text, parts = ",".join(parts[:length]), parts[length:]
            if sides := spelled_out(names, text) or (text.split("/", 1) * ("/" in text)):
                found.append(tuple(find_column(names, side, label) for side in sides))
            else:
                found += [(column,) for column in select(names, label, text)]
    outcomes = [Outcome("/".join(names[column] for column in own), own) for own in found]
    if not outcomes:
        raise InputError("--outcome names no column. Give the one that the treatment may change.")
    for outcome in outcomes:
        if outcomes.count(outcome) > 1:
            raise InputError(f"--outcome names {quote(outcome.name)} twice. Name it once.")
        if len(set(outcome.columns)) < len(outcome.columns):
            raise InputError(f"The outcome {quote(outcome.name)} is always 1. Name two columns.")
    return outcomes


def plain_names(given: Columns) -> list[str]:
    """Those that can only be a column's name, by which to find the header."""
    return [text for text in as_list(given) if not set(text) & set(",/*?[")]
