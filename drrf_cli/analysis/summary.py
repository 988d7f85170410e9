"""All that `summary` reports, from the stored scores alone."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from drrf_cli.analysis.anderson_rubin import anderson_rubin
from drrf_cli.analysis.averages import LEAST_COMPARED, compared_mean, score_mean
from drrf_cli.analysis.groups import chosen_targets, group_lines, projection_lines
from drrf_cli.analysis.heterogeneity import calibration_lines, heterogeneity_lines
from drrf_cli.analysis.inference import Line
from drrf_cli.analysis.tables import lines_table
from drrf_cli.design.schema import Schema
from drrf_cli.files.selection import Columns
from drrf_cli.findings import Findings
from drrf_cli.model.model import Model
from drrf_cli.workers.threads import Workers

SURE_BASELINE = 4  # Standard errors. Nearer to zero, a ratio's interval does not hold.


def average_lines(model: Model, contrast: int, level: float) -> list[Line]:
    return [
        score_mean(model, contrast, *columns).line("average", term, level)
        for term, columns in model.estimand.averages(model.training, contrast).items()
    ]


def overlap_lines(model: Model, contrast: int, level: float) -> list[Line]:
    """Where a region lacks an arm, the average over the other rows, which extrapolates nothing."""
    compared = model.training.compared(contrast)
    if compared.all() or compared.sum() < LEAST_COMPARED:
        return []
    columns = model.estimand.averages(model.training, contrast)["ate"]
    return [compared_mean(model, contrast, *columns).line("overlap", "ate", level)]


def relative_lines(model: Model, contrast: int, level: float) -> list[Line]:
    """A lift means nothing unless the baseline is surely above zero, and is then left blank."""
    training = model.training
    if not len(training.baseline):
        return []
    effect, people = model.estimand.averages(training, contrast)["ate"]
    baseline = score_mean(model, contrast, training.baseline[contrast], people)
    lift = Line("relative", "lift")
    if baseline.value > SURE_BASELINE * baseline.error:
        share = score_mean(model, contrast, effect, training.baseline[contrast], 1 / baseline.value)
        lift = share.line("relative", "lift", level)
    return [replace(baseline.line("relative", "baseline_mean", level), p_value=np.nan), lift]


def first_stage_lines(model: Model, level: float) -> list[Line]:
    lines = [
        compared_mean(model, 0, *columns).line("first_stage", term, level)
        for term, columns in model.estimand.first_stage(model.training).items()
    ]
    if lines:
        found = anderson_rubin(model.training, level)
        low, high = (found.low, found.high) if found.is_bounded else (-np.inf, np.inf)
        lines.append(Line("anderson_rubin", "ate", ci_lower=low, ci_upper=high))
    return lines


def summarise(
    model: Model, by: Columns, level: float, findings: Findings, jobs: int | None
) -> list[list[Line]]:
    """The lines of each contrast."""
    targets, summary = chosen_targets(model.schema, by), []
    for message in model.record.warnings:
        findings.warn("fit", message)
    with threadpool_limits(limits=1):
        for contrast in range(len(model.effects)):
            lines = average_lines(model, contrast, level)
            lines += relative_lines(model, contrast, level) + first_stage_lines(model, level)
            lines += overlap_lines(model, contrast, level)
            for target in targets:
                lines += group_lines(model, target, contrast, level, findings)
            lines += projection_lines(model, contrast, level, findings)
            lines += calibration_lines(model.training, contrast, level)
            lines += heterogeneity_lines(model, contrast, level, Workers(jobs))
            stored = (d for d in model.record.diagnostics if d.contrast == contrast)
            summary.append(lines + [Line(d.section, d.term, d.value) for d in stored])
    return summary


def summary_table(schema: Schema, summary: list[list[Line]]) -> pa.Table:
    return lines_table(schema, dict(enumerate(summary)))
