"""Whether there are enough rows, clusters and events for intervals to hold."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.row_filter import other_than
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.clusters import effective_count
from drrf_cli.wording import counted, quote

# Under the first of each pair a fit is refused, and under the second it is warned of.
LEAST_CLUSTERS, FEW_CLUSTERS = 10, 30
LEAST_ARM_ROWS, FEW_ARM_ROWS = 10, 50
LEAST_ARM_CLUSTERS = 4
FEW_EVENTS = 20


def check_clusters(count: int, findings: Findings) -> None:
    if count < LEAST_CLUSTERS:
        raise InputError(
            f"--cluster gives {counted(count, 'cluster')}, and errors need at least "
            f"{LEAST_CLUSTERS}. Use finer clusters, or make the column a control instead."
        )
    if count < FEW_CLUSTERS:
        findings.report(
            "few_clusters",
            f"There are only {count} clusters, so intervals are wide, and those of single rows "
            "rough. Add clusters, or use finer ones.",
        )


def check_size(
    what: str,
    rows: Array,
    clusters: Array,
    clustered: bool,
    findings: Findings,
    dropping: Remedy | None = None,
) -> None:
    count = int(rows.sum())
    size = f"{what} has only {counted(count, 'row')} of {len(rows):,}"
    if count < LEAST_ARM_ROWS:
        raise InputError(
            f"{size}, and at least {LEAST_ARM_ROWS} are needed. Merge it, drop it or add data.",
            dropping,
        )
    if clustered and (occupied := len(np.unique(clusters[rows]))) < LEAST_ARM_CLUSTERS:
        raise InputError(
            f"{what} occurs in only {counted(occupied, 'cluster')}, and at least "
            f"{LEAST_ARM_CLUSTERS} are needed to measure its error. Use finer clusters."
        )
    if count < FEW_ARM_ROWS:
        findings.report(
            "small_arm",
            f"{size}, so effects are imprecise. Add data, or merge it with another.",
        )


def check_treatment(
    treatment: Treatment, clusters: Array, clustered: bool, findings: Findings
) -> None:
    name, values, arms = treatment.name, treatment.values, treatment.arms
    for arm, label in enumerate(arms):
        what = f"Arm {quote(label)} of {quote(name)}"
        dropping = Remedy(add={"where": other_than(name, [label])}) if arm and arms[2:] else None
        check_size(what, values == arm, clusters, clustered, findings, dropping)
    if not arms:
        distinct, counts = np.unique(values, return_counts=True)
        usual = distinct[np.argmax(counts)]
        what = f"A dose of {quote(name)} other than {usual:g}"
        check_size(what, values != usual, clusters, clustered, findings)


def check_concentration(clusters: Array, weights: Array, findings: Findings) -> None:
    effective = effective_count(shares := np.bincount(clusters, weights))
    if effective < min(FEW_CLUSTERS, len(shares) / 2):
        findings.report(
            "uneven_weights",
            f"A few of the {len(shares):,} clusters or rows carry most of the weight. They "
            f"count as about {effective:.0f}, so effects are imprecise. Even them out with "
            "--weights.",
        )


def check_outcome(name: str, values: Array, findings: Findings) -> None:
    distinct, counts = np.unique(values, return_counts=True)
    unusual = len(values) - int(counts.max())
    usual = f"The outcome {quote(name)} is {distinct[np.argmax(counts)]:g} in all"
    if not unusual:
        raise InputError(f"{usual} {len(values):,} rows, so there is no effect to estimate.")
    if unusual < FEW_EVENTS:
        findings.report(
            "few_events",
            f"{usual} but {counted(unusual, 'row')}, so effects are imprecise. Add data, "
            "or use a commoner outcome.",
            name,
        )
