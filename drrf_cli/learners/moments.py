"""An estimand's moment: a functional m(Z; g) that is linear in the outcome regression g.

A moment is a function `moment(g, treatment)`. It may call `g` with any treatments, one per row,
and returns one value per row. Nothing else in the estimator knows which estimand is meant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.findings import InputError
from drrf_cli.sample import Sample

Regression: TypeAlias = Callable[[Array | float], Array]
Moment: TypeAlias = Callable[[Regression, Array], Array]

INSIDE = 1 - 1e-12  # So that rounding in the user's units cannot carry an effect past the limit.


@dataclass
class Stencil:
    """A moment as plain arrays: m(Z; g) = Σ_k weights[k] g(points[k]), with k × rows of each."""

    points: Array
    weights: Array

    def take(self, index: Array) -> "Stencil":
        return Stencil(self.points[:, index], self.weights[:, index])

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """Return the moment of a function whose values have one row, of any width, per data row."""
        terms = [(w * function(d).T).T for d, w in zip(self.points, self.weights, strict=True)]
        return sum(terms[1:], terms[0])


def probe(moment: Moment, treatment: Array, answers: Array) -> tuple[Array, list[Array]]:
    """Return the moment of a g whose k-th call gives `answers[k]`, and where it was called."""
    points: list[Array] = []

    def g(point: Array | float) -> Array:
        points.append(np.broadcast_to(np.asarray(point, float), len(treatment)))
        return np.full(len(treatment), answers[(len(points) - 1) % len(answers)])

    return np.asarray(moment(g, treatment.copy()), float), points


def tabulate(moment: Moment, treatment: Array) -> Stencil:
    """Find where a linear moment evaluates g, and with what weight."""
    points = probe(moment, treatment, np.zeros(1))[1]
    weights = [probe(moment, treatment, unit)[0] for unit in np.eye(len(points))]
    return Stencil(np.array(points), np.array(weights))


def check_linear(moment: Moment, treatment: Array) -> Stencil:
    """Tabulate a user's moment, and refuse it unless it is linear."""
    offset, points = probe(moment, treatment, np.zeros(1))
    if offset.shape != treatment.shape or not points:
        raise InputError("The moment must call g, and return one number for each row.")
    stencil = tabulate(moment, treatment)
    if not (np.isfinite(stencil.points).all() and np.isfinite(stencil.weights).all()):
        raise InputError("The moment gives a blank or infinite value for some rows.")
    trial = np.asarray(np.random.default_rng(0).uniform(-2, 2, stencil.points.shape))
    value, again = probe(moment, treatment, trial)
    error = np.abs(value - np.sum(stencil.weights * trial, axis=0)) + np.abs(offset)
    is_exact = np.all(error <= 1e-9 * np.abs(stencil.weights).sum(axis=0))
    if not (np.array_equal(points, again) and is_exact):
        raise InputError(
            "The moment is not linear in g: each row's value must be a weighted sum of that "
            "row's own values of g."
        )
    return stencil


def largest_effect(sample: Sample, moment: Moment) -> float | None:
    """Return the largest contrast of arms that a bounded outcome allows, or else None."""
    if not sample.arms or (span := sample.span) is None:
        return None
    weights = tabulate(moment, sample.treatment).weights
    if weights.sum(axis=0).any() or not weights.any():
        return None
    return float(INSIDE * span * np.maximum(weights, 0).sum(axis=0).max())
