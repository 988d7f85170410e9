"""One loss for both nuisances: the mean of f² - 2 t(f).

For a regression t(f) is y f, which makes it the squared error up to a constant. For the
representer t(f) is m(Z; f), which makes it the Riesz loss.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array

MAX_CORRECTION = 0.4  # Of the representer's first guess, by one step.
# Inverse propensities sum to the rows, so a correction that leaves less than this is overfitted.
LEAST_MASS = 0.85
RIESZ_RIDGE = 0.02  # A larger one would leave confounding in; a smaller lets weights run away.
NOISE_ROWS = 3


@dataclass
class Objective:
    """Fitted values come as rows of one array: f at the observed treatment, then each m(Z; f).

    `basis` has that layout too, with a last axis for the functions of the treatment.
    """

    basis: Array
    weights: Array
    response: Array | None = None  # None for the Riesz loss.
    keeps_mass: bool = False  # Whether these are weights, whose total a correction must respect.
    is_exact: bool = False  # Then no correction can be a gain.
    arms: Array | None = None  # Each row's, if the basis depends on nothing else.

    @property
    def ridge(self) -> float:
        """Relative to each feature's variance. Without one, the Riesz loss may have no minimum."""
        return RIESZ_RIDGE if self.response is None else 1e-9

    def linear_term(self, values: Array, index: Array | slice = slice(None)) -> Array:
        """t(f), from the values of f at the rows of `index`."""
        return values[1] if self.response is None else (self.response[index] * values[0].T).T

    def slack(self, fitted: Array, index: Array) -> Array:
        """Rows × basis functions: minus half the gradient of the loss at `fitted`."""
        basis = self.basis[:, index]
        return self.linear_term(basis, index) - fitted[0, index, None] * basis[0]

    def values(self, slopes: Array) -> Array:
        """The function that has, at each row, these coefficients on the basis.

        A representer's correction is bounded. Where an arm never occurs the Riesz loss has no
        minimum, and held-out rows do not show that: they reward ever larger weights.
        """
        if self.response is None:
            slopes = np.clip(slopes, -MAX_CORRECTION, MAX_CORRECTION)
        return np.einsum("...iq,iq->...i", self.basis, slopes)

    def accepts(self, before: Array, after: Array, evidence: float) -> bool:
        """Whether a correction gains so many standard errors on held-out rows."""
        if self.is_exact:
            return False
        if self.keeps_mass:
            masses = self.weights @ np.abs(before[0]), self.weights @ np.abs(after[0])
            if masses[1] < LEAST_MASS * masses[0]:
                return False
        return self.gain(before, after) > evidence

    def losses(self, fitted: Array) -> Array:
        if self.response is None:
            return self.weights * (fitted[0] ** 2 - 2 * fitted[1])
        return self.weights * (self.response - fitted[0]) ** 2

    def gain(self, before: Array, after: Array) -> float:
        """The fall in held-out loss, in standard errors.

        A minute change can be consistent by chance, so the error includes a few rows' loss.
        """
        losses = self.losses(before)
        falls = losses - self.losses(after)
        spread = np.hypot(falls.std() * np.sqrt(len(falls)), NOISE_ROWS * losses.mean())
        return float(falls.sum() / spread) if spread > 0 else 0.0

    def stack(self, fitted: Array, correction: Array, most: float = 1.0) -> float:
        """The multiple of a held-out correction that lowers the loss most."""
        size = self.weights @ correction[0] ** 2
        slope = self.weights @ (self.linear_term(correction) - fitted[0] * correction[0])
        return float(np.clip(slope / size, 0, most)) if size > 0 else 0.0
