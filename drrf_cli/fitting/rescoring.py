"""Scores for a table under a model's question, to evaluate it or to benchmark a confounder."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.evaluation import Evaluation, evaluate_scores
from drrf_cli.analysis.sensitivity import Sensitivity, add_benchmark
from drrf_cli.design.queries import QueryReader
from drrf_cli.design.schema import Schema
from drrf_cli.files import arrow
from drrf_cli.files.columns import TRUTH, label_key
from drrf_cli.files.reading import read_whole
from drrf_cli.files.selection import select
from drrf_cli.files.sheet import Reading, Sheet, find_column, fold
from drrf_cli.findings import Findings, InputError, listing, quote
from drrf_cli.fitting.table import score_table
from drrf_cli.model.model import Model, Training
from drrf_cli.model.results import decode
from drrf_cli.specification import Columns, Runtime, Specification, as_list


def rescoring(model: Model, runtime: Runtime, drop_missing: bool) -> Specification:
    """The model's question. The default method scores all rows."""
    if reason := model.estimand.refusal_to_refit(runtime):
        raise InputError(reason)
    return replace(model.specification(), method="auto", drop_missing=drop_missing)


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


def scores_of(
    model: Model, spec: Specification, runtime: Runtime, sheet: Sheet
) -> tuple[Schema, Training]:
    """The sheet's own scores, with its targets as the model encodes them."""
    schema, scored = score_table(spec, runtime, sheet, sheet.reading)
    reader = QueryReader(model.schema)
    if model.estimand.traits.derived_targets and schema.targets:  # They are not the sheet's.
        columns = list(map(decode, schema.targets, scored.targets))
        table = pa.Table.from_arrays(columns, schema.target_names)
        targets = reader.encode(Sheet(table, scored.rows, replace(sheet.reading, typed=True)))
    else:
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
    model: Model, runtime: Runtime, data: Any, reading: Reading, level: float, drop_missing: bool
) -> list[Evaluation]:
    if reason := model.estimand.refusal("evaluate", model.schema):
        raise InputError(reason)
    findings = reading.findings
    spec = rescoring(model, runtime, drop_missing)
    sheet = read_whole(data, [], reading)
    if fold(str(spec.propensity)) not in map(fold, sheet.names):
        spec = replace(spec, propensity=None)  # One experiment's is not the next's.
    schema, scored = scores_of(model, spec, runtime, sheet)
    if holds_training_rows(model, scored):
        findings.warn(
            "seen_rows",
            f"{reading.label} seems to hold the rows that the model was fitted on, which flatter "
            "it. Evaluate on new rows only.",
        )
    matches = match_contrasts(model, schema, reading.label, findings)
    return evaluate_scores(model, scored, matches, findings, level=level, jobs=runtime.jobs)


def without(names: list[str], spec: Specification, sheet: Sheet) -> tuple[Specification, Sheet]:
    """A target is left out by making it constant, which keeps the method the same."""
    table, controls = sheet.table, [] if spec.controls == "none" else spec.controls or []
    for name in set(names) & set(as_list(spec.targets)):
        column = find_column(sheet.names, name, sheet.reading.label)
        table = table.set_column(column, sheet.names[column], arrow.floats(np.zeros(len(sheet))))
    kept = [name for name in controls if name not in names]
    return replace(spec, controls=kept or "none"), replace(sheet, table=table)


def benchmark_sets(model: Model, columns: Columns) -> dict[str, list[str]]:
    """Each named covariate alone, and then all of them together."""
    covariates = [*model.schema.target_names, *model.schema.controls]
    names = [covariates[i] for i in select(covariates, "The model's list of covariates", columns)]
    if defining := [name for name in names if name in model.estimand.options.values()]:
        raise InputError(f"{quote(defining[0])} defines the effect, so it cannot be left out.")
    return {name: [name] for name in names} | ({"+".join(names): names} if names[1:] else {})


def add_benchmarks(
    results: list[Sensitivity],
    model: Model,
    runtime: Runtime,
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
    sets = benchmark_sets(model, columns)
    spec = rescoring(model, runtime, drop_missing=True)
    sheet = read_whole(data, [], reading)
    sheet = replace(sheet, reading=replace(reading, findings=Findings()))  # The fit said it all.
    schema, long = scores_of(model, spec, runtime, sheet)
    if arm_keys(schema) != arm_keys(model.schema):
        raise InputError(f"{reading.label} has other arms than the model. Give the training file.")
    if not holds_training_rows(model, long):
        reading.findings.warn(
            "other_rows",
            f"{reading.label} does not hold the rows that the model was fitted on, so the "
            "benchmarks describe other data. Give the training file.",
        )
    for name, names in sets.items():
        fewer, rest = without(names, spec, sheet)
        add_benchmark(results, name, long, score_table(fewer, runtime, rest, sheet.reading)[1])
