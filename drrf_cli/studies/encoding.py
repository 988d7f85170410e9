"""From a training table to a design, with every choice that is made along the way reported."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array, Scaling, as_groups, standardise, unit_weights
from drrf_cli.columns import sizes
from drrf_cli.columns.column_reader import Covariate
from drrf_cli.columns.covariates import Gathered, MomentData, read_covariates
from drrf_cli.columns.design import Design, Positivity, Shard
from drrf_cli.columns.experiments import known_propensities
from drrf_cli.columns.fixed_roles import COMMON_ROLES, find_total_row
from drrf_cli.columns.groups import Claim, GroupChooser
from drrf_cli.columns.respondents import response_weights
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Outcome, Roles, assign_roles
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.summaries import expand_summaries
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample
from drrf_cli.specification import Runtime, Specification, allowed_by, as_text, is_experiment
from drrf_cli.studies.catalogue import choose
from drrf_cli.studies.estimand import Estimand
from drrf_cli.workers.threads import Workers


def order_by_cluster(labels: Array) -> tuple[Array, Array]:
    """Return the order that brings clusters together, and the clusters, numbered as they first
    occur."""
    _, first, places = np.unique(labels, return_index=True, return_inverse=True)
    clusters = np.argsort(np.argsort(first))[places]
    order = np.argsort(clusters, kind="stable")
    return order, clusters[order]


def stack_covariates(covariates: list[Covariate], order: Array) -> Array:
    stacked = np.empty((len(covariates), len(order)), np.float32)
    for row, covariate in zip(stacked, covariates, strict=True):
        row[:] = covariate.standard[order]
    return stacked


def find_roles(sheet: Sheet, spec: Specification, runtime: Runtime) -> Roles:
    return assign_roles(sheet, spec, COMMON_ROLES | choose(spec, bool(runtime.moment)).roles)


def build_schema(
    columns: RoleColumns,
    estimand: Estimand,
    treatment: Treatment,
    gathered: Gathered,
    chooser: GroupChooser,
) -> Schema:
    encodings, count = [c.encoding for c in gathered.covariates], len(columns.roles.targets)
    read, spec, kept = [encoding.name for encoding in encodings], columns.spec, chooser.kept
    only_groups = [name for name in chooser.adjusted if name not in read]
    names: dict[str, Any] = {
        role: name for role, name in columns.names.items() if role in COMMON_ROLES
    }
    if spec.propensity is not None:
        names.setdefault("propensity", as_text(spec.propensity))
    counts = kept * columns.values.get("counts", 1)
    arms = 0 if treatment.is_dose else len(treatment.arms)
    return Schema(
        arms=treatment.arms,
        arm_rows=[int(counts[treatment.values == arm].sum()) for arm in range(arms)],
        contrasts=estimand.contrasts(treatment),
        targets=encodings[:count],
        controls=read[count:] + only_groups,
        categorical=[e.name for e in encodings[count:] if e.levels] + only_groups,
        fixed_effects=[grouping.name for grouping in chooser.chosen],
        is_for_all=bool(chooser.chosen and (chooser.unasked_loss or kept.all())),
        is_experiment=is_experiment(spec),
        **names,
    )


@dataclass
class Asked:
    """What is asked of one outcome."""

    outcome: Outcome
    estimand: Estimand
    columns: RoleColumns
    posed: EncodedQuestion


def pose_questions(
    sheet: Sheet, roles: Roles, spec: Specification, has_moment: bool
) -> list[Asked]:
    names: dict[str, Any] = {r: sheet.names[c] for r, c in roles.single.items() if hasattr(spec, r)}
    estimand = choose(replace(spec, **names), has_moment)
    if estimand.why_one_outcome and len(roles.outcomes) > 1:
        raise InputError(f"{estimand.why_one_outcome}, so fit each outcome by itself.")
    columns = RoleColumns(sheet, roles, spec, estimand.traits.assigned_role)
    treatment = estimand.read_treatment(columns)
    estimand, questions = estimand.settled(treatment), []
    for outcome in roles.outcomes:
        of_outcome, view = estimand, columns.with_outcome(outcome)
        if "denominator" in view.names:
            of_outcome = estimand.of_ratio(view.names["outcome"], view.names["denominator"])
            if spec.method != "auto":
                raise InputError("A ratio as an outcome works only with --method auto.")
        questions.append(Asked(outcome, of_outcome, view, of_outcome.pose(view, treatment)))
    return questions


def for_outcome(design: Design, question: Asked, order: Array) -> Design:
    """Give the design one outcome. `order` has the design's rows' places among the question's."""
    values = question.columns.values
    of_roles = {role: values[role][order] for role in ("outcome", "denominator") if role in values}
    is_binary = len(of_roles) == 1 and bool(
        np.isin(np.nan_to_num(of_roles["outcome"]), (0, 1)).all()
    )
    response = question.posed.response[order]
    return replace(
        design.with_outcome(response),
        schema=replace(design.schema, outcome=question.outcome.name, is_binary=is_binary),
        traits=question.estimand.traits,
        roles=design.roles | of_roles,
        parts=question.columns.parts,
        response=response,
    )


def encode(
    sheet: Sheet,
    spec: Specification,
    runtime: Runtime,
    workers: Workers,
    shard: Shard | None = None,
) -> list[tuple[Estimand, Design]]:
    """Encode a design for each outcome. They share their rows and covariates."""
    workers = workers.local().unless_small(len(sheet))
    enforce_columns(len(sheet.names), sheet.reading.label)
    roles, findings, moment = (
        find_roles(sheet, spec, runtime),
        sheet.reading.findings,
        runtime.moment,
    )
    if (total_row := find_total_row(sheet, roles)) is not None:
        sheet = sheet.without(total_row)
    questions = pose_questions(expand_summaries(sheet, roles), roles, spec, bool(moment))
    estimand, columns, posed = questions[0].estimand, questions[0].columns, questions[0].posed
    known, rows = None, columns.sheet.rows[columns.index]
    if is_experiment(spec):
        known = known_propensities(roles.stated, columns.values, posed.assignment, rows)
    each = [question.posed for question in questions]
    gathered, chooser = read_covariates(columns, each, estimand.traits, known, workers, shard)
    covariates = gathered.covariates

    order, clusters = order_by_cluster(chooser.clusters(columns.slices)[chooser.kept])
    order = np.flatnonzero(chooser.kept)[order]
    used = {role: columns.values[role][order] for role in roles.single}
    weights = unit_weights(np.ones(len(order)) * used.get("weights", 1) * used.get("counts", 1))
    assignment, arms = posed.assignment.take(order), len(posed.assignment.arms)
    if estimand.traits.positivity is not Positivity.NONE:
        sizes.check_treatment(assignment, clusters, "cluster" in used, findings)
    if posed.clusters is None:
        sizes.check_concentration(clusters, weights, findings)

    dose, dose_scaling = (assignment.values, Scaling()) if arms else standardise(assignment.values)
    encodings, unset = [covariate.encoding for covariate in covariates], np.empty(0)
    sample = Sample(
        outcome=unset,
        treatment=dose,
        arms=arms,
        covariates=stack_covariates(covariates, order),
        levels=np.array([encoding.levels for encoding in encodings], np.int32),
        target_count=len(roles.targets),
        weights=weights,
        clusters=clusters,
        fixed_effects=[as_groups(grouping.groups[order]) for grouping in chooser.chosen],
        known_propensity=None if known is None else known[:, order],
        counts=used.get("counts"),
    )
    data = MomentData(columns.sheet, encodings, columns.index[order])
    common = Design(
        schema=build_schema(columns, estimand, posed.treatment, gathered, chooser),
        traits=estimand.traits,
        sample=sample,
        rows=rows[order],
        rows_read=len(sheet) + (total_row is not None) + sheet.reading.filtered,
        left_out=chooser.unasked_loss,
        allowed=allowed_by(spec),
        roles=used,
        treatment=assignment
        if posed.treatment is posed.assignment
        else posed.treatment.take(order),
        assignment=assignment,
        response=unset,
        targets=np.reshape(
            [c.raw[order] for c in covariates if c.raw is not None], (-1, len(order))
        ),
        covariates=encodings,
        scalings=[covariate.scaling for covariate in covariates],
        near_copies=[
            i for i, covariate in enumerate(gathered.covariates) if covariate.is_near_copy
        ],
        counters={k: replace(c, values=c.values[order]) for k, c in gathered.counters.items()},
        response_weights=response_weights(columns, gathered.covariates, order),
        idle_groups=[
            as_groups(grouping.groups[order])
            for grouping in gathered.groupings
            if known is not None and grouping.claim is Claim.CONTROL
        ],
        outcome_scaling=Scaling(),
        dose_scaling=dose_scaling,
        custom_moment=data.bind(moment) if moment else None,
        clustered_by=columns.names.get(
            "cluster", chooser.together.name if chooser.together else None
        ),
        shard=shard,
    )
    return [(question.estimand, for_outcome(common, question, order)) for question in questions]
