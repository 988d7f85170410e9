"""What the library has to tell the user: errors are raised, the rest is collected as values."""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from drrf_cli import codes
from drrf_cli.codes import VERDICTS, Verdict
from drrf_cli.wording import counted, quote

NOTE, WARNING, ERROR = "note", "warning", "error"

OF_OVERLAP = {"poor_overlap", "thin_overlap", "no_overlap", "influential_rows", "weak_representer"}
# Findings that the command misreads the study, so that none of its numbers stand. Each has the
# symptoms that it explains. Their advice, to exclude a column or drop rows, would hide the cause.
WRONG_DESIGN: dict[str, set[str]] = {
    "cutoff_ignored": OF_OVERLAP,
    "panel_ignored": OF_OVERLAP
    | {"assigned_by_cluster", "duplicate_rows", "most_rows_lost", "rows_left_out"},
    "offer_ignored": OF_OVERLAP | {"sample_ratio_mismatch"},
    "censoring_ignored": set(),
    "cells_ignored": {"weights_are_counts", "small_arm"},
    "spread_needed": OF_OVERLAP | {"assigned_by_cluster"},
    "allocation_changed": {"sample_ratio_mismatch"},
    "sample_ratio_mismatch": {"imbalance"},
    "repeated_rows": {"sample_ratio_mismatch", "imbalance", "duplicate_rows"},
    "controls_matter": {"pretrend", "doubtful_pretrend", "negative_weights"},
    "few_switch_off": {"negative_weights", "lasting_effect"},
    "other_units": set(),
    "lasting_effect": {"negative_weights"},
}
# Any of them also explains these, where they are said of its own columns.
COLUMN_SYMPTOMS = {
    *("leak", "near_copy", "mediator", "adjusted_away", "drifting_id", "looks_like_codes"),
    *("assigned_by_cluster", "cluster_confounds", "not_adjusted_for", "most_rows_lost"),
    *("imbalance", "rows_left_out", "out_of_range", "drift"),
}


@dataclass(frozen=True)
class Remedy:
    """Advice as a change to a fit's options, under the names of `Specification`'s fields.

    `remedies.py` applies it, and writes the command that results.
    """

    set: dict[str, Any] = field(default_factory=dict)  # To values of JSON. None is the default.
    add: dict[str, list[str]] = field(default_factory=dict)  # Columns, to a list of them.
    drop: dict[str, list[str]] = field(default_factory=dict)


def excluding(*columns: str) -> Remedy:
    return Remedy(add={"exclude": list(columns)})


class InputError(ValueError):
    """The call or its input cannot be used. The message names the cause and the remedy."""

    def __init__(self, message: str, remedy: Remedy | None = None) -> None:
        super().__init__(message)
        self.remedy = remedy


class Refusal(InputError):
    """Findings that spoil the answer. They are among those that were collected."""

    def __init__(self, causes: "list[Finding]") -> None:
        super().__init__(" ".join(map(with_override, causes)), causes[0].remedy)
        self.causes = causes

    def __reduce__(self) -> tuple[type, tuple["list[Finding]"]]:
        return Refusal, (self.causes,)


class StrictError(InputError):
    """A warning was given, where none was to be."""


class DrrfWarning(UserWarning):
    """A reason to doubt a result."""


@dataclass(frozen=True)
class Finding:
    """An error spoils the answer, and a warning qualifies it. A note says what was done on the
    user's behalf."""

    level: str
    code: str  # Stable between releases, as the message is not.
    message: str
    columns: list[str]
    remedy: Remedy | None = None  # What the message advises, where options can say it.

    def explains(self, other: "Finding") -> bool:
        if self.code not in WRONG_DESIGN or self.level == NOTE:
            return False
        is_of_its_columns = other.code in COLUMN_SYMPTOMS and {*self.columns} & {*other.columns}
        return bool(is_of_its_columns) or other.code in WRONG_DESIGN[self.code]


def with_override(found: Finding) -> str:
    return f"{found.message} To go on as it is, add --allow {found.code}."


def allowed_codes(lists: Iterable[str]) -> frozenset[str]:
    """Read comma-separated codes. A note's is harmless, since it may once have warned."""
    given = [code.strip() for each in lists for code in each.split(",") if code.strip()]
    for code in given:
        if code in codes.ERRORS:
            raise InputError(f"--allow cannot override the error {quote(code)}. Drop it.")
        if code not in VERDICTS | codes.NOTES | codes.RETIRED:
            from difflib import get_close_matches

            (nearest,) = get_close_matches(code.lower(), VERDICTS, 1, cutoff=0)
            raise InputError(
                f"--allow: no finding has the code {quote(code)}. Did you mean {quote(nearest)}?"
            )
    return frozenset(given).union(*(codes.SPECIAL_CASES.get(code, ()) for code in given))


class Findings(list[Finding]):
    """Findings in the order in which they were found, each once, and none that another explains."""

    listener: Callable[[Finding], None] | None = None  # It is told of each as it comes.

    def notice(self, code: str, message: str, *columns: str, remedy: Remedy | None = None) -> None:
        self.add([Finding(NOTE, code, message, list(columns), remedy)])

    def report(self, code: str, message: str, *columns: str, remedy: Remedy | None = None) -> None:
        """Add a finding that matters, at the level that the table of codes gives it. One that is to
        be repaired is an error until its remedy has been applied."""
        level = WARNING if VERDICTS[code] is Verdict.WARNED else ERROR
        self.add([Finding(level, code, message, list(columns), remedy)])

    def repair(
        self, code: str, allowed: Container[str], fault: str, done: str, *columns: str
    ) -> bool:
        """Note a repair that is made on the spot, and tell whether to make it."""
        is_wanted = code not in allowed
        self.notice(code, f"{fault} {done}" if is_wanted else fault, *columns)
        return is_wanted

    def add(self, others: Iterable[Finding]) -> None:
        for new in list(others):
            if not any(old == new or old.explains(new) for old in self):
                self[:] = [*(old for old in self if not new.explains(old)), new]
                if self.listener:
                    self.listener(new)

    @property
    def notices(self) -> list[str]:
        return [finding.message for finding in self if finding.level == NOTE]

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self if finding.level == WARNING]

    @property
    def errors(self) -> list[Finding]:
        return [finding for finding in self if finding.level == ERROR]

    def allowing(self, allowed: Container[str]) -> "Findings":
        """Return a copy in which the findings with these codes are notes."""
        return Findings(replace(f, level=NOTE) if f.code in allowed else f for f in self)

    def judge(self, allowed: Container[str], strict: bool = False) -> None:
        """Stop, unless what has been found lets the answer stand."""
        left = self.allowing(allowed)
        if left.errors:
            raise Refusal(left.errors)
        if strict and left.warnings:
            count = counted(len(left.warnings), "warning")
            raise StrictError(f"Stopped by --strict after {count}. Nothing was written.")


def by_outcome(each: dict[str, Findings]) -> Findings:
    """Merge the outcomes' findings. One that does not hold for all is led by its outcome's name."""
    merged = Findings()
    for name, of_outcome in each.items():
        merged.add(
            found
            if all(found in other for other in each.values())
            else replace(found, message=f"{name}: {found.message}")
            for found in of_outcome
        )
    return merged
