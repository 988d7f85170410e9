"""One outcome's effects, from its scored shards, and the training rows' own."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.fit import warn_of_forest
from drrf_cli.effect.curve import Effect
from drrf_cli.effect.joining import Contrast
from drrf_cli.effect.sharded import OwnEffects, ShardedTask, ShardRows, grow_in_shards
from drrf_cli.fitting.stages import constant_effects
from drrf_cli.forest.bins import Bins, fit_bins
from drrf_cli.forest.rows import Rows
from drrf_cli.inference.score import EFFECT, Scores
from drrf_cli.inference.training import Training
from drrf_cli.learners.task import SecondStage
from drrf_cli.model.folder import pools_of
from drrf_cli.model.shard_files import shard_bytes
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.shards.gathering import Gathered, with_distributions
from drrf_cli.shards.scoring import Scored
from drrf_cli.studies.estimand import Estimand
from drrf_cli.workers.held import Held
from drrf_cli.workers.threads import Workers


@dataclass
class Frame:
    """How the forest sees one outcome's rows: binned, pooled, and in a unit of their own."""

    outcome: int
    bins: Bins
    pools: Array
    unit: float

    def pool_numbers(self, keys: Array) -> Array:
        return np.searchsorted(self.pools, pools_of(keys))

    def rows(self, codes: Array, clusters: Array, contrast: Contrast) -> ShardRows:
        own = contrast.scaled(1 / self.unit)
        rows = Rows(codes, self.bins.levels, own.scores, own.weights, clusters)
        return ShardRows(rows=rows, contrast=own)


def shard_rows(outcomes: list[Scored], frame: Frame, contrast: int) -> ShardRows:
    scored = outcomes[frame.outcome]
    codes = frame.bins.encode(scored.training.targets)
    return frame.rows(codes, frame.pool_numbers(scored.keys), scored.contrasts[contrast])


@dataclass
class Grown:
    frame: Frame
    effects: list[Effect]
    stages: list[SecondStage]
    own: list[OwnEffects]
    totals: list[Scores]


def grow_effects(
    scored: Held, outcome: int, gathered: Gathered, estimand: Estimand, workers: Workers
) -> Grown:
    spec, totals = gathered.job.spec, gathered.totals
    keys, targets, contrasts = gathered.sample()
    clusters = np.cumsum(np.diff(keys, prepend=keys[:1]) != 0)
    schema = gathered.schema = with_distributions(gathered.schema, targets, clusters)
    bins = fit_bins(targets, np.array([target.levels for target in schema.targets], np.int32))
    grown = Grown(
        frame := Frame(outcome, bins, gathered.pools, gathered.facts.unit), [], [], [], totals
    )
    if not schema.targets:
        return replace(grown, effects=constant_effects(estimand, totals))
    codes = bins.encode(targets)
    for contrast, scores in enumerate(totals):
        task = ShardedTask(
            shards=scored.then("Pilot", shard_rows, frame, contrast),
            clusters=len(frame.pools),
            rows=sum(own.rows for own in gathered.each),
            sample=frame.rows(codes, clusters, contrasts.pop(0)),
            pools=frame.pool_numbers(keys),
            targets=targets,
            bins=bins,
            trees=spec.trees,
            min_leaf=spec.min_leaf,
            seed=child_seed(spec.seed, Stream.EFFECT),
            workers=workers,
        )
        stage, own = grow_in_shards(task)
        stage = stage.scaled(frame.unit).widened(scores[EFFECT].bias_allowance)
        warn_of_forest(codes, spec.min_leaf, stage, gathered.findings)
        grown.effects.append(stage.effect)
        grown.stages.append(stage)
        grown.own.append(own)
    return grown


def with_effects(outcomes: list[Scored], grown: Grown) -> Training:
    training, found = outcomes[grown.frame.outcome].training, []
    for contrast, own in enumerate(grown.own):
        shard = shard_rows(outcomes, grown.frame, contrast)
        effect, error = np.array(own.at(shard.rows, shard.contrast.parts.folds)) * grown.frame.unit
        found.append((effect, np.hypot(error, grown.totals[contrast][EFFECT].bias_allowance)))
    codes = np.empty((0, len(training)))
    found = found or [effect.predict_with_error(codes) for effect in grown.effects]
    effects, errors = np.swapaxes(found, 0, 1)
    return replace(training, effect=effects, std_error=errors)


def shard_file(outcomes: list[Scored], each: list[Grown]) -> bytes:
    return shard_bytes([with_effects(outcomes, grown) for grown in each], outcomes[0].keys)
