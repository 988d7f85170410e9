"""Finding what an additive fit has missed: products of two covariates, and diffuse patterns.

Trees are slow to find a product whose factors do nothing alone. All pairs can instead be screened
at once, by their correlation with the residuals.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc

from drrf_cli.arrays import TAIL, Array, chunks, unit_variance
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONTROL, TARGET, Covariates
from drrf_cli.learners.global_lasso import Objective

MAX_FACTORS = 400  # The screen takes time in their square.
MAX_PRODUCTS = 40  # Each is one more feature for every later lasso.
FALSE_ALARM_ODDS = 20  # About one screen in this many passes a product by chance.

CLEAR = 3.5  # Standard errors. A false alarm costs only time, as a network must earn its share.
TUKEY_DOUBT = 1.5  # A kink in one column can fail that test too, so it takes more proof.
CAP = 6.0  # On a squared z-score, so that a few large ones cannot pass for many.


@dataclass
class Products:
    """Z-scores in the baseline and then in the effect, for each of `columns` and each pair."""

    columns: Array
    lines: Array  # Of the column alone, with no other held fixed.
    scores: Array
    are_pairs: Array  # Columns × columns: each pair of different covariates, once.

    @property
    def clearest(self) -> Array:
        """Find pairs whose product stands out more than the best of so many would by chance."""
        first, second = np.nonzero(self.are_pairs)
        evidence = np.abs(self.scores).max(axis=0)[first, second].astype(np.float32)
        best = np.argsort(-evidence, kind="stable")[:MAX_PRODUCTS]
        best = best[evidence[best] > np.sqrt(2 * np.log(FALSE_ALARM_ODDS * max(1, len(first))))]
        return np.column_stack([self.columns[first[best]], self.columns[second[best]]])


def product_sums(
    rows: slice, slack: Array, whole: Array, covariates: Covariates, columns: Array
) -> Array:
    """Sum each column of `slack` times each product, and the squares of those. The last column has
    the same for `whole` times each covariate."""
    sums = np.zeros((2, slack.shape[1], len(columns), len(columns) + 1))
    index = np.arange(rows.start, rows.stop)
    for chunk in chunks(len(index), 1024):
        block = covariates.rows(index[chunk], columns)
        for i, residuals in enumerate(slack[index[chunk]].T):
            terms = np.column_stack([block * residuals[:, None], whole[index[chunk], i]])
            sums[0, i] += block.T @ terms
            sums[1, i] += (block * block).T @ (terms * terms)
    return sums


def screen_products(
    cross: Crossfit, covariates: Covariates, objective: Objective, fitted: Array, slopes: Array
) -> Products:
    """Score all products against the residuals. `slopes` are the fit's, on each function of the
    treatment."""
    columns, rows = covariates.of_kind(TARGET, CONTROL)[:MAX_FACTORS], len(cross.sample)
    weights, varying = objective.weights[:, None], (slopes - slopes.mean(axis=0))[:, :2]
    slack = weights * objective.slack(fitted, np.arange(rows))[:, :2]
    whole = slack + weights * varying * np.mean(objective.basis[0, :, :2] ** 2, axis=0)
    tasks, shared = chunks(rows, -(-rows // 4)), (slack, whole, covariates, columns)
    sums = np.sum(list(cross.workers.map("Products", product_sums, tasks, *shared)), axis=0)
    scores, sources = sums[0] / np.sqrt(sums[1] + 1e-12), covariates.sources[columns]
    return Products(columns, scores[..., -1], scores[..., :-1], sources[:, None] < sources)


@dataclass
class NonAdditivityTest:
    bends: bool  # Whether the outcome is plainly no sum of functions of single columns.
    slopes: bool  # Whether the effect moves a little with many columns, or a category's levels.
    columns: Array
    strength: Array  # Of each of those, alone or in pairs, in standard errors.

    @property
    def order(self) -> Array:
        """Order the columns' places from the strongest down."""
        return np.argsort(-self.strength, kind="stable")


def excess_of_squares(scores: Array) -> float:
    """Measure by how many standard errors many z-scores are too large. One alone cannot show
    that."""
    above = chdtrc(1, CAP)  # The first two moments of a squared normal, capped.
    mean, square = chdtr(3, CAP) + CAP * above, 3 * chdtr(5, CAP) + CAP**2 * above
    excess = np.minimum(scores**2, CAP).sum() - mean * scores.size
    return float(excess / np.sqrt((square - mean**2) * max(scores.size, 1)))


def non_additivity(slack: Array, fit: Array) -> float:
    """Run Tukey's test: find the clearest bend of the residuals along an additive fit."""
    line = unit_variance(np.clip(fit, *np.quantile(fit, [TAIL, 1 - TAIL])))
    shapes = np.linalg.qr(np.vander(line, 4, increasing=True))[0][:, 2:] * line.any()
    terms = slack[:, :, None] * shapes[:, None]
    return float(np.max(np.abs(terms.sum(axis=0)) / (np.linalg.norm(terms, axis=0) + 1e-12)))


def probe_additivity(
    products: Products, objective: Objective, fitted: Array, slopes: Array
) -> NonAdditivityTest:
    """Test an additive lasso, given its held-out `fitted` values and its `slopes` on the basis."""
    slack = objective.weights[:, None] * objective.slack(fitted, np.arange(len(slopes)))[:, :2]
    tukey = max(non_additivity(slack, fit) for fit in slopes.T[:2]) / TUKEY_DOUBT
    bends = max(
        tukey, *(excess_of_squares(scores[products.are_pairs]) for scores in products.scores)
    )
    excess = (products.scores**2 - 1) * (products.are_pairs | products.are_pairs.T)
    paired = excess.sum(axis=1) / np.sqrt(2 * len(products.columns))
    strength = np.max([*paired, *np.abs(products.lines) - 1], axis=0)
    return NonAdditivityTest(
        bends=bends > CLEAR or len(products.clearest) > 1,
        slopes=excess_of_squares(products.lines[1]) > CLEAR,
        columns=products.columns,
        strength=strength.astype(np.float32),
    )
