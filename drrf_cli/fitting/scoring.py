"""From a design to doubly robust scores, with what its groups and voids call for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.averages import LEAST_COMPARED
from drrf_cli.checks.overlap import violation_allowance, violation_rows
from drrf_cli.checks.positivity import Violation
from drrf_cli.design.design import Design
from drrf_cli.design.fixed_effects import absorb_fixed_effects
from drrf_cli.estimands.scored import Moments, Scored
from drrf_cli.estimator.auto.method import AutoMethod
from drrf_cli.estimator.balancing import balance_fixed_effects
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import tabulate
from drrf_cli.estimator.paper.method import paper_method
from drrf_cli.estimator.rough_forest import SMOOTH, rough_forest
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import Method, SecondStage, Task
from drrf_cli.fitting.request import Request
from drrf_cli.forest.bins import fit_bins
from drrf_cli.forest.rows import Rows, child_seed
from drrf_cli.workers.threads import Workers

SHARD_FOLDS = 4  # As for any large sample, and the same in all shards, whose folds are joined.


def choose_method(request: Request) -> Method:
    if request.method == "auto":
        return AutoMethod(outcome_model=request.outcome_model)
    return partial(paper_method, cross_validated=request.method == "paper-cv")


def pose_task(design: Design, moments: Moments, request: Request, cross: Crossfit) -> Task:
    sample = design.sample
    bins = fit_bins(design.targets, sample.levels[: sample.target_count])
    codes = bins.encode(design.targets)
    return Task(
        cross=cross,
        bins=bins,
        rows=Rows(codes, bins.levels, sample.outcome, sample.weights, sample.clusters),
        moments=moments.main,
        treated_moments=moments.on_treated,
        trees=request.trees,
        min_leaf=request.min_leaf,
    )


def with_outcome_level(scores: Scores, design: Design, moments: Moments) -> Scores:
    """A moment whose weights do not cancel, such as a mean outcome, needs the level back."""
    outcome, treatment = design.outcome_scaling, design.sample.treatment
    totals = np.array([tabulate(m, treatment).weights.sum(axis=0) for m in moments.main])
    if not totals.any():
        return scores
    offsets = totals * (outcome.centre + design.absorbed) / outcome.scale
    return replace(scores, plug_in=scores.plug_in + offsets[:, scores.index])


@dataclass
class MethodScorer:
    violations: list[Violation]
    request: Request
    method: Method
    workers: Workers

    def crossfit(self, design: Design) -> Crossfit:
        return self.deal(absorb_fixed_effects(design))

    def deal(self, design: Design) -> Crossfit:
        seed = np.random.SeedSequence(self.request.seed)
        if design.shard_number is None:
            return Crossfit(design.sample, seed, self.workers)
        seed = child_seed(seed, 8, design.shard_number)
        return Crossfit(design.sample, seed, self.workers, SHARD_FOLDS)

    def __call__(self, design: Design, moments_of: Callable[[Design], Moments]) -> Scored:
        return self.score(design, moments_of(design), violation_rows(design, self.violations))

    def score(self, design: Design, moments: Moments, uncompared: Array) -> Scored:
        design = absorb_fixed_effects(design)
        sample = replace(design.sample, no_overlap=np.any(uncompared, axis=0))
        design = replace(design, sample=sample)
        task = pose_task(design, moments, self.request, self.deal(design))
        scores, grow = self.method(task)
        levels = design.absorbed / design.outcome_scaling.scale
        scores = balance_fixed_effects(scores, sample, levels, moments.main, moments.on_treated)
        scores = with_outcome_level(scores, design, moments)
        return Scored(
            design=design,
            moments=moments,
            task=task,
            scores=scores,
            grow=grow,
            uncompared=uncompared,
        )


def grow_forests(scored: Scored) -> list[SecondStage]:
    """One for each contrast, in the user's units."""
    scores = scored.scores
    if scored.uncompared.any():
        allowance = violation_allowance(scored.design, scored.uncompared)[:, scores.index]
        scores = replace(scores, representer=scores.representer * allowance)
    return [scored.grow(scores, c).scaled(scored.unit) for c in range(len(scores.plug_in))]


def extrapolate_violations(scored: Scored) -> Scored:
    """Give each row of a void the effect of compared rows with like targets.

    The outcome model's own is arbitrary there: with one arm, a level and an effect look the same.
    """
    scores, task = scored.scores, scored.task
    if scored.quotient or not scored.uncompared.any():
        return scored
    plug_in, rows = scores.plug_in.copy(), task.rows.take(scores.index)
    violations = scored.uncompared[:, scores.index]
    for contrast, violation in enumerate(violations):
        index = np.flatnonzero(~violation)
        if not violation.any() or len(np.unique(rows.clusters[index])) < LEAST_COMPARED:
            continue
        correction = np.average(
            (scores.score - scores.plug_in)[contrast], weights=rows.weights * ~violation
        )
        compared = replace(rows, labels=plug_in[contrast] + correction).take(index)
        forest, _ = rough_forest(task, compared, SMOOTH, 2)
        plug_in[contrast, violation] = forest.predict(rows.codes.compress(violation, axis=1))
    representer = np.where(violations, 0, scores.representer)
    return replace(scored, scores=replace(scores, plug_in=plug_in, representer=representer))
