"""The scales on which an outcome may be a simple sum: its own, its logarithm, or its log-odds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from drrf_cli.arrays import Array

# Logs are tried only for an outcome this skewed, whose least value is this few deviations below
# its mean. Looser bounds spend time on outcomes that logs cannot simplify.
LOG_SKEW, LOG_FLOOR = 0.8, 2.5
LARGEST_LOG = 12.0  # Keeps a wild row's fit finite.


@dataclass(frozen=True)
class Link:
    """The response is (outcome - origin) / unit, and the index is the link of its mean."""

    name: Literal["identity", "log", "log-odds"]
    origin: float = 0.0
    unit: float = 1.0
    highest: float = LARGEST_LOG  # Of the index. Under logs, a mean may not pass all outcomes.

    def response(self, outcome: Array) -> Array:
        return (outcome - self.origin) / self.unit

    def index(self, mean: float) -> float:
        if self.name == "identity":
            return mean
        index = np.log(max(mean, 1e-9)) if self.name == "log" else logit(np.clip(mean, 0, 1))
        return float(np.clip(index, -LARGEST_LOG, LARGEST_LOG))

    def mean(self, index: Array) -> Array:
        if self.name == "identity":
            return index
        index = np.clip(index, -LARGEST_LOG, self.highest)
        return np.exp(index) if self.name == "log" else expit(index)

    def outcome(self, index: Array) -> Array:
        return self.origin + self.unit * self.mean(index)


def suitable_links(outcome: Array) -> list[Link]:
    """For a standardised outcome. Each points along its skew, so that its sign cannot matter."""
    skew = float(np.mean(outcome**3))
    sign = 1.0 if skew > -1e-9 else -1.0
    floor, ceiling = sign * np.min(sign * outcome), sign * np.max(sign * outcome)
    if floor != ceiling and np.all((outcome == floor) | (outcome == ceiling)):
        return [Link("log-odds", floor, ceiling - floor)]
    links = [Link("identity", 0.0, sign)]
    if abs(skew) > LOG_SKEW and abs(floor) < LOG_FLOOR:
        links.append(Link("log", floor, -floor, np.log(1.2 * (floor - ceiling) / floor)))
    return links
