"""A question, with the settings of the fit that is to answer it."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from drrf_cli.design.roles import Question
from drrf_cli.findings import InputError, quote
from drrf_cli.limits import LIMITS

CHOICES = {
    "method": ("auto", "paper", "paper-cv"),
    "estimand": (None, "cate", "marginal", "policy"),
}
RANGES = {
    "trees": (1, LIMITS["trees"]),
    "min_leaf": (1, 10**8),
    "seed": (0, 2**63),
    "jobs": (1, 4096),
}


@dataclass(kw_only=True, eq=False)
class Request(Question):
    method: str = "auto"
    trees: int | None = None
    min_leaf: int | None = None
    seed: int = 0
    jobs: int | None = None
    scheduler: str | None = None
    outcome_model: Any = None


def checked(request: Request) -> Request:
    """A copy whose settings are valid, and whose whole numbers are Python's own."""
    for name, options in CHOICES.items():
        if getattr(request, name) not in options:
            known = ", ".join(filter(None, options))
            raise InputError(f"{name} must be one of {known}, not {quote(getattr(request, name))}.")
    for name, (low, high) in RANGES.items():
        value = getattr(request, name)
        if (value is not None or name == "seed") and not (
            isinstance(value, Integral) and low <= int(value) <= high
        ):
            raise InputError(
                f"--{name.replace('_', '-')} must be a whole number from {low} to {high:,}."
            )
    if request.outcome_model is not None and request.method != "auto":
        raise InputError("outcome_model works only with method='auto'.")
    for name in ("instrument", "before", "shift", "propensity", "counts"):
        if request.method != "auto" and getattr(request, name) is not None:
            raise InputError(f"--{name} works only with --method auto.")
    given = {field.name: getattr(request, field.name) for field in fields(Request)}
    given |= {name: int(given[name]) for name in RANGES if given[name] is not None}
    return Request(**given)
