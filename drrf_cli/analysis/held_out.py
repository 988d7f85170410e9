"""Small forests on the stored scores of some rows, to predict the effect at others."""

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import BAG_SIZE, Recipe, grow_forests, honest_rules
from drrf_cli.forest.rows import Blocks, Rows
from drrf_cli.inference.score import Score
from drrf_cli.model.model import Model
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

MAX_ROWS = 100_000  # That a fold's forest or rule learns from. More would gain little, slowly.
LEAST_CLUSTERS = 6
# Bags × rows are held to a budget. More would only smooth the predictions a little.
BAG_ROWS, BAG_RANGE = 400_000, (4, 40)


def scored_rows(model: Model, score: Score, targets: Array) -> Rows:
    codes = model.bins.encode(targets)
    return Rows(codes, model.bins.levels, score.numerator, score.weights, score.clusters)


def small_forest(
    model: Model, rows: Rows, index: Array, seed: np.random.SeedSequence
) -> Forest | None:
    """A forest on the rows at `index`, or None if they are too few, or have no targets."""
    if not len(index):
        return None
    train = rows.take(subsample(index, MAX_ROWS))
    if train.cluster_count < LEAST_CLUSTERS or not len(rows.levels):
        return None
    term = plan_term(model.bins, train, seed, Workers())
    leaf = max(3, int(len(train) ** 0.7 / 8))  # Near what tuning picks for a moderate signal.
    bags = int(np.clip(BAG_ROWS // len(train), *BAG_RANGE)) // 2 * 2
    recipe = Recipe([honest_rules(leaf, len(rows.levels))], bags, BAG_SIZE, seed, term)
    return grow_forests("", Blocks.of(train, Workers()), recipe).forest


def predict_folds(fold: int, model: Model, rows: Rows, folds: list[Array]) -> list[Array]:
    """Learn without one fold, and predict it and the fold before it."""
    others = np.delete(np.arange(len(rows)), folds[fold])
    forest = small_forest(
        model, rows, others, child_seed(model.record.seed, Stream.VALUATION, fold)
    )
    mean = np.average(rows.labels[others], weights=rows.weights[others])
    asked = (rows.codes.take(folds[number], axis=1) for number in (fold, fold - 1))
    return [forest.predict(codes) if forest else np.full(codes.shape[1], mean) for codes in asked]


def held_out_effects(model: Model, folds: list[Array], workers: Workers) -> tuple[Array, Array]:
    """Contrasts × rows, each from the other folds. Then the same by the next fold's forest, which
    has seen the row, and serves only to show how far the forests disagree."""
    effects, rivals = np.empty((2, *model.training.effect.shape))
    for contrast in range(len(effects)):
        rows = scored_rows(model, model.training.score(contrast), model.training.targets)
        for fold, found in enumerate(
            workers.map("", predict_folds, range(len(folds)), model, rows, folds)
        ):
            effects[contrast, folds[fold]], rivals[contrast, folds[fold - 1]] = found
    return effects, rivals
