"""Two doubts about a jump that no data can settle, and that its interval therefore carries."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, standardise
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.regression import least_squares
from drrf_cli.inference.score import Score
from drrf_cli.studies.cutoff.checks import LARGE_JUMP
from drrf_cli.studies.cutoff.covariates import covariate_jumps, determined_columns
from drrf_cli.studies.cutoff.local_linear import Window
from drrf_cli.studies.cutoff.narrowing import running_of
from drrf_cli.wording import listing, number, quote

NOTED = 0.5  # Of the standard error. A smaller allowance widens the interval by about a tenth.


def rounding_bias(window: Window, outcome: Array) -> float:
    """With age in whole years, the line between the sides lies midway between two values, and not
    at either. A change of slope then passes for a jump (Dong 2015)."""
    below, above = (window.rows.distance[side].min() for side in window.rows.sides)
    # Slopes are in the distance, so their sum is the change of slope in the running variable.
    return float(abs((below - above) / 2 * window.lines(outcome)[:, 1].sum()))


def unnamed_jumps(design: Design, window: Window, outcome: Array) -> tuple[list[str], float]:
    """The unnamed numbers that jump at the cutoff, and how much of the outcome's jump they explain.

    They may be other outcomes, or a sign that the two sides are not alike.
    """
    if not design.bystanders:
        return [], 0.0
    names, running = list(design.bystanders), running_of(design)
    columns = np.array([standardise(values)[0] for values in design.bystanders.values()])
    levels = np.zeros(len(names), int)
    determined = determined_columns(design.roles["offset"], running.clusters, columns, levels)
    others = np.setdiff1d(np.arange(len(names)), determined)
    jumps = covariate_jumps(running, window, columns[others], levels[others])
    jumping = [int(others[jump.column]) for jump in jumps if abs(jump.size) > LARGE_JUMP]
    if not jumping:
        return [], 0.0
    near = np.nan_to_num(columns[jumping][:, window.index])
    terms = np.column_stack([values - window.trend(values) for values in near])
    slopes = least_squares(terms, outcome - window.trend(outcome))
    return [names[c] for c in jumping], float(abs(slopes @ [*map(window.jump, near)]))


def with_doubts(
    design: Design, window: Window, outcome: Array, average: Score, findings: Findings
) -> Score:
    """`outcome` has all the design's rows."""
    treatment, error = design.treatment.values[window.index], average.estimate().error
    rest, stage = outcome[window.index] - average.value * treatment, abs(window.jump(treatment))
    running, rounding = design.assignment.name, rounding_bias(window, rest) / stage
    if rounding > NOTED * error:
        findings.notice(
            "rounded_running",
            f"{quote(running)} comes in steps, and the slope changes at the cutoff. If it is "
            f"rounded, {number(rounding)} of the effect is not real. The interval allows for that.",
            running,
        )
    names, explained = unnamed_jumps(design, window, rest)
    if (explained := explained / stage) < error or "unnamed_jump" in design.allowed:
        explained = 0.0
    else:
        findings.report(
            "unnamed_jump",
            f"At the cutoff there is also a jump in {listing(names)}. If that was fixed before the "
            f"treatment, the sides are not alike, and {number(explained)} of the effect is not "
            "real, which the interval allows for. If it came after, --exclude it.",
            *names,
            remedy=Remedy(add={"exclude": names}),
        )
    allowance = np.linalg.norm([average.bias_allowance, rounding, explained])
    return replace(average, bias_allowance=float(allowance))
