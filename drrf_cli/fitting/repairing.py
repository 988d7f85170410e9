"""Repairs: a finding whose remedy the data settle starts the work again, with that remedy."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from drrf_cli.codes import REPAIRED
from drrf_cli.findings import NOTE, Finding, Findings, InputError, Refusal, StrictError
from drrf_cli.remedies import changes, followed
from drrf_cli.specification import Specification

MOST_REPAIRS = 4  # Users within schools within a ramp take three.
Result = TypeVar("Result")


def next_repair(spec: Specification, refusal: Refusal) -> tuple[Specification, Finding] | None:
    """The first remedy that changes anything, and the note that tells of it."""
    for found in refusal.causes:
        if found.code in REPAIRED and found.remedy:
            repaired = followed(spec, found.remedy)
            if done := changes(spec, repaired):
                message = f"{found.message} So it was fitted {done}."
                return repaired, replace(found, level=NOTE, message=message, remedy=None)
    return None


def with_repairs(
    spec: Specification,
    findings: Findings,
    attempt: Callable[[Specification, Findings], Result],
) -> Result:
    """Each attempt starts from the findings so far and the repairs' notes. Only the last one's
    are added to `findings`."""
    notes: list[Finding] = []
    earlier: Refusal | None = None
    while True:
        own = Findings([*findings, *notes])
        own.listener = findings.listener
        try:
            result = attempt(spec, own)
        except Refusal as refusal:
            if len(notes) < MOST_REPAIRS and (repair := next_repair(spec, refusal)):
                spec, note = repair
                notes, earlier = [*notes, note], refusal
                continue
            findings.add(own)
            raise
        except InputError as error:
            if earlier is None or isinstance(error, StrictError):
                findings.add(own)
                raise
            causes = [without_remedy(found, notes[-1], error) for found in earlier.causes]
            findings.add(causes)
            raise Refusal(causes) from error
        findings.add(own)
        return result


def without_remedy(found: Finding, tried: Finding, error: InputError) -> Finding:
    """A repair that fails leaves its finding to the user."""
    if (found.code, found.columns) != (tried.code, tried.columns):
        return found
    return replace(found, message=f"{found.message} That cannot be repaired: {error}", remedy=None)
