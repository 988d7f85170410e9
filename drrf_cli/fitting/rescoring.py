"""Scores for a table under a model's question, to evaluate it or to benchmark a confounder."""

from dataclasses import replace
from typing import Any

import numpy as np

from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.evaluation import Evaluation, evaluate_scores
from drrf_cli.analysis.sensitivity import Sensitivity, add_benchmark
from drrf_cli.design.queries import QueryReader
from drrf_cli.design.schema import Schema
from drrf_cli.files import arrow
from drrf_cli.files.columns import TRUTH, label_key
from drrf_cli.files.reading import read_whole
from drrf_cli.files.selection import Columns, select
from drrf_cli.files.sheet import Reading, Sheet, find_column, fold
from drrf_cli.findings import Findings, InputError, listing, quote
from drrf_cli.fitting.request import Request
from drrf_cli.fitting.saved_request import request_of
from drrf_cli.fitting.table import score_table
from drrf_cli.model.model import Model, Training


def rescoring_request(model: Model, given: Request, **changes: Any) -> Request:
    """The model's question, and what only a caller has. The default method scores all rows."""
    request = request_of(model)
    if request.estimand == "custom":
        if given.moment is None:
            raise InputError(
                "A model file does not keep its own moment, which new scores need. In Python, "
                "load the model and give it back with set_params(moment=...)."
            )
        request = replace(request, estimand=None, moment=given.moment)
    return replace(
        request, method="auto", jobs=given.jobs, outcome_model=given.outcome_model, **changes
    )


def arm_keys(schema: Schema) -> list[object]:
    """Arms as they are matched between files, where yes is also 1 and true."""
    keys = [label_key(arm) for arm in schema.arms]
    is_flag = len(keys) == 2 and {TRUTH.get(key) for key in keys} == {0, 1}
    return [TRUTH[key] if is_flag else key for key in keys]


def match_contrasts(model: Model, new: Schema, label: str, findings: Findings) -> dict[int, int]:
    if model.schema.contrasts != model.schema.arms[1:]:
        return {0: 0}
    ours, theirs = arm_keys(model.schema)[1:], arm_keys(new)[1:]
    matches = {contrast: theirs.index(key) for contrast, key in enumerate(ours) if key in theirs}
    if not matches:
        raise InputError(
            f"{label} has the arms {listing(new.arms)}, and the model "
            f"{listing(model.schema.arms)}. Spell them alike."
        )
    if absent := [arm for i, arm in enumerate(model.schema.contrasts) if i not in matches]:
        findings.warn(
            "arms_differ", f"{label} has no rows of {listing(absent)}, so that is not evaluated."
        )
    if unknown := [arm for i, arm in enumerate(new.contrasts) if i not in matches.values()]:
        findings.warn(
            "arms_differ",
            f"The model knows nothing of {listing(unknown)}, so that is not evaluated.",
        )
    return matches


def scores_of(model: Model, request: Request, sheet: Sheet) -> tuple[Schema, Training]:
    """The sheet's own scores, with its targets as the model encodes them."""
    schema, scored = score_table(request, sheet, sheet.reading)
    reader = QueryReader(model.schema)
    targets = reader.encode(sheet)[:, np.searchsorted(sheet.rows, scored.rows)]
    reader.report(sheet.reading.findings)
    return schema, replace(scored, targets=targets)


def holds_training_rows(model: Model, scored: Training) -> bool:
    """Whether the model's rows are all there, with their targets and treatments, in any order."""

    def fingerprints(rows: Training) -> np.ndarray:
        columns = np.nan_to_num(np.vstack([rows.targets, rows.treatment]), nan=np.inf)
        return np.ascontiguousarray(columns.T, np.float32).view(f"V{4 * len(columns)}").ravel()

    ours, theirs = fingerprints(model.training), fingerprints(scored)
    if 2 * len(np.unique(ours)) > len(ours):
        return bool(np.isin(ours, theirs).mean() > 0.99)
    # Few kinds of row would all occur in new data too, so they must also be in the same places.
    order = np.argsort(scored.rows)
    places = order[np.searchsorted(scored.rows[order], model.training.rows).clip(0, len(order) - 1)]
    return bool(np.mean(ours == theirs[places]) > 0.99)


def evaluate_table(
    model: Model, given: Request, data: Any, reading: Reading, level: float
) -> list[Evaluation]:
    if reason := refusal("evaluate", model):
        raise InputError(reason)
    findings = reading.findings
    request = rescoring_request(model, given, drop_missing=given.drop_missing)
    sheet = read_whole(data, [request.outcome, request.treatment], reading)
    if fold(str(request.propensity)) not in map(fold, sheet.names):
        request = replace(request, propensity=None)  # One experiment's chance is not the next's.
    schema, scored = scores_of(model, request, sheet)
    if holds_training_rows(model, scored):
        findings.warn(
            "seen_rows",
            f"{reading.label} seems to hold the rows that the model was fitted on, which flatter "
            "it. Evaluate on new rows only.",
        )
    matches = match_contrasts(model, schema, reading.label, findings)
    return evaluate_scores(model, scored, matches, findings, level=level, jobs=given.jobs)


def without(names: list[str], request: Request, sheet: Sheet) -> tuple[Request, Sheet]:
    """A fit needs a target, so one is left out by making it constant."""
    assert isinstance(request.targets, list)
    table, controls = sheet.table, [] if request.controls == "none" else request.controls or []
    for name in set(names) & set(request.targets):
        column = find_column(sheet.names, name, sheet.reading.label)
        table = table.set_column(column, sheet.names[column], arrow.floats(np.zeros(len(sheet))))
    kept = [name for name in controls if name not in names]
    return replace(request, controls=kept or "none"), replace(sheet, table=table)


def benchmark_sets(schema: Schema, columns: Columns) -> dict[str, list[str]]:
    """Each named covariate alone, and then all of them together."""
    covariates = [*schema.target_names, *schema.controls]
    names = [covariates[i] for i in select(covariates, "The model's list of covariates", columns)]
    if schema.policy in names:
        raise InputError(f"{quote(schema.policy)} defines the effect, so it cannot be left out.")
    return {name: [name] for name in names} | ({"+".join(names): names} if names[1:] else {})


def add_benchmarks(
    results: list[Sensitivity],
    model: Model,
    given: Request,
    *,
    columns: Columns,
    data: Any,
    reading: Reading,
) -> None:
    """The full set of covariates is scored again too, so that only the covariates differ."""
    if (data is None) != (not columns):
        raise InputError("--benchmark and --data go together: covariates, and the training file.")
    if data is None:
        return
    sets = benchmark_sets(model.schema, columns)
    request = rescoring_request(model, given, drop_missing=True)
    sheet = read_whole(data, [request.outcome, request.treatment], reading)
    sheet = replace(sheet, reading=replace(reading, findings=Findings()))  # The fit said it all.
    schema, long = scores_of(model, request, sheet)
    if arm_keys(schema) != arm_keys(model.schema):
        raise InputError(f"{reading.label} has other arms than the model. Give the training file.")
    if not holds_training_rows(model, long):
        reading.findings.warn(
            "other_rows",
            f"{reading.label} does not hold the rows that the model was fitted on, so the "
            "benchmarks describe other data. Give the training file.",
        )
    for name, names in sets.items():
        add_benchmark(
            results, name, long, score_table(*without(names, request, sheet), sheet.reading)[1]
        )
