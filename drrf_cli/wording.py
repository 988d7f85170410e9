"""Names, lists and numbers as messages and pages show them."""

import math
from collections.abc import Iterable


def quote(value: object) -> str:
    """Quote a user's name or value, short and with control characters made visible."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 6, quoted: bool = True) -> str:
    """List the first few values, and a count of the rest."""
    items = list(values)
    shown = ", ".join(quote(item) if quoted else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def printable(text: str) -> str:
    """Spell out control characters, so that text cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float) -> str:
    """Show about four significant digits, with no exponent at everyday sizes."""
    if math.isnan(value):
        return ""
    whole = 1000 <= abs(value) < 1e12 or (value.is_integer() and abs(value) < 1000)
    return f"{value:,.0f}" if whole else f"{value:.4g}"


def rounded(value: float) -> str:
    """Show three significant digits, for a sentence."""
    return number(float(f"{value:.3g}") + 0.0)


def percent(share: float) -> str:
    if math.isnan(share):
        return ""
    return f"{share:.1%}" if 0 < share < 0.0995 or 0.995 <= share < 1 else f"{share:.0%}"


def p_value(value: float) -> str:
    return "" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def p_clause(value: float) -> str:
    shown = p_value(value)
    return "" if not shown else f" (p {shown})" if "<" in shown else f" (p = {shown})"
