"""Covariates that together all but determine a role's column.

They are nearly always its parts or its consequences. Adjusting for them leaves nothing for the
treatment to explain.
"""

from shlex import quote as shell_quote

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.identities import MOST_COLUMNS, Leak, find_leak
from drrf_cli.columns.design import Design
from drrf_cli.columns.kinds import Kind, Part
from drrf_cli.columns.subsets import respondents
from drrf_cli.findings import Findings, excluding
from drrf_cli.wording import listing

MOST_LEAKS = 3


def check_part(
    design: Design, part: Part, values: Array, allowed: list[int], findings: Findings
) -> list[int]:
    """The columns, of those allowed, that give the values away."""
    leaks: list[Leak] = []
    while allowed and len(leaks) < MOST_LEAKS:
        if not (leak := find_leak(design, values, not part.kind.is_response, allowed)):
            break
        leaks.append(leak)
        allowed = [i for i in allowed if i not in leak.columns]
    if not leaks:
        return []
    named = sorted(i for leak in leaks for i in leak.columns)
    names = [design.covariates[i].name for i in named]
    controls = [design.covariates[i].name for i in named if i >= len(design.targets)]
    advice = (
        f"try --exclude {shell_quote(','.join(controls))}"
        if controls
        else "drop them from --target"
    )
    is_assigned = part.name == design.assignment.name and not part.kind.is_response
    harm = "leaves nothing to compare" if is_assigned else "hides the effect"
    why = f"Adjusting for its parts or consequences {harm}. Unless known before the treatment,"
    if part.kind is Kind.EARLIER:
        why = "Adjusting for that undoes the comparison of changes, so"
    findings.report(
        "leak",
        f"{'Poor overlap: ' * is_assigned}{listing(names, MOST_COLUMNS)} all but "
        f"determine{'s' * (len(names) == 1)} {part.called(design.parts.values())} "
        f"(R² {1 - leaks[0].unexplained:.3f}). {why} {advice}.",
        *names,
        remedy=excluding(*(controls or names)),
    )
    return named


def suspects(design: Design, first: int = 0) -> list[int]:
    return [i for i in range(first, len(design.covariates)) if i not in design.near_copies]


def check_response_leaks(design: Design, findings: Findings) -> None:
    """Of each raw column that enters the response, and of the response that they make."""
    design = respondents(design)
    raw = [(p, design.roles[role]) for role, p in design.parts.items() if p.kind.is_response]
    if not np.array_equal(design.response, design.roles["outcome"]):
        raw.append((design.parts["outcome"], design.response))
    allowed = suspects(design)
    for part, values in raw:
        named = check_part(design, part, values, allowed, findings)
        allowed = [i for i in allowed if i not in named]


def check_treatment_leaks(design: Design, findings: Findings) -> list[int]:
    """The columns that give the assignment away. The uptake is checked too, if it is another.

    Targets that decide the arm are left to the checks of overlap.
    """
    count, assigned = len(design.targets), design.parts[design.traits.assigned_role]
    allowed = suspects(design, count if design.sample.arms else 0)
    named = check_part(design, assigned, design.assignment.values, allowed, findings)
    if (taken := design.parts["treatment"]) != assigned:
        rest = [i for i in allowed if i not in named]
        check_part(design, taken, design.treatment.values, rest, findings)
    return named
