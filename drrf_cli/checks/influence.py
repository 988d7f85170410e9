"""Rows that decide the average by themselves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.inference import Estimate, ratio
from drrf_cli.design.design import Design
from drrf_cli.design.outliers import name_cells, name_rows, wild_cells
from drrf_cli.estimands.catalogue import estimand_of
from drrf_cli.findings import Findings, number, quote
from drrf_cli.model.model import Training
from drrf_cli.sample import standardise

MOST_ROWS = 3  # A few such rows would each hide the others, by inflating the error.


def average_terms(design: Design, training: Training, contrast: int) -> tuple[Array, Array, Array]:
    """The average's numerator, denominator and weights."""
    columns = estimand_of(design.schema).averages(training, contrast)["ate"]
    return *columns, training.weights_of(contrast)


def show(estimate: Estimate) -> str:
    return f"{number(estimate.value)} (standard error {number(estimate.error)})"


def subject(design: Design, contrast: int) -> str:
    several = len(design.schema.contrasts) > 1
    return "the average" + f" of arm {quote(design.schema.contrasts[contrast])}" * several


def without_rows(design: Design, rows: Array) -> Design:
    """With those rows made ordinary and weightless, which keeps every other row in its place."""
    outcome, dose = (
        np.where(rows, np.median(design.roles[role][~rows]), design.roles[role])
        for role in ("outcome", "treatment")
    )
    design = design.with_outcome(outcome).with_weights(~rows)
    if design.arms:
        return design
    dose, scaling = standardise(dose)
    return replace(design, sample=replace(design.sample, treatment=dose), dose_scaling=scaling)


def check_wild_cells(
    design: Design, training: Training, rescore: Callable[[Design], Training], findings: Findings
) -> bool:
    """A wild outcome or dose spoils every row's score, so the average without it needs new ones."""
    roles = ("outcome",) if design.sample.arms else ("outcome", "treatment")
    wild = {role: found for role in roles if (found := wild_cells(design.roles[role])).any()}
    rows = np.any(list(wild.values()), axis=0)
    if (
        not wild
        or design.schema.event
        or any(np.ptp(design.roles[role][~rows]) == 0 for role in roles)
    ):
        return False
    cells = " and ".join(
        f"{quote(getattr(design.schema, role))} is "
        + name_cells(design.roles[role][found], design.rows[found])
        for role, found in wild.items()
    )
    before, after = (
        ratio(*average_terms(design, scored, 0), scored.clusters)
        for scored in (training, rescore(without_rows(design, rows)))
    )
    findings.warn(
        "outliers",
        f"{cells}, far from all other values. Without that, {subject(design, 0)} is {show(after)} "
        f"instead of {show(before)}. If it is a slip or a code for missing, leave it blank and "
        "add --drop-missing.",
    )
    return True


def deciding_rows(
    top: Array, bottom: Array, weights: Array, clusters: Array, copies: Array | float
) -> tuple[Array, Estimate] | None:
    """The rows that each move the average one way by more than its standard error without them."""
    rows = np.arange(len(top))
    shifts = ratio(top, bottom, weights, rows).shifts / copies
    shifts = shifts * np.sign(shifts[np.argmax(np.abs(shifts))])
    order = np.argsort(-shifts, kind="stable")[:MOST_ROWS]
    for count in range(len(order), 0, -1):
        rest = ratio(top, bottom, weights * ~np.isin(rows, order[:count]), clusters)
        if shifts[order[count - 1]] > rest.error:
            return order[:count], rest
    return None


def check_influence(design: Design, training: Training, findings: Findings) -> None:
    for contrast in range(len(training.plug_in)):
        terms = (*average_terms(design, training, contrast), training.clusters)
        if found := deciding_rows(*terms, design.roles.get("counts", 1.0)):
            rows, rest = found
            findings.warn(
                "influential_rows",
                f"Alone, {name_rows(training.rows[rows])} move{'s' * (len(rows) == 1)} "
                f"{subject(design, contrast)} by more than its standard error: it is "
                f"{show(ratio(*terms))}, and {show(rest)} without. Check for a slip, a far outcome "
                "or a very unlikely treatment there, and report both figures.",
            )
