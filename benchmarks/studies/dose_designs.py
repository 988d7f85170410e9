"""Confounded doses with a known response. `x` is the target, and `w1` to `w4` are controls."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

EVERY_X = (np.arange(200) + 0.5) / 200


def bell_dose(rng, index):
    return 2 + 0.45 * index + 0.9 * rng.normal(size=len(index))


def skewed_dose(rng, index):
    return np.exp(0.4 * index + 0.8 * rng.normal(size=len(index)))


def piled_dose(rng, index):
    """A third are zero, and half of the rest are rounded to a multiple of five."""
    amount = 1 + rng.gamma(2.5, 5 * np.exp(0.2 * index))
    amount = np.where(rng.random(len(index)) < 0.5, 5 * np.ceil(amount / 5), amount)
    return amount * (rng.random(len(index)) < expit(0.8 + 0.7 * index))


def bounded_dose(rng, index):
    mean = expit(0.4 * index)
    return rng.beta(4 * mean, 4 * (1 - mean))


@dataclass
class DoseDesign:
    dose: Callable
    response: Callable  # Of the dose and x. Controls add to it, with a mean of zero.
    doses: list[float]
    options: dict = field(default_factory=dict)

    def draw(self, seed: int, rows: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(seed)
        x, w, noise = rng.random(rows), rng.normal(size=(4, rows)), rng.normal(size=rows)
        columns = {}
        if "cluster" in self.options:  # Rows of a high x are sampled thrice as often.
            store = np.arange(rows) // 5
            w[0], noise = w[0][store], 0.6 * rng.normal(size=rows)[store] + 0.8 * noise
            x = np.sqrt(1 + 8 * x) / 2 - 0.5
            columns = {"store": store, "weight": 1 / (1 + 2 * x)}
        dose = self.dose(rng, 0.75 * w[0] + 0.8 * np.tanh(w[1]) + x - 0.5)
        controls = w[0] * (0.8 + 0.2 * np.tanh(dose)) + np.sin(w[1]) + 0.3 * w[2] * w[3]
        columns |= {"y": self.response(dose, x) + controls + noise, "d": dose, "x": x}
        return columns | {f"w{i + 1}": column for i, column in enumerate(w)}

    def curve(self, doses) -> np.ndarray:
        return self.response(np.array(doses)[:, None], EVERY_X).mean(axis=1)

    def effects(self, x: np.ndarray) -> np.ndarray:
        """Return the true effects as contrasts × rows."""
        means = self.response(np.array(self.doses)[:, None], x)
        return means[1:] - means[0]


DESIGNS = {
    "peak": DoseDesign(bell_dose, lambda d, x: -0.5 * (d - 1 - 2 * x) ** 2, [1, 1.5, 2, 2.5, 3]),
    "skewed": DoseDesign(
        skewed_dose,
        lambda d, x: (1 + 2 * x) * np.log1p(d) - 0.8 * d,
        [0.4, 1, 3],
        {"cluster": "store", "weights": "weight"},
    ),
    "piled": DoseDesign(
        piled_dose, lambda d, x: (d > 0) * (1 + (x - 0.5) * np.sqrt(d)), [0, 7, 20]
    ),
    "wavy": DoseDesign(bounded_dose, lambda d, x: np.sin(10 * d) + 2 * x * d, [0.15, 0.5, 0.8]),
}
