"""From a training table to a design, with every choice that is made along the way reported."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design import sizes
from drrf_cli.design.asked import Asked, read_asked
from drrf_cli.design.combinations import check_combination
from drrf_cli.design.covariates import Covariate, CovariateReader, as_groups
from drrf_cli.design.design import Design, unit_weights
from drrf_cli.design.fixed_roles import without_total
from drrf_cli.design.groups import Claim, GroupChooser, Grouping
from drrf_cli.design.moment_data import MomentData
from drrf_cli.design.roles import Question, Roles, assign_roles
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import listing
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample, Scaling, standardise
from drrf_cli.workers.threads import Workers


def order_by_unit(labels: Array) -> tuple[Array, Array]:
    """The order that brings each unit together, and the units, numbered as they first occur."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    units = np.argsort(np.argsort(first))[places]
    order = np.argsort(units, kind="stable")
    return order, units[order]


def stack_covariates(covariates: list[Covariate], order: Array) -> Array:
    stacked = np.empty((len(covariates), len(order)), np.float32)
    for row, covariate in zip(stacked, covariates, strict=True):
        row[:] = covariate.standard[order]
    return stacked


def read_covariates(
    sheet: Sheet, roles: Roles, asked: Asked, workers: Workers
) -> tuple[CovariateReader, GroupChooser]:
    values, findings = asked.values, sheet.reading.findings
    clusters = as_groups(values["cluster"]) if "cluster" in values else None
    if clusters is not None:
        sizes.check_clusters(int(clusters.max()) + 1, findings)
    outcome, assigned = (standardise(values[role])[0] for role in ("outcome", "treatment"))
    responses = {"outcome": outcome, "treatment": assigned}
    if "taken" in values:
        responses |= {"instrument": assigned, "treatment": values["taken"]}
    reader = CovariateReader(sheet, roles, asked.index, responses, clusters)
    reader.read_all(workers)
    if clusters is not None and roles.cluster_claim:
        name = sheet.names[roles.single["cluster"]]
        reader.groupings.insert(0, Grouping(name, clusters, roles.cluster_claim))

    arms = len(asked.assigned.arms)
    treatment = values["treatment"] if arms else assigned
    chooser = GroupChooser(treatment, arms, outcome, clusters, values.get("counts", 1.0), findings)
    if "propensity" not in values:
        chooser.choose(reader.groupings)
    elif unused := [g.name for g in reader.groupings if g.claim is Claim.CONTROL]:
        findings.notice(
            f"With a known propensity, groups need no adjusting for: {listing(unused)}."
        )
    reader.report_left_out(chooser.adjusted)
    return reader, chooser


def build_schema(
    names: dict[str, str],
    question: Question,
    asked: Asked,
    encodings: list[Encoding],
    count: int,
    chooser: GroupChooser,
) -> Schema:
    read = [encoding.name for encoding in encodings]
    only_groups = [name for name in chooser.adjusted if name not in read]
    if question.propensity is not None:
        names = {"propensity": str(question.propensity)} | names
    return Schema(
        estimand=asked.estimand,
        arms=asked.treatment.arms,
        targets=encodings[:count],
        controls=read[count:] + only_groups,
        categorical=[e.name for e in encodings[count:] if e.levels] + only_groups,
        groups=[grouping.name for grouping in chooser.chosen],
        horizon=question.horizon and float(question.horizon),
        survival=None if question.event is None else str(question.survival or "mean"),
        shift=question.shift and float(question.shift),
        **names,
    )


def build_design(sheet: Sheet, question: Question, workers: Workers) -> Design:
    enforce_columns(len(sheet.names), sheet.reading.label)
    check_combination(question)
    roles, findings = assign_roles(sheet, question), sheet.reading.findings
    names = {role: sheet.names[column] for role, column in roles.single.items()}
    sheet = without_total(sheet, roles)
    asked = read_asked(sheet, roles, question)
    reader, chooser = read_covariates(sheet, roles, asked, workers)
    covariates = reader.covariates

    order, units = order_by_unit(chooser.units(asked.slices)[chooser.kept])
    order = np.flatnonzero(chooser.kept)[order]
    index, used = asked.index[order], {role: values[order] for role, values in asked.values.items()}
    weights = unit_weights(np.ones(len(order)) * used.get("weights", 1) * used.get("counts", 1))
    assigned, arms = names.get("instrument", names["treatment"]), asked.assigned.arms
    sizes.check_treatment(assigned, used["treatment"], arms, units, "cluster" in used, findings)
    sizes.check_concentration(units, weights, findings)

    outcome, outcome_scaling = standardise(used["outcome"])
    dose, dose_scaling = (used["treatment"], Scaling()) if arms else standardise(used["treatment"])
    encodings, moment = [covariate.encoding for covariate in covariates], question.moment
    sample = Sample(
        outcome=outcome,
        treatment=dose,
        arms=len(arms),
        covariates=stack_covariates(covariates, order),
        levels=np.array([encoding.levels for encoding in encodings], np.int32),
        target_count=len(roles.targets),
        weights=weights,
        units=units,
        groups=[as_groups(grouping.groups[order]) for grouping in chooser.chosen],
        known_chance=used.get("propensity"),
        counts=used.get("counts"),
    )
    return Design(
        schema=build_schema(names, question, asked, encodings, len(roles.targets), chooser),
        assigned=assigned,
        arms=arms,
        sample=sample,
        rows=sheet.rows[index],
        roles=used,
        targets=np.array([c.raw[order] for c in covariates if c.raw is not None]),
        covariates=encodings,
        scalings=[covariate.scaling for covariate in covariates],
        near_copies=[i for i, covariate in enumerate(covariates) if covariate.is_near_copy],
        counters={name: values[order] for name, values in reader.counters.items()},
        outcome_scaling=outcome_scaling,
        dose_scaling=dose_scaling,
        own_moment=moment and MomentData(sheet, encodings, index).bind(moment),
    )
