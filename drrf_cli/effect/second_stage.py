"""The default method's effect: a pilot from the plug-in, and an honest forest on what it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, chunks, single_precision
from drrf_cli.effect.curve import EffectForest
from drrf_cli.effect.directions import Directions
from drrf_cli.effect.pilot import Pilot, PlugIn, fit_pilot, no_pilot
from drrf_cli.effect.plug_in import gather_plug_in, ingredients_of
from drrf_cli.effect.pursuit import find_directions
from drrf_cli.effect.trends import missed_trends
from drrf_cli.forest.additive import Dictionary, TermPlan, build_dictionary, fit_term
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import (
    OutOfBag,
    Recipe,
    bag_layout,
    grow_forest,
    honest_rules,
    level_forest,
)
from drrf_cli.forest.rows import Rows
from drrf_cli.forest.shrinkage import shrink_variation
from drrf_cli.forest.tuning import (
    COSTLY_ROWS,
    LEAVES_PER_TREE,
    candidates,
    choose_rules,
    promising_columns,
)
from drrf_cli.learners.limit import largest_effect
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.task import SecondStage, Task
from drrf_cli.seeds import Effect, Stream, child_seed
from drrf_cli.wording import counted
from drrf_cli.workers.threads import Workers

# Trees × rows are held to a budget. On many rows each leaf is steady, so fewer trees do.
TREES, TREE_ROWS = 1000, 50_000_000
BAGS = 100  # At most. Each takes one draw of the pilot's error; more give steadier intervals.
# The bias forest. More and finer trees follow the uncertainty better, and slow `ci`.
BIAS_BAGS, BIAS_LEAVES = 12, 120
NO_TREES = "none, as trial trees found nothing left to fit"
CHUNK = 65_536  # Rows predicted at once, each with a value for every bag.


def grow_bias_forest(rows: Rows, seed: np.random.SeedSequence, workers: Workers) -> Forest | None:
    """A small forest for the typical size of an error, given its variance as the rows' labels."""
    if rows.labels.max() <= 0 or rows.cluster_count < 4:
        return None
    sizes = replace(rows, labels=single_precision(np.sqrt(rows.labels)))
    rules = honest_rules(max(2, len(rows) // (5 * BIAS_LEAVES)), len(rows.levels))
    return grow_forest("Intervals", sizes, Recipe(rules, 2), BIAS_BAGS, seed, workers)[0]


def predict_in_parts(forest: Forest, codes: Array) -> Array:
    return np.concatenate([forest.predict(codes[:, p].copy()) for p in chunks(len(codes.T), CHUNK)])


def pursue(
    targets: Array, bins: Bins, rows: Rows, plug_in: PlugIn, seed: np.random.SeedSequence
) -> Directions | None:
    targets = targets[bins.target]
    targets = np.where(bins.marks_blank[:, None], np.isnan(targets), targets)
    noise, labelled = float(np.mean(plug_in.errors**2)), replace(rows, labels=plug_in.values)
    return find_directions(labelled, targets, bins.sizes, noise, np.random.default_rng(seed))


def with_directions(rows: Rows, directions: Directions | None) -> Rows:
    if not directions:
        return rows
    levels = np.pad(rows.levels, (0, len(directions)))
    return replace(rows, codes=directions.extend(rows.codes), levels=levels)


def dictionary_for(bins: Bins, rows: Rows, directions: Directions | None) -> Dictionary:
    bins = directions.appended_to(bins) if directions else bins
    return build_dictionary(bins, rows, len(directions or ()))


def forest_layout(trees: int | None, rows: int) -> tuple[int, int]:
    """The bags and their size. Few trees come in smaller bags, as intervals need many of those."""
    if trees:
        return bag_layout(trees, BAGS)
    trees = int(np.clip(TREE_ROWS // rows, BAGS, TREES))
    bags = max(bag_layout(trees, BAGS)[0], BAGS // 2)
    return bags, -(-trees // bags)


def in_words(bags: int, recipe: Recipe) -> str:
    rules = recipe.rules
    return (
        f"{bags * recipe.bag_size:,} trees in {bags} bags, "
        + f"leaves of {rules.min_leaf:,} rows or more"
        + f", on the pilot's {counted(len(rules.columns), 'leading column')}" * bool(rules.columns)
        + ", over an additive lasso" * bool(recipe.term)
    )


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
    each = candidates(rows.codes.shape, leading, LEAVES_PER_TREE)
    if len(rows) > COSTLY_ROWS and not (task.trees or task.min_leaf or term):
        if (columns := promising_columns(rows, leading, tuning, workers)) is None:
            return *level_forest(rows, BAGS, seed), NO_TREES
        each = [rules for rules in each if rules.columns == columns]
    if task.min_leaf:
        rules = honest_rules(task.min_leaf, len(rows.levels))
    else:
        rules = choose_rules(rows, term, each, tuning, workers)
    bags, size = forest_layout(task.trees, len(rows))
    recipe = Recipe(rules, size, term)
    return *grow_forest("Forest", rows, recipe, bags, seed, workers), in_words(bags, recipe)


@dataclass
class Correction:
    """The honest forest on what the pilot leaves, of whose variation `weight` is kept."""

    honest: Forest
    weight: float
    has_pilot: bool

    def values(self, left_out: OutOfBag) -> Array:
        return self.weight * left_out.effect + (1 - self.weight) * self.honest.intercepts.mean()

    def over(self, pilot: Pilot, limit: float | None) -> Forest:
        shrunk = replace(self.honest.scaled(self.weight), intercepts=self.honest.intercepts)
        return replace(pilot.carry(shrunk), limit=limit)

    def shown(self, variance: Array) -> Array:
        """What the bags show, given the honest forest's own variance."""
        return self.weight**2 * variance + (1 - self.weight**2) * self.honest.intercepts.var()

    def unshown(self, variance: Array) -> Array:
        """An estimate of variance V, shrunk to the share s that is signal, errs by s V in square.

        The bags show s² V of that. What a pilot leaves is rough, so the best leaf for it has a
        square bias of about as much again.
        """
        return (self.weight * (1 - self.weight) + self.weight**2 * self.has_pilot) * variance

    def choices(self, grown: str, effect: EffectForest, share: float) -> dict[str, str]:
        directions = len(effect.directions or ())
        return {
            "forest": grown,
            "under the forest": "the plug-in, as an additive term" * self.has_pilot
            + " and boosted trees" * bool(effect.forest.shared)
            + f", over {counted(directions, 'learned direction')}" * bool(directions),
            "shrinkage weights": f"plug-in {share:.2f}, forest {self.weight:.2f}",
        }


def row_errors(effect: EffectForest, codes: Array, variance: Array) -> Array:
    return effect.error(variance, predict_in_parts(effect.bias, codes) if effect.bias else 0.0)


def weighed_scores(task: Task, nuisances: Nuisances, contrast: int) -> Rows:
    rows = replace(task.rows, labels=nuisances.pseudo_outcome[contrast])
    if nuisances.focus is None:
        return rows
    return replace(rows, weights=rows.weights * nuisances.focus[contrast])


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
        cross, rows = task.cross, weighed_scores(task, nuisances, contrast)
        seed, bins, directions = child_seed(cross.seed, Stream.EFFECT), task.bins, None
        workers = cross.workers.unless_small(rows.codes.size)
        if nuisances.basis:
            parts = ingredients_of(task, nuisances, contrast)
            plug_in = gather_plug_in(parts, rows, self.shrinkage_of)[0]
            if parts.bends:
                pursuit = child_seed(seed, Effect.DIRECTIONS)
                directions = self.pursue(cross.sample.covariates, bins, rows, plug_in, pursuit)
            dictionary = dictionary_for(bins, rows := with_directions(rows, directions), directions)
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
        weight = self.shrinkage_of(left_out.effect, rows, presumed)
        correction = Correction(honest, weight, bool(nuisances.basis))
        corrections = correction.values(left_out)
        forest_variance = left_out.variance
        del term, left_out  # Each holds several values for every row.
        rng = np.random.default_rng(child_seed(seed, Effect.TRENDS))
        residuals = replace(rows, labels=rows.labels - corrections)
        pilot.errors += self.missed_trends(dictionary, residuals, pilot.errors.shape[1], rng)
        forest = correction.over(pilot, largest_effect(cross.sample, task.moments[contrast]))

        unshown = pilot.variance + correction.unshown(forest_variance[plug_in.anchors])
        unseen = replace(rows.take(plug_in.anchors), labels=unshown)
        bias = self.grow_bias_forest(unseen, child_seed(seed, Effect.BIAS), workers)
        effect = EffectForest(
            forest, bias, nuisances.inflation[contrast] if nuisances.inflation else 1.0, directions
        )

        shifts, variance = pilot.at_rows(rows, cross.folds, workers)
        out_of_bag = (plug_in.held_out if plug_in.exact else pilot.values + shifts) + corrections
        error = row_errors(effect, rows.codes, variance + correction.shown(forest_variance))
        choices = correction.choices(grown, effect, plug_in.share)
        return SecondStage(effect, forest.within_limit(out_of_bag), error, choices)
