"""Columns whose groups of units get the treatment together, as the counties of a state do."""

from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import as_groups
from drrf_cli.design.design import Design
from drrf_cli.estimands.panel.arranging import LEAST_UNITS
from drrf_cli.findings import Findings, Remedy, listing, quote
from drrf_cli.sample import Sample

# Groups that would be split if units were dealt to them at random. With fewer, that none is split
# may be chance.
LEAST_SPLIT = 5


def split_groups(groups: Array, period: Array, treatment: Array) -> int:
    """How many have more than one treatment in some period."""
    cells = groups * (period.max() + 1) + period
    example = np.zeros(cells.max() + 1, treatment.dtype)
    example[cells] = treatment
    return len(np.unique(groups[example[cells] != treatment]))


def assigned_groups(design: Design, unit: Array, period: Array) -> dict[str, Array]:
    """Each such column's group for each row."""
    columns = dict(zip((c.name for c in design.covariates), design.sample.covariates, strict=True))
    treatment, found = design.sample.treatment, {}
    for name, values in (columns | design.counters).items():
        own = np.empty(unit.max() + 1, values.dtype)
        own[unit] = values
        groups = as_groups(own)
        if 2 * groups.max() >= len(own) or not np.array_equal(own[unit], values, equal_nan=True):
            continue
        if not split_groups(groups[unit], period, treatment):
            dealt = np.random.default_rng(0).permutation(groups)
            if split_groups(dealt[unit], period, treatment) >= LEAST_SPLIT:
                found[name] = groups[unit]
    return found


def check_assignment(
    design: Design, unit: Array, period: Array, cohorts: int, findings: Findings
) -> Array:
    """Which covariates are categories of such groups, within whose levels nothing compares."""
    assigned = assigned_groups(design, unit, period)
    # A column with no more groups than there are cohorts may only name those.
    counts = {
        name: count
        for name, groups in assigned.items()
        if (count := int(groups.max()) + 1) >= max(LEAST_UNITS, cohorts + 1)
    }
    if counts and not design.schema.cluster:
        name = min(counts, key=counts.__getitem__)
        findings.warn(
            "assigned_by_cluster",
            f"The treatment goes to all units of the {counts[name]:,} groups of {quote(name)} at "
            "once, so errors by unit are too small if a group shares its shocks. Give it, or what "
            "it describes, as --cluster.",
            name,
            remedy=Remedy(set={"cluster": name}),
        )
    return np.array([c.levels and c.name in assigned for c in design.covariates], bool)


def leave_out(design: Design, unused: Array, findings: Findings) -> Sample:
    """The sample to adjust with. A target that is left out of it is still a target."""
    sample = design.sample
    if not unused.any():
        return sample
    count = sample.target_count
    if names := [design.covariates[i].name for i in np.flatnonzero(unused) if i >= count]:
        findings.notice(
            "controls_left_out",
            "Left out of the controls, since they tell only the period or how a unit is treated: "
            f"{listing(names, 12)}.",
            *names,
        )
    return replace(
        sample,
        covariates=sample.covariates[~unused],
        levels=sample.levels[~unused],
        target_count=int(np.sum(~unused[:count])),
    )
