"""Controls that may follow from the treatment, and ids that may be confounders.

The data cannot tell a cause of the treatment from a consequence. These are the signs that remain.
"""

from functools import partial
from shlex import quote as shell_quote

import numpy as np

from drrf_cli.arrays import Array, ranks, subsample
from drrf_cli.columns.copies import PILE
from drrf_cli.columns.design import Design, Positivity, respondents, take_rows
from drrf_cli.columns.group_evidence import treatment_columns
from drrf_cli.columns.roles import Kind
from drrf_cli.columns.schema import adjusting_also
from drrf_cli.findings import Findings, excluding
from drrf_cli.inference.clusters import z_score
from drrf_cli.inference.regression import least_squares
from drrf_cli.inference.score import ATE, UNADJUSTED
from drrf_cli.inference.training import Training
from drrf_cli.overlap.positivity import Violation, rate_outside, search
from drrf_cli.overlap.rule_tree import covariate_columns
from drrf_cli.wording import listing, number, quote

CLEAR = 4  # Standard errors. Many columns are tried, so fewer would be chance.
STACKED_FILES = 20
CHECKED_ROWS = 50_000  # A link that so many do not show is too slight to matter.
# A gate is shut at so few values, or else the rate just past it is this share of that further on.
GATE_VALUES, ABRUPT = 3, 0.5
WIPED_OUT = 0.25  # Of the plain difference. A smaller effect is worth a second look.
NAMED_COLUMNS, NAMED_PART = 3, 0.2  # At most so many, each with this part of the largest's blame.


def association(first: Array, second: Array, clusters: Array) -> float:
    """Return the size of two columns' covariance, in standard errors by cluster."""
    return abs(z_score((first - first.mean()) * (second - second.mean()), clusters))


def is_abrupt(design: Design, gate: Violation, event: Array) -> bool:
    """Tell whether events stop abruptly at the gate. Along an honest predictor they fade away."""
    columns, size = covariate_columns(design), int(gate.rows.sum())
    if len(np.unique(columns[gate.conditions[0].column][gate.rows])) <= GATE_VALUES:
        return True
    near, far = (rate_outside(gate.conditions, columns, event, n) for n in (size // 10, 2 * size))
    return near > ABRUPT * far


def find_gate(design: Design, outcome: Array) -> tuple[Violation, float] | None:
    """Find a region of one control that goes with the treatment, and the outcome's one value
    there."""
    sample = design.sample
    values, counts = np.unique(outcome, return_counts=True)
    if counts.max() < PILE * len(outcome) or len(values) == 1:
        return None
    for value in values if len(values) == 2 else [values[np.argmax(counts)]]:
        for gate in search(design, value, outcome != value):
            columns = {c.column for c in gate.conditions}
            linked = max(
                association(1.0 * gate.rows, column, sample.clusters)
                for column in treatment_columns(sample.treatment, sample.arms)
            )
            is_suspect = len(columns) == 1 and columns.pop() >= len(design.targets)
            if is_suspect and linked > CLEAR and is_abrupt(design, gate, outcome != value):
                return gate, value
    return None


def check_gates(design: Design, findings: Findings) -> None:
    """Report a control without which an outcome never happens, as a click is to a purchase."""
    design = respondents(design)
    if len(design.sample) > CHECKED_ROWS:
        design = take_rows(design, subsample(np.arange(len(design.sample)), CHECKED_ROWS))
    for role, part in design.parts.items():
        # A time piles up at the end of follow-up, which says nothing of a step on the way.
        is_whole = part.kind is Kind.OUTCOME and design.traits.has_whole_response
        if (is_whole or part.kind is Kind.STATUS) and (
            found := find_gate(design, design.roles[role])
        ):
            gate, value = found
            name = design.covariates[gate.conditions[0].column].name
            findings.report(
                "mediator",
                f"T{part.called(design.parts.values())[1:]} is {value:g} wherever {gate.place}"
                ", and that goes with the treatment. If it is a step on the way to the "
                f"outcome, adjusting hides the effect: try --exclude {shell_quote(name)}.",
                name,
                remedy=excluding(name),
            )
            return


def blamed_controls(design: Design, plain: float) -> list[str]:
    """Name the controls with the largest slope times gap between arms, in a linear fit."""
    sample, count = design.sample, len(design.targets)
    numeric = [i for i in range(len(design.covariates)) if not sample.levels[i]]
    if 2 * len(numeric) > len(sample):
        return []
    columns = np.nan_to_num([subsample(sample.covariates[i]) for i in numeric]).astype(float)
    arm = subsample(sample.treatment == 1)
    terms = np.vstack([np.ones(len(arm)), arm, *columns])
    slopes = least_squares(terms.T, subsample(design.response))[2:]
    parts = [
        s * (c[arm].mean() - c[~arm].mean()) / plain for s, c in zip(slopes, columns, strict=True)
    ]
    return [
        design.covariates[numeric[i]].name
        for i in np.argsort(parts)[::-1][:NAMED_COLUMNS]
        if numeric[i] >= count and parts[i] > NAMED_PART * max(*parts, 1)
    ]


def check_wiped_out(design: Design, training: Training, findings: Findings) -> None:
    """Say which controls took a clear difference down to next to nothing."""
    for contrast, scores in enumerate(training.scores):
        if UNADJUSTED not in scores:
            return
        plain, adjusted = scores[UNADJUSTED].estimate(), scores[ATE].estimate()
        if not abs(plain.value) > max(abs(adjusted.value) / WIPED_OUT, CLEAR * plain.error):
            continue
        lead = f"Adjusting took the plain difference of {number(plain.value)} to {adjusted}"
        if copies := [design.covariates[column].name for column in design.near_copies]:
            findings.report(
                "near_copy",
                f"{lead}, through {listing(copies)}, which is nearly the outcome itself. Unless "
                "it was known before the treatment, leave it out with --exclude.",
                *copies,
                remedy=excluding(*copies),
            )
            return
        is_plain = design.traits.is_plain_contrast and design.seen.all() and not contrast
        if (
            design.sample.arms == 2
            and is_plain
            and (blamed := blamed_controls(design, plain.value))
        ):
            findings.notice(
                "adjusted_away",
                f"{lead}, mostly through {listing(blamed)}. That is right only if the treatment "
                "cannot change them.",
                *blamed,
            )


def check_counters(design: Design, training: Training, index: Array, findings: Findings) -> None:
    """Report a column that was left out, though treatment and outcome both go with its order."""
    if design.traits.positivity is Positivity.NONE:
        return
    some = partial(subsample, most=CHECKED_ROWS)
    for name, counter in design.counters.items():
        order = np.argsort(some(counter.values))
        # A file that was sorted by either, and then numbered, shows a link that means nothing.
        if any(is_sorted(some(v)[order]) for v in (design.response, design.assignment.values)):
            continue
        place, clusters = ranks(counter.values[some(index)]), some(training.score().clusters)
        linked = (
            association(place, some(part[0]), clusters)
            for part in (training.representer, training.residual)
        )
        if min(linked) <= CLEAR:
            continue
        if counter.unread:
            findings.report(
                "not_adjusted_for",
                f"{quote(name)} goes with the treatment and the outcome, but its cells, such as "
                f"{quote(counter.unread)}, cannot be read as numbers or dates. Write them plainly "
                "or, if it came after the treatment, --exclude it.",
                name,
            )
        else:
            findings.report(
                "drifting_id",
                f"{quote(name)} looks like an id, but the treatment and the outcome both drift "
                "along it. If it counts time, name it in --controls with the others; if the file "
                "was only sorted, --exclude it.",
                name,
                remedy=adjusting_also(design.schema, name),
            )


def is_sorted(values: Array) -> bool:
    """Tell whether values are sorted in one run, or in a few, as when files are stacked."""
    steps = np.diff(values)
    return min(int(np.sum(steps > 0)), int(np.sum(steps < 0))) <= STACKED_FILES
