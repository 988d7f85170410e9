"""Whether columns that a study was not told to adjust for would change its answer.

They may explain a panel's trend or an experiment's dropout, or they may be other outcomes. No data
can tell which.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.score import Score
from drrf_cli.inference.training import Training
from drrf_cli.wording import listing

# The two averages must differ by so many standard errors of their difference, and of the average.
CLEAR, MATTERS = 3.3, 1


@dataclass
class Trial:
    """The same fit with some more controls."""

    columns: list[str]
    advice: str
    remedy: Remedy
    average: Callable[[int], Score | None]  # A contrast's. None if that fit cannot be made.


def check_unnamed_controls(training: Training, trial: Trial, findings: Findings) -> None:
    for contrast in range(len(training.scores)):
        if any(found.code == "controls_matter" for found in findings):
            return
        own, other = training.average(contrast), trial.average(contrast)
        if other is None:
            return
        plain, adjusted = own.estimate(), other.estimate()
        error = max(plain.error, adjusted.error)
        if len(other.weights) == len(own.weights):
            allowance = max(plain.bias_allowance, adjusted.bias_allowance)
            error = np.hypot((other - own).jackknife().error, allowance)
        if abs(adjusted.value - plain.value) > max(CLEAR * error, MATTERS * plain.error):
            findings.report(
                "controls_matter",
                f"The average is {plain} with no controls, and {adjusted} when adjusted for "
                f"{listing(trial.columns)}. {trial.advice}",
                *trial.columns,
                remedy=trial.remedy,
            )
