"""Which options of a question go together."""

import math
from itertools import combinations
from numbers import Real

from drrf_cli.design.roles import Question
from drrf_cli.findings import InputError, quote

# Each of these changes what is estimated, so one excludes another, but for the pairs below.
QUESTIONS = ("instrument", "before", "shift", "policy", "event", "moment")
COMPATIBLE = [{"event", "shift"}, {"event", "policy"}]
SURVIVAL = ("mean", "chance")


def option(name: str) -> str:
    return "a moment" if name == "moment" else f"--{name}"


def is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def check_survival(question: Question) -> None:
    if question.event is None:
        if question.horizon is not None or question.survival is not None:
            raise InputError("--horizon and --survival need --event, which says who had the event.")
    elif question.horizon is None:
        raise InputError("--event needs --horizon, the time up to which the effect is measured.")
    elif not (is_finite(question.horizon) and question.horizon > 0):
        raise InputError(f"--horizon must be a time above 0, not {quote(question.horizon)}.")
    elif question.survival not in (None, *SURVIVAL):
        raise InputError(f"--survival must be mean or chance, not {quote(question.survival)}.")


def check_combination(question: Question) -> None:
    given = [name for name in QUESTIONS if getattr(question, name) is not None]
    for first, second in combinations(given, 2):
        if {first, second} not in COMPATIBLE:
            raise InputError(
                f"Give {option(first)} or {option(second)}, not both: they ask different questions."
            )
    check_survival(question)
    if question.shift is not None and not (is_finite(question.shift) and question.shift):
        raise InputError(f"--shift must be a number other than 0, not {quote(question.shift)}.")
    if question.shift is not None and question.estimand is not None:
        raise InputError("--shift says what to estimate, so drop --estimand.")
