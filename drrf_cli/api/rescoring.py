"""New scores under a model's question, to evaluate it on new rows or to benchmark a confounder."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.evaluation import Evaluation, Ranking, evaluate_scores, warn_of_drift
from drrf_cli.analysis.sensitivity import Sensitivity, add_benchmark
from drrf_cli.arrays import Array
from drrf_cli.columns.drift import shares_differ
from drrf_cli.columns.queries import QueryReader
from drrf_cli.columns.schema import Schema
from drrf_cli.files import arrow
from drrf_cli.files.columns import TRUTH, label_key
from drrf_cli.files.sheet import Sheet, find_column, fold, select
from drrf_cli.findings import Findings, InputError
from drrf_cli.fit import score_table
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.model.results import decode
from drrf_cli.specification import Columns, Runtime, Specification, as_list
from drrf_cli.wording import listing, quote

LEAST_NEW_ROWS = 100  # Fewer could not show a fault in a model.

FALSE_ALARMS = 1e-4
# If fresh rows match a training row more often than this, a match does not say which were seen.
TELLING = 0.01
FEW_SEEN = 0.05  # Of the rows. Fewer flatter a model by a small part of a standard error.
ALL = 0.99
MIXER = np.uint64(0x9E3779B97F4A7C15)


def fingerprints(columns: list[Array]) -> Array:
    """Hash each row at single precision, so that a file's format does not matter."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        with np.errstate(over="ignore"):
            bits = (column.astype(np.float32) + np.float32(0)).view(np.uint32)
        hashes = (hashes ^ np.where(np.isnan(column), np.uint32(2**32 - 1), bits)) * MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


@dataclass
class Seen:
    places: Array  # For each row, a training row that it equals, or -1.
    chance: float  # The share of fresh rows that would equal one.
    is_whole: bool  # Whether all the training rows are there.
    count: int  # Of the rows that were seen, beyond those that are alike by chance.

    @property
    def are_known(self) -> bool:
        return self.chance <= TELLING


def find_seen(model: Model, schema: Schema, scored: Training) -> Seen:
    """Find the model's training rows among scored rows, whose targets are encoded like its own."""
    training, has_same_arms = model.training, arm_keys(schema) == arm_keys(model.schema)
    has_outcome = not np.isnan(training.outcome).any()  # Older models kept none.
    ours, theirs = (
        fingerprints([*rows.targets, rows.treatment * has_same_arms, *[rows.outcome] * has_outcome])
        for rows in (training, scored)
    )
    distinct, first, repeats = np.unique(ours, return_index=True, return_counts=True)
    nearest = np.searchsorted(distinct, theirs).clip(max=len(distinct) - 1)
    places = np.where(distinct[nearest] == theirs, first[nearest], -1)
    # A fresh row is as likely to equal a training row as one of those is to equal another.
    chance, share = float(repeats[repeats > 1].sum() / len(ours)), float(np.mean(places >= 0))

    if chance < 0.5:
        is_whole = np.isin(ours, theirs).mean() > ALL
    else:  # Few kinds of row all occur in new data too, so they must be in the same places.
        order = np.argsort(scored.rows)
        same = order[np.searchsorted(scored.rows[order], training.rows).clip(max=len(order) - 1)]
        is_whole = np.mean(ours == theirs[same]) > ALL
    count = min(len(ours), len(theirs)) if is_whole else 0
    # Equal training rows come in pairs, which halves their evidence.
    if share > chance and shares_differ(chance, share, len(ours) / 2, len(theirs), FALSE_ALARMS):
        excess = (share - chance) / (1 - chance)
        if chance <= TELLING:
            count = int(np.sum(places >= 0))
        elif excess > FEW_SEEN:
            count = max(count, round(excess * len(theirs)))
    return Seen(places, chance, bool(is_whole), count)


def reporting_to(findings: Findings, sheet: Sheet) -> Sheet:
    return replace(sheet, reading=replace(sheet.reading, findings=findings))


def rescoring(model: Model, runtime: Runtime, drop_missing: bool) -> Specification:
    """Return the model's question for the default method, which scores all rows."""
    if reason := model.estimand.refusal_to_refit(runtime):
        raise InputError(reason)
    allowed = sorted(model.allowed) or None
    return replace(model.specification(), method="auto", drop_missing=drop_missing, allow=allowed)


def arm_keys(schema: Schema) -> list[object]:
    """Return the arms as they are matched between files, where yes is also 1 and true."""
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
        findings.report(
            "arms_differ", f"{label} has no rows of {listing(absent)}, so that is not evaluated."
        )
    if unknown := [arm for i, arm in enumerate(new.contrasts) if i not in matches.values()]:
        findings.report(
            "arms_differ",
            f"The model knows nothing of {listing(unknown)}, so that is not evaluated.",
        )
    return matches


def scores_of(
    model: Model, spec: Specification, runtime: Runtime, sheet: Sheet
) -> tuple[Schema, Training]:
    """Score a sheet, and encode its targets as the model does."""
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


def evaluate_sheet(
    model: Model,
    runtime: Runtime,
    sheet: Sheet,
    level: float,
    drop_missing: bool,
    ranking: str | None = None,
) -> list[Evaluation]:
    """Evaluate a model. Training rows would flatter it, so they go if enough others remain."""
    if reason := model.estimand.refusal("evaluate", model.schema):
        raise InputError(reason)
    findings, label = sheet.reading.findings, sheet.reading.label
    spec = rescoring(model, runtime, drop_missing)
    rival = None if ranking is None else Ranking.read(ranking, sheet, model)
    if fold(str(spec.propensity)) not in map(fold, sheet.names):
        spec = replace(spec, propensity=None)  # One experiment's is not the next's.
    schema, scored = scores_of(model, spec, runtime, reporting_to(first_try := Findings(), sheet))
    seen, effects = find_seen(model, schema, scored), None
    total = len(np.unique(scored.rows))  # A counted row is scored in pieces.
    seen_count = round(seen.count * total / len(scored.rows))
    rows = f"{seen_count:,} of the {total:,} rows scored in {label}"
    # A panel's new rows need their units' earlier ones.
    can_spare = seen.are_known and not model.estimand.traits.compares_changes
    if seen.count and can_spare and len(scored.rows) - seen.count >= LEAST_NEW_ROWS:
        findings.notice(
            "seen_rows", f"Left out {rows}, as they are rows that the model was fitted on."
        )
        new = np.flatnonzero(~np.isin(sheet.rows, scored.rows[seen.places >= 0]))
        sheet = replace(sheet, table=arrow.take(sheet.table, new), rows=sheet.rows[new])
        schema, scored = scores_of(model, spec, runtime, sheet)
    else:
        findings.add(first_try)
        if seen.count:
            findings.report(
                "seen_rows",
                f"{'About ' * (not seen.are_known)}{rows} are rows that the model was fitted on, "
                "so this is no test of it. Evaluate on new rows only.",
            )
            effects = model.predict(scored.targets, runtime.jobs)["effect"]
            is_seen = (seen.places >= 0) & seen.are_known
            effects = np.where(is_seen, model.training.effect[:, seen.places], effects)
    matches = match_contrasts(model, schema, label, findings)
    evaluations = evaluate_scores(model, scored, matches, level, runtime.jobs, effects)
    for evaluation in evaluations:
        warn_of_drift(model, evaluation, findings)
    if rival is None:
        return evaluations
    effects = model.predict(scored.targets, runtime.jobs)["effect"] if effects is None else effects
    for place in matches.values() if model.estimand.traits.compares_arms else ():
        rival.check(scored, place, findings)
    return [
        rival.compare(e, scored, matches[e.contrast], effects[e.contrast], level)
        for e in evaluations
    ]


def without(names: list[str], spec: Specification, sheet: Sheet) -> tuple[Specification, Sheet]:
    """Leave out covariates. A target is made constant instead, which keeps the method the same."""
    table, controls = sheet.table, [] if spec.controls == "none" else spec.controls or []
    for name in set(names) & set(as_list(spec.targets)):
        column = find_column(sheet.names, name, sheet.reading.label)
        table = table.set_column(column, sheet.names[column], arrow.floats(np.zeros(len(sheet))))
    kept = [name for name in controls if name not in names]
    return replace(spec, controls=kept or "none"), replace(sheet, table=table)


def benchmark_sets(model: Model, columns: Columns) -> dict[str, list[str]]:
    """Return each named covariate alone, and then all of them together."""
    covariates = [*model.schema.target_names, *model.schema.controls]
    names = [covariates[i] for i in select(covariates, "The model's list of covariates", columns)]
    if defining := [name for name in names if name in model.estimand.options.values()]:
        raise InputError(f"{quote(defining[0])} defines the effect, so it cannot be left out.")
    return {name: [name] for name in names} | ({"+".join(names): names} if names[1:] else {})


def add_benchmarks(
    results: list[Sensitivity], model: Model, runtime: Runtime, columns: Columns, sheet: Sheet
) -> None:
    """Score the training rows without each covariate, and with all, so that only those differ."""
    sets, reading = benchmark_sets(model, columns), sheet.reading
    spec = rescoring(model, runtime, drop_missing=True)
    sheet = reporting_to(Findings(), sheet)  # The fit said it all.
    schema, long = scores_of(model, spec, runtime, sheet)
    if arm_keys(schema) != arm_keys(model.schema):
        raise InputError(f"{reading.label} has other arms than the model. Give the training file.")
    if not find_seen(model, schema, long).is_whole:
        reading.findings.report(
            "other_rows",
            f"{reading.label} does not hold the rows that the model was fitted on, so the "
            "benchmarks describe other data. Give the training file.",
        )
    for name, names in sets.items():
        fewer, rest = without(names, spec, sheet)
        add_benchmark(results, name, long, score_table(fewer, runtime, rest, sheet.reading)[1])
