"""A model's answers as Arrow tables: one row per input row and contrast."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array, group_means
from drrf_cli.columns.schema import Encoding, Schema
from drrf_cli.files import arrow
from drrf_cli.files.columns import CATEGORY, DAY
from drrf_cli.files.sheet import fold
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.wording import quote

Column: TypeAlias = pa.Array | pa.ChunkedArray


def free_name(name: str, taken: set[str]) -> str:
    while fold(name) in taken:
        name += "_input"
    return name


def as_column(values: Array) -> pa.Array:
    return arrow.from_numpy(values) if values.dtype == bool else arrow.floats(values)


def labels_of(models: list[Model]) -> dict[str, list[str]]:
    """Return each effect's outcome and contrast, where there are several of them."""
    contrasts, outcomes = models[0].schema.contrasts, [model.schema.outcome for model in models]
    labels = {"outcome": [name for name in outcomes for _ in contrasts]} if outcomes[1:] else {}
    return labels | ({"contrast": contrasts * len(outcomes)} if contrasts[1:] else {})


def with_outcomes(tables: dict[str, pa.Table]) -> pa.Table:
    """Stack the outcomes' tables, with a column for their names."""
    names = [name for name, table in tables.items() for _ in range(len(table))]
    return pa.concat_tables(tables.values()).add_column(0, "outcome", arrow.texts(names))


def result_table(
    labels: dict[str, list[str]],
    passed: list[tuple[str, Column]],
    answers: Mapping[str, Array],
    findings: Findings,
) -> pa.Table:
    """Make a table of passed-through columns and of answers given as effects × rows, with no name
    twice."""
    contrasts, rows = next(iter(answers.values())).shape
    ours: dict[str, Column] = {}
    if contrasts > 1:
        repeated = np.repeat(np.arange(rows), contrasts)
        passed = [(name, arrow.take(column, repeated)) for name, column in passed]
        places = np.tile(np.arange(contrasts), rows)
        ours = {name: arrow.take(arrow.texts(texts), places) for name, texts in labels.items()}
    ours |= {name: as_column(values.T.ravel()) for name, values in answers.items()}

    reserved, names = set(map(fold, ours)), []
    taken, written = reserved | {fold(name) for name, _ in passed}, set()
    for name, _ in passed:
        if fold(name) in reserved or (name and name in written):
            new = free_name(name, taken)
            findings.notice(
                "renamed", f"The input's column {quote(name)} is written as {quote(new)}.", name
            )
            taken.add(fold(new))
            name = new
        names.append(name)
        written.add(name)
    return pa.Table.from_arrays(
        [*(column for _, column in passed), *ours.values()], [*names, *ours]
    )


def decode(encoding: Encoding, values: Array, has_times: bool = False) -> pa.Array:
    """Decode stored target values as the user would write them. Days get times if any has one."""
    if encoding.kind == CATEGORY:
        labels = arrow.texts(encoding.code_labels)
        blank = (np.arange(len(labels)) == len(encoding.labels)) & encoding.has_blanks
        return arrow.take(arrow.blank_out(labels, blank), values.astype(np.intp))
    if encoding.kind != DAY:
        return arrow.floats(values)
    blank, days = np.isnan(values), np.nan_to_num(values)
    if has_times or np.any(days % 1):
        return arrow.from_numpy(np.rint(days * 86_400e3).astype(np.int64), blank).view(
            pa.timestamp("ms")
        )
    return arrow.from_numpy(days.astype(np.int32), blank).view(pa.date32())


def score_columns(training: Training) -> dict[str, Array]:
    """Return the columns of `scores`, in the order of the input's rows."""
    _, order, places = np.unique(training.rows, return_index=True, return_inverse=True)
    names = ("representer", "residual", "effect", "std_error")
    columns = {"score": training.pseudo_outcome} | {name: getattr(training, name) for name in names}
    if len(order) < len(places):  # A counted row was fitted in pieces, and gets their mean.
        weights = training.score().weights
        for name, values in columns.items():
            columns[name] = np.array([group_means(v, places, weights) for v in values])
    plug_in = columns["score"] - columns["representer"] * columns["residual"]
    columns = {"score": columns["score"], "plug_in": plug_in} | columns
    return {name: values[:, order] for name, values in columns.items()}


def stacked(answers: list[dict[str, Array]]) -> dict[str, Array]:
    """Return the outcomes' answers, as effects × rows."""
    if len(answers) == 1:
        return answers[0]
    return {name: np.concatenate([answer[name] for answer in answers]) for name in answers[0]}


def run_of_scores(models: list[Model], rows: tuple[Training, ...], findings: Findings) -> pa.Table:
    schema, training = models[0].schema, rows[0]
    if not all(np.array_equal(of_outcome.rows, training.rows) for of_outcome in rows):
        raise InputError("The outcomes have scores at different rows. Name one with --outcome.")
    order = np.unique(training.rows, return_index=True)[1]
    targets = zip(schema.targets, training.targets, strict=True)
    passed = [
        (t.name, decode(t, values[order], bool(t.low % 1 or t.high % 1))) for t, values in targets
    ]
    numbers = ("row", arrow.from_numpy(training.rows[order]))
    answers = stacked([*map(score_columns, rows)])
    return result_table(labels_of(models), [numbers, *passed], answers, findings)


def scores_tables(models: list[Model], findings: Findings) -> Iterator[pa.Table]:
    """Yield the tables of `scores`, in the order of the input's rows."""
    for rows in zip(*(model.training.in_order() for model in models), strict=True):
        yield run_of_scores(models, rows, findings)


def records_table(
    schema: Schema, records: list[tuple], names: list[str], text_columns: int
) -> pa.Table:
    """Make a table of (contrast, texts..., numbers...). The contrast is shown if there are
    several."""
    contrasts, *columns = zip(*records, strict=True)
    arrays = [arrow.texts(column) for column in columns[:text_columns]]
    arrays += [arrow.floats(np.array(column, float)) for column in columns[text_columns:]]
    if len(schema.contrasts) > 1:
        arrays, names = (
            [arrow.texts([schema.contrasts[c] for c in contrasts]), *arrays],
            ["contrast", *names],
        )
    return pa.Table.from_arrays(arrays, names)


def mean_abs_shap(
    model: Model, explained: Iterable[Mapping[str, Array]], outcomes: int = 1
) -> Array:
    """Average the SHAP values' sizes over all answered rows, as targets × effects."""
    total = np.zeros((len(model.schema.targets), outcomes * len(model.effects)))
    rows = np.zeros(total.shape[1])
    for answers in explained if model.schema.targets else ():
        total += [np.nansum(abs(answers[f"shap_{name}"]), 1) for name in model.schema.target_names]
        rows += np.sum(~np.isnan(answers["effect"]), axis=1)
    return total / np.where(rows > 0, rows, np.nan)


def importance_table(schema: Schema, importance: Array) -> pa.Table:
    records = [
        (contrast, schema.target_names[target], values[target])
        for contrast, values in enumerate(importance.T)
        for target in np.argsort(-values, kind="stable")
    ]
    return records_table(schema, records, ["feature", "mean_abs_shap"], text_columns=1)
