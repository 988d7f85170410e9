"""The map of overlap that a model keeps: where, among the targets, no effect is measured."""

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.findings import Findings
from drrf_cli.inference.score import EFFECT
from drrf_cli.inference.training import Training
from drrf_cli.overlap.mapping import (
    LACKING_SHARE,
    emptied_levels,
    is_dose_explained,
    main_place,
    share_by_targets,
    violation_rows,
)
from drrf_cli.overlap.positivity import Violation, report_overlap
from drrf_cli.overlap.regions import Condition, Overlap, Region
from drrf_cli.studies.dose.overlap import map_dose_overlap
from drrf_cli.studies.scored import ScoredRows
from drrf_cli.wording import quote


def report_unlikely(design: Design, contrast: int, lacking: Array, findings: Findings) -> None:
    (place, named), arms = main_place(design, lacking), design.assignment.arms
    fault = (
        f"Poor overlap: {lacking.sum():,} of {len(lacking):,} rows ({lacking.mean():.0%}) had "
        f"almost no probability of one of {quote(arms[contrast + 1])} and {quote(arms[0])}{place}."
    )
    report_overlap(design, fault, lacking, named, findings)


def with_unmeasured(overlap: Overlap, training: Training, unscored: float) -> Overlap:
    """Add the contrasts that no row measures to the map of overlap. Rows without overlap that the
    targets do not tell apart leave a doubt about every row's effect."""
    regions, shares = list(overlap.violations), [0.0]
    holds = overlap.holds(training.targets, len(training.scores))
    for contrast, scores in enumerate(training.scores):
        lacking = ~scores[EFFECT].compared
        if lacking.all():
            regions.append(Region(contrast, []))
        elif holds[contrast].any():
            shares.append(float(lacking[holds[contrast]].mean()))
    # With no targets, a row's effect is the average, whose error has that doubt already.
    share = max(*shares, unscored) * bool(len(training.targets))
    return Overlap(regions, overlap.spread, overlap.spread * share)


def lacking_regions(design: Design, targets: Array, lacking: Array) -> list[list[Condition]]:
    shares = share_by_targets(targets, design.sample.levels, lacking)
    return [conditions for conditions, share in shares if share > LACKING_SHARE]


def map_overlap(
    design: Design, scored: ScoredRows, violations: list[Violation], findings: Findings
) -> Overlap:
    fit, count, contrasts = scored.fit, len(design.targets), len(scored.training.scores)
    if not fit or design.traits.positivity is Positivity.NONE:
        targets, found = scored.training.targets, []
        for contrast, curves in enumerate(scored.ratios if count else []):
            found += [
                Region(contrast, c) for c in lacking_regions(design, targets, curves.is_empty)
            ]
        emptied = emptied_levels(design, targets)
        found += [Region(contrast, c) for contrast in range(contrasts) for c in emptied]
        return Overlap(found, scored.spread)
    if design.assignment.doses:
        return map_dose_overlap(design, fit, violations, findings)
    is_leaked = not all(violation.conditions for violation in violations)
    if not is_leaked and is_dose_explained(design, fit.nuisances, findings):
        return Overlap([Region(0, [])], fit.spread)
    of_controls, found = [v for v in violations if not v.is_of_targets(count)], []
    for contrast, lacking in enumerate(violation_rows(design, of_controls) | fit.faded):
        if (faded := fit.faded[contrast]).any():
            report_unlikely(design, contrast, faded & ~fit.no_overlap[contrast], findings)
        if fit.ratios:
            lacking |= fit.ratios[contrast].is_empty
        regions = lacking_regions(design, design.targets, lacking)
        regions += [
            violation.conditions
            for violation in violations
            if violation.is_of_targets(count) and violation.affects(contrast, contrasts)
        ]
        regions += emptied_levels(design, design.targets)
        found += [Region(contrast, conditions) for conditions in regions]
    return Overlap(found, fit.spread)
