"""The default method's effect, from scores that stay in their shards.

What a sample shows well enough is chosen on one: the plug-in's shares, the directions and the
pilot's trees. The additive terms, the forest and the trends rest on sums over all rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.curve import EffectForest
from drrf_cli.effect.directions import Directions
from drrf_cli.effect.joining import Contrast
from drrf_cli.effect.pilot import Pilot, PlugIn, pilot_over
from drrf_cli.effect.plug_in import Mixture, gather_plug_in
from drrf_cli.effect.second_stage import (
    BAGS,
    NO_TREES,
    Correction,
    dictionary_for,
    forest_layout,
    grow_bias_forest,
    in_words,
    pursue,
    row_errors,
    with_directions,
)
from drrf_cli.forest.additive import TermFit
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.filling import Bags, best_rules, earned_weight, grow_bags
from drrf_cli.forest.forest import join_bags
from drrf_cli.forest.growing import Recipe, honest_rules, level_forest
from drrf_cli.forest.rows import Rows
from drrf_cli.forest.shrinkage import shrink_variation
from drrf_cli.forest.summed import HeldRows
from drrf_cli.forest.tuning import LEAVES_PER_TREE, candidates
from drrf_cli.learners.task import SecondStage
from drrf_cli.seeds import Effect, child_seed
from drrf_cli.workers.held import Held
from drrf_cli.workers.threads import Workers

# Every shard's learners shrink alike, and the scores of all rows may show by how much. A term for
# that is added if it lowers their held-out error by so many standard errors.
MENDING_EVIDENCE = 2.0


@dataclass(kw_only=True)
class ShardRows:
    """`rows` has the scores as its labels, and the clusters that all shards number alike."""

    rows: Rows
    contrast: Contrast


@dataclass(kw_only=True)
class ShardedTask:
    shards: Held  # Of `ShardRows`.
    clusters: int
    rows: int
    sample: ShardRows  # Its rows have their own, finer clusters,
    pools: Array  # and these of the shards'.
    targets: Array
    bins: Bins
    trees: int | None
    min_leaf: int | None
    seed: np.random.SeedSequence
    workers: Workers


def plug_in_rows(
    shard: ShardRows, directions: Directions | None, mixture: Mixture, share: float, centre: float
) -> Rows:
    values = mixture.of(shard.contrast.parts.mars, shard.contrast.parts.others) - centre
    return replace(with_directions(shard.rows, directions), labels=share * values)


def less_pilot(rows: Rows, pilot: Pilot) -> Rows:
    return replace(rows, labels=rows.labels - pilot.at(rows.codes))


def scores_left(shard: ShardRows, plug_in: Rows, left: Rows) -> Rows:
    return replace(left, labels=shard.rows.labels - (plug_in.labels - left.labels))


def less_term(rows: Rows, term: TermFit) -> Rows:
    return replace(rows, labels=rows.labels - term.dictionary.values(term.heights, rows.codes))


def less_forest(rows: Rows, bags: Bags, correction: Correction) -> Rows:
    return replace(rows, labels=rows.labels - correction.values(bags.left_out(rows)))


def portable(pilot: Pilot) -> Pilot:
    return replace(pilot, values=np.empty(0), variance=np.empty(0))


@dataclass
class OwnEffects:
    """What gives the training rows their out-of-bag effects and errors."""

    effect: EffectForest
    pilot: Pilot
    correction: Correction
    bags: Bags

    def at(self, rows: Rows, folds: Array) -> tuple[Array, Array]:
        rows = with_directions(rows, self.effect.directions)
        left_out = self.bags.left_out(rows)
        shifts, variance = self.pilot.at_rows(rows, folds, Workers())
        values = self.pilot.at(rows.codes) + shifts + self.correction.values(left_out)
        variance += self.correction.shown(left_out.variance)
        return self.effect.forest.within_limit(values), row_errors(
            self.effect, rows.codes, variance
        )


def fit_pilot(
    task: ShardedTask, rows: Rows, plug_in: PlugIn, mixture: Mixture, directions: Directions | None
) -> tuple[Pilot, HeldRows]:
    """Also what it leaves of the scores. `rows` is the sample."""
    parts, rng = (
        task.sample.contrast.parts,
        np.random.default_rng(child_seed(task.seed, Effect.PILOT)),
    )
    centre = np.average(mixture.of(parts.mars, parts.others), weights=rows.weights)
    values = task.shards.then("Pilot", plug_in_rows, directions, mixture, plug_in.share, centre)
    dictionary = dictionary_for(task.bins, rows, directions)
    term = HeldRows(values, task.clusters).fit_term(dictionary)
    rows = replace(rows, labels=plug_in.values)
    pilot = pilot_over(dictionary, term, rows, plug_in, rng, task.workers)
    left, draws = values.then("Pilot", less_pilot, portable(pilot)), pilot.errors.shape[1]
    if term:
        pilot.errors += HeldRows(left, task.clusters).sampling_errors(term, draws, rng)
    held = HeldRows(task.shards.then("Pilot", scores_left, along=[values, left]), task.clusters)
    if mending := held.fit_term(dictionary, MENDING_EVIDENCE):
        held.shards = held.shards.then("Pilot", less_term, mending)
        pilot.heights = pilot.heights + mending.heights
        pilot.errors += held.sampling_errors(mending, draws, rng)
    return pilot, held


def grow_honest(
    task: ShardedTask, held: HeldRows, levels: Array, leading: tuple[int, ...]
) -> tuple[Correction, Bags, str]:
    """Also what was grown, in words."""
    means, seed = replace(held.cluster_means(), levels=levels), child_seed(task.seed, Effect.FOREST)
    if task.min_leaf:
        rules, may_help = honest_rules(task.min_leaf, len(levels)), True
    else:
        each = candidates(
            (len(levels), task.rows // len(held.shards)), leading, LEAVES_PER_TREE[1:]
        )
        rules, may_help = best_rules(held, means, each, child_seed(task.seed, Effect.LEAF))
    if not (may_help or task.trees):
        bare = Correction(level_forest(means, BAGS, seed)[0], 0.0, True)
        return bare, Bags([], np.empty((0, task.clusters), bool)), NO_TREES
    count, size = forest_layout(task.trees, task.rows)
    bags = grow_bags("Forest", held, means, [recipe := Recipe(rules, size)] * count, seed)
    correction = Correction(join_bags(bags.each), earned_weight(held, means, bags), True)
    return correction, bags, in_words(count, recipe)


def grow_in_shards(task: ShardedTask) -> tuple[SecondStage, OwnEffects]:
    """The stage has the out-of-bag effects of the sample's anchors."""
    sample, parts, seed, directions = task.sample.rows, task.sample.contrast.parts, task.seed, None
    plug_in, mixture = gather_plug_in(parts, sample, shrink_variation)
    if parts.bends:
        pursuit = child_seed(seed, Effect.DIRECTIONS)
        directions = pursue(task.targets, task.bins, sample, plug_in, pursuit)
    rows = with_directions(sample, directions)
    pilot, held = fit_pilot(task, rows, plug_in, mixture, directions)

    correction, bags, grown = grow_honest(
        task, held, rows.levels, pilot.leading_columns(rows.codes)
    )
    if bags.each:
        held.shards = held.shards.then("Forest", less_forest, bags, correction)
    rng = np.random.default_rng(child_seed(seed, Effect.TRENDS))
    pilot.errors += held.missed_trends(pilot.dictionary, pilot.errors.shape[1], rng)

    near, pools = rows.take(parts.anchors), task.pools[parts.anchors]
    unshown = correction.unshown(bags.left_out(replace(near, clusters=pools)).variance)
    unseen = replace(near, labels=pilot.variance + unshown)
    bias = grow_bias_forest(unseen, child_seed(seed, Effect.BIAS), task.workers)
    effect = EffectForest(correction.over(pilot, task.sample.contrast.limit), bias, 1.0, directions)
    own = OwnEffects(effect, portable(pilot), correction, bags)
    at_anchors = own.at(
        replace(sample.take(parts.anchors), clusters=pools), parts.folds[parts.anchors]
    )
    return SecondStage(effect, *at_anchors, correction.choices(grown, effect, plug_in.share)), own
