"""Rows that decide the average by themselves."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, standardise
from drrf_cli.columns.design import Design
from drrf_cli.columns.outliers import (
    are_fill_values,
    coded_cells,
    conditions_without,
    name_cells,
    name_rows,
    wild_cells,
)
from drrf_cli.columns.roles import Kind
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.clusters import cluster_variance
from drrf_cli.inference.estimate import Estimate
from drrf_cli.inference.score import Score
from drrf_cli.inference.training import Training
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Learner
from drrf_cli.wording import quote

MOST_ROWS = 3  # A few such rows would each hide the others, by inflating the error.
# Cells do not matter if they move the average by under this part of its standard error, and widen
# that by less than this factor.
SAME_VALUE, SAME_ERROR = 0.5, 1.2


def subject(design: Design, contrast: int) -> str:
    several = len(design.schema.contrasts) > 1
    return "the average" + f" of arm {quote(design.schema.contrasts[contrast])}" * several


def amounts(design: Design) -> dict[str, Array]:
    """Return, by role, the raw columns in which a code can pass for a value."""
    found = {role: design.roles[role] for role, part in design.parts.items() if part.kind.is_amount}
    found.pop("treatment")
    return found | {"treatment": design.treatment.values} if design.treatment.is_dose else found


def without_rows(design: Design, rows: Array) -> Design:
    """Make those rows ordinary and weightless, which keeps every other row in its place."""

    def ordinary(values: Array, kind: Kind = Kind.OUTCOME) -> Array:
        rest = values[~rows & ~np.isnan(values)]
        if kind is Kind.RUNNING:  # A row keeps its side.
            return values.clip(rest.min(), rest.max())
        return np.where(rows, np.median(rest), values)

    roles = {role: ordinary(v, design.parts[role].kind) for role, v in amounts(design).items()}
    design = replace(design, roles=design.roles | roles, response=ordinary(design.response))
    design = design.with_outcome(design.response).with_weights(~rows)
    if design.treatment.is_dose:
        design = replace(design, treatment=replace(design.treatment, values=roles["treatment"]))
    if design.assignment.arms:
        return design
    dose, scaling = standardise(roles["treatment"])
    sample = replace(design.sample, treatment=dose)
    assignment = replace(design.treatment, arms=[])
    return replace(design, sample=sample, assignment=assignment, dose_scaling=scaling)


def is_changed(before: Estimate, after: Estimate) -> bool:
    is_near = abs(before.value - after.value) < SAME_VALUE * after.error
    return not (is_near and before.error < SAME_ERROR * after.error)


def check_wild_cells(
    estimand: Estimand, design: Design, learner: Learner, training: Training, findings: Findings
) -> bool:
    """Report wild cells, and tell whether they matter. Such a cell spoils every row's score, so the
    average without it needs new ones. Far outcomes that are no code may be real, and the interval
    then allows for them."""
    rows, places, names, conditions = np.zeros(len(design.sample), bool), [], [], []
    is_refused = False
    for role, values in amounts(design).items():
        name, wild, coded = design.parts[role].name, wild_cells(values), coded_cells(values)
        found = wild | coded
        if found.any() and len(np.unique(values[~found & ~np.isnan(values)])) > 1:
            cause = "far from all other values" if wild.any() else "off its scale"
            places.append(
                f"{quote(name)} is {name_cells(values[found], design.rows[found])}, {cause}"
            )
            names.append(name)
            conditions += conditions_without(name, values, found)
            rows |= found
            is_code = bool(coded.any()) or are_fill_values(values[found])
            is_refused |= is_code or not design.parts[role].kind.is_response
    if not names or rows.all() or np.ptp(design.response[~rows]) == 0:
        return False
    message, remedy = f"{', and '.join(places)}.", Remedy(add={"where": conditions})
    with suppress(InputError):  # The other rows may be unable to answer the question alone.
        both = (training, estimand.score(without_rows(design, rows), learner, Findings()).training)
        pairs = [[t.average(c).estimate() for t in both] for c in range(len(training.scores))]
        contrast = int(np.argmax(changed := [is_changed(*pair) for pair in pairs]))
        before, after = pairs[contrast]
        message += f" Without that, {subject(design, contrast)} is {after} instead of {before}."
        if not any(changed):
            findings.notice("outliers", message, *names)
            return False
    message += " If it is a slip or a code for missing, drop those rows."
    findings.report(
        "outliers" if is_refused else "influential_rows", message, *names, remedy=remedy
    )
    return True


def deciding_rows(score: Score, copies: Array | float) -> tuple[Array, Estimate] | None:
    """Find the rows that each move the average one way by more than its standard error without
    them.

    A row's move is shared among its `copies`.
    """
    sizes = score.weights * score.denominator
    if not (total := sizes.sum()) > 0 or len(sizes) <= MOST_ROWS:
        return None
    whole = score.weights * score.numerator - score.value * sizes
    whole /= np.maximum(total - sizes, 1e-12 * total)
    shifts = whole / copies
    shifts *= 1 if shifts.max() >= -shifts.min() else -1
    order = np.argpartition(-shifts, MOST_ROWS)[:MOST_ROWS]
    order = order[np.argsort(-shifts[order], kind="stable")]
    whole[order] = 0
    if shifts[order[0]] < np.sqrt(cluster_variance(whole, score.clusters)) / 2:
        return None  # Far short of the standard error, so no exact one is needed.
    rows = np.arange(len(sizes))
    for count in range(len(order), 0, -1):
        rest = score.within(~np.isin(rows, order[:count])).estimate()
        if shifts[order[count - 1]] > rest.error:
            return order[:count], rest
    return None


def check_influence(design: Design, training: Training, findings: Findings) -> None:
    """Report rows that decide the average. In an experiment they are a long tail, and only
    noted."""
    report = findings.notice if design.schema.is_experiment else findings.report
    # Over k shards, a row moves the average a kth as far, and the error shrinks by the root of k.
    copies = np.sqrt(design.shard.count) if design.shard else design.roles.get("counts", 1.0)
    for contrast in range(len(training.scores)):
        average = training.average(contrast)
        if found := deciding_rows(average, copies):
            rows, rest = found
            report(
                "influential_rows",
                f"Alone, {name_rows(training.rows[rows])} move{'s' * (len(rows) == 1)} "
                f"{subject(design, contrast)} by more than its standard error: it is "
                f"{average.estimate()}, and {rest} without. Check for a slip, a far outcome "
                "or a very unlikely treatment there, and report both figures.",
            )
