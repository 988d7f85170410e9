"""Intervals and p-values that hold for all outcomes and arms at once (the single-step max-t)."""

from dataclasses import replace

import numpy as np

from drrf_cli.inference.bands import LargestError
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE
from drrf_cli.model.model import Model


def adjusted_lines(models: list[Model], level: float) -> list[list[list[Line]]]:
    """For each outcome and contrast, its average again. There is none if it is the only one."""
    shifts = [scores[ATE].estimate().shifts for m in models for scores in m.training.totals]
    if len(shifts) == 1:
        return [[[]]]
    covariance = np.eye(len(shifts))  # Safe for averages that are over different rows.
    if len(set(map(len, shifts))) == 1:
        covariance = np.array([[first @ second for second in shifts] for first in shifts])
    largest = LargestError.of(covariance)
    each = 1 - largest.pointwise_miss(1 - level)

    def adjusted(line: Line) -> list[Line]:
        return [replace(line, section="adjusted", p_value=largest.adjusted(line.p_value))]

    return [[adjusted(m.estimand.lines(s, each)[0]) for s in m.training.totals] for m in models]
