"""What groups of rows do to an average and to its standard error.

The scores tell, since the representer α and the residual ε are what the covariates leave of the
treatment and the outcome. If both have a level of their own in each group, the average is biased.
If their product has, its standard error is too small.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array, centre_in_groups, is_nested
from drrf_cli.columns.group_evidence import in_errors, pair_sums, shares_differ
from drrf_cli.inference.clusters import cluster_variance, z_score

CLEAR = 3.5  # Standard errors, of the evidence.
LEAST_WITHIN = 0.1  # Of the representer's variance. Less is too noisy to divide by.


@dataclass
class Parts:
    """Of one contrast's scores, each times its row's weight."""

    representer: Array
    residual: Array
    weights: Array
    clusters: Array

    @classmethod
    def of(cls, representer: Array, residual: Array, weights: Array, clusters: Array) -> "Parts":
        """Centred, and with the residual's slope in the representer taken off."""
        first, second = (v - np.average(v, weights=weights) for v in (representer, residual))
        second = second - first * (weights * first @ second) / (weights * first @ first or 1)
        return cls(weights * first, weights * second, weights, clusters)

    @cached_property
    def products(self) -> Array:
        return self.representer * self.residual / self.weights

    @cached_property
    def error(self) -> float:
        return float(np.sqrt(self.variance(self.clusters)))

    def variance(self, groups: Array) -> float:
        """Of the sum of the products."""
        return cluster_variance(self.products, groups)

    def inflation(self, groups: Array) -> float:
        """The variance by these groups over that by the clusters, if it is clearly larger."""
        if not is_nested(self.clusters, groups):
            return 1.0
        sums, owners = np.bincount(self.clusters, self.products), np.zeros(self.clusters.max() + 1)
        owners[self.clusters] = groups
        is_clear = shares_differ(owners.astype(np.intp), [sums], 1.0) > CLEAR
        return self.variance(groups) / float(sums @ sums) if is_clear else 1.0

    def bias(self, groups: Array, is_by_cluster: bool) -> float:
        """What fixed effects would take off the sum of the products, or 0 if that may be chance.

        With `is_by_cluster`, a cluster's rows in one group count as one.
        """
        representer, residual, weights = self.representer, self.residual, self.weights
        if is_by_cluster and self.clusters.max() + 1 < len(groups):
            count = groups.max() + 1
            keys, cells = np.unique(self.clusters * count + groups, return_inverse=True)
            parts = (np.bincount(cells, part) for part in (representer, residual, weights))
            groups, (representer, residual, weights) = keys % count, parts
        pairs = np.maximum(pair_sums(weights, weights, groups), 1e-300)
        scale = np.bincount(groups, weights) / pairs * (np.bincount(groups) > 1)
        each = scale * pair_sums(representer, residual, groups)
        if is_by_cluster:  # A few periods cannot show the link itself, only that both ends exist.
            evidence = min(shares_differ(groups, [part], 1.0) for part in (representer, residual))
        else:
            evidence = abs(z_score(each))
        between = scale @ pair_sums(representer, representer, groups)
        within = 1 - between / np.sum(self.representer**2 / self.weights)
        return float(each.sum() / max(within, LEAST_WITHIN)) if evidence > CLEAR else 0.0

    def two_way_bias(self, units: Array, periods: Array) -> float:
        """The same for both at once, as in Hausman's test. It shows where little is left within."""
        first, second = (
            centre_in_groups(part / self.weights, [units, periods], self.weights)
            for part in (self.representer, self.residual)
        )
        left = self.weights * first @ first
        slope = self.weights * first @ second / (left or 1)
        variance = cluster_variance(self.weights * first * (second - slope * first), units)
        is_clear = abs(in_errors(slope * left, variance)) > CLEAR
        return float(slope * np.sum(self.representer**2 / self.weights)) if is_clear else 0.0
