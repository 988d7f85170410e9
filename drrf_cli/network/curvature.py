"""The Gauss-Newton approximation of the weights' posterior precision."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dtrtri

from drrf_cli.arrays import Array

# A weight on which the data have less say than this, against the prior's 1, is treated apart from
# the rest. Most weights end so, and the matrix costs the square of the others.
IDLE = 0.05
ROUNDINGS = (1e-5, 1e-3, 1e-1)  # Single precision can leave the matrix a little short of positive.


@dataclass
class Curvature:
    """Of the likelihood. Each method takes the prior's deviations, and works in those units."""

    diagonal: Array
    live: Array
    matrix: Array  # Of the live weights.

    @classmethod
    def of(cls, jacobian: Array, scale: float, deviations: Array) -> "Curvature":
        diagonal = scale * np.einsum("ij,ij->i", jacobian, jacobian).astype(float)
        live = np.flatnonzero(diagonal * deviations**2 > IDLE)
        rows = jacobian if len(live) == len(jacobian) else jacobian[live]
        return cls(diagonal, live, np.multiply(rows @ rows.T, scale, dtype=float))

    @classmethod
    def of_gram(cls, gram: Array, deviations: Array) -> "Curvature":
        diagonal = gram.diagonal().astype(float)
        live = np.flatnonzero(diagonal * deviations**2 > IDLE)
        return cls(diagonal, live, gram[np.ix_(live, live)].astype(float))

    def factor(self, deviations: Array, damping: float = 0.0) -> Array:
        """Cholesky's upper one."""
        precision = self.matrix * deviations[self.live]
        precision *= deviations[self.live, None]
        diagonal = precision.diagonal().copy()
        for rounding in ROUNDINGS:
            np.fill_diagonal(precision, (1 + rounding) * diagonal + 1 + damping)
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(precision).T
        return np.diag(np.sqrt(precision.diagonal()))

    def freedom(self, deviations: Array) -> Array:
        """How far the data, and not the prior, decide each weight: from 0 to 1."""
        variances = 1 / (1 + self.diagonal * deviations**2)
        inverse, _ = dtrtri(self.factor(deviations))
        variances[self.live] = np.einsum("ij,ij->i", inverse, inverse)
        return np.maximum(1 - variances, 0)

    def step(self, deviations: Array, pull: Array, damping: float) -> Array:
        step, factor = (
            pull / (1 + damping + self.diagonal * deviations**2),
            self.factor(deviations, damping),
        )
        step[self.live] = cho_solve((factor, False), pull[self.live], check_finite=False)
        return deviations * step

    def draws(self, deviations: Array, count: int, rng: np.random.Generator) -> Array:
        """Draws × weights, around zero."""
        normal = rng.standard_normal((len(deviations), count))
        normal[self.live] = solve_triangular(self.factor(deviations), normal[self.live])
        return normal.T * deviations
