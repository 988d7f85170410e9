"""The effect by groups of one target, and the clearest difference between such groups."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.queries import show_value
from drrf_cli.columns.schema import BLANK_LABEL, MIN_LEVEL_ROWS, Encoding, blurred
from drrf_cli.files.columns import DAY, FLAG
from drrf_cli.files.dates import show_day
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.regression import equality_p_value
from drrf_cli.inference.score import EFFECT, Score
from drrf_cli.model.model import Model
from drrf_cli.wording import counted, quote

QUANTILES = 4  # More groups would show more shape, each with a wider interval.
FEW_VALUES = 12  # A number with no more values than this has a group for each.
SMALL_GROUP = 20  # Rows, under which a mean of scores is far from normal.
# A group's interval keeps its own error, as `curve` and `scores` give it, down to this share of the
# expected one. Chance seldom takes it lower unless events are rare.
PLAIN_ERROR = 0.8
TESTED_GROUPS = 50  # A test of more needs a covariance that is too poorly estimated.

# That a group must count for, by its weights, to be named: about 15 rows in its rarer arm.
NAMED_ROWS = 50
CLEAR = 0.01  # A p-value. Every fit makes this test unasked, so it is stricter than the usual one.


def has_words(target: Encoding) -> bool:
    """Tell whether a target has labels, as a category does, or a flag spelled as yes and no."""
    return bool(target.levels or (target.kind == FLAG and target.labels))


def value_label(target: Encoding, value: float, digits: int = 6) -> str:
    if np.isnan(value):
        return BLANK_LABEL
    if target.levels or (has_words(target) and value in (0, 1)):
        return target.code_labels[int(value)]
    return show_day(value) if target.kind == DAY else f"{value:.{digits}g}"


@dataclass
class Groups:
    """These are the groups of one target: its levels, values or quartiles."""

    names: list[str]
    tops: Array | None = None  # The largest number in each but the last, which has the blanks.

    def of(self, values: Array) -> Array:
        if self.tops is None:
            return values.astype(np.intp)
        return np.where(np.isnan(values), len(self.tops), np.searchsorted(self.tops[:-1], values))


def find_groups(
    target: Encoding, values: Array, is_sample: bool = False, is_shared: bool = False
) -> Groups:
    """Group a target's values. From a sample, the outer groups reach as far as the target does.
    Names that are to be shared give no single row's value."""
    if target.levels:
        return Groups([f"{target.name}={label}" for label in target.code_labels])
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    tops, shares = distinct, np.arange(1, QUANTILES + 1) / QUANTILES
    if len(distinct) > FEW_VALUES:
        tops = np.unique(np.quantile(known, shares, method="inverted_cdf"))
    firsts = np.append(0, np.searchsorted(distinct, tops[:-1], side="right"))
    bottoms = distinct[firsts[: len(tops)]]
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
    """Return a target's groups, and the effect's score with the group of each entry."""
    training, some = model.training, model.training.first_part
    encoding, is_sample = model.schema.targets[target], some is not training
    groups = find_groups(encoding, some.targets[target], is_sample, is_shared)
    (by_group,) = training.by_cell(
        lambda part: [(part.score(contrast), groups.of(part.targets[target]))], len(groups.names)
    )
    return groups, by_group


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
    """Each group has a least standard error that its rows can give, and an effective size."""

    floors: Array
    effective_rows: Array


def expected_noise(model: Model, target: int, contrast: int, groups: Groups) -> Noise:
    """Return each group's error if both arms are equally noisy, as in a score test. Its observed
    error is too small where its rarer arm happens to have no event."""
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
    floors = np.sqrt(variances) / np.maximum(weights, 1e-300)
    return Noise(floors, loads**2 / np.maximum(load_squares, 1e-300))


def at_least(estimate: Estimate, floor: float) -> Estimate:
    error = replace(estimate, bias_allowance=0.0).error
    return (
        replace(estimate, shifts=estimate.shifts * floor / error) if 0 < error < floor else estimate
    )


def group_lines(
    model: Model,
    target: int,
    contrast: int,
    level: float,
    findings: Findings,
    is_shared: bool = False,
    least_rows: float = 0,
) -> list[Line]:
    """Return each group's effect, and a test that they are equal. Groups that count for under
    `least_rows` are left out."""
    encoding = model.schema.targets[target]
    grouping, (score, groups) = grouped_scores(model, target, contrast, is_shared)
    names, counts = grouping.names, np.bincount(groups, score.rows)
    lines: list[Line] = []
    tested: list[Estimate] = []
    noise = Noise(np.zeros(len(counts)), counts)
    if model.record.first_format >= 4:
        noise = expected_noise(model, target, contrast, grouping)
    for group in np.flatnonzero(counts >= (MIN_LEVEL_ROWS if is_shared else 1)):
        if noise.effective_rows[group] < least_rows:
            continue
        plain = score.within(groups == group).estimate()
        estimate = at_least(plain, noise.floors[group])
        reported = plain if plain.error > PLAIN_ERROR * estimate.error else estimate
        lines.append(reported.line("group", names[group], level))
        # A small allowance that all groups share leaves their differences alone.
        is_measured = estimate.bias_allowance <= min(score.bias_allowance, estimate.error / 2**0.5)
        is_large = noise.effective_rows[group] >= SMALL_GROUP and estimate.clusters > 2
        if is_large and is_measured and len(tested) <= TESTED_GROUPS:
            tested.append(estimate)
    warn_of_small_groups(encoding, counts, findings)
    if 1 < len(tested) <= TESTED_GROUPS:
        lines.append(Line("group_test", encoding.name, p_value=equality_p_value(tested)))
    return lines


@dataclass
class Difference:
    low: Line
    high: Line
    p_value: float  # It allows for all the targets, outcomes and arms that were looked at.


def leading_target(model: Model, contrast: int) -> int:
    """Return the target whose groups differ most in their rows' effects."""
    some = model.training.first_part
    effects, spreads = subsample(some.effect[contrast]), []
    for target, values in zip(model.schema.targets, some.targets, strict=True):
        groups = find_groups(target, subsample(values)).of(subsample(values))
        sizes, sums = np.bincount(groups), np.bincount(groups, effects - effects.mean())
        spreads.append(np.sum((sums**2 / np.maximum(sizes, 1))[sizes >= SMALL_GROUP]))
    return int(np.argmax(spreads))


def clear_difference(model: Model, contrast: int, effects: int) -> Difference | None:
    """Find two groups that clearly differ, cheaply. `effects` counts the fit's outcomes and
    arms."""
    if not model.schema.targets:
        return None
    target = leading_target(model, contrast)
    if not (lines := group_lines(model, target, contrast, 0.95, Findings(), least_rows=NAMED_ROWS)):
        return None
    groups = [line for line in lines if line.section == "group" and line.std_error > 0]
    p_value = lines[-1].p_value * len(model.schema.targets) * effects
    if lines[-1].section != "group_test" or not p_value < CLEAR:
        return None
    low, high = min(groups, key=lambda g: g.ci_upper), max(groups, key=lambda g: g.ci_lower)
    return Difference(low, high, p_value) if low is not high else None
