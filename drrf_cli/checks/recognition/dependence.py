"""Whether the periods and units that a fit passed over have changed its answer."""

from dataclasses import dataclass, field, replace

import numpy as np

from drrf_cli.arrays import Array, as_groups, group_means, is_nested
from drrf_cli.checks.recognition.parts import CLEAR, Parts
from drrf_cli.columns.design import Counted, Design
from drrf_cli.columns.group_evidence import shares_differ, treatment_columns
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.training import Training
from drrf_cli.wording import quote

MATTERS = 1.0  # Standard errors of the average, that a bias must reach.
INFLATION = 1.3  # Of the variance. Under it, a 95% interval still covers 91% of the time.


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
    """They differ in treatment and in outcome, and are neither fixed effects nor clusters.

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
    design: Design, training: Training, index: Array | slice, suspects: Suspects, findings: Findings
) -> None:
    """`index` has the rows that were scored. One finding at most, so that the advice agrees."""
    if not (suspects.periods or suspects.units):
        return
    periods, units = (
        [replace(each, groups=as_groups(each.groups[index])) for each in group]
        if not isinstance(index, slice)
        else group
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
