"""Whether the arms of an experiment differ in a covariate beyond chance.

One that does was measured after the treatment began, or else the allocation changed with it.
"""

import numpy as np

from drrf_cli.arrays import Array, thinned
from drrf_cli.findings import Findings, excluding
from drrf_cli.wording import quote

FALSE_ALARMS = 0.001  # Of sound experiments, over all their covariates.
TAIL = 0.01  # Clipped at each end, so that a few large values cannot hide a shift in the rest.
LEAST_EXPECTED = 2  # The variance of a level's count in an arm, for the count to be near normal.


def p_values(sums: Array, variances: Array) -> list[float]:
    from scipy.special import chdtrc

    if sums.shape[1] > 1:
        variances = np.maximum(variances, np.sum(sums**2, axis=1))
    pairs = zip(sums.sum(axis=1), variances, strict=True)
    return [chdtrc(1, total**2 / variance) if variance > 0 else 1.0 for total, variance in pairs]


class Balance:
    """Tests of Σ x (1{arm} − propensity) = 0, which holds for whatever came before the draw."""

    def __init__(
        self, arms: Array, propensity: Array, counts: Array | float, clusters: Array | None
    ) -> None:
        tested = np.arange(int(len(propensity) == 2), len(propensity))
        self.counts, self.clusters = counts * np.ones(len(arms)), clusters
        self.misses = counts * ((arms == tested[:, None]) - propensity[tested])
        self.variances = counts * propensity[tested] * (1 - propensity[tested])

    def sums_of(self, values: Array) -> tuple[Array, Array]:
        """For each tested arm: the sum by cluster, if any, and its variance with none."""
        low, high = np.quantile(thinned(values), [TAIL, 1 - TAIL])
        values = np.clip(values, low, high) if low < high else values
        values = values - self.counts @ values / self.counts.sum()
        sums = (self.misses @ values)[:, None]
        if self.clusters is not None:
            sums = np.array([np.bincount(self.clusters, own * values) for own in self.misses])
        return sums, self.variances @ values**2

    def of_number(self, values: Array) -> list[float]:
        return p_values(*self.sums_of(values))

    def of_category(self, codes: Array) -> list[float]:
        from scipy.special import chdtrc

        found, sizes = [], np.bincount(codes, self.counts)
        for misses, variances in zip(self.misses, self.variances, strict=True):
            sums, spreads = np.bincount(codes, misses), np.bincount(codes, variances)
            misfits = sums - sizes * sums.sum() / sizes.sum()
            if self.clusters is not None:
                cells, places = np.unique(self.clusters * len(sums) + codes, return_inverse=True)
                squares = np.bincount(cells % len(sums), np.bincount(places, misses) ** 2)
                spreads = np.maximum(spreads, squares)
            squares = (misfits**2 / np.maximum(spreads, 1e-300))[spreads >= LEAST_EXPECTED]
            found.append(chdtrc(len(squares) - 1, squares.sum()) if len(squares) > 1 else 1.0)
        return found

    def p_value(self, values: Array, is_category: bool) -> float:
        blank = np.isnan(values)
        if is_category:
            found = self.of_category(np.where(blank, 0, values + 1).astype(np.intp))
        elif not blank.any():
            found = self.of_number(values)
        elif blank.all():
            return 1.0
        else:
            found = self.of_number(np.where(blank, np.nanmedian(values), values))
            found += self.of_category(blank.astype(np.intp))
        return float(min(found) * len(found))


def check_balance(name: str, p_value: float, findings: Findings) -> None:
    """`p_value` allows for the number of covariates."""
    if p_value < FALSE_ALARMS:
        findings.report(
            "imbalance",
            f"The arms differ in {quote(name)} beyond chance. If it came after the treatment, "
            "adjusting for it hides the effect, so leave it out. If it came first, the allocation "
            "changed with it: keep it, and drop --randomised or give each row's --propensity.",
            name,
            remedy=excluding(name),
        )
