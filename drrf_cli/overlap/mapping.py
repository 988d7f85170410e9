"""Which rows lack overlap, and the map of them over the targets that a model keeps."""

import numpy as np

from drrf_cli.arrays import Array, group_means
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.findings import Findings
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.overlap.positivity import Violation, columns_named
from drrf_cli.overlap.regions import Condition
from drrf_cli.overlap.rule_tree import covariate_columns, describe_region, grow_rules
from drrf_cli.sample import Sample
from drrf_cli.wording import listing, quote

# A row has poor overlap if its propensity for an arm is under this part of the arm's overall share.
POOR_PROPENSITY = 0.05
POOR_SHARE = 0.1  # Of the rows. Any strong confounder leaves a few in its tails.
# A dose with a hundredth of its variance left can still give a sharp and true slope.
POOR_DOSE_VARIANCE, SLIGHT_DOSE_VARIANCE = 0.001, 0.01
# A query lacks overlap where most training rows with such targets did.
LACKING_SHARE = 0.5
MAP_LEAVES, DESCRIBING_LEAVES = 24, 4
LEAST_REGION_ROWS = 30  # A smaller leaf can be mostly of such rows by chance.


def violation_rows(design: Design, violations: list[Violation]) -> Array:
    """Mark the rows that lie in a violation, as contrasts × rows."""
    found = np.zeros((len(design.schema.contrasts), len(design.sample)), bool)
    for contrast in range(len(found)):
        for violation in violations:
            found[contrast] |= violation.rows & violation.affects(contrast, len(found))
    return found


def unlikely_rows(sample: Sample, nuisances: Nuisances, contrast: int) -> Array:
    """Return rows with almost no probability of one of the two arms, though their groups hold
    both."""
    if not sample.arms:
        return np.zeros(len(sample), bool)
    arms = [0, min(contrast + 1, sample.arms - 1)]
    propensities, shares = nuisances.treatment_model.mean[arms], sample.arm_shares[arms]
    unlikely = np.any(propensities < POOR_PROPENSITY * shares[:, None], axis=0)
    for groups in sample.fixed_effects:
        unlikely &= group_means(1.0 * (sample.treatment == arms[1]), groups) > 0
    return unlikely


def poor_rows(design: Design, nuisances: Nuisances, contrast: int) -> tuple[Array, float]:
    """Return the rows with poor overlap, and their share of those that the effect is over."""
    sample = design.sample
    if sample.known_propensity is not None:
        return np.zeros(len(sample), bool), 0.0
    if design.traits.positivity is Positivity.EVERY_ARM:
        return (rows := unlikely_rows(sample, nuisances, contrast)), rows.mean()
    rows = nuisances.treatment_model.mean[0] < POOR_PROPENSITY * sample.arm_shares[0]
    return rows, rows[sample.treatment == contrast + 1].mean()


def main_place(design: Design, unlikely: Array) -> tuple[str, list[str]]:
    """Say in words where most of those rows lie, and name the columns."""
    columns = covariate_columns(design)
    nodes = grow_rules(
        columns, design.sample.levels, range(len(columns)), unlikely, DESCRIBING_LEAVES
    )
    best = max(nodes, key=lambda node: node.share * (node.mean - LACKING_SHARE))
    if best.conditions and best.mean > LACKING_SHARE:
        place = f", above all where {describe_region(design, best.conditions)}"
        return place, columns_named(design, best.conditions)
    first = columns_named(design, nodes[1].conditions) if len(nodes) > 1 else []
    return f", mostly by their {listing(first)}" * bool(first), first


def faded_rows(design: Design, nuisances: Nuisances, no_overlap: Array) -> Array:
    """Find, for each contrast, the rows whose propensity fades with no edge, if they are many."""
    if (ratios := nuisances.treatment_model.density_ratios) is not None:
        unlikely = ratios < POOR_PROPENSITY
        unlikely &= unlikely.mean(axis=1, keepdims=True) > POOR_SHARE
        return unlikely[0] | unlikely[1:]
    found = np.zeros(no_overlap.shape, bool)
    for contrast, violating in enumerate(no_overlap):
        poor, share = poor_rows(design, nuisances, contrast)
        if share * np.sum(poor & ~violating) > POOR_SHARE * poor.sum():
            found[contrast] = poor
    return found


def is_dose_explained(design: Design, nuisances: Nuisances, findings: Findings) -> bool:
    sample = design.sample
    if sample.arms:
        return False
    left = np.average(
        (sample.treatment - nuisances.treatment_model.mean[0]) ** 2, weights=sample.weights
    )
    share = f"the other columns explain {1 - left:.2%} of {quote(design.schema.treatment)}"
    remedy = "Leave out, with --exclude, any column that is derived from it."
    if left < POOR_DOSE_VARIANCE:
        findings.report(
            "no_overlap",
            f"Poor overlap: {share}, so too little is left to measure it by. {remedy}",
        )
    elif left < SLIGHT_DOSE_VARIANCE:
        findings.notice(
            "thin_overlap", f"Overlap: {share}, so the effect rests on the little left. {remedy}"
        )
    return bool(left < POOR_DOSE_VARIANCE)


def share_by_targets(
    targets: Array, levels: Array, flagged: Array
) -> list[tuple[list[Condition], float]]:
    """Return regions of the targets, each with its share of flagged rows."""
    nodes = grow_rules(list(targets), levels, range(len(targets)), flagged, MAP_LEAVES)
    leaves = (node for node in nodes if node.is_leaf)
    return [(n.conditions, n.mean) for n in leaves if n.share * len(flagged) >= LEAST_REGION_ROWS]


def emptied_levels(design: Design, targets: Array) -> list[list[Condition]]:
    """Find a target's levels that were left out as groups with no comparison, or that none
    scored."""
    may_lack = design.schema.fixed_effects or design.traits.positivity is Positivity.NONE
    return [
        [Condition(number, int(level))]
        for number, target in enumerate(design.schema.targets)
        if target.levels and may_lack
        for level in np.setdiff1d(range(len(target.labels)), targets[number])
    ]
