"""How the effect differs: by groups of one target, and along a straight line through all."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drrf_cli.analysis.applicability import NO_TARGETS
from drrf_cli.arrays import Array
from drrf_cli.columns.queries import show_value
from drrf_cli.columns.schema import BLANK_LABEL, MIN_LEVEL_ROWS, Encoding, Schema, blurred
from drrf_cli.files.sheet import select
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.regression import equality_p_value
from drrf_cli.inference.score import EFFECT, Score
from drrf_cli.inference.training import Training, regression_over_parts
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns
from drrf_cli.wording import counted, quote

QUANTILES = 4  # More groups would show more shape, each with a wider interval.
FEW_VALUES = 12  # A number with no more values than this has a group for each.
SMALL_GROUP = 20  # Rows, under which a mean of scores is far from normal.
# A group's interval keeps its own error, as `curve` and `scores` give it, down to this share of the
# expected one. Chance seldom takes it lower unless events are rare.
PLAIN_ERROR = 0.8
TESTED_GROUPS = 50  # A test of more needs a covariance that is too poorly estimated.
PROJECTED_LEVELS = 30  # Of each category. Rarer ones would add terms that say little.


def chosen_targets(schema: Schema, names: Columns) -> list[int]:
    if names and not schema.targets:
        raise InputError(NO_TARGETS)
    try:
        return list(select(schema.target_names, "The model's list of targets", names))
    except InputError as error:
        raise InputError(f"{error} To use another column, fit with it in --target.") from error


@dataclass
class Groups:
    """Of one target: its levels, values or quartiles."""

    names: list[str]
    tops: Array | None = None  # The largest number in each but the last, which has the blanks.

    def of(self, values: Array) -> Array:
        if self.tops is None:
            return values.astype(np.intp)
        return np.where(np.isnan(values), len(self.tops), np.searchsorted(self.tops[:-1], values))


def find_groups(
    target: Encoding, values: Array, is_sample: bool = False, is_shared: bool = False
) -> Groups:
    """From a sample of the values, the outer groups reach as far as the target does. Names that
    are to be shared give no single row's value."""
    if target.levels:
        return Groups([f"{target.name}={label}" for label in target.code_labels])
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    tops = distinct
    if len(distinct) > FEW_VALUES:
        tops = np.unique(
            np.quantile(known, np.arange(1, QUANTILES + 1) / QUANTILES, method="inverted_cdf")
        )
    bottoms = distinct[
        np.append(0, np.searchsorted(distinct, tops[:-1], side="right"))[: len(tops)]
    ]
    if is_sample:
        bottoms[:1], tops[-1:] = target.low, target.high
    names = []
    for low, high in zip(bottoms, tops, strict=True):
        if is_shared:
            low, high = blurred(low, known), blurred(high, known)
        span = show_value(target, low) + ("" if low == high else f" to {show_value(target, high)}")
        names.append(f"{target.name}={span}")
    return Groups([*names, f"{target.name}={BLANK_LABEL}"], tops)


def grouped_scores(
    model: Model, target: int, contrast: int, is_shared: bool = False
) -> tuple[Groups, tuple[Score, Array]]:
    """The target's groups, and the effect's score with the group of each entry."""
    training, some = model.training, model.training.first_part
    groups = find_groups(
        model.schema.targets[target], some.targets[target], some is not training, is_shared
    )
    (found,) = training.by_cell(
        lambda part: [(part.score(contrast), groups.of(part.targets[target]))], len(groups.names)
    )
    return groups, found


def warn_of_small_groups(target: Encoding, counts: Array, findings: Findings) -> None:
    if small := int(np.count_nonzero((counts > 0) & (counts < SMALL_GROUP))):
        findings.report(
            "small_groups",
            f"{quote(target.name)} has {counted(small, 'group')} of under {SMALL_GROUP} "
            "rows, whose intervals are rough. Merge small levels before fitting.",
            target.name,
        )


@dataclass
class Noise:
    """By group: the least standard error that its rows can have, and how many they count for."""

    floors: Array
    effective_rows: Array


def expected_noise(model: Model, target: int, contrast: int, groups: Groups) -> Noise:
    """A group's own error is too small where its rarer arm happens to have no event. So it is
    held to what its weights give if both arms are equally noisy, as in a score test."""
    sums, count = np.zeros((6, len(groups.names))), len(groups.names)
    for part in model.training.parts():
        score, places = part.score(contrast), groups.of(part.targets[target])
        weights, copies = score.weights, 1.0 if score.counts is None else score.counts
        loads, squares = weights * abs(part.representer[contrast]), part.residual[contrast] ** 2
        terms = [copies * np.ones(len(loads)), weights, loads, loads**2 / copies]
        terms += [copies * squares, copies * squares**2]
        sums += [np.bincount(places, term, count) for term in terms]
    rows, weights, loads, load_squares, squares, fourths = sums
    if not (squares.any() and load_squares.any()):
        return Noise(np.zeros(count), rows)
    # A group's noise is drawn toward that of all by as many rows as hold about two rare events.
    overall = squares.sum() / rows.sum()
    prior = 2 * fourths.sum() / rows.sum() / overall**2
    variances = load_squares * (squares + prior * overall) / (rows + prior)
    # Clusters, and arms that differ in noise, change every group's variance alike.
    total = model.training.totals[contrast][EFFECT].measured()
    variances *= np.nan_to_num(total.jackknife().error * total.weights.sum()) ** 2 / variances.sum()
    return Noise(
        np.sqrt(variances) / np.maximum(weights, 1e-300),
        loads**2 / np.maximum(load_squares, 1e-300),
    )


def at_least(estimate: Estimate, floor: float) -> Estimate:
    own = replace(estimate, bias_allowance=0.0).error
    return replace(estimate, shifts=estimate.shifts * floor / own) if 0 < own < floor else estimate


def group_lines(
    model: Model,
    target: int,
    contrast: int,
    level: float,
    findings: Findings,
    is_shared: bool = False,
    least_rows: float = 0,
) -> list[Line]:
    """Groups that count for under `least_rows` are left out."""
    encoding = model.schema.targets[target]
    found, (score, groups) = grouped_scores(model, target, contrast, is_shared)
    names, counts = found.names, np.bincount(groups, score.rows)
    lines: list[Line] = []
    tested: list[Estimate] = []
    noise = Noise(np.zeros(len(counts)), counts)
    if model.record.first_format >= 4:
        noise = expected_noise(model, target, contrast, found)
    for group in np.flatnonzero(counts >= (MIN_LEVEL_ROWS if is_shared else 1)):
        if noise.effective_rows[group] < least_rows:
            continue
        own = score.within(groups == group).estimate()
        estimate = at_least(own, noise.floors[group])
        shown = own if own.error > PLAIN_ERROR * estimate.error else estimate
        lines.append(shown.line("group", names[group], level))
        # A small allowance that all groups share leaves their differences alone.
        is_measured = estimate.bias_allowance <= min(score.bias_allowance, estimate.error / 2**0.5)
        is_sound = (
            noise.effective_rows[group] >= SMALL_GROUP and estimate.clusters > 2 and is_measured
        )
        if is_sound and len(tested) <= TESTED_GROUPS:
            tested.append(estimate)
    warn_of_small_groups(encoding, counts, findings)
    if 1 < len(tested) <= TESTED_GROUPS:
        lines.append(Line("group_test", encoding.name, p_value=equality_p_value(tested)))
    return lines


def projection_terms(
    targets: list[Encoding], by_row: Array
) -> dict[str, tuple[int, Callable[[Array], Array]]]:
    """Each one's target, and how it follows from that: numbers with blanks at their mean and
    marked, and levels against the commonest."""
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
    """The best linear projection, per unit of each target. Redundant columns are left out."""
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
    centres, scales = (
        np.append(0, raw[:, 1:].mean(axis=0)),
        np.append(1, np.ptp(raw[:, 1:], axis=0)),
    )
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
