"""Whether periods or units that a fit passed over have changed its average or its error.

The scores tell, since the representer α and the residual ε are what the covariates leave of the
treatment and the outcome. If both have a level of their own in each group, the average is biased.
If their product has, its standard error is too small.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array, as_groups, centre_in_groups, group_means, is_nested
from drrf_cli.columns.design import Counted, Design
from drrf_cli.columns.group_evidence import in_errors, pair_sums, shares_differ, treatment_columns
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.clusters import cluster_variance, z_score
from drrf_cli.inference.training import Training
from drrf_cli.wording import quote

CLEAR = 3.5  # Standard errors, of the evidence.
LEAST_WITHIN = 0.1  # Of the representer's variance. Less is too noisy to divide by.

MATTERS = 1.0  # Standard errors of the average, that a bias must reach.
INFLATION = 1.3  # Of the variance. Under it, a 95% interval still covers 91% of the time.


@dataclass
class Parts:
    """The representer and residual of one contrast's scores, each times its row's weight."""

    representer: Array
    residual: Array
    weights: Array
    clusters: Array

    @classmethod
    def of(cls, representer: Array, residual: Array, weights: Array, clusters: Array) -> "Parts":
        """Centre both parts, and take off the residual's slope in the representer."""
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
        """Return the variance of the sum of the products, by these groups."""
        return cluster_variance(self.products, groups)

    def inflation(self, groups: Array) -> float:
        """Return the variance by these groups over that by the clusters, if it is clearly
        larger."""
        if not is_nested(self.clusters, groups):
            return 1.0
        sums, owners = np.bincount(self.clusters, self.products), np.zeros(self.clusters.max() + 1)
        owners[self.clusters] = groups
        is_clear = shares_differ(owners.astype(np.intp), [sums], 1.0) > CLEAR
        return self.variance(groups) / float(sums @ sums) if is_clear else 1.0

    def bias(self, groups: Array, is_by_cluster: bool) -> float:
        """Find what fixed effects would take off the sum of the products, or 0 if that may be
        chance.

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
        """Find that bias for units and periods at once, as in Hausman's test, which needs little
        variation within."""
        first, second = (
            centre_in_groups(part / self.weights, [units, periods], self.weights)
            for part in (self.representer, self.residual)
        )
        left = self.weights * first @ first
        slope = self.weights * first @ second / (left or 1)
        variance = cluster_variance(self.weights * first * (second - slope * first), units)
        is_clear = abs(in_errors(slope * left, variance)) > CLEAR
        return float(slope * np.sum(self.representer**2 / self.weights)) if is_clear else 0.0


@dataclass
class Suspect:
    """Groups of the design's rows, and the options that would allow for them."""

    name: str
    groups: Array
    remedy: Remedy
    adjusting: Remedy | None = None  # For units that may confound.


@dataclass
class Suspects:
    periods: list[Suspect] = field(default_factory=list)
    units: list[Suspect] = field(default_factory=list)
    counters: dict[str, Counted] = field(default_factory=dict)
    bystanders: dict[str, Array] = field(default_factory=dict)
    is_panel: bool = False  # There is then one of each, with the same remedy.


def report_panel(design: Design, units: Suspect, periods: Suspect, findings: Findings) -> None:
    findings.report(
        "panel_ignored",
        f"The rows follow units of {quote(units.name)} over {quote(periods.name)}, and what a "
        f"unit's or a period's rows share moves both {quote(design.assignment.name)} and "
        f"{quote(design.schema.outcome)}. Give both fixed effects, with --unit and --time.",
        units.name,
        periods.name,
        remedy=units.remedy,
    )


def are_units_ignored(design: Design, units: Suspect, periods: Suspect) -> bool:
    """Tell whether units differ in treatment and outcome, yet are no fixed effects or clusters.

    A flexible fit can learn an id's levels well enough to hide that from its scores.
    """
    if units.name in design.schema.fixed_effects or is_nested(units.groups, design.sample.clusters):
        return False
    columns = treatment_columns(design.assignment.values, design.sample.arms), [design.response]
    return all(
        shares_differ(units.groups, [c - group_means(c, periods.groups) for c in each], 1.0) > CLEAR
        for each in columns
    )


def check_panel(
    design: Design, parts: Parts, units: Suspect, periods: Suspect, findings: Findings
) -> bool:
    biases = (
        parts.bias(periods.groups, is_by_cluster=True),
        parts.bias(units.groups, is_by_cluster=False),
        parts.two_way_bias(units.groups, periods.groups),
    )
    if (
        max(map(abs, biases)) <= MATTERS * parts.error
        and parts.inflation(units.groups) <= INFLATION
    ):
        return False
    report_panel(design, units, periods, findings)
    return True


def check_periods(design: Design, parts: Parts, periods: list[Suspect], findings: Findings) -> bool:
    biases = [abs(parts.bias(each.groups, is_by_cluster=True)) for each in periods]
    if not periods or max(biases) <= MATTERS * parts.error:
        return False
    worst = periods[int(np.argmax(biases))]
    findings.report(
        "allocation_changed",
        f"{quote(design.assignment.name)} and {quote(design.schema.outcome)} both change with "
        f"{quote(worst.name)}, beyond what the fit adjusts for, so what changed meanwhile "
        "passes for an effect (Simpson's paradox).",
        worst.name,
        remedy=worst.remedy,
    )
    return True


def check_units(design: Design, parts: Parts, units: Suspect, findings: Findings) -> bool:
    name, inflation = quote(units.name), parts.inflation(units.groups)
    is_biased = units.adjusting and abs(parts.bias(units.groups, False)) > MATTERS * parts.error
    if is_biased:
        findings.report(
            "cluster_confounds",
            f"The groups of {name} differ in both treatment and outcome, beyond what the controls "
            "account for, and that passes for an effect. Compare rows within them.",
            units.name,
            remedy=units.adjusting,
        )
    elif inflation > INFLATION:
        findings.report(
            "repeated_rows",
            f"Rows with the same {name} are alike: "
            f"{len(units.groups):,} rows come from {len(np.unique(units.groups)):,} of them. "
            f"That makes standard errors about {np.sqrt(inflation):.1f} times as large.",
            units.name,
            remedy=units.remedy,
        )
    return bool(is_biased or inflation > INFLATION)


def check_dependence(
    design: Design, training: Training, index: Array, suspects: Suspects, findings: Findings
) -> None:
    """Report at most one ignored grouping, so that the advice agrees. `index` has the scored
    rows."""
    if not (suspects.periods or suspects.units):
        return
    periods, units = (
        [replace(each, groups=as_groups(each.groups[index])) for each in group]
        for group in (suspects.periods, suspects.units)
    )
    weights, clusters = design.sample.weights[index], design.sample.clusters[index]
    for representer, residual in zip(training.representer, training.residual, strict=True):
        parts = Parts.of(representer, residual, weights, clusters)
        if not parts.error:
            continue
        if suspects.is_panel:
            is_found = check_panel(design, parts, units[0], periods[0], findings)
        else:
            is_found = check_periods(design, parts, periods, findings) or any(
                check_units(design, parts, each, findings) for each in units
            )
        if is_found:
            return
