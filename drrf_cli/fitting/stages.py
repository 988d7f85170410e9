"""From a design to a model: scores first, then a forest on them for each contrast."""

from dataclasses import replace
from functools import partial

import numpy as np

from drrf_cli.checks.fit import check_fit
from drrf_cli.design.design import Design
from drrf_cli.estimands.catalogue import ESTIMANDS
from drrf_cli.estimands.estimand import Moments
from drrf_cli.estimator.auto.method import AutoMethod
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import tabulate
from drrf_cli.estimator.paper.method import paper_method
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import Method, Task
from drrf_cli.findings import Findings
from drrf_cli.fitting.packing import pack_record, pack_training
from drrf_cli.fitting.request import Request
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.model.model import Model, Training
from drrf_cli.workers.threads import Workers


def fit_model(
    design: Design, request: Request, method: Method, workers: Workers, findings: Findings
) -> Model:
    moments = ESTIMANDS[design.schema.estimand].moments(design)
    task = pose_task(design, moments, request, workers)
    scores, grow = method(task)
    scores = with_outcome_centre(scores, design, moments)
    unit = design.outcome_scaling.scale * moments.unit
    stages = [grow(scores, contrast).scaled(unit) for contrast in range(len(moments.main))]
    diagnostics = check_fit(design, task, scores, stages, findings)
    record = pack_record(design, request, scores, stages, diagnostics, findings)
    training = pack_training(design, scores, moments.unit, stages)
    return Model(
        design.schema, record, task.bins, [stage.effect for stage in stages], training, None
    )


def score_design(design: Design, request: Request, workers: Workers) -> Training:
    """Cross-fitted scores alone. With no forest, the effects and their errors are NaN."""
    moments = ESTIMANDS[design.schema.estimand].moments(design)
    scores, _ = choose_method(request)(pose_task(design, moments, request, workers))
    return pack_training(design, with_outcome_centre(scores, design, moments), moments.unit, [])


def choose_method(request: Request) -> Method:
    if request.method == "auto":
        return AutoMethod(outcome_model=request.outcome_model)
    return partial(paper_method, cross_validated=request.method == "paper-cv")


def pose_task(design: Design, moments: Moments, request: Request, workers: Workers) -> Task:
    sample = design.sample
    bins = fit_bins(design.targets, sample.levels[: sample.target_count])
    codes = bins.encode(design.targets)
    return Task(
        cross=Crossfit(sample, np.random.SeedSequence(request.seed), workers),
        bins=bins,
        rows=Rows(codes, bins.levels, sample.outcome, sample.weights, sample.units),
        moments=moments.main,
        treated_moments=moments.on_treated,
        trees=request.trees,
        min_leaf=request.min_leaf,
    )


def with_outcome_centre(scores: Scores, design: Design, moments: Moments) -> Scores:
    """A moment whose weights do not cancel, such as a mean outcome, needs the centre back."""
    outcome, treatment = design.outcome_scaling, design.sample.treatment
    levels = np.array([tabulate(m, treatment).weights.sum(axis=0) for m in moments.main])
    if not levels.any():
        return scores
    offset = levels[:, scores.index] * outcome.centre / outcome.scale
    return replace(scores, plug_in=scores.plug_in + offset)
