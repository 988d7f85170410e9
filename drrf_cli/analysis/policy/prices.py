"""The stakes as numbers at some rows."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array

ROUNDING = 1 + 1e-12  # Room in a budget, so that 0.3 of ten rows is three.


def of_arms(by_arm: Array, arms: Array) -> Array:
    """From arms × rows, each row's entry for its own arm."""
    return by_arm[arms, np.arange(len(arms))]


@dataclass(frozen=True)
class Prices:
    worth: Array  # Of one more unit of the outcome, at each row.
    charges: Array  # Arms × rows: what is subtracted from the gain.
    costs: Array  # Arms × rows: what counts against the budget.
    budget: float | None

    def rewards(self, effects: Array) -> Array:
        """Effects or scores, as arms × rows of what is gained over the baseline."""
        return np.vstack([np.zeros(effects.shape[1]), self.worth * effects]) - self.charges

    def take(self, rows: Array) -> "Prices":
        return Prices(self.worth[rows], self.charges[:, rows], self.costs[:, rows], self.budget)

    def limit(self, weights: Array) -> float:
        """The greatest total cost."""
        assert self.budget is not None
        return self.budget * float(weights.sum()) * ROUNDING

    @property
    def counts_rows(self) -> bool:
        """Whether each arm costs 1, so that a budget is a share of the rows."""
        return bool(np.all(self.costs[1:] == 1))

    def budgeted(self) -> "Prices":
        """With costs that a budget can limit. If these are none, or negative, rows are counted."""
        if self.costs.min() >= 0 and self.costs.any():
            return self
        ones = 1.0 * (np.arange(len(self.costs)) > 0)
        return replace(self, costs=np.broadcast_to(ones[:, None], self.costs.shape))
