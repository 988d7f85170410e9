"""A design at some of its rows."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, as_groups, unit_weights
from drrf_cli.columns.design import Design


def take_rows(design: Design, rows: Array) -> Design:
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
        bystanders={name: values[rows] for name, values in design.bystanders.items()},
        response_weights=None,
        idle_groups=[as_groups(groups[rows]) for groups in design.idle_groups],
    )


def respondents(design: Design) -> Design:
    """The rows that have an outcome."""
    return design if design.seen.all() else take_rows(design, np.flatnonzero(design.seen))
