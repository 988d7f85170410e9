"""From a training table to a design, with every choice that is made along the way reported."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design import sizes
from drrf_cli.design.column_reader import ColumnReader, Covariate, as_groups
from drrf_cli.design.covariates import Gathered
from drrf_cli.design.design import Design, unit_weights
from drrf_cli.design.fixed_roles import COMMON_ROLES, find_total_row
from drrf_cli.design.groups import Claim, GroupChooser, Grouping
from drrf_cli.design.moment_data import MomentData
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.roles import Roles, assign_roles
from drrf_cli.design.schema import Schema
from drrf_cli.design.screening import Response
from drrf_cli.estimands.catalogue import choose
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import listing
from drrf_cli.fitting.sharding.stores import BaseStore
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample, Scaling, standardise
from drrf_cli.specification import Runtime, Specification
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


def find_roles(sheet: Sheet, spec: Specification, runtime: Runtime) -> Roles:
    return assign_roles(sheet, spec, COMMON_ROLES | choose(spec, bool(runtime.moment)).roles)


def read_covariates(
    columns: RoleColumns,
    posed: Posed,
    assigned_role: str,
    total_row: int | None,
    workers: Workers,
    store: BaseStore | None,
) -> tuple[Gathered, GroupChooser]:
    sheet, roles, values, findings = columns.sheet, columns.roles, columns.values, columns.findings
    declared = as_groups(values["cluster"]) if "cluster" in values else None
    if declared is not None:
        sizes.check_clusters(int(declared.max()) + 1, findings)
    outcome, assigned = (standardise(v)[0] for v in (posed.response, posed.assignment.values))
    responses = {"outcome": outcome, "treatment": posed.treatment.values} | {
        assigned_role: assigned
    }
    arms = len(posed.assignment.arms)
    treatment = posed.assignment.values if arms else assigned
    chooser = GroupChooser(treatment, arms, outcome, declared, values.get("counts", 1.0), findings)
    reader = ColumnReader(
        names=sheet.names,
        roles=roles,
        total_row=total_row,
        index=columns.index,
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
        gathered.add_all(found, len(columns.index))
    if declared is not None and roles.cluster_claim:
        name = sheet.names[roles.single["cluster"]]
        gathered.groupings.insert(0, Grouping(name, declared, roles.cluster_claim))
    if columns.spec.propensity is None:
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
    columns: RoleColumns,
    estimand: Estimand,
    posed: Posed,
    gathered: Gathered,
    chooser: GroupChooser,
) -> Schema:
    encodings, count = [c.encoding for c in gathered.covariates], len(columns.roles.targets)
    read = [encoding.name for encoding in encodings]
    only_groups = [name for name in chooser.adjusted if name not in read]
    names = {role: name for role, name in columns.names.items() if role in COMMON_ROLES}
    if columns.spec.propensity is not None:
        names.setdefault("propensity", str(columns.spec.propensity))
    return Schema(
        arms=posed.treatment.arms,
        contrasts=estimand.contrasts(posed.treatment),
        targets=encodings[:count],
        controls=read[count:] + only_groups,
        categorical=[e.name for e in encodings[count:] if e.levels] + only_groups,
        fixed_effects=[grouping.name for grouping in chooser.chosen],
        **names,
    )


def build_design(
    sheet: Sheet,
    spec: Specification,
    runtime: Runtime,
    workers: Workers,
    store: BaseStore | None = None,
) -> tuple[Estimand, Design]:
    """With a store, the sheet lacks the controls' cells, and the store reads and keeps them."""
    enforce_columns(len(sheet.names), sheet.reading.label)
    roles, findings, moment = (
        find_roles(sheet, spec, runtime),
        sheet.reading.findings,
        runtime.moment,
    )
    if (total_row := find_total_row(sheet, roles)) is not None:
        sheet = sheet.without(total_row)
    names: dict[str, Any] = {role: sheet.names[column] for role, column in roles.single.items()}
    estimand = choose(replace(spec, **names), bool(moment))
    columns = RoleColumns(sheet, roles, spec, assigned_role := estimand.traits.assigned_role)
    treatment = estimand.read_treatment(columns)
    estimand = estimand.settled(treatment)
    posed = estimand.pose(columns, treatment)
    known = columns.known_propensity(arms := len(posed.assignment.arms))
    gathered, chooser = read_covariates(columns, posed, assigned_role, total_row, workers, store)
    covariates = [c for c in gathered.covariates if c.standard is not None]

    order, clusters = order_by_cluster(chooser.clusters(columns.slices)[chooser.kept])
    order = np.flatnonzero(chooser.kept)[order]
    index, used = columns.index[order], {role: v[order] for role, v in columns.values.items()}
    weights = unit_weights(np.ones(len(order)) * used.get("weights", 1) * used.get("counts", 1))
    assignment, response = posed.assignment.take(order), posed.response[order]
    sizes.check_treatment(assignment, clusters, "cluster" in used, findings)
    sizes.check_concentration(clusters, weights, findings)

    outcome, outcome_scaling = standardise(response)
    dose, dose_scaling = (assignment.values, Scaling()) if arms else standardise(assignment.values)
    encodings = [covariate.encoding for covariate in covariates]
    sample = Sample(
        outcome=outcome,
        treatment=dose,
        arms=arms,
        covariates=stack_covariates(covariates, order),
        levels=np.array([encoding.levels for encoding in encodings], np.int32),
        target_count=len(roles.targets),
        weights=weights,
        clusters=clusters,
        fixed_effects=[as_groups(grouping.groups[order]) for grouping in chooser.chosen],
        known_propensity=None if known is None else known[order],
        counts=used.get("counts"),
    )
    design = Design(
        schema=build_schema(columns, estimand, posed, gathered, chooser),
        traits=estimand.traits,
        treatment=assignment
        if posed.treatment is posed.assignment
        else posed.treatment.take(order),
        assignment=assignment,
        response=response,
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
        own_moment=MomentData(sheet, encodings, index).bind(moment) if moment else None,
    )
    if store:
        controls = gathered.covariates[len(covariates) :]
        design = store.divide(design, controls, order, estimand.informative_rows(design))
    return estimand, design
