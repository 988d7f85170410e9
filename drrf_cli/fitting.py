"""From a design to a model: scores first, then a forest on them for each contrast."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from drrf_cli import __version__
from drrf_cli.aliases import Array
from drrf_cli.analysis.diagnostics import diagnose, warn_of_overlap, warn_of_piles
from drrf_cli.design.design import Design
from drrf_cli.estimator import moments
from drrf_cli.estimator.auto.method import auto_scores
from drrf_cli.estimator.auto.representer import first_guess
from drrf_cli.estimator.auto.second_stage import SecondStage, grow_effect_forest
from drrf_cli.estimator.auto.treatment import unconditional
from drrf_cli.estimator.crossfit import STEPS, Crossfit
from drrf_cli.estimator.moments import Moment, Regression
from drrf_cli.estimator.paper.method import PaperFit
from drrf_cli.findings import Findings, InputError, counted
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.model.model import Model, Record, Training
from drrf_cli.workers.threads import Workers


@dataclass
class Settings:
    method: str
    trees: int | None
    min_leaf: int | None
    seed: int
    outcome_model: Any = None
    moment: Moment | None = None  # In the user's units.
    steps: frozenset[str] = STEPS


@dataclass
class Estimand:
    """Moments on the standardised sample, and the unit that turns them back into the user's."""

    moments: list[Moment]
    treated_moments: list[Moment]
    unit: float = 1.0


def build_estimand(design: Design, own: Moment | None) -> Estimand:
    sample, dose = design.sample, design.dose_scaling
    if own is not None:

        def moment(g: Regression, treatment: Array) -> Array:
            given = treatment * dose.scale + dose.centre
            return own(lambda at: g((np.asarray(at) - dose.centre) / dose.scale), given)

        evaluations = moments.tabulate(moment, sample.treatment)
        if not evaluations.weights.any():
            raise InputError("The moment is zero for every row, so there is nothing to estimate.")
        if sample.arms and not np.isin(evaluations.points, range(sample.arms)).all():
            raise InputError(f"The moment may ask g only for the arms 0 to {sample.arms - 1}.")
        return Estimand([moment], [])
    if sample.arms:
        arms = range(1, sample.arms)
        return Estimand([*map(moments.contrast, arms)], [*map(moments.on_treated, arms)])
    direction = 1.0 if design.direction is None else design.direction
    return Estimand([moments.marginal(direction)], [], 1 / dose.scale)


def scaled(stage: SecondStage, factor: float) -> SecondStage:
    forest, bias = stage.effect.forest, stage.effect.bias
    effect = replace(stage.effect, forest=forest.scaled(factor), bias=bias and bias.scaled(factor))
    return SecondStage(
        effect, stage.out_of_bag * factor, stage.out_of_bag_error * factor, stage.choices
    )


def warn_of_forest(stage: SecondStage, findings: Findings) -> None:
    forest = stage.effect.forest
    honest = forest.trees.sizes.reshape(forest.bags, -1)[:, forest.steps :]
    if np.mean(honest == 1) > 0.5 and not (len(forest.term.columns) or forest.steps):
        findings.warn(
            f"{np.sum(honest == 1):,} of {honest.size:,} trees did not split, so all rows get "
            "nearly the same effect. Use targets with commoner values, or a smaller --min-leaf."
        )


def fit_model(design: Design, settings: Settings, workers: Workers, findings: Findings) -> Model:
    # Parallel work is by task. One BLAS thread each keeps sums in order, and cores unshared.
    with threadpool_limits(limits=1):
        return fit_stages(design, settings, workers, findings)


def fit_stages(design: Design, settings: Settings, workers: Workers, findings: Findings) -> Model:
    sample, schema, outcome = design.sample, design.schema, design.outcome_scaling
    estimand = build_estimand(design, settings.moment)
    cross = Crossfit(sample, np.random.SeedSequence(settings.seed), workers, settings.steps)
    bins = fit_bins(design.targets, sample.levels[: sample.target_count])
    rows = Rows(
        bins.encode(design.targets), bins.levels, sample.outcome, sample.weights, sample.units
    )

    grow: Callable[[int, Array], SecondStage]
    if settings.method == "auto":
        scores = auto_scores(
            cross, rows, estimand.moments, estimand.treated_moments, settings.outcome_model
        )

        def grow(contrast: int, labels: Array) -> SecondStage:
            return grow_effect_forest(
                cross,
                bins,
                replace(rows, labels=labels),
                scores.shared_error,
                settings.trees,
                settings.min_leaf,
            )
    else:
        paper = PaperFit(cross, rows, settings.trees, settings.min_leaf)
        scores = paper.scores(
            estimand.moments, estimand.treated_moments, settings.method == "paper-cv"
        )
        paper.report(findings)
        grow = paper.second_stage

    # A moment whose weights do not cancel, such as a mean outcome, needs the outcome's centre back.
    if settings.moment is not None:
        level = moments.tabulate(estimand.moments[0], sample.treatment).weights.sum(axis=0)
        scores.plug_in = scores.plug_in + level[scores.index] * outcome.centre / outcome.scale

    factor = outcome.scale * estimand.unit
    stages = [
        scaled(grow(contrast, labels), factor) for contrast, labels in enumerate(scores.score)
    ]
    unweighted = [first_guess(sample, unconditional(sample), m).fitted[0] for m in estimand.moments]
    diagnostics = diagnose(sample, design.covariates, scores, unweighted)
    warn_of_overlap(schema, diagnostics, len(sample), findings)
    warn_of_piles(schema, sample, scores, findings)
    for stage in stages:
        warn_of_forest(stage, findings)
    if cross.failures:
        findings.warn(
            f"{counted(cross.failures, 'lasso')} did not converge. Leave out controls that nearly "
            "repeat others, with --exclude."
        )

    index = scores.index
    training = Training(
        rows=design.rows[index],
        units=rows.take(index).units,
        weights=sample.weights[index],
        treatment=(sample.treatment * design.dose_scaling.scale + design.dose_scaling.centre)[
            index
        ],
        targets=design.targets[:, index],
        plug_in=scores.plug_in * factor,
        representer=scores.representer * estimand.unit,
        residual=scores.residual * outcome.scale,
        treated_representer=scores.treated_representer,
        effect=np.array([stage.out_of_bag for stage in stages]),
        std_error=np.array([stage.out_of_bag_error for stage in stages]),
    )
    choices = scores.choices | {
        key: "; ".join(dict.fromkeys(stage.choices[key] for stage in stages))
        for key in stages[0].choices
    }
    record = Record(
        __version__, settings.method, settings.seed, settings.trees, settings.min_leaf, len(sample),
        choices, list(findings.notices), list(findings.warnings), diagnostics,
    )  # fmt: skip
    if settings.moment is not None:
        schema = replace(schema, estimand="custom")
    return Model(schema, record, bins, [stage.effect for stage in stages], training)
