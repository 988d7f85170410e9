"""Work that needs the controls, on a design that may keep them in shards.

A shard is a random part of the rows. A design in memory is its own only shard.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import Covariate, as_groups
from drrf_cli.design.design import Design, unit_weights
from drrf_cli.findings import Findings

Result = TypeVar("Result")


def take_rows(design: Design, rows: Array, number: int | None) -> Design:
    def at(values: Array | None) -> Array | None:
        return None if values is None else values[..., rows]

    sample = design.sample
    return replace(
        design,
        sample=replace(
            sample,
            outcome=sample.outcome[rows],
            treatment=sample.treatment[rows],
            covariates=sample.covariates.take(rows, axis=1),
            weights=unit_weights(sample.weights[rows]),
            clusters=as_groups(sample.clusters[rows]),
            fixed_effects=[as_groups(groups[rows]) for groups in sample.fixed_effects],
            known_propensity=at(sample.known_propensity),
            shared_treatment=at(sample.shared_treatment),
            counts=at(sample.counts),
        ),
        rows=design.rows[rows],
        roles={role: values[rows] for role, values in design.roles.items()},
        treatment=design.treatment.take(rows),
        assignment=design.assignment.take(rows),
        response=design.response[rows],
        targets=design.targets.take(rows, axis=1),
        counters={},
        response_weights=None,
        idle_groups=[as_groups(groups[rows]) for groups in design.idle_groups],
        shards=None,
        shard_number=number,
    )


def respondents(design: Design) -> Design:
    """The rows that have an outcome, of a design or shard that is in memory."""
    return design if design.seen.all() else take_rows(design, np.flatnonzero(design.seen), 0)


def with_controls(design: Design, controls: list[Covariate], values: Array) -> Design:
    sample, encodings = design.sample, [*design.covariates, *(c.encoding for c in controls)]
    covariates = np.vstack([sample.covariates, values])
    levels = np.array([encoding.levels for encoding in encodings], np.int32)
    return replace(
        design,
        sample=replace(sample, covariates=covariates, levels=levels),
        covariates=encodings,
        scalings=[*design.scalings, *(control.scaling for control in controls)],
    )


def run_in_shard(
    values: Array,
    function: Callable[..., Result],
    design: Design,
    controls: list[Covariate],
    *by_row: Array,
) -> Result:
    return function(with_controls(design, controls, values), *by_row)


def in_each_shard(
    stage: str, function: Callable[..., Result], design: Design, *by_row: Array, first: bool = False
) -> Iterator[tuple[Array | slice, Result]]:
    """Each shard's rows, and `function(its design, *by_row at its rows)`."""
    if (shards := design.shards) is None:
        return iter([(slice(None), function(design, *by_row))])
    chosen = shards.rows[:1] if first else shards.rows
    tasks = (
        (
            function,
            take_rows(design, rows, number),
            shards.controls,
            *(values.take(rows, axis=-1) for values in by_row),
        )
        for number, rows in enumerate(chosen)
    )
    return zip(chosen, shards.store.map(stage, run_in_shard, tasks, len(chosen)), strict=True)


def in_one_shard(function: Callable[..., Result], design: Design, *by_row: Array) -> Result:
    """For what a large random sample shows as well as all rows would."""
    ((_, result),) = in_each_shard("Checking", function, design, *by_row, first=True)
    return result


def at_every_row(function: Callable[[Design], Array], design: Design) -> Array:
    """Put together from each shard's values, whose last axis is its rows."""
    found = None
    for rows, values in in_each_shard("Checking", function, design):
        if found is None:
            found = np.empty((*values.shape[:-1], len(design.sample)), values.dtype)
        found[..., rows] = values
    assert found is not None
    return found


def check_one_shard(
    check: Callable[[Design, Findings], Any], design: Design, findings: Findings
) -> Any:
    def run(shard: Design) -> tuple[Any, Findings]:
        return check(shard, own := Findings()), own

    result, found = in_one_shard(run, design)
    findings.add(found)
    return result
