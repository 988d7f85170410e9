"""All that `summary` reports, from the stored scores alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from drrf_cli.analysis.applicability import admit, chosen_targets
from drrf_cli.analysis.groups import group_lines
from drrf_cli.analysis.heterogeneity import calibration_lines, heterogeneity_lines
from drrf_cli.arrays import Array
from drrf_cli.columns.schema import BLANK_LABEL, Encoding
from drrf_cli.findings import Findings
from drrf_cli.inference.bands import LargestError
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, Score, Scores
from drrf_cli.inference.training import Training, regression_over_parts
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns
from drrf_cli.workers.threads import Workers, one_thread_each

PROJECTED_LEVELS = 30  # Of each category. Rarer ones would add terms that say little.


def ratio_line(term: str, ratio: Score, level: float) -> Line:
    """Summarise a ratio, with its interval and its test of 1 on the scale of logarithms."""
    if not (value := ratio.value) > 0:
        return Line("relative", term)
    estimate = ratio.estimate()
    logs = replace(
        estimate,
        value=np.log(value),
        shifts=estimate.shifts / value,
        bias_allowance=estimate.bias_allowance / value,
    ).line("relative", term, level)
    low, high = np.exp([logs.ci_lower, logs.ci_upper])
    return replace(logs, estimate=value, std_error=estimate.error, ci_lower=low, ci_upper=high)


def arm_means(scores: Scores) -> tuple[Score, Score] | None:
    """Return the means without a contrast's arm and with it, over the rows of the average."""
    return (scores[BASELINE], scores[BASELINE] + scores[ATE]) if BASELINE in scores else None


def arm_lines(model: Model, contrast: int, level: float) -> list[Line]:
    """Return the sizes and means of the baseline and a contrast's arm, and their risk ratios."""
    schema, lines = model.schema, []
    if schema.contrasts != schema.arms[1:]:
        return []
    arms, means = (0, contrast + 1), arm_means(model.training.totals[contrast])
    if means and schema.is_binary and model.estimand.traits.has_whole_response:
        without, given = means
        lines = [Line("relative", "risk_ratio"), Line("relative", "odds_ratio")]
        if all(0 < mean.value < 1 for mean in means):
            odds = [mean.of(mean.numerator, mean.denominator - mean.numerator) for mean in means]
            ratios = (given / without, odds[1] / odds[0])
            lines = [ratio_line(x.term, r, level) for x, r in zip(lines, ratios, strict=True)]
    for arm in arms if schema.arm_rows else ():
        lines.append(Line("arm", f"rows:{schema.arms[arm]}", 1.0 * schema.arm_rows[arm]))
    if means and model.estimand.traits.compares_arms:
        for arm, mean in zip(arms, means, strict=True):
            line = mean.estimate().line("arm", f"mean:{schema.arms[arm]}", level)
            lines.append(replace(line, p_value=np.nan))
    return lines


def adjusted_lines(models: list[Model], level: float) -> list[list[list[Line]]]:
    """Return each outcome's and contrast's average with an interval that holds for all at once (the
    single-step max-t). A lone average gets none."""
    shifts = [scores[ATE].estimate().shifts for m in models for scores in m.training.totals]
    if len(shifts) == 1:
        return [[[]]]
    covariance = np.eye(len(shifts))  # Safe for averages that are over different rows.
    if len(set(map(len, shifts))) == 1:
        covariance = np.array([[first @ second for second in shifts] for first in shifts])
    largest = LargestError.of(covariance)
    pointwise = 1 - largest.pointwise_miss(1 - level)

    def adjusted(line: Line) -> list[Line]:
        return [replace(line, section="adjusted", p_value=largest.adjusted(line.p_value))]

    return [
        [adjusted(m.estimand.lines(s, pointwise)[0]) for s in m.training.totals] for m in models
    ]


def summarise(
    model: Model,
    by: Columns,
    level: float,
    findings: Findings,
    jobs: int | None,
    adjusted: list[list[Line]],
) -> list[list[Line]]:
    """Return the lines of each contrast. Those of `adjusted` depend on the other outcomes too."""
    targets, summary = chosen_targets(model.schema, by), []
    admit("summary", model)
    with one_thread_each():
        for contrast, scores in enumerate(model.training.totals):
            lines = model.estimand.lines(scores, level)
            lines += arm_lines(model, contrast, level)
            lines += adjusted[contrast]
            if scores[ATE].is_partial:  # The average that extrapolates nothing.
                lines.append(scores[ATE].measured().estimate().line("overlap", "ate", level))
            for target in targets:
                lines += group_lines(model, target, contrast, level, findings)
            if model.schema.targets:
                lines += projection_lines(model, contrast, level, findings)
                lines += calibration_lines(model.training, contrast, level)
                lines += heterogeneity_lines(model, contrast, level, Workers(jobs))
            stored = (d for d in model.record.diagnostics if d.contrast == contrast)
            summary.append(lines + [Line(d.section, d.term, d.value) for d in stored])
    return summary


def projection_terms(
    targets: list[Encoding], by_row: Array
) -> dict[str, tuple[int, Callable[[Array], Array]]]:
    """Return each regressor's target, and how it follows from that: numbers with blanks at their
    mean and marked, and levels against the commonest."""
    terms: dict[str, tuple[int, Callable[[Array], Array]]] = {}
    for number, (target, values) in enumerate(zip(targets, by_row, strict=True)):
        if target.levels:
            counts = np.bincount(values.astype(np.intp))
            for code in np.sort(np.argsort(-counts, kind="stable")[1:PROJECTED_LEVELS]):
                terms[f"{target.name}={target.code_labels[code]}"] = number, partial(np.equal, code)
        elif not np.isnan(values).all():
            terms[target.name] = number, partial(np.nan_to_num, nan=np.nanmean(values))
            terms[f"{target.name}={BLANK_LABEL}"] = number, np.isnan
    return {name: (t, of) for name, (t, of) in terms.items() if np.ptp(1.0 * of(by_row[t])) > 0}


def projection_lines(model: Model, contrast: int, level: float, findings: Findings) -> list[Line]:
    """Return the best linear projection, per unit of each target, without redundant columns."""
    total, some = model.training.totals[contrast][EFFECT], model.training.first_part
    if not total.is_measurable:  # Extrapolated scores have no noise to give an error.
        return []
    by_row = some.targets[:, some.score(contrast).compared_rows()[1]]
    terms = projection_terms(model.schema.targets, by_row)
    if 2 * len(terms) >= total.compared_part()[0].clusters[-1]:
        findings.notice(
            "no_projection",
            "The linear projection is left out: there are too few clusters for its terms.",
        )
        return []

    def raw_at(targets: Array) -> Array:
        columns = (of(targets[target]) for target, of in terms.values())
        return np.column_stack([np.ones(targets.shape[1]), *columns])

    raw = raw_at(by_row)
    centres = np.append(0, raw[:, 1:].mean(axis=0))
    scales = np.append(1, np.ptp(raw[:, 1:], axis=0))
    design = (raw - centres) / scales
    # The diagonal of the Cholesky factor is what each column adds to those before it.
    gram = design.T @ design
    added = np.diag(np.linalg.cholesky(gram + 1e-11 * np.diag(np.diag(gram)))) ** 2
    kept = np.flatnonzero(added > 1e-8 * np.diag(gram))
    design = design[:, kept]

    def design_at(part: Training, rows: Array | slice) -> Array:
        if part is some:
            return design
        return ((raw_at(part.targets[:, rows]) - centres) / scales)[:, kept]

    estimates = regression_over_parts(model.training, contrast, design_at)
    to_raw = np.diag(1 / scales[kept])
    to_raw[0, 1:] = -(centres / scales)[kept[1:]]
    values, shifts = to_raw @ [e.value for e in estimates], to_raw @ [e.shifts for e in estimates]
    names = ["intercept", *terms]
    return [
        Estimate(value, shift, estimates[0].clusters).line("projection", names[column], level)
        for column, value, shift in zip(kept, values, shifts, strict=True)
    ]
