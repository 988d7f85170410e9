"""Whether the effect really varies, and whether targeting by it pays.

Out-of-bag effects will not do for a test: each row helps to rank the rows that help to rank it,
which makes the usual errors too small. Instead the clusters are put in a random order of folds, and
each fold is ranked by a small forest on the folds before it. The terms then form a martingale.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.held_out import scored_rows, small_forest
from drrf_cli.analysis.regression import regression
from drrf_cli.analysis.targeting import targeting_lines, targeting_scores
from drrf_cli.forest.rows import Rows, deal_folds
from drrf_cli.model.model import Model, Training
from drrf_cli.scores.estimate import Estimate, Line
from drrf_cli.scores.linear import Score
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

FOLDS = 5  # The first is never judged, so more would waste fewer rows, at more time.
SIGNIFICANCE = 0.05


@dataclass
class Judged:
    """One fold's rows, with their priorities and scores both centred within the fold."""

    index: Array
    priorities: Array
    scores: Array


def judge_fold(fold: int, model: Model, rows: Rows, folds: Array) -> Judged | None:
    seed = child_seed(model.record.seed, Stream.RANKING, fold)
    earlier, index = np.flatnonzero(folds < fold), np.flatnonzero(folds == fold)
    forest = small_forest(model, rows, earlier, seed)
    if forest is None:
        return None
    priorities = forest.predict(rows.codes.take(index, axis=1))
    weights, scores = rows.weights[index], rows.labels[index]
    centred = (priorities - np.average(priorities, weights=weights)) * (np.ptp(priorities) > 0)
    return Judged(index, centred, scores - np.average(scores, weights=weights))


def heterogeneity_lines(model: Model, contrast: int, level: float, workers: Workers) -> list[Line]:
    untested = [Line("calibration", "heterogeneity"), Line("targeting", "autoc")]
    score, kept = model.training.score(contrast).compared_part()
    if not score.compared.all():  # Extrapolated scores have no noise, so any test would reject.
        return untested
    rows = scored_rows(model, score, model.training.targets[:, kept])
    folds = deal_folds(score.clusters, FOLDS, np.random.default_rng(model.record.seed))
    judged = [j for j in workers.map("", judge_fold, range(1, FOLDS), model, rows, folds) if j]
    if not any(fold.priorities.any() for fold in judged):
        return untested
    index = np.concatenate([fold.index for fold in judged])
    priorities = np.concatenate([fold.priorities for fold in judged])
    scores = np.concatenate([fold.scores for fold in judged])
    centred = Score(numerator=scores, weights=score.weights[index], clusters=score.clusters[index])
    slope = centred.of(priorities * scores, priorities**2).jackknife()
    terms = [targeting_scores(f.priorities, f.scores, score.weights[f.index]) for f in judged]
    test = slope.one_sided("calibration", "heterogeneity", level)
    return [test, *targeting_lines(np.hstack(terms), centred, level)]


def variation_p_value(lines: list[Line]) -> float:
    """One p-value for "the effect varies". The AUTOC's is doubled, since it is a second look."""
    p = {(line.section, line.term): line.p_value for line in lines}
    tests = (("calibration", "heterogeneity"), ("targeting", "autoc"))
    slope, area = (p.get(test, np.nan) for test in tests)
    return float(np.fmin(slope, 2 * area))


def varies(lines: list[Line]) -> bool:
    return variation_p_value(lines) < SIGNIFICANCE


def calibration_slope(effects: Array, score: Score) -> Estimate:
    """The scores regressed on predicted effects. One is ideal. NaN if the predictions are equal."""
    centred = effects - np.average(effects, weights=score.weights)
    spread = centred.std()
    if not spread > 1e-12 * score.numerator.std():
        return Estimate(np.nan, np.zeros(1), 0)
    design = np.column_stack([np.ones(len(effects)), centred / spread])
    return regression(design, score * (1 / spread))[1]


def calibration_lines(training: Training, contrast: int, level: float) -> list[Line]:
    score, kept = training.score(contrast).compared_part()
    slope = calibration_slope(training.effect[contrast, kept], score)
    if np.isnan(slope.value) or not score.compared.all():
        return []
    line = slope.line("calibration", "out_of_bag_slope", level)
    line.p_value = np.nan  # See the module's note: this slope describes, but cannot test.
    return [line]
