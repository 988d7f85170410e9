"""From a panel's pooled effects and row sums to scores, and to what the forest grows on."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from drrf_cli.arrays import Array, as_groups
from drrf_cli.columns.design import Design
from drrf_cli.effect.rough_curves import ratio_curves
from drrf_cli.effect.second_stage import Contrast
from drrf_cli.findings import InputError, Remedy
from drrf_cli.inference.score import ATE, EFFECT, Score, Scores
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.panel.pooling import Pooled
from drrf_cli.studies.scored import (
    ScoredRows,
    training_rows,
    unmeasured_spread,
)
from drrf_cli.wording import counted

LEAST_CLUSTERS = 10  # That a forest can grow on.
MOST_INFLATION = 100  # As a model file allows.
CURVE_ROWS, CURVE_CLUSTERS = 10_000, 2000  # More would take time, and leave the scores as they are.
LARGE_ROWS, LARGE_TREES = 50_000, 200  # On so many rows, further trees add time and little else.


@dataclass(kw_only=True)
class RatioTerms:
    """The effect at some targets is the ratio of two sums there. They are contrasts × rows."""

    index: Array  # A row of the design that each stands for. They are in order.
    targets: Array
    numerator: Array
    denominator: Array
    steadier: Array  # It has about the denominator's mean at each target, with less noise.


def as_score(pooled: Pooled, unit: float) -> Score:
    """Make a score with a row for each cluster, whose mean and jackknife are the pooled
    effect's."""
    count = len(pooled.shifts)
    deviations = (pooled.shifts - pooled.shifts.mean()) * np.sqrt(count * (count - 1))
    return Score(
        numerator=(pooled.value + deviations) * unit,
        weights=np.ones(count),
        clusters=np.arange(count),
        bias_allowance=float(np.sqrt(pooled.borrowed)) * unit,
        degrees=pooled.degrees,
    )


def widened(effect: Score, average: Score) -> tuple[Score, float]:
    """Add what few clusters hide of the average's error, and return a forest's inflation for it
    too."""
    variance, whole = effect.jackknife().error ** 2, average.estimate().error ** 2
    stretch = (stdtrit(average.degrees, 0.975) / ndtri(0.975)) ** 2
    hidden = average.bias_allowance > 0 or len(average.weights) < LEAST_CLUSTERS
    allowance = float(np.sqrt(max(whole - variance, 0))) * hidden
    inflation = stretch * max((whole - allowance**2) / variance, 1) if variance > 0 else 1.0
    effect = replace(effect, bias_allowance=allowance, degrees=average.degrees)
    return effect, float(np.clip(inflation, 1, MOST_INFLATION))


def score_terms(
    estimand: Estimand, design: Design, learner: Learner, rows: RatioTerms, scores: list[Scores]
) -> ScoredRows:
    """Turn each row's two terms into one score, and put it beside the scores of the averages."""
    count, scale = len(rows.index), design.outcome_scaling.scale
    if len(rows.targets) and count < LEAST_CLUSTERS:
        raise InputError(
            f"How the effect varies cannot be learned from {counted(count, 'unit')}. "
            "Drop --target, to get the average alone.",
            Remedy(set={"targets": None}),
        )
    clusters = as_groups(design.sample.clusters[rows.index])
    if clusters[-1] + 1 < LEAST_CLUSTERS:  # What rows hide of the error, `widened` puts back.
        clusters = np.arange(count)
    targets = learner.binned(design, rows.targets, np.ones(count), clusters)
    # The curves need be only rough, but they must see enough of those who are treated.
    carrying = len(np.unique(clusters[rows.denominator.any(axis=0)]))
    step = max(min(count // CURVE_ROWS, carrying // CURVE_CLUSTERS), 1)
    parts = zip(rows.numerator, rows.denominator, rows.steadier, strict=True)
    curves = [ratio_curves(targets, *terms, step) for terms in parts]
    size, pilot = np.array([(each.denominator, each.pilot) for each in curves]).swapaxes(0, 1)
    sign, per_dose = np.where(rows.denominator > 0, 1.0, -1.0), 1 / design.dose_scaling.scale
    representer, residual = sign / size, sign * (rows.numerator - pilot * rows.denominator)

    unit, spread = scale * per_dose, unmeasured_spread(design.outcome[rows.index]) * per_dose
    contrasts, completed = [], []
    each = zip(
        pilot + representer * residual, size / size.mean(axis=1)[:, None], scores, strict=True
    )
    for values, weights, averages in each:
        effect = Score(numerator=values * unit, weights=weights, clusters=clusters, spread=spread)
        effect, inflation = widened(effect, averages[ATE])
        contrasts.append(Contrast(scores=values, weights=weights, inflation=inflation))
        completed.append({EFFECT: effect} | averages)
    training = training_rows(
        design, rows.index, completed, representer * per_dose, residual * scale
    )
    return ScoredRows(
        estimand=estimand,
        training=replace(training, targets=rows.targets),
        index=rows.index,
        targets=targets,
        contrasts=contrasts,
        unit=unit,
        spread=spread,
        choices={},
        ratios=curves,
        trees=LARGE_TREES if count > LARGE_ROWS else None,
    )


def profiles(unit: Array, targets: Array) -> Array:
    """Find, for each row, the first of the run of its unit's rows that have the same targets."""
    differs = np.diff(unit) != 0
    for values in targets:
        differs |= np.diff(np.nan_to_num(values, nan=1e200)) != 0
    return np.maximum.accumulate(np.append(0, differs) * np.arange(len(unit)))
