"""Overlap by dose: the rows that could never have had a dose that is asked about."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, Remedy
from drrf_cli.overlap.mapping import (
    LACKING_SHARE,
    POOR_PROPENSITY,
    POOR_SHARE,
    emptied_levels,
    is_dose_explained,
    main_place,
    share_by_targets,
)
from drrf_cli.overlap.positivity import SLIGHT_SHARE, Violation, report_overlap, search, union
from drrf_cli.overlap.regions import Condition, Overlap, Region
from drrf_cli.studies.scored import NuisanceFit
from drrf_cli.wording import listing, quote


def find_dose_violations(design: Design) -> list[Violation]:
    """Find regions whose doses all lie to one side of an asked one. Their `value` is its number."""
    dose = design.assignment.values
    return [
        replace(violation, value=number)
        for number, asked in enumerate(design.assignment.doses)
        for event in (dose >= asked, dose <= asked)
        if not event.all()
        for violation in search(design, asked, event)
    ]


def out_of_reach(design: Design, violations: list[Violation], ratios: Array) -> tuple[Array, str]:
    """Find the rows that lack one dose, and where they are, in words."""
    rows = union(violations) if violations else np.zeros(len(ratios), bool)
    places = listing((f"where {v.place}" for v in violations if v.place), 3, quoted=False)
    unlikely = (ratios < POOR_PROPENSITY) & ~rows
    if unlikely.mean() <= POOR_SHARE:
        return rows, f", {places}" * bool(places)
    return rows | unlikely, f", above all {places}" if places else main_place(design, unlikely)[0]


def closed_regions(
    design: Design, violations: list[Violation], rows: Array
) -> list[list[Condition]]:
    """Find the regions of the targets in which the dose is not to be given."""
    of_targets = [v for v in violations if v.is_of_targets(len(design.targets))]
    rest = rows & ~union(of_targets) if of_targets else rows
    shares = share_by_targets(design.targets, design.sample.levels, rest) if rest.any() else []
    return [v.conditions for v in of_targets] + [c for c, share in shares if share > LACKING_SHARE]


def report(
    design: Design, lacking: list[tuple[Array, str]], is_mapped: list[bool], findings: Findings
) -> None:
    labels, name = design.treatment.arms, design.treatment.name
    told = {
        label: f"{rows.sum():,} rows ({rows.mean():.0%}) could hardly have had {label}{place}"
        for label, (rows, place) in zip(labels, lacking, strict=True)
        if rows.any()
    }
    serious = [
        label
        for label, (rows, _), mapped in zip(labels, lacking, is_mapped, strict=True)
        if mapped or rows.mean() >= SLIGHT_SHARE
    ]
    for label in (label for label in told if label not in serious):
        findings.notice(
            "thin_overlap", f"Overlap: {told[label]}. That effect is extrapolated there."
        )
    if serious:
        fault = f"Poor overlap in {quote(name)}: {'; '.join(told[label] for label in serious)}."
        # A contrast needs the baseline and its own dose. The best of them decides.
        rows = min((lacking[0][0] | marked for marked, _ in lacking[1:]), key=np.sum)
        report_overlap(design, fault, rows, [], findings)
    if is_mapped[0]:
        other = next((x for x, mapped in zip(labels, is_mapped, strict=True) if not mapped), None)
        advice = f"Fit with --baseline {other}" if other else "Fit each kind of row by itself"
        findings.report(
            "baseline_out_of_reach",
            f"Some kinds of row could not have had the baseline dose {labels[0]}, so none of their "
            f"effects is measured, and no policy can choose their dose. {advice}.",
            name,
            remedy=Remedy(set={"baseline": other}) if other else None,
        )


def map_dose_overlap(
    design: Design, fit: NuisanceFit, violations: list[Violation], findings: Findings
) -> Overlap:
    contrasts = range(len(design.schema.contrasts))
    is_leaked = not all(violation.conditions for violation in violations)
    if is_leaked or is_dose_explained(design, fit.nuisances, findings):
        return Overlap([Region(contrast, []) for contrast in contrasts], fit.spread)
    lacking, closed = [], []
    for number, ratios in enumerate(np.asarray(fit.nuisances.treatment_model.density_ratios)):
        of_dose = [violation for violation in violations if violation.value == number]
        lacking.append(out_of_reach(design, of_dose, ratios))
        closed.append(closed_regions(design, of_dose, lacking[-1][0]))
    report(design, lacking, list(map(bool, closed)), findings)
    everywhere = closed[0] + emptied_levels(design, design.targets)
    regions = [
        Region(c, conditions) for c in contrasts for conditions in everywhere + closed[c + 1]
    ]
    return Overlap(regions, fit.spread)
