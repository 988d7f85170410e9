"""Scores for a design in shards. Each is cross-fitted by itself, and gives back only scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.checks.overlap import violation_rows
from drrf_cli.checks.positivity import Violation
from drrf_cli.design.design import Design
from drrf_cli.design.shards import in_each_shard
from drrf_cli.estimands.scored import Moments, Scored
from drrf_cli.estimator.auto.joining import Joiner, ShardScores, take_apart
from drrf_cli.estimator.auto.method import AutoMethod
from drrf_cli.estimator.auto.plug_in import AutoScores
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.fitting.scoring import MethodScorer, pose_task
from drrf_cli.workers.threads import Workers


def score_shard(
    scorer: MethodScorer,
    moments_of: Callable[[Design], Moments],
    count: int,
    shard: Design,
    uncompared: Array,
) -> tuple[ShardScores, int]:
    """In the unit of the whole design's outcome. Also the lassos that did not converge."""
    scored = scorer.score(shard.with_outcome(shard.outcome), moments_of(shard), uncompared)
    assert isinstance(scored.scores, AutoScores)
    scale = scored.design.outcome_scaling.scale / shard.outcome_scaling.scale
    part = take_apart(scored.scores, shard.sample, scale, count)
    part.by_row["folds"] = scored.task.cross.folds
    if shard.sample.fixed_effects:
        part.by_row["group level"] = np.asarray(scored.design.absorbed)
    return part, scored.task.cross.failures


@dataclass
class ShardScorer:
    """The forest grows on this machine, which holds the scores and the targets in any case."""

    violations: list[Violation]
    within: MethodScorer  # Goes to wherever a shard is scored.
    workers: Workers

    @property
    def crossfit(self) -> Callable[[Design], Crossfit]:
        return self.within.crossfit

    def __call__(self, design: Design, moments_of: Callable[[Design], Moments]) -> Scored:
        request, method = self.within.request, self.within.method
        assert design.shards and isinstance(method, AutoMethod)
        count, uncompared = len(design.shards.rows), violation_rows(design, self.violations)
        score = partial(score_shard, self.within, moments_of, count)
        joiner, failures = Joiner(len(design.sample)), 0
        for rows, (part, failed) in in_each_shard("Shards", score, design, uncompared):
            assert not isinstance(rows, slice)
            joiner.add(rows, part)
            failures = max(failures, failed)

        scores, moments = joiner.scores(design.sample), moments_of(design)
        shards = f"{count:,} of about {len(design.sample) // count:,} rows (the first is described)"
        scores.choices = {"shards": shards} | scores.choices
        if design.sample.fixed_effects:
            design = less_absorbed(design, joiner.by_row["group level"])
        seed = np.random.SeedSequence(request.seed)
        cross = Crossfit(design.sample, seed, self.workers, joiner.by_row["folds"], failures)
        task = pose_task(design, moments, request, cross)
        return Scored(
            design=design,
            moments=moments,
            task=task,
            scores=scores,
            grow=partial(method.forest, task),
            uncompared=uncompared,
        )


def less_absorbed(design: Design, level: Array) -> Design:
    """As the shards saw the outcome, but still in the unit that their scores are in."""
    outcome = design.sample.outcome - level / design.outcome_scaling.scale
    sample = replace(design.sample, outcome=outcome, former_span=design.sample.span)
    return replace(design, sample=sample, absorbed=level)
