"""Nuisances for a design in shards. Each is cross-fitted by itself, and gives back only values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.shards import in_each_shard
from drrf_cli.estimands.learner import Moments, NuisanceFit
from drrf_cli.estimator.auto.joining import Joiner, ShardPart, take_apart
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.task import Task
from drrf_cli.fitting.learning import MethodLearner, pose_task
from drrf_cli.overlap.mapping import violation_rows
from drrf_cli.overlap.positivity import Violation
from drrf_cli.seeds import child_seed
from drrf_cli.workers.threads import Workers


def learn_shard(
    learner: MethodLearner,
    moments_of: Callable[[Design], Moments],
    count: int,
    shard: Design,
    no_overlap: Array,
) -> tuple[ShardPart, int]:
    """In the unit of the whole design's outcome. Also the lassos that did not converge."""
    fit = learner.learn(shard.with_outcome(shard.outcome), moments_of(shard), no_overlap)
    scale = fit.design.outcome_scaling.scale / shard.outcome_scaling.scale
    part = take_apart(fit.nuisances, shard.sample, scale, count)
    part.by_row["folds"] = fit.task.cross.folds
    if shard.sample.fixed_effects:
        part.by_row["absorbed"] = np.asarray(fit.design.absorbed)
    return part, fit.task.cross.failures


@dataclass
class ShardLearner:
    """The forest grows on this machine, which holds the scores and the targets in any case."""

    violations: list[Violation]
    within: MethodLearner  # Goes to wherever a shard is fitted.
    workers: Workers

    @property
    def crossfit(self) -> Callable[[Design], Crossfit]:
        return self.within.crossfit

    def task(self, design: Design, moments: Moments) -> Task:
        return self.within.task(design, moments)

    def nuisances(self, design: Design, moments_of: Callable[[Design], Moments]) -> NuisanceFit:
        assert design.shards
        count, no_overlap = len(design.shards.rows), violation_rows(design, self.violations)
        learn = partial(learn_shard, self.within, moments_of, count)
        joiner, failures, spec = Joiner(len(design.sample)), 0, self.within.spec
        for rows, (part, failed) in in_each_shard("Shards", learn, design, no_overlap):
            assert not isinstance(rows, slice)
            joiner.add(rows, part)
            failures = max(failures, failed)

        joined, moments = joiner.joined(design.sample), moments_of(design)
        shards = f"{count:,} of about {len(design.sample) // count:,} rows (the first is described)"
        joined.choices = {"shards": shards} | joined.choices
        if design.sample.fixed_effects:
            design = less_absorbed(design, joiner.by_row["absorbed"])
        folds = joiner.by_row["folds"]
        cross = Crossfit(design.sample, child_seed(spec.seed), self.workers, folds, failures)
        task = pose_task(design, moments, spec, cross)
        return NuisanceFit(
            design=design, moments=moments, task=task, nuisances=joined, no_overlap=no_overlap
        )


def less_absorbed(design: Design, level: Array) -> Design:
    """As the shards saw the outcome, but still in the unit that their scores are in."""
    outcome = design.sample.outcome - level / design.outcome_scaling.scale
    sample = replace(design.sample, outcome=outcome, former_span=design.sample.span)
    return replace(design, sample=sample, absorbed=level)
