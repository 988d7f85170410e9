"""Rows that decide the average by themselves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.outliers import name_cells, name_rows, wild_cells
from drrf_cli.findings import Findings, quote
from drrf_cli.model.model import Training
from drrf_cli.sample import standardise
from drrf_cli.scores.estimate import Estimate
from drrf_cli.scores.linear import Score

MOST_ROWS = 3  # A few such rows would each hide the others, by inflating the error.


def subject(design: Design, contrast: int) -> str:
    several = len(design.schema.contrasts) > 1
    return "the average" + f" of arm {quote(design.schema.contrasts[contrast])}" * several


def without_rows(design: Design, rows: Array) -> Design:
    """With those rows made ordinary and weightless, which keeps every other row in its place."""
    outcome, dose = (
        np.where(rows, np.median(values[~rows]), values)
        for values in (design.response, design.assignment.values)
    )
    design = design.with_outcome(outcome).with_weights(~rows)
    if design.assignment.arms:
        return design
    dose, scaling = standardise(dose)
    return replace(design, sample=replace(design.sample, treatment=dose), dose_scaling=scaling)


def check_wild_cells(
    design: Design, training: Training, rescore: Callable[[Design], Training], findings: Findings
) -> bool:
    """A wild outcome or dose spoils every row's score, so the average without it needs new ones."""
    columns = {design.schema.outcome: design.response}
    columns |= {} if design.sample.arms else {design.assignment.name: design.assignment.values}
    coded = {name: np.isin(v, design.no_answers.get(name, [])) for name, v in columns.items()}
    wild = {n: found for n, v in columns.items() if (found := wild_cells(v) | coded[n]).any()}
    cause = "marked as no answer" if np.any([*coded.values()]) else "far from all other values"
    rows = np.any(list(wild.values()), axis=0)
    if not (wild and design.traits.has_whole_response):
        return False
    if any(np.ptp(values[~rows]) == 0 for values in columns.values()):
        return False
    cells = " and ".join(
        f"{quote(name)} is {name_cells(columns[name][found], design.rows[found])}"
        for name, found in wild.items()
    )
    before, after = (
        t.average().jackknife() for t in (training, rescore(without_rows(design, rows)))
    )
    findings.warn(
        "outliers",
        f"{cells}, {cause}. Without that, {subject(design, 0)} is {after} "
        f"instead of {before}. If it is a slip or a code for missing, leave it blank and "
        "add --drop-missing.",
    )
    return True


def deciding_rows(score: Score, copies: Array | float) -> tuple[Array, Estimate] | None:
    """The rows that each move the average one way by more than its standard error without them."""
    rows = np.arange(len(score.weights))
    shifts = replace(score, clusters=rows).jackknife().shifts / copies
    shifts = shifts * np.sign(shifts[np.argmax(np.abs(shifts))])
    order = np.argsort(-shifts, kind="stable")[:MOST_ROWS]
    for count in range(len(order), 0, -1):
        rest = score.within(~np.isin(rows, order[:count])).jackknife()
        if shifts[order[count - 1]] > rest.error:
            return order[:count], rest
    return None


def check_influence(design: Design, training: Training, findings: Findings) -> None:
    for contrast in range(len(training.scores)):
        average = training.average(contrast)
        if found := deciding_rows(average, design.roles.get("counts", 1.0)):
            rows, rest = found
            findings.warn(
                "influential_rows",
                f"Alone, {name_rows(training.rows[rows])} move{'s' * (len(rows) == 1)} "
                f"{subject(design, contrast)} by more than its standard error: it is "
                f"{average.jackknife()}, and {rest} without. Check for a slip, a far outcome "
                "or a very unlikely treatment there, and report both figures.",
            )
