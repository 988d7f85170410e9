"""How the effect differs: by groups of one target, and along a straight line through all."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.applicability import NO_TARGETS
from drrf_cli.analysis.regression import equality_p_value, regression
from drrf_cli.design.queries import show_value
from drrf_cli.design.schema import BLANK_LABEL, Encoding, Schema
from drrf_cli.files.selection import select
from drrf_cli.findings import Findings, InputError, counted, quote
from drrf_cli.model.model import Model
from drrf_cli.scores.estimate import Estimate, Line
from drrf_cli.specification import Columns

QUANTILES = 4  # More groups would show more shape, each with a wider interval.
FEW_VALUES = 12  # A number with no more values than this has a group for each.
SMALL_GROUP = 20  # Rows, under which a mean of scores is far from normal.
TESTED_GROUPS = 50  # A test of more needs a covariance that is too poorly estimated.
PROJECTED_LEVELS = 30  # Of each category. Rarer ones would add terms that say little.


def chosen_targets(schema: Schema, names: Columns) -> list[int]:
    if names and not schema.targets:
        raise InputError(NO_TARGETS)
    try:
        return list(select(schema.target_names, "The model's list of targets", names))
    except InputError as error:
        raise InputError(f"{error} To use another column, fit with it in --target.") from error


def find_groups(target: Encoding, values: Array) -> tuple[list[str], Array]:
    """Each group's name, and each row's group: a level, a value or a quartile."""
    if target.levels:
        return [f"{target.name}={label}" for label in target.code_labels], values.astype(np.intp)
    blank = np.isnan(values)
    known = values[~blank]
    distinct = np.unique(known)
    tops = distinct
    if len(distinct) > FEW_VALUES:
        tops = np.unique(
            np.quantile(known, np.arange(1, QUANTILES + 1) / QUANTILES, method="inverted_cdf")
        )
    bottoms = distinct[
        np.append(0, np.searchsorted(distinct, tops[:-1], side="right"))[: len(tops)]
    ]
    names = []
    for low, high in zip(bottoms, tops, strict=True):
        span = show_value(target, low) + ("" if low == high else f" to {show_value(target, high)}")
        names.append(f"{target.name}={span}")
    return [*names, f"{target.name}={BLANK_LABEL}"], np.where(
        blank, len(tops), np.searchsorted(tops, values)
    )


def warn_of_small_groups(target: Encoding, counts: Array, findings: Findings) -> None:
    if small := int(np.count_nonzero((counts > 0) & (counts < SMALL_GROUP))):
        findings.warn(
            "small_groups",
            f"{quote(target.name)} has {counted(small, 'group')} of under {SMALL_GROUP} "
            "rows, whose intervals are rough. Merge small levels before fitting.",
            target.name,
        )


def group_lines(
    model: Model, target: int, contrast: int, level: float, findings: Findings
) -> list[Line]:
    training, encoding = model.training, model.schema.targets[target]
    names, groups = find_groups(encoding, training.targets[target])
    counts, score = np.bincount(groups), training.score(contrast)
    lines: list[Line] = []
    tested: list[Estimate] = []
    for group in np.flatnonzero(counts):
        estimate = score.within(groups == group).estimate()
        lines.append(estimate.line("group", names[group], level))
        # A small allowance that all groups share leaves their differences alone.
        is_measured = estimate.bias_allowance <= min(score.bias_allowance, estimate.error / 2**0.5)
        is_sound = counts[group] >= SMALL_GROUP and estimate.clusters > 2 and is_measured
        if is_sound and len(tested) <= TESTED_GROUPS:
            tested.append(estimate)
    warn_of_small_groups(encoding, counts, findings)
    if 1 < len(tested) <= TESTED_GROUPS:
        lines.append(Line("group_test", encoding.name, p_value=equality_p_value(tested)))
    return lines


def projection_columns(targets: list[Encoding], by_row: Array) -> dict[str, Array]:
    """Numbers with blanks at their mean and marked, and levels against the commonest."""
    columns = {}
    for target, values in zip(targets, by_row, strict=True):
        if target.levels:
            counts = np.bincount(values.astype(np.intp))
            for code in np.sort(np.argsort(-counts, kind="stable")[1:PROJECTED_LEVELS]):
                columns[f"{target.name}={target.code_labels[code]}"] = 1.0 * (values == code)
        elif not (blank := np.isnan(values)).all():
            columns[target.name] = np.where(blank, np.nanmean(values), values)
            columns[f"{target.name}={BLANK_LABEL}"] = 1.0 * blank
    return {name: column for name, column in columns.items() if np.ptp(column) > 0}


def projection_lines(model: Model, contrast: int, level: float, findings: Findings) -> list[Line]:
    """The best linear projection, per unit of each target. Redundant columns are left out."""
    score, rows = model.training.score(contrast).compared_part()
    if not score.compared.all():  # Extrapolated scores have no noise to give an error.
        return []
    columns = projection_columns(model.schema.targets, model.training.targets[:, rows])
    if 2 * len(columns) >= score.clusters[-1]:
        findings.notice(
            "no_projection",
            "The linear projection is left out: there are too few clusters for its terms.",
        )
        return []
    raw = np.column_stack([np.ones(len(score.weights)), *columns.values()])
    centres, scales = (
        np.append(0, raw[:, 1:].mean(axis=0)),
        np.append(1, np.ptp(raw[:, 1:], axis=0)),
    )
    design = (raw - centres) / scales
    # The diagonal of the Cholesky factor is what each column adds to those before it.
    gram = design.T @ design
    added = np.diag(np.linalg.cholesky(gram + 1e-11 * np.diag(np.diag(gram)))) ** 2
    kept = np.flatnonzero(added > 1e-8 * np.diag(gram))
    estimates = regression(design[:, kept], score)
    to_raw = np.diag(1 / scales[kept])
    to_raw[0, 1:] = -(centres / scales)[kept[1:]]
    values, shifts = to_raw @ [e.value for e in estimates], to_raw @ [e.shifts for e in estimates]
    names = ["intercept", *columns]
    return [
        Estimate(value, shift, estimates[0].clusters).line("projection", names[column], level)
        for column, value, shift in zip(kept, values, shifts, strict=True)
    ]
