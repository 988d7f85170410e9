"""Columns whose groups of units get the treatment together, as the counties of a state do."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, as_groups
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.sample import Sample
from drrf_cli.wording import listing

# Groups that would be split if units were dealt to them at random. With fewer, that none is split
# may be chance.
LEAST_SPLIT = 5


def split_groups(groups: Array, period: Array, treatment: Array) -> int:
    """How many have more than one treatment in some period."""
    cells = groups * (period.max() + 1) + period
    example = np.zeros(cells.max() + 1, treatment.dtype)
    example[cells] = treatment
    return len(np.unique(groups[example[cells] != treatment]))


def assigned_groups(values: Array, unit: Array, period: Array, treatment: Array) -> Array | None:
    """Each row's group, if the column's groups are of several units that are treated together."""
    own = np.empty(unit.max() + 1, values.dtype)
    own[unit] = values
    groups = as_groups(own)
    if 2 * groups.max() >= len(own) or not np.array_equal(own[unit], values, equal_nan=True):
        return None
    if split_groups(groups[unit], period, treatment):
        return None
    dealt = np.random.default_rng(0).permutation(groups)
    return groups[unit] if split_groups(dealt[unit], period, treatment) >= LEAST_SPLIT else None


def assigned_categories(sample: Sample, unit: Array, period: Array) -> Array:
    """Which covariates are categories of such groups, within whose levels nothing compares."""
    found = (
        levels > 0 and assigned_groups(values, unit, period, sample.treatment) is not None
        for values, levels in zip(sample.covariates, sample.levels, strict=True)
    )
    return np.fromiter(found, bool)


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
