"""A treatment that a threshold on one column decides, wholly or in large part."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
from scipy.special import expit

from drrf_cli.arrays import Array, as_groups
from drrf_cli.checks.recognition.periods import is_dated, is_time
from drrf_cli.checks.recognition.survey import Column, Survey, redesign
from drrf_cli.files.columns import DAY
from drrf_cli.findings import Findings
from drrf_cli.inference.clusters import design_effect
from drrf_cli.inference.logistic import fit_logistic
from drrf_cli.studies.cutoff.sides import LEAST_SIDE_ROWS, LEAST_VALUES, roundest, spelled
from drrf_cli.wording import quote

STRAYS = 0.03  # Of the smaller side's rows. So few may break a rule that is still sharp.
ORDERS = 2000  # In which the values could have been dealt to the arms.
VALLEY = 1.7  # Times as sparse at the cut as beside it. Normal clumps that part the arms have 2.4.
FUZZY_VALUES, FUZZY_ROWS = 5, 50  # On each side, to tell a jump from a steep climb.
LEAST_JUMP = 0.25
# A control whose propensity merely has a step is adjusted for. This much looks like a rule.
RULE_JUMP = 0.45
JUMP_EVIDENCE = 25  # Twice the log likelihood that a step gains, with the search for it allowed.
NEAR_SHARE, STILL_THERE = 0.05, 0.6  # Among so few rows at the cut, this much of a jump remains.
PLAUSIBLE = 15  # Cuts whose squared error is within so many variances of the best may be the rule.
SCREEN_ROWS = 40_000  # That the logit is fitted to. A discrete score needs many.
COUNTER_TREND = 4  # Standard errors of the outcome's trend, for a row counter to be a ranking.


@dataclass
class Threshold:
    column: Column
    cutoff: float
    shares: tuple[float, float]  # Of treated rows, just below it and just above.
    is_sharp: bool


def split_gains(values: Array, treated: Array) -> Array:
    """Return the sum of squares that a cut after each row explains, where one can be made."""
    left = np.arange(1, len(values))
    sums = np.cumsum(treated - treated.mean())[:-1]
    return np.where(np.diff(values) > 0, sums**2 * len(values) / (left * left[::-1]), 0)


def is_valley(below: Array, above: Array) -> bool:
    """Tell whether the values thin out toward the cut from both sides.

    A cost that the treatment raises also parts the arms, but into two clumps.
    """
    cut, ratios = (below[-1] + above[0]) / 2, []
    for distances in (cut - below[::-1], above - cut):
        reach = max(1, len(distances) // 5)
        near, further = distances[reach - 1], distances[2 * reach - 1]
        ratios.append(near / (reach - 0.5) / ((further - near) / reach))
    return bool(min(ratios) > VALLEY)


def step_in_logit(
    values: Array, treated: Array, above: Array, clusters: Array
) -> tuple[float, tuple[float, float]]:
    """Return what a step adds to a smooth curve, and the shares treated on its two sides.

    Rows of one cluster or one value count for less, as far as they share their treatment.
    """
    offsets = values - (values[above].min() + values[~above].max()) / 2
    offsets = offsets / np.quantile(np.abs(offsets), 0.9)
    smooth = np.vander(np.clip(offsets, -2, 2), 4, increasing=True)
    losses, weights = [], np.ones(len(values))
    for terms in (smooth, np.column_stack([smooth, above])):
        coef = fit_logistic(terms, treated, weights, ridge=1e-6 / len(values))
        losses.append(np.logaddexp(0, (1 - 2 * treated) * (terms @ coef)).sum())
    misses = treated - expit(terms @ coef)
    alike = max(design_effect(misses, as_groups(labels)) for labels in (values, clusters))
    return 2 * (losses[0] - losses[1]) / alike, (expit(coef[0]), expit(coef[0] + coef[-1]))


def fuzzy_shares(
    values: Array, treated: Array, clusters: Array, at: int
) -> tuple[float, float] | None:
    """Return the shares treated on either side, if they jump between the sorted rows `at` - 1 and
    `at`."""
    if min(at, len(values) - at) < FUZZY_ROWS:
        return None
    near = max(FUZZY_ROWS, int(NEAR_SHARE * min(at, len(values) - at)))
    first = np.searchsorted(values, values[at - near])
    last = np.searchsorted(values, values[at + near - 1], "right")
    close = abs(treated[at:last].mean() - treated[first:at].mean())
    if close < LEAST_JUMP:
        return None
    some = np.arange(0, len(values), 1 + len(values) // SCREEN_ROWS)
    if not 0 < np.mean(some >= at) < 1 or np.ptp(np.quantile(values[some], [0.1, 0.9])) == 0:
        return None
    gain, (low, high) = step_in_logit(values[some], treated[some], some >= at, clusters[some])
    jump = abs(high - low)
    is_jump = gain > JUMP_EVIDENCE and jump >= LEAST_JUMP and close > STILL_THERE * jump
    return (low, high) if is_jump else None


def roundest_cut(values: Array, treated: Array, at: int) -> float:
    """Choose the roundest cut of those that fit about as well as the best near `at`."""
    reach = max(FUZZY_ROWS, len(values) // 10)
    first = np.searchsorted(values, values[max(at - reach, 0)])
    last = np.searchsorted(values, values[min(at + reach, len(values)) - 1], "right")
    values, treated = values[first:last], treated[first:last]
    gains = split_gains(values, treated)
    noise = max(treated.var() - gains.max() / len(values), 0)
    cuts = np.flatnonzero((gains >= gains.max() - PLAUSIBLE * noise) & (gains > 0))
    return roundest(float(values[cuts[0]]), float(values[cuts[-1] + 1]))


def find_threshold(column: Column, treatment: Array, clusters: Array | None) -> Threshold | None:
    """Find a value at which the treatment jumps. Without `clusters`, only a sharp one is sought."""
    known = np.flatnonzero(~np.isnan(column.values))
    order = known[np.argsort(column.values[known])]
    values, treated = column.values[order], treatment[order]
    gains = split_gains(values, treated)
    if not len(gains) or gains.max() <= JUMP_EVIDENCE * treated.var():
        return None
    at = int(np.argmax(gains)) + 1
    below, above = np.split(column.distinct, [np.searchsorted(column.distinct, values[at])])
    fewest, smaller = min(len(below), len(above)), min(at, len(values) - at)
    if fewest < LEAST_VALUES or smaller < LEAST_SIDE_ROWS or is_valley(below, above):
        return None
    rule = treated == (np.arange(len(values)) >= at)
    if min(rule.sum(), (~rule).sum()) <= STRAYS * smaller:
        # A measure of a few groups that were treated whole can part them by chance.
        is_even = np.ptp(np.diff(column.distinct)) < 1e-9
        if not is_even and math.comb(column.levels, min(fewest, 10)) < ORDERS:
            return None
        shares = (0.0, 1.0) if rule.mean() > 0.5 else (1.0, 0.0)
        return Threshold(column, roundest_cut(values, treated, at), shares, True)
    if clusters is None or fewest < FUZZY_VALUES:
        return None
    found = fuzzy_shares(values, treated, clusters[order], at)
    return found and Threshold(column, roundest_cut(values, treated, at), found, False)


def only_numbers_rows(survey: Survey, column: Column) -> bool:
    """Tell whether a column only numbers the rows of a file that was sorted by arm."""
    known = ~np.isnan(column.values)
    values = column.values[known]
    if not column.is_discrete or column.kind == DAY or column.levels < len(values):
        return False
    if np.all(np.diff(values[np.argsort(survey.places[survey.index][known])]) > 0):
        return True
    arm, outcome = survey.treatment[known] > 0, survey.design.response[survey.index][known]
    first, second = (v - np.where(arm, v[arm].mean(), v[~arm].mean()) for v in (values, outcome))
    return bool(abs(first @ second) <= COUNTER_TREND * np.linalg.norm(first * second))


def cutoff_text(found: Threshold) -> str:
    if found.column.kind == DAY and found.cutoff % 1:
        return datetime.fromtimestamp(found.cutoff * 86_400, UTC).strftime("%Y-%m-%dT%H:%M:%S")
    return spelled(found.cutoff, found.column.kind == DAY)


def recognise_cutoff(survey: Survey, findings: Findings) -> bool:
    design, found = survey.design, []
    if design.sample.arms != 2:
        return False
    role = design.traits.assigned_role
    may_be_fuzzy = role == "treatment" and not (design.schema.is_experiment or survey.spec.counts)
    for column in survey.numbers():
        # A share that steps up on some day is a ramp, and adjusting for the day is enough.
        clusters = design.sample.clusters if may_be_fuzzy and not is_dated(column) else None
        some = None if clusters is None else clusters[survey.index]
        if column.is_filled and find_threshold(column, survey.treatment, some):
            whole = None if only_numbers_rows(survey, column) else survey.in_full(column)
            found += [whole and find_threshold(whole, design.assignment.values, clusters)]
    if not (thresholds := [each for each in found if each]):
        return False
    best = max(thresholds, key=lambda t: (round(np.ptp(t.shares), 1), -len(cutoff_text(t))))
    name, cutoff, (low, high) = best.column.name, cutoff_text(best), best.shares
    twins = [each.column.name for each in thresholds if each is not best]
    options = {"running": name, "cutoff": cutoff} | ({} if role == "treatment" else {role: None})
    remedy = redesign(survey.spec, options, twins)
    assigned, place = quote(design.assignment.name), f"where {quote(name)} reaches {cutoff}"
    jump = f"The share with {assigned} jumps from {low:.0%} to {high:.0%} {place}"
    # Where one side lacks an arm, the check of overlap says so, and the other side compares.
    is_step = abs(high - low) < RULE_JUMP or min(low, high, 1 - low, 1 - high) < STRAYS
    if not best.is_sharp and is_step and (name in survey.covariates or is_time(best.column)):
        findings.notice(
            "step_in_propensity",
            f"{jump}. If a rule does that, --running and --cutoff give the effect there, even "
            "where what else decides the treatment was not measured.",
            name,
            remedy=remedy,
        )
        return False
    lead = f"{jump}: a fuzzy regression discontinuity. Who follows that rule may not be random"
    if best.is_sharp:
        lead = (
            f"{assigned} changes {place}: a regression discontinuity. The arms are comparable "
            "only near there, whether or not that column is adjusted for"
        )
    findings.report(
        "cutoff_ignored",
        f"{lead}. Estimate the effect at the cutoff, with --running and --cutoff.",
        name,
        *twins,
        remedy=remedy,
    )
    return True
