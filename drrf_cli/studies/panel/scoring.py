"""From a panel's pooled effects and row sums to scores, and to what the forest grows on."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.effect.ratios import ratio_curves
from drrf_cli.findings import InputError, Remedy
from drrf_cli.inference.score import ATE, EFFECT, Score
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.treatment_model import unconditional
from drrf_cli.sample import Sample
from drrf_cli.studies.dose.marginal import slope
from drrf_cli.studies.learner import Learner, Moments, NuisanceFit
from drrf_cli.studies.panel.pooling import Pooled
from drrf_cli.wording import counted

LEAST_ROWS, LEAST_CLUSTERS = 40, 10  # That a forest can grow on.
MOST_INFLATION = 100  # As a model file allows.
CURVE_ROWS, CURVE_CLUSTERS = 10_000, 2000  # More would take time, and leave the scores as they are.
LARGE_ROWS, LARGE_TREES = 50_000, 200  # On so many rows, further trees add time and little else.


@dataclass(kw_only=True)
class ScoredRows:
    """The effect at some targets is the ratio of two sums there. They are contrasts × rows."""

    index: Array  # A row of the design that each stands for. They are in order.
    targets: Array
    numerator: Array
    denominator: Array
    steadier: Array  # Than the denominator, with about its mean at each target.

    def repeated(self, times: int) -> "ScoredRows":
        return ScoredRows(**{k: np.repeat(v, times, axis=-1) for k, v in vars(self).items()})


def as_score(pooled: Pooled, unit: float) -> Score:
    """One row for each cluster, whose plain mean and jackknife are the pooled effect's."""
    count = len(pooled.shifts)
    deviations = (pooled.shifts - pooled.shifts.mean()) * np.sqrt(count * (count - 1))
    return Score(
        numerator=(pooled.value + deviations) * unit,
        weights=np.ones(count),
        clusters=np.arange(count),
        bias_allowance=float(np.sqrt(pooled.borrowed)) * unit,
        degrees=pooled.degrees,
    )


def scored_design(design: Design, rows: ScoredRows, copies: int) -> Design:
    """It has the targets alone, and no treatment to speak of: its scores are already made."""
    clusters = np.unique(design.sample.clusters[rows.index], return_inverse=True)[1]
    if clusters[-1] + 1 < LEAST_CLUSTERS:
        # What the finer clusters hide of the error is put back by `widened`.
        finer = np.arange(len(clusters)) // copies
        clusters = finer if finer[-1] + 1 >= LEAST_CLUSTERS else np.arange(len(clusters))
    count, ones = len(rows.targets), np.ones(len(rows.index))
    sample = Sample(
        outcome=design.sample.outcome[rows.index],
        treatment=ones,
        arms=0,
        covariates=rows.targets.astype(np.float32),
        levels=design.sample.levels[:count],
        target_count=count,
        weights=ones,
        clusters=clusters,
    )
    return replace(
        design,
        sample=sample,
        rows=design.rows[rows.index],
        treatment=design.treatment.take(rows.index),
        response=design.response[rows.index],
        targets=rows.targets,
    )


def widened(effect: Score, average: Score) -> tuple[Score, float]:
    """With what few clusters hide of the average's error, and the same for a forest's variance."""
    own, whole = effect.jackknife().error ** 2, average.estimate().error ** 2
    stretch = (stdtrit(average.degrees, 0.975) / ndtri(0.975)) ** 2
    hidden = average.bias_allowance > 0 or len(average.weights) < LEAST_CLUSTERS
    allowance = float(np.sqrt(max(whole - own, 0))) * hidden
    inflation = stretch * max((whole - allowance**2) / own, 1) if own > 0 else 1.0
    effect = replace(effect, bias_allowance=allowance, degrees=average.degrees)
    return effect, float(np.clip(inflation, 1, MOST_INFLATION))


def fit_of(
    design: Design, learner: Learner, rows: ScoredRows, averages: list[Pooled], unit: float
) -> NuisanceFit:
    """`unit` turns an effect on the standardised outcome into that of the user's treatment.

    The fit's `own` holds each contrast's scores.
    """
    if len(rows.targets) and len(rows.index) < LEAST_CLUSTERS:
        raise InputError(
            f"How the effect varies cannot be learned from {counted(len(rows.index), 'unit')}. "
            "Drop --target, to get the average alone.",
            Remedy(set={"targets": None}),
        )
    rows = rows.repeated(copies := -(-LEAST_ROWS // len(rows.index)))
    design, moments = (
        scored_design(design, rows, copies),
        Moments([slope()] * len(averages), unit=unit),
    )
    task, count = learner.task(design, moments), len(rows.index)
    parts = zip(rows.numerator, rows.denominator, rows.steadier, strict=True)
    # The curves need be only rough, but they must see enough of those who are treated.
    carrying = len(np.unique(design.sample.clusters[rows.denominator.any(axis=0)]))
    step = max(min(count // CURVE_ROWS, carrying // CURVE_CLUSTERS), 1)
    task.trees = task.trees or (LARGE_TREES if count > LARGE_ROWS else None)
    curves = [ratio_curves(task, top, bottom, steadier, step) for top, bottom, steadier in parts]
    size, pilot = np.array([(c.denominator, c.pilot) for c in curves]).swapaxes(0, 1)
    sign = np.where(rows.denominator > 0, 1.0, -1.0)
    nuisances = Nuisances(
        index=np.arange(count),
        residual=sign * (rows.numerator - pilot * rows.denominator),
        plug_in=pilot,
        representer=sign / size,
        applied=1 / size**2,
        limited=np.zeros(count, bool),
        treated_representer=np.empty((0, count)),
        treatment_model=unconditional(design.sample),
        choices={},
        basis=None,
        focus=(focus := size / size.mean(axis=1, keepdims=True)),
    )
    fit = NuisanceFit(
        design=design,
        moments=moments,
        task=task,
        nuisances=nuisances,
        no_overlap=np.zeros(size.shape, bool),
        ratios=curves,
    )
    nuisances.inflation, fit.own = [], []
    for contrast, pooled in enumerate(averages):
        effect = replace(fit.score(contrast, fit.pseudo_outcome[contrast]), weights=focus[contrast])
        effect, inflation = widened(effect, average := as_score(pooled, fit.unit))
        fit.own.append({EFFECT: effect, ATE: average})
        nuisances.inflation.append(inflation)
    return fit


def profiles(unit: Array, targets: Array) -> Array:
    """For each row, the first of the run of its unit's rows that have the same targets."""
    differs = np.diff(unit) != 0
    for values in targets:
        differs |= np.diff(np.nan_to_num(values, nan=1e200)) != 0
    return np.maximum.accumulate(np.append(0, differs) * np.arange(len(unit)))
