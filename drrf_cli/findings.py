"""What the library has to tell the user: errors are raised, the rest is collected as values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field


class InputError(ValueError):
    """The call or its input cannot be used. The message names the cause and the remedy."""


class DrrfWarning(UserWarning):
    """A reason to doubt a result."""


@dataclass
class Findings:
    """Notices say what was done on the user's behalf. Warnings put the result in doubt."""

    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def notice(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def add(self, other: "Findings") -> None:
        for message in other.notices:
            self.notice(message)
        for message in other.warnings:
            self.warn(message)

    def stop_if(self, strict: bool) -> None:
        if strict and self.warnings:
            count = counted(len(self.warnings), "warning")
            raise InputError(f"Stopped by --strict after {count}. Nothing was written.")


def quote(value: object) -> str:
    """A user's name or value, short and with control characters made visible."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 6, quoted: bool = True) -> str:
    """The first few values, and a count of the rest."""
    items = list(values)
    shown = ", ".join(quote(item) if quoted else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """Text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float) -> str:
    """About four significant digits, with no exponent at everyday sizes."""
    if math.isnan(value):
        return ""
    whole = 1000 <= abs(value) < 1e12 or (value.is_integer() and abs(value) < 1000)
    return f"{value:,.0f}" if whole else f"{value:.4g}"
