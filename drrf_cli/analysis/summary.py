"""All that `summary` reports, from the stored scores alone."""

from dataclasses import astuple, fields

import pyarrow as pa
from threadpoolctl import threadpool_limits

from drrf_cli.analysis.averages import compared_mean
from drrf_cli.analysis.groups import group_lines, projection_lines
from drrf_cli.analysis.heterogeneity import calibration_lines, heterogeneity_lines
from drrf_cli.analysis.inference import Line
from drrf_cli.design.schema import Schema
from drrf_cli.files.selection import Columns, select
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.model import Model
from drrf_cli.model.results import records_table
from drrf_cli.workers.threads import Workers


def average_lines(model: Model, contrast: int, level: float) -> list[Line]:
    return [
        compared_mean(model, contrast, *columns).line("average", term, level)
        for term, columns in model.estimand.averages(model.training, contrast).items()
    ]


def grouping_targets(schema: Schema, by: Columns) -> list[int]:
    try:
        return list(select(schema.target_names, "The model's list of targets", by))
    except InputError as error:
        raise InputError(f"{error} To group by another column, fit with it in --target.") from error


def summarise(
    model: Model, by: Columns, level: float, findings: Findings, jobs: int | None
) -> list[list[Line]]:
    """The lines of each contrast."""
    targets, summary = grouping_targets(model.schema, by), []
    for message in model.record.warnings:
        findings.warn(message)
    with threadpool_limits(limits=1):
        for contrast, scores in enumerate(model.training.score):
            lines = average_lines(model, contrast, level)
            for target in targets:
                lines += group_lines(model, target, scores, level, findings)
            lines += projection_lines(model, scores, level, findings)
            lines += calibration_lines(model.training, contrast, level)
            lines += heterogeneity_lines(model, scores, level, Workers(jobs))
            stored = (d for d in model.record.diagnostics if d.contrast == contrast)
            summary.append(lines + [Line(d.section, d.term, d.value) for d in stored])
    return summary


def summary_table(schema: Schema, summary: list[list[Line]]) -> pa.Table:
    records = [
        (contrast, *astuple(line)) for contrast, lines in enumerate(summary) for line in lines
    ]
    return records_table(schema, records, [field.name for field in fields(Line)], text_columns=2)
