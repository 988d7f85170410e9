"""A cheap test for patterns that spread over many columns, which ramps follow badly."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc

from drrf_cli.arrays import TAIL, Array, unit_variance
from drrf_cli.learners.objective import Objective
from drrf_cli.learners.outcome.products import Products

CLEAR = 3.5  # Standard errors. A false alarm costs only time, as a network must earn its share.
TUKEY_DOUBT = 1.5  # A kink in one column can fail that test too, so it takes more proof.
CAP = 6.0  # On a squared z-score, so that a few large ones cannot pass for many.


@dataclass
class Density:
    bends: bool  # Whether the outcome is plainly no sum of functions of single columns.
    slopes: bool  # Whether the effect moves a little with many columns, or a category's levels.
    columns: Array
    strength: Array  # Of each of those, alone or in pairs, in standard errors.

    @property
    def order(self) -> Array:
        """Of the columns' places, the strongest first."""
        return np.argsort(-self.strength, kind="stable")


def crowding(scores: Array) -> float:
    """By how many standard errors many z-scores are too large. One alone cannot show that."""
    above = chdtrc(1, CAP)  # The first two moments of a squared normal, capped.
    mean, square = chdtr(3, CAP) + CAP * above, 3 * chdtr(5, CAP) + CAP**2 * above
    excess = np.minimum(scores**2, CAP).sum() - mean * scores.size
    return float(excess / np.sqrt((square - mean**2) * max(scores.size, 1)))


def non_additivity(slack: Array, fit: Array) -> float:
    """Tukey's test: the clearest bend of the residuals along an additive fit."""
    line = unit_variance(np.clip(fit, *np.quantile(fit, [TAIL, 1 - TAIL])))
    shapes = np.linalg.qr(np.vander(line, 4, increasing=True))[0][:, 2:] * line.any()
    terms = slack[:, :, None] * shapes[:, None]
    return float(np.max(np.abs(terms.sum(axis=0)) / (np.linalg.norm(terms, axis=0) + 1e-12)))


def find_density(products: Products, objective: Objective, fitted: Array, slopes: Array) -> Density:
    """From the additive lasso's held-out `fitted` values and its `slopes` on the basis."""
    slack = objective.weights[:, None] * objective.slack(fitted, np.arange(len(slopes)))[:, :2]
    tukey = max(non_additivity(slack, fit) for fit in slopes.T[:2]) / TUKEY_DOUBT
    bends = max(tukey, *(crowding(scores[products.are_pairs]) for scores in products.scores))
    excess = (products.scores**2 - 1) * (products.are_pairs | products.are_pairs.T)
    paired = excess.sum(axis=1) / np.sqrt(2 * len(products.columns))
    strength = np.max([*paired, *np.abs(products.lines) - 1], axis=0)
    return Density(
        bends=bends > CLEAR or len(products.clearest) > 1,
        slopes=crowding(products.lines[1]) > CLEAR,
        columns=products.columns,
        strength=strength.astype(np.float32),
    )
