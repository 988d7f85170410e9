"""An estimand's moment: a functional m(Z; g) that is linear in the outcome regression g.

A moment is a function `moment(g, treatment)`. It may call `g` with any treatments, one per row,
and returns one value per row. Nothing else in the estimator knows which estimand is meant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.findings import InputError

Regression: TypeAlias = Callable[[Array | float], Array]
Moment: TypeAlias = Callable[[Regression, Array], Array]


@dataclass
class Stencil:
    """A moment as plain arrays: m(Z; g) = Σ_k weights[k] g(points[k]), with k × rows of each."""

    points: Array
    weights: Array

    def take(self, index: Array) -> "Stencil":
        return Stencil(self.points[:, index], self.weights[:, index])

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """The moment of a function whose values have one row, of any width, per data row."""
        terms = [(w * function(d).T).T for d, w in zip(self.points, self.weights, strict=True)]
        return sum(terms[1:], terms[0])


def tabulate(moment: Moment, treatment: Array) -> Stencil:
    """Find where a moment evaluates g and with what weight, and check that it is linear."""
    rows = len(treatment)

    def run(answers: Array) -> tuple[Array, Array]:
        """The moment of a g whose k-th call gives `answers[k]`, and where it was called."""
        points: list[Array] = []

        def g(point: Array | float) -> Array:
            points.append(np.broadcast_to(np.asarray(point, float), rows))
            return np.full(rows, answers[(len(points) - 1) % len(answers)])

        return np.asarray(moment(g, treatment.copy()), float), np.array(points)

    offset, points = run(np.zeros(1))
    if offset.shape != (rows,) or not len(points):
        raise InputError("The moment must call g, and return one number for each row.")
    weights = np.array([run(unit)[0] for unit in np.eye(len(points))])
    if not (np.isfinite(points).all() and np.isfinite(weights).all()):
        raise InputError("The moment gives a blank or infinite value for some rows.")
    trial: Array = np.random.default_rng(0).uniform(-2, 2, (len(points), rows))
    value, again = run(trial)
    error = np.abs(value - np.sum(weights * trial, axis=0)) + np.abs(offset)
    if not (np.array_equal(points, again) and np.all(error <= 1e-9 * np.abs(weights).sum(axis=0))):
        raise InputError(
            "The moment is not linear in g: each row's value must be a weighted sum of that "
            "row's own values of g."
        )
    return Stencil(points, weights)
