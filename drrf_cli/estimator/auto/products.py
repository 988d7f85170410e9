"""Finding the products of two covariates that a fit has missed.

Trees are slow to find a product whose factors do nothing alone. All pairs can instead be screened
at once, by their correlation with the residuals.
"""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import CONTROL, TARGET, Covariates
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.workers.threads import chunks

MAX_FACTORS = 400  # The screen takes time in their square.
MAX_PRODUCTS = 40  # Each is one more feature for every later lasso.
FALSE_ALARM_ODDS = 20  # About one screen in this many passes a product by chance.


def product_sums(rows: slice, slack: Array, covariates: Covariates, columns: Array) -> Array:
    """For each column of `slack`, its sum with each product, and the squares of those terms."""
    sums = np.zeros((2, slack.shape[1], len(columns), len(columns)))
    index = np.arange(rows.start, rows.stop)
    for chunk in chunks(len(index), 1024):
        block = covariates.rows(index[chunk], columns)
        for i, residuals in enumerate(slack[index[chunk]].T):
            weighted = block * residuals[:, None]
            sums[0, i] += weighted.T @ block
            sums[1, i] += (weighted * weighted).T @ (block * block)
    return sums


def find_products(
    cross: Crossfit, covariates: Covariates, objective: Objective, fitted: Array
) -> Array:
    """Pairs of columns whose product stands out more than the best of so many would by chance."""
    columns = covariates.of_kind(TARGET, CONTROL)[:MAX_FACTORS]
    rows = len(cross.sample)
    slack = objective.weights[:, None] * objective.slack(fitted, np.arange(rows))[:, :2]
    tasks = chunks(rows, -(-rows // 4))
    sums = np.sum(
        list(cross.workers.map("Products", product_sums, tasks, slack, covariates, columns)), axis=0
    )
    evidence = np.max(np.abs(sums[0]) / np.sqrt(sums[1] + 1e-12), axis=0)
    sources = covariates.sources[columns]
    first, second = np.nonzero(sources[:, None] < sources)
    evidence = evidence[first, second].astype(np.float32)
    best = np.argsort(-evidence, kind="stable")[:MAX_PRODUCTS]
    best = best[evidence[best] > np.sqrt(2 * np.log(FALSE_ALARM_ODDS * max(1, len(first))))]
    return np.column_stack([columns[first[best]], columns[second[best]]])
