"""Whether the periods and units that a fit passed over have changed its answer.

The scores tell, since the representer α and the residual ε are what the covariates leave of the
treatment and the outcome. If both have a level of their own in each group, the average is biased.
If their product has, its standard error is too small.
"""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.group_evidence import in_errors, is_nested, pair_sums, shares_differ
from drrf_cli.findings import Findings, Remedy, quote
from drrf_cli.model.model import Training

CLEAR = 3.5  # Standard errors, of the evidence.
MATTERS = 1.0  # Standard errors of the average, that a bias must reach.
INFLATION = 1.3  # Of the variance. Under it, a 95% interval still covers 91% of the time.
LEAST_WITHIN = 0.1


@dataclass
class Suspect:
    """Groups of the design's rows, and the options that would allow for them."""

    name: str
    groups: Array
    remedy: Remedy

    @property
    def is_panel(self) -> bool:
        return "unit" in self.remedy.set


@dataclass
class Suspects:
    periods: list[Suspect] = field(default_factory=list)
    units: list[Suspect] = field(default_factory=list)


@dataclass
class Parts:
    """Of one contrast's scores, each times its row's weight."""

    representer: Array
    residual: Array
    weights: Array
    clusters: Array

    @property
    def products(self) -> Array:
        products = self.representer * self.residual / self.weights
        return products - self.weights * products.sum() / self.weights.sum()

    def variance(self, groups: Array) -> float:
        """Of the sum of the products."""
        return float(np.sum(np.bincount(groups, self.products) ** 2))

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
            evidence = abs(in_errors(each.sum(), each @ each))
        between = scale @ pair_sums(representer, representer, groups)
        within = 1 - between / np.sum(self.representer**2 / self.weights)
        return float(each.sum() / max(within, LEAST_WITHIN)) if evidence > CLEAR else 0.0


def warn_of_panel(design: Design, remedy: Remedy, findings: Findings) -> None:
    unit, time = remedy.set["unit"], remedy.set["time"]
    findings.warn(
        "panel_ignored",
        f"The rows follow units of {quote(unit)} over {quote(time)}, and what a unit's or a "
        f"period's rows share still moves both {quote(design.assignment.name)} and "
        f"{quote(design.schema.outcome)}. Give both fixed effects, with --unit and --time.",
        unit,
        time,
        remedy=remedy,
    )


def check_periods(design: Design, parts: Parts, periods: list[Suspect], findings: Findings) -> bool:
    error = np.sqrt(parts.variance(parts.clusters))
    biases = [abs(parts.bias(each.groups, is_by_cluster=True)) for each in periods]
    if not periods or max(biases) <= MATTERS * error:
        return False
    worst = periods[int(np.argmax(biases))]
    if worst.is_panel:
        warn_of_panel(design, worst.remedy, findings)
        return True
    findings.warn(
        "allocation_changed",
        f"{quote(design.assignment.name)} and {quote(design.schema.outcome)} both change with "
        f"{quote(worst.name)}, beyond what the fit adjusts for, so what changed meanwhile "
        "passes for an effect (Simpson's paradox). Unless the treatment can change that column, "
        "compare rows within its periods.",
        worst.name,
        remedy=worst.remedy,
    )
    return True


def check_units(design: Design, parts: Parts, units: Suspect, findings: Findings) -> bool:
    name, inflation = quote(units.name), parts.inflation(units.groups)
    may_adjust = units.is_panel or "controls" in units.remedy.add
    bias = abs(parts.bias(units.groups, is_by_cluster=False)) if may_adjust else 0.0
    is_biased = bias > MATTERS * np.sqrt(parts.variance(parts.clusters))
    if units.is_panel and (is_biased or inflation > INFLATION):
        warn_of_panel(design, units.remedy, findings)
    elif is_biased:
        findings.warn(
            "cluster_confounds",
            f"The groups of {name} differ in both treatment and outcome, beyond what the controls "
            "account for, and that passes for an effect. Compare rows within them.",
            units.name,
            remedy=units.remedy,
        )
    elif inflation > INFLATION:
        findings.warn(
            "repeated_rows",
            f"Rows with the same {name} are alike, but are counted as independent: "
            f"{len(units.groups):,} rows come from {len(np.unique(units.groups)):,} of them. "
            f"Standard errors should be about {np.sqrt(inflation):.1f} times as large. Say so "
            "with --cluster.",
            units.name,
            remedy=units.remedy,
        )
    return bool(is_biased or inflation > INFLATION)


def check_dependence(
    design: Design, training: Training, index: Array | slice, suspects: Suspects, findings: Findings
) -> None:
    """`index` has the rows that were scored. One warning at most, so that the advice agrees."""
    if not (suspects.periods or suspects.units):
        return
    periods, units = (
        [Suspect(each.name, each.groups[index], each.remedy) for each in group]
        for group in (suspects.periods, suspects.units)
    )
    weights, clusters = design.sample.weights[index], design.sample.clusters[index]
    for representer, residual in zip(training.representer, training.residual, strict=True):
        centred = (weights * (v - np.average(v, weights=weights)) for v in (representer, residual))
        parts = Parts(next(centred), next(centred), weights, clusters)
        if not parts.products.any():
            continue
        if check_periods(design, parts, periods, findings):
            return
        if any(check_units(design, parts, each, findings) for each in units):
            return
