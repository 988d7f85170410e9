"""Whether columns that a panel was not told to adjust for would change its answer.

They may explain a trend, or they may be other outcomes. No data can tell which.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drrf_cli.findings import Findings, Remedy, listing
from drrf_cli.model.training import Training
from drrf_cli.scores.linear import Score

# The two averages must differ by so many standard errors of their difference, and of the average.
CLEAR, MATTERS = 3.3, 1


@dataclass
class Trial:
    """The same fit with some more controls."""

    columns: list[str]
    are_fixed: bool  # Whether they never change within a unit, and so cannot follow adoption.
    average: Callable[[int], Score | None]  # A contrast's. None if that fit cannot be made.


def check_unnamed_controls(training: Training, trial: Trial, findings: Findings) -> None:
    for contrast in range(len(training.scores)):
        if any(found.code == "controls_matter" for found in findings):
            return
        own, other = training.average(contrast), trial.average(contrast)
        if other is None or len(other.weights) != len(own.weights):
            return
        plain, adjusted, gap = own.estimate(), other.estimate(), (other - own).jackknife()
        error = np.hypot(gap.error, max(plain.bias_allowance, adjusted.bias_allowance))
        if abs(gap.value) > max(CLEAR * error, MATTERS * plain.error):
            advice = (
                "They change over time, so they may be other outcomes. Name in --controls any that "
                "the treatment cannot have changed, or give --controls none."
            )
            if trial.are_fixed:
                advice = (
                    "They never change within a unit, so they may explain its trend. Name them in "
                    "--controls if they came first, or else give --controls none."
                )
            findings.report(
                "controls_matter",
                f"The average is {plain} with no controls, and {adjusted} when adjusted for "
                f"{listing(trial.columns)}. {advice}",
                *trial.columns,
                remedy=Remedy({"controls": trial.columns if trial.are_fixed else ["none"]}),
            )
