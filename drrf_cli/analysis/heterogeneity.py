"""Whether the effect really varies, and whether targeting by it pays.

Out-of-bag effects will not do for a test: each row helps to rank the rows that help to rank it,
which makes the usual errors too small. Instead the clusters are put in a random order of folds, and
each fold is ranked by a small forest on the folds before it. The terms then form a martingale.
"""

from collections.abc import Callable

import numpy as np

from drrf_cli.analysis.held_out import scored_rows, small_forest
from drrf_cli.analysis.targeting import CURVE_SHARES, lines_of_targeting, targeting_scores
from drrf_cli.arrays import Array, centred
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.rows import Rows, deal_folds
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.regression import regression
from drrf_cli.inference.score import EFFECT, Score
from drrf_cli.inference.training import Training, regression_over_parts
from drrf_cli.model.model import Model
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

FOLDS = 5  # The first is never judged, so more would waste fewer rows, at more time.
SIGNIFICANCE = 0.05


def rank_fold(fold: int, model: Model, rows: Rows, folds: Array) -> Forest | None:
    seed = child_seed(model.record.seed, Stream.RANKING, fold)
    return small_forest(model, rows, np.flatnonzero(folds < fold), seed)


def judge_fold(fold: int, forests: list[Forest | None], rows: Rows, folds: Array) -> tuple:
    """The fold's rows, and their terms: the slope's two, then those of the targeting. Priorities
    and scores are both centred within the fold."""
    index, forest = np.flatnonzero(folds == fold), forests[fold - 1]
    if forest is None or not len(index):
        return index[:0], np.empty((3 + len(CURVE_SHARES), 0))
    priorities = forest.predict(rows.codes.take(index, axis=1))
    weights = rows.weights[index]
    priorities = centred(priorities, weights) * (np.ptp(priorities) > 0)
    scores = centred(rows.labels[index], weights)
    slope = [priorities * scores, priorities**2]
    return index, np.vstack([*slope, targeting_scores(priorities, scores, weights)])


def heterogeneity_lines(model: Model, contrast: int, level: float, workers: Workers) -> list[Line]:
    """Where the rows are in shards, the first one's forests judge them all."""
    untested = [Line("calibration", "heterogeneity"), Line("targeting", "autoc")]
    training, judged = model.training, range(1, FOLDS)
    if not training.totals[contrast][EFFECT].is_measurable:
        return untested  # Extrapolated scores have no noise, so any test would reject.
    rng = np.random.default_rng(model.record.seed)
    dealt = deal_folds(np.arange(training.cluster_count), FOLDS, rng)
    forests: list[Forest | None] = []

    def terms_of(part: Training) -> list[Score]:
        score, kept = part.score(contrast).compared_rows()
        rows, folds = scored_rows(model, score, part.targets[:, kept]), dealt[score.clusters]
        forests[:] = forests or workers.map("", rank_fold, judged, model, rows, folds)
        found = workers.map("", judge_fold, judged, forests, rows, folds)
        index, (top, bottom, *others) = map(np.hstack, zip(*found, strict=True))
        own = Score(numerator=top, weights=score.weights[index], clusters=score.clusters[index])
        return [own.of(top, bottom), *map(own.of, others)]

    slope, *targeting = training.pooled(terms_of)
    if not np.any(slope.denominator):
        return untested
    test = slope.jackknife().one_sided("calibration", "heterogeneity", level)
    return [test, *lines_of_targeting(targeting, level)]


def variation_p_value(lines: list[Line]) -> float:
    """One p-value for "the effect varies". The AUTOC's is doubled, since it is a second look."""
    p = {(line.section, line.term): line.p_value for line in lines}
    tests = (("calibration", "heterogeneity"), ("targeting", "autoc"))
    slope, area = (p.get(test, np.nan) for test in tests)
    return float(np.fmin(slope, 2 * area))


def varies(lines: list[Line]) -> bool:
    return variation_p_value(lines) < SIGNIFICANCE


def calibration_design(effects: Array, score: Score) -> Callable[[Array], Array] | None:
    """What turns predicted effects into columns to regress the scores on, both of one size.
    None if the predictions are equal."""
    centre, spread = np.average(effects, weights=score.weights), effects.std()
    if not spread > 1e-12 * score.numerator.std():
        return None
    return lambda own: np.column_stack([np.full(len(own), spread), own - centre])


def calibration_slope(effects: Array, score: Score) -> Estimate:
    """The scores regressed on predicted effects. One is ideal. NaN if the predictions are equal."""
    design = calibration_design(effects, score)
    return regression(design(effects), score)[1] if design else Estimate(np.nan, np.zeros(1), 0)


def calibration_lines(training: Training, contrast: int, level: float) -> list[Line]:
    if not training.totals[contrast][EFFECT].is_measurable:
        return []
    score, kept = training.first_part.score(contrast).compared_rows()
    if not (design := calibration_design(training.first_part.effect[contrast, kept], score)):
        return []
    _, slope = regression_over_parts(
        training, contrast, lambda part, rows: design(part.effect[contrast, rows])
    )
    line = slope.line("calibration", "out_of_bag_slope", level)
    line.p_value = np.nan  # See the module's note: this slope describes, but cannot test.
    return [line]
