"""The default method's effect: a pilot from the plug-in, and an honest forest on what it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.plug_in import gather_plug_in
from drrf_cli.estimator.limit import largest_effect
from drrf_cli.estimator.nuisances import Nuisances
from drrf_cli.estimator.task import SecondStage, Task
from drrf_cli.findings import counted
from drrf_cli.forest.additive import TermPlan, build_dictionary, fit_term
from drrf_cli.forest.directions import Directions
from drrf_cli.forest.effect import EffectForest
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import (
    OutOfBag,
    Recipe,
    bag_layout,
    grow_forest,
    honest_rules,
    level_forest,
)
from drrf_cli.forest.pilot import Pilot, PlugIn, fit_pilot, no_pilot
from drrf_cli.forest.pursuit import find_directions
from drrf_cli.forest.rows import Rows, rounded
from drrf_cli.forest.shrinkage import shrink_variation
from drrf_cli.forest.trends import missed_trends
from drrf_cli.forest.tuning import choose_rules, trees_may_help
from drrf_cli.seeds import Effect, Stream, child_seed
from drrf_cli.workers.threads import Workers, chunks

# Trees × rows are held to a budget. On many rows each leaf is steady, so fewer trees do.
TREES, TREE_ROWS, LEAST_TREES = 1000, 50_000_000, 200
BAGS = 100  # At most. Each takes one draw of the pilot's error; more give steadier intervals.
# The bias forest. More and finer trees follow the uncertainty better, and slow `ci`.
BIAS_BAGS, BIAS_LEAVES = 12, 120
CHUNK = 65_536  # Rows predicted at once, each with a value for every bag.


def grow_bias_forest(rows: Rows, seed: np.random.SeedSequence, workers: Workers) -> Forest | None:
    """A small forest for the typical size of an error, given its variance as the rows' labels."""
    if rows.labels.max() <= 0 or rows.cluster_count < 4:
        return None
    sizes = replace(rows, labels=rounded(np.sqrt(rows.labels)))
    rules = honest_rules(max(2, len(rows) // (5 * BIAS_LEAVES)), len(rows.levels))
    return grow_forest("Intervals", sizes, Recipe(rules, 2), BIAS_BAGS, seed, workers)[0]


def predict_in_parts(forest: Forest, codes: Array) -> Array:
    return np.concatenate([forest.predict(codes[:, p].copy()) for p in chunks(len(codes.T), CHUNK)])


def pursue(
    task: Task, rows: Rows, plug_in: PlugIn, seed: np.random.SeedSequence
) -> Directions | None:
    targets, bins = task.cross.sample.covariates[task.bins.target], task.bins
    targets = np.where(bins.marks_blank[:, None], np.isnan(targets), targets)
    noise, labelled = float(np.mean(plug_in.errors**2)), replace(rows, labels=plug_in.values)
    return find_directions(labelled, targets, bins.sizes, noise, np.random.default_rng(seed))


def grow_honest(
    task: Task,
    rows: Rows,
    term: TermPlan | None,
    leading: tuple[int, ...],
    seed: np.random.SeedSequence,
    workers: Workers,
) -> tuple[Forest, OutOfBag, str]:
    """Also what was grown, in words."""
    tuning, seed = child_seed(seed, Effect.LEAF), child_seed(seed, Effect.FOREST)
    if not (task.trees or task.min_leaf or term or trees_may_help(rows, leading, tuning, workers)):
        return *level_forest(rows, BAGS, seed), "none, as trial trees found nothing left to fit"
    if task.min_leaf:
        rules = honest_rules(task.min_leaf, len(rows.levels))
    else:
        rules = choose_rules(rows, term, leading, tuning, workers)
    usual = int(np.clip(TREE_ROWS // len(rows), LEAST_TREES, TREES))
    bags, size = bag_layout(task.trees or usual, BAGS)
    recipe = Recipe(rules, size, term)
    grown = f"{bags * size:,} trees in {bags} bags, leaves of {rules.min_leaf:,} rows or more"
    grown += f", on the pilot's {counted(len(leading), 'leading column')}" * bool(rules.columns)
    grown += ", over an additive lasso" * bool(term)
    return *grow_forest("Forest", rows, recipe, bags, seed, workers), grown


@dataclass(frozen=True)
class ForestStage:
    """Its fields are parts that a benchmark can swap."""

    shrinkage_of: Callable[[Array, Rows, float], float] = shrink_variation
    pursue: Callable[..., Directions | None] = pursue
    fit_pilot: Callable[..., Pilot] = fit_pilot
    missed_trends: Callable[..., Array] = missed_trends
    grow_bias_forest: Callable[..., Forest | None] = grow_bias_forest

    def __call__(self, task: Task, nuisances: Nuisances, contrast: int) -> SecondStage:
        """Nuisances with no basis give no pilot, and the forest then has all the say."""
        cross, rows = task.cross, replace(task.rows, labels=nuisances.pseudo_outcome[contrast])
        if nuisances.focus is not None:
            rows = replace(rows, weights=rows.weights * nuisances.focus[contrast])
        seed, bins, directions = child_seed(cross.seed, Stream.EFFECT), task.bins, None
        workers = cross.workers.unless_small(rows.codes.size)
        if nuisances.basis:
            plug_in = gather_plug_in(task, rows, nuisances, contrast, self.shrinkage_of)
            if nuisances.basis.posterior.bends:
                directions = self.pursue(task, rows, plug_in, child_seed(seed, Effect.DIRECTIONS))
            if directions:
                bins = directions.appended_to(bins)
                rows = replace(rows, codes=directions.extend(rows.codes), levels=bins.levels)
            dictionary = build_dictionary(bins, rows, len(directions or ()))
            pilot = self.fit_pilot(
                dictionary, rows, plug_in, child_seed(seed, Effect.PILOT), workers
            )
        else:
            dictionary = build_dictionary(bins, rows)
            plug_in, pilot = no_pilot(dictionary, len(rows), len(cross.fold_numbers), BAGS)

        rows = replace(rows, labels=rows.labels - pilot.values)
        presumed = 0 if nuisances.basis else 0.5
        # A pilot has an additive term of its own, and has left nothing for another to find.
        term = (
            None
            if nuisances.basis
            else fit_term(dictionary, rows, child_seed(seed, Effect.TERM), workers)
        )
        leading = pilot.leading_columns(rows.codes)
        honest, left_out, grown = grow_honest(task, rows, term, leading, seed, workers)
        weight, levels = self.shrinkage_of(left_out.effect, rows, presumed), honest.intercepts
        corrections = weight * left_out.effect + (1 - weight) * levels.mean()
        forest_variance = left_out.variance
        del term, left_out  # Each holds several values for every row.
        rng = np.random.default_rng(child_seed(seed, Effect.TRENDS))
        residuals = replace(rows, labels=rows.labels - corrections)
        pilot.errors += self.missed_trends(dictionary, residuals, pilot.errors.shape[1], rng)
        forest = pilot.carry(replace(honest.scaled(weight), intercepts=levels))
        forest.limit = largest_effect(cross.sample, task.moments[contrast])

        # An estimate of variance V, shrunk to the share s that is signal, errs by s V in square.
        # The bags show s² V of that. What a pilot leaves is rough, so the best leaf for it has a
        # square bias of about as much again.
        unshown = weight * (1 - weight) + weight**2 * bool(nuisances.basis)
        shrinkage = unshown * forest_variance[plug_in.anchors]
        unseen = replace(rows.take(plug_in.anchors), labels=pilot.variance + shrinkage)
        bias = self.grow_bias_forest(unseen, child_seed(seed, Effect.BIAS), workers)
        effect = EffectForest(
            forest, bias, nuisances.inflation[contrast] if nuisances.inflation else 1.0, directions
        )

        out_of_fold, variance = pilot.at_rows(plug_in, rows, cross.folds, workers)
        out_of_bag = out_of_fold + corrections
        variance += weight**2 * forest_variance + (1 - weight**2) * levels.var()
        error = effect.error(variance, predict_in_parts(bias, rows.codes) if bias else 0.0)
        choices = {
            "forest": grown,
            "under the forest": "the plug-in, as an additive term" * bool(nuisances.basis)
            + (" and boosted trees" if forest.shared else "")
            + (f", over {counted(len(directions), 'learned direction')}" if directions else ""),
            "shrinkage weights": f"plug-in {plug_in.share:.2f}, forest {weight:.2f}",
        }
        return SecondStage(effect, forest.within_limit(out_of_bag), error, choices)
