"""Whether the effect really varies, and whether targeting by it pays.

Out-of-bag effects will not do for a test: each row helps to rank the rows that help to rank it,
which makes the usual errors too small. Instead the units are put in a random order of folds, and
each fold is ranked by a small forest on the folds before it. The terms then form a martingale.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.inference import Line, ratio, regression
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.growing import Recipe, grow_forest, honest_rules
from drrf_cli.forest.rows import Rows, child_seed, deal_folds
from drrf_cli.model.model import Model, Training
from drrf_cli.workers.threads import Workers

FOLDS = 5
MAX_ROWS = 100_000  # That a ranking forest learns from.
CURVE_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


@dataclass
class Judged:
    """One fold's rows, with their priorities and scores both centred within the fold."""

    index: Array
    priorities: Array
    scores: Array


def judge_fold(fold: int, model: Model, rows: Rows, folds: Array) -> Judged | None:
    seed = child_seed(np.random.SeedSequence(model.record.seed), 5, fold)
    earlier, index = np.flatnonzero(folds < fold), np.flatnonzero(folds == fold)
    train = rows.take(earlier[:: 1 + len(earlier) // MAX_ROWS])
    if train.unit_count < 6:
        return None
    term = plan_term(model.bins, train, seed, Workers())
    leaf = max(3, int(len(train) ** 0.7 / 8))
    recipe = Recipe(honest_rules(leaf, len(rows.levels)), 4, term)
    forest, _ = grow_forest("", train, recipe, 40, seed, Workers())
    priorities = forest.predict(rows.codes.take(index, axis=1))
    weights, scores = rows.weights[index], rows.labels[index]
    centred = (priorities - np.average(priorities, weights=weights)) * (np.ptp(priorities) > 0)
    return Judged(index, centred, scores - np.average(scores, weights=weights))


def rank_weights(priorities: Array, weights: Array) -> Array:
    """Each row's weight in the AUTOC, then in each point of the curve. Ties share theirs.

    A row spans [low, high] of the ranking from the top, and gets the mean over that span of
    -log(u) - 1, or of 1{u ≤ share} / share - 1.
    """
    ties = np.unique(-priorities, return_inverse=True)[1]
    mass = np.bincount(ties, weights) / weights.sum()
    high = np.cumsum(mass)
    low = np.append(0, high[:-1])
    area = low * np.log(np.maximum(low, 1e-300)) - high * np.log(high)
    points = [np.clip(share - low, 0, mass) / share - mass for share in CURVE_SHARES]
    return (np.array([area, *points]) / mass)[:, ties]


def heterogeneity_lines(model: Model, scores: Array, level: float, workers: Workers) -> list[Line]:
    training = model.training
    rows = Rows(
        model.bins.encode(training.targets),
        model.bins.levels,
        scores,
        training.weights,
        training.units,
    )
    folds = deal_folds(training.units, FOLDS, np.random.default_rng(model.record.seed))
    judged = [j for j in workers.map("", judge_fold, range(1, FOLDS), model, rows, folds) if j]
    if not any(fold.priorities.any() for fold in judged):
        return [Line("calibration", "heterogeneity"), Line("targeting", "autoc")]
    index = np.concatenate([fold.index for fold in judged])
    priorities = np.concatenate([fold.priorities for fold in judged])
    centred = np.concatenate([fold.scores for fold in judged])
    weights, units = training.weights[index], training.units[index]
    slope = ratio(priorities * centred, priorities**2, weights, units)
    ranks = np.hstack(
        [rank_weights(fold.priorities, training.weights[fold.index]) for fold in judged]
    )
    area, *points = (ratio(rank * centred, np.ones(len(index)), weights, units) for rank in ranks)
    lines = [
        slope.one_sided("calibration", "heterogeneity", level),
        area.one_sided("targeting", "autoc", level),
    ]
    for share, point in zip(CURVE_SHARES, points, strict=True):
        lines.append(point.line("targeting_curve", f"top_{share * 100:.0f}_percent", level))
        lines[-1].p_value = np.nan
    return lines


def calibration_lines(training: Training, contrast: int, level: float) -> list[Line]:
    """The scores against the model's own out-of-bag effects. A slope of one is ideal."""
    effect, scores = training.effect[contrast], training.score[contrast]
    centred = effect - np.average(effect, weights=training.weights)
    spread = centred.std()
    if not spread > 1e-12 * scores.std():
        return []
    design = np.column_stack([np.ones(len(effect)), centred / spread])
    slope = regression(design, scores / spread, training.weights, training.units)[1]
    line = slope.line("calibration", "out_of_bag_slope", level)
    line.p_value = np.nan  # See the module's note: this slope describes, but cannot test.
    return [line]
