"""Finding the products of two covariates that a fit has missed.

Trees are slow to find a product whose factors do nothing alone. All pairs can instead be screened
at once, by their correlation with the residuals.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array, chunks
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONTROL, TARGET, Covariates
from drrf_cli.learners.objective import Objective

MAX_FACTORS = 400  # The screen takes time in their square.
MAX_PRODUCTS = 40  # Each is one more feature for every later lasso.
FALSE_ALARM_ODDS = 20  # About one screen in this many passes a product by chance.


@dataclass
class Products:
    """Z-scores in the baseline and then in the effect, for each of `columns` and each pair."""

    columns: Array
    lines: Array  # Of the column alone, with no other held fixed.
    scores: Array
    are_pairs: Array  # Columns × columns: each pair of different covariates, once.

    @property
    def clearest(self) -> Array:
        """Pairs whose product stands out more than the best of so many would by chance."""
        first, second = np.nonzero(self.are_pairs)
        evidence = np.abs(self.scores).max(axis=0)[first, second].astype(np.float32)
        best = np.argsort(-evidence, kind="stable")[:MAX_PRODUCTS]
        best = best[evidence[best] > np.sqrt(2 * np.log(FALSE_ALARM_ODDS * max(1, len(first))))]
        return np.column_stack([self.columns[first[best]], self.columns[second[best]]])


def product_sums(
    rows: slice, slack: Array, whole: Array, covariates: Covariates, columns: Array
) -> Array:
    """Sums, and sums of squares, of each column of `slack` times each product. The last column has
    those of `whole` times each covariate."""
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
    """`slopes` are the fit's own, on each function of the treatment."""
    columns, rows = covariates.of_kind(TARGET, CONTROL)[:MAX_FACTORS], len(cross.sample)
    weights, varying = objective.weights[:, None], (slopes - slopes.mean(axis=0))[:, :2]
    slack = weights * objective.slack(fitted, np.arange(rows))[:, :2]
    whole = slack + weights * varying * np.mean(objective.basis[0, :, :2] ** 2, axis=0)
    tasks, shared = chunks(rows, -(-rows // 4)), (slack, whole, covariates, columns)
    sums = np.sum(list(cross.workers.map("Products", product_sums, tasks, *shared)), axis=0)
    scores, sources = sums[0] / np.sqrt(sums[1] + 1e-12), covariates.sources[columns]
    return Products(columns, scores[..., -1], scores[..., :-1], sources[:, None] < sources)
