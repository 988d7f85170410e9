"""Taking crossed fixed effects of units and periods off columns, exactly."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array
from drrf_cli.inference.regression import solve_normal_equations


class TwoWay:
    """Units' means go first. The periods' effects then solve a system of their own small size."""

    def __init__(self, unit: Array, period: Array, weights: Array) -> None:
        rows = np.arange(len(unit))
        self.unit, self.period = unit, period
        self.means = sparse.csr_array((weights / np.bincount(unit, weights)[unit], (unit, rows)))
        self.sums = sparse.csr_array((weights, (period, rows)))
        # Units × periods: each period's share of a unit's weight.
        self.shares = self.means @ sparse.csr_array((np.ones(len(rows)), (rows, period)))
        shared = (sparse.csr_array((weights, (period, unit))) @ self.shares).toarray()
        gram = np.diag(np.bincount(period, weights)) - shared
        self.inverse = np.linalg.pinv(gram, rtol=1e-10, hermitian=True)

    def __call__(self, values: Array) -> Array:
        """The residuals of one column, or of rows × columns."""
        values = values - (self.means @ values)[self.unit]
        shocks = self.inverse @ (self.sums @ values)
        return values - shocks[self.period] + (self.shares @ shocks)[self.unit]


@dataclass
class Partialling:
    """Takes the fixed effects off, and then some columns that are already without them."""

    effects: TwoWay
    columns: Array
    weights: Array

    def __post_init__(self) -> None:
        weighted = self.columns.T * self.weights
        self.solver = solve_normal_equations(weighted @ self.columns, weighted)

    def __call__(self, values: Array) -> Array:
        values = self.effects(values)
        return values - self.columns @ (self.solver @ values)
