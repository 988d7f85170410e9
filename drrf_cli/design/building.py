"""From a training table to a design, with every choice that is made along the way reported."""

from itertools import chain

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design import sizes
from drrf_cli.design.asked import Asked, read_asked
from drrf_cli.design.column_reader import ColumnReader, Covariate, as_groups
from drrf_cli.design.combinations import check_combination
from drrf_cli.design.covariates import Gathered
from drrf_cli.design.design import Design, unit_weights
from drrf_cli.design.fixed_roles import find_total_row
from drrf_cli.design.groups import Claim, GroupChooser, Grouping
from drrf_cli.design.moment_data import MomentData
from drrf_cli.design.roles import Question, Roles, assign_roles
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.design.screening import Response
from drrf_cli.design.shards import Store
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import listing
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample, Scaling, standardise
from drrf_cli.workers.threads import Workers


def order_by_cluster(labels: Array) -> tuple[Array, Array]:
    """The order that brings clusters together, and the clusters, numbered as they first occur."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    clusters = np.argsort(np.argsort(first))[places]
    order = np.argsort(clusters, kind="stable")
    return order, clusters[order]


def stack_covariates(covariates: list[Covariate], order: Array) -> Array:
    stacked = np.empty((len(covariates), len(order)), np.float32)
    for row, covariate in zip(stacked, covariates, strict=True):
        assert covariate.standard is not None
        row[:] = covariate.standard[order]
    return stacked


def read_covariates(
    sheet: Sheet,
    roles: Roles,
    total_row: int | None,
    asked: Asked,
    workers: Workers,
    store: Store | None,
) -> tuple[Gathered, GroupChooser]:
    values, findings = asked.values, sheet.reading.findings
    declared = as_groups(values["cluster"]) if "cluster" in values else None
    if declared is not None:
        sizes.check_clusters(int(declared.max()) + 1, findings)
    outcome, assigned = (standardise(values[role])[0] for role in ("outcome", "treatment"))
    responses = {"outcome": outcome, "treatment": assigned}
    if "taken" in values:
        responses |= {"instrument": assigned, "treatment": values["taken"]}
    arms = len(asked.assigned.arms)
    treatment = values["treatment"] if arms else assigned
    chooser = GroupChooser(treatment, arms, outcome, declared, values.get("counts", 1.0), findings)
    reader = ColumnReader(
        names=sheet.names,
        roles=roles,
        total_row=total_row,
        index=asked.index,
        responses={role: Response(column) for role, column in responses.items()},
        declared=declared,
        is_called_for=chooser.is_called_for,
    )
    gathered = Gathered(sheet.names, roles, findings)
    if store:
        targets = (reader(column, sheet) for column in roles.targets)
        gathered.add_all(chain(targets, store.read(reader, roles.controls)), 0)
    else:
        found = workers.map("Reading", reader, roles.targets + roles.controls, sheet)
        gathered.add_all(found, len(asked.index))
    if declared is not None and roles.cluster_claim:
        name = sheet.names[roles.single["cluster"]]
        gathered.groupings.insert(0, Grouping(name, declared, roles.cluster_claim))
    if "propensity" not in values:
        chooser.choose(gathered.groupings)
    elif unused := [g.name for g in gathered.groupings if g.claim is Claim.CONTROL]:
        findings.notice(
            "fixed_effects",
            f"With a known propensity, groups need no adjusting for: {listing(unused)}.",
            *unused,
        )
    gathered.report_left_out(chooser.adjusted)
    return gathered, chooser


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


def build_design(
    sheet: Sheet, question: Question, workers: Workers, store: Store | None = None
) -> Design:
    """With a store, the sheet lacks the controls' cells, and the store reads and keeps them."""
    enforce_columns(len(sheet.names), sheet.reading.label)
    check_combination(question)
    roles, findings = assign_roles(sheet, question), sheet.reading.findings
    names = {role: sheet.names[column] for role, column in roles.single.items()}
    if (total_row := find_total_row(sheet, roles)) is not None:
        sheet = sheet.without(total_row)
    asked = read_asked(sheet, roles, question)
    gathered, chooser = read_covariates(sheet, roles, total_row, asked, workers, store)
    covariates = [c for c in gathered.covariates if c.standard is not None]

    order, clusters = order_by_cluster(chooser.clusters(asked.slices)[chooser.kept])
    order = np.flatnonzero(chooser.kept)[order]
    index, used = asked.index[order], {role: values[order] for role, values in asked.values.items()}
    weights = unit_weights(np.ones(len(order)) * used.get("weights", 1) * used.get("counts", 1))
    assigned, arms = names.get("instrument", names["treatment"]), asked.assigned.arms
    sizes.check_treatment(assigned, used["treatment"], arms, clusters, "cluster" in used, findings)
    sizes.check_concentration(clusters, weights, findings)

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
        clusters=clusters,
        fixed_effects=[as_groups(grouping.groups[order]) for grouping in chooser.chosen],
        known_propensity=used.get("propensity"),
        counts=used.get("counts"),
    )
    everything = [covariate.encoding for covariate in gathered.covariates]
    design = Design(
        schema=build_schema(names, question, asked, everything, len(roles.targets), chooser),
        assigned=assigned,
        arms=arms,
        sample=sample,
        rows=sheet.rows[index],
        roles=used,
        targets=np.array([c.raw[order] for c in covariates if c.raw is not None]),
        covariates=encodings,
        scalings=[covariate.scaling for covariate in covariates],
        near_copies=[
            i for i, covariate in enumerate(gathered.covariates) if covariate.is_near_copy
        ],
        counters={name: values[order] for name, values in gathered.counters.items()},
        outcome_scaling=outcome_scaling,
        dose_scaling=dose_scaling,
        own_moment=moment and MomentData(sheet, encodings, index).bind(moment),
    )
    return store.divide(design, gathered.covariates[len(covariates) :], order) if store else design
