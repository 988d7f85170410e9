"""What a policy does to each outcome of a fit, in that outcome's own units."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.policy.valuation import Valuation, mean_of
from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.model.model import Model


@dataclass
class Change:
    """In an outcome's mean over all rows, against giving everyone the baseline."""

    line: Line  # Its term is the outcome.
    adds_up: bool  # Whether it has a total over rows, as a ratio has not.

    @property
    def is_clear(self) -> bool:
        return self.line.ci_lower > 0 or self.line.ci_upper < 0


def mean_change(model: Model, given: Array) -> Estimate:
    """`given` is arms × rows of probabilities. A ratio's scores count each row by its denominator
    under the baseline, so only where all rows are treated alike can that denominator move too."""
    training, is_uniform = model.training, not np.ptp(given, axis=1).any()
    scores = [
        training.average(c).linearised(training.average(c).weights)
        if is_uniform
        else training.score(c)
        for c in range(len(given) - 1)
    ]
    values = sum(own * s.numerator * s.compared for own, s in zip(given[1:], scores, strict=True))
    return mean_of(model, scores[0].of(np.asarray(values)))


def changes(models: list[Model], decided: Model, found: Valuation, level: float) -> list[Change]:
    """The policy is valued as for its own outcome, on the rows that it was not learned from."""
    result = []
    for model in models:
        line = Line("change", model.schema.outcome)
        if np.array_equal(model.training.rows, decided.training.rows):
            targeting = mean_change(model, found.given - found.constant_shares[:, None])
            allowance = targeting.error * np.sqrt(found.instability)
            estimate = replace(mean_change(model, found.given), bias_allowance=allowance)
            line = estimate.line(line.section, line.term, level)
        result.append(Change(line, not refusal("policy", model)))
    return result
