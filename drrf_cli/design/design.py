"""From a training table to numbers, with every choice that is made along the way reported."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design import sizes
from drrf_cli.design.covariates import Covariate, CovariateReader, as_groups
from drrf_cli.design.fixed_roles import read_fixed_roles, without_total
from drrf_cli.design.groups import GroupChooser, Grouping
from drrf_cli.design.moment_data import MomentData
from drrf_cli.design.roles import Question, assign_roles
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.design.treatment import flag_labels, read_treatment
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError, quote
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample, Scaling, standardise
from drrf_cli.workers.threads import Workers


@dataclass(kw_only=True)
class Design:
    """The rows in use, in order of their unit."""

    schema: Schema
    sample: Sample
    rows: Array  # Their numbers in the input.
    roles: dict[str, Array]  # Each column that has a role of its own, as it was read.
    targets: Array  # Columns × rows, in the user's units.
    covariates: list[Encoding]
    scalings: list[Scaling]
    near_copies: list[int]  # The covariates that were warned of as such.
    outcome_scaling: Scaling
    dose_scaling: Scaling
    own_moment: Callable[..., Array] | None
    group_level: Array | float = 0.0  # What was taken off the outcome besides its centre.


def order_by_unit(labels: Array) -> tuple[Array, Array]:
    """The order that brings each unit together, and the units, numbered as they first occur."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    units = np.argsort(np.argsort(first))[places]
    order = np.argsort(units, kind="stable")
    return order, units[order]


def unit_weights(given: Array) -> Array:
    """Of mean one, and rounded so that their unit cannot change a fit."""
    return np.maximum(given / given.mean(), 1e-12).astype(np.float32).astype(np.float64)


def stack_covariates(covariates: list[Covariate], order: Array) -> Array:
    stacked = np.empty((len(covariates), len(order)), np.float32)
    for row, covariate in zip(stacked, covariates, strict=True):
        row[:] = covariate.standard[order]
    return stacked


def build_design(sheet: Sheet, question: Question, workers: Workers) -> Design:
    enforce_columns(len(sheet.names), sheet.reading.label)
    roles, findings = assign_roles(sheet, question), sheet.reading.findings
    names = {role: sheet.names[column] for role, column in roles.single.items()}
    sheet = without_total(sheet, roles)
    cells, usable = read_fixed_roles(sheet, roles, question)
    index = np.flatnonzero(usable)
    used = {role: column.values[index] for role, column in cells.items()}
    words = flag_labels(sheet, roles.single["treatment"], cells["treatment"])
    given = replace(cells["treatment"], values=used["treatment"])
    treatment = read_treatment(names["treatment"], given, words, question, findings)
    arms, used["treatment"] = len(treatment.arms), treatment.values
    sizes.check_outcome(names["outcome"], used["outcome"], findings)
    if "policy" in used and not used["policy"].any():
        raise InputError(
            f"The policy {quote(names['policy'])} is 0 in every row, so it has no effect."
        )

    clusters = as_groups(used["cluster"]) if "cluster" in used else None
    if clusters is not None:
        sizes.check_clusters(int(clusters.max()) + 1, findings)
    responses = {role: standardise(used[role])[0] for role in ("outcome", "treatment")}
    reader = CovariateReader(sheet, roles, index, responses, clusters)
    reader.read_all(workers)
    if clusters is not None and roles.cluster_claim:
        reader.groupings.insert(0, Grouping(names["cluster"], clusters, roles.cluster_claim))
    dose = treatment.values if arms else responses["treatment"]
    chooser = GroupChooser(dose, arms, responses["outcome"], clusters, findings)
    chooser.choose(reader.groupings)
    reader.report_left_out(chooser.adjusted)

    order, units = order_by_unit(chooser.units()[chooser.kept])
    order = np.flatnonzero(chooser.kept)[order]
    used = {role: values[order] for role, values in used.items()}
    weights = unit_weights(used.get("weights", np.ones(len(order))))
    clustered = clusters is not None
    sizes.check_treatment(
        names["treatment"], used["treatment"], treatment.arms, units, clustered, findings
    )
    sizes.check_concentration(units, weights, findings)

    outcome, outcome_scaling = standardise(used["outcome"])
    dose, dose_scaling = (used["treatment"], Scaling()) if arms else standardise(used["treatment"])
    covariates, count = reader.covariates, len(roles.targets)
    encodings = [covariate.encoding for covariate in covariates]
    sample = Sample(
        outcome=outcome,
        treatment=dose,
        arms=arms,
        covariates=stack_covariates(covariates, order),
        levels=np.array([encoding.levels for encoding in encodings], np.int32),
        target_count=count,
        weights=weights,
        units=units,
        groups=[as_groups(grouping.groups[order]) for grouping in chooser.chosen],
    )
    read = [encoding.name for encoding in encodings]
    only_groups = [name for name in chooser.adjusted if name not in read]
    schema = Schema(
        estimand="custom" if question.moment else treatment.estimand,
        arms=treatment.arms,
        targets=encodings[:count],
        controls=read[count:] + only_groups,
        categorical=[e.name for e in encodings[count:] if e.levels] + only_groups,
        groups=[grouping.name for grouping in chooser.chosen],
        **names,
    )
    moment = question.moment
    return Design(
        schema=schema,
        sample=sample,
        rows=sheet.rows[index[order]],
        roles=used,
        targets=np.array([c.raw[order] for c in covariates if c.raw is not None]),
        covariates=encodings,
        scalings=[covariate.scaling for covariate in covariates],
        near_copies=[i for i, covariate in enumerate(covariates) if covariate.is_near_copy],
        outcome_scaling=outcome_scaling,
        dose_scaling=dose_scaling,
        own_moment=moment and MomentData(sheet, encodings, index[order]).bind(moment),
    )
