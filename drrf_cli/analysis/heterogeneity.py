"""Whether the effect really varies, and whether targeting by it pays.

Out-of-bag effects will not do for a test: each row helps to rank the rows that help to rank it,
which makes the usual errors too small. Instead the clusters are put in a random order of folds, and
each fold is ranked by a small forest on the folds before it. The terms then form a martingale.
"""

from collections.abc import Callable, Iterable

import numpy as np

from drrf_cli.arrays import Array, centred, subsample
from drrf_cli.forest.additive import plan_term
from drrf_cli.forest.forest import Forest
from drrf_cli.forest.growing import BAG_SIZE, Recipe, grow_forests, honest_rules
from drrf_cli.forest.rows import Blocks, Rows, deal_folds
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.regression import regression
from drrf_cli.inference.score import EFFECT, Score
from drrf_cli.inference.training import Training, regression_over_parts
from drrf_cli.model.model import Model
from drrf_cli.seeds import Stream, child_seed
from drrf_cli.workers.threads import Workers

MAX_ROWS = 100_000  # That a fold's forest or rule learns from. More would gain little, slowly.
LEAST_CLUSTERS = 6
# Bags × rows are held to a budget. More would only smooth the predictions a little.
BAG_ROWS, BAG_RANGE = 400_000, (4, 40)

CURVE_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# The effect at the edge of a top share is the mean score within this much of the ranking, on
# either side. An error in it enters the variance only by its square.
EDGE_WINDOW = 0.05

FOLDS = 5  # The first is never judged, so more would waste fewer rows, at more time.
SIGNIFICANCE = 0.05


def scored_rows(model: Model, score: Score, targets: Array) -> Rows:
    codes = model.bins.encode(targets)
    return Rows(codes, model.bins.levels, score.numerator, score.weights, score.clusters)


def small_forest(
    model: Model, rows: Rows, index: Array, seed: np.random.SeedSequence
) -> Forest | None:
    """Grow a forest on the rows at `index`, unless they are too few or have no targets."""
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
    seed = child_seed(model.record.seed, Stream.VALUATION, fold)
    forest = small_forest(model, rows, others, seed)
    mean = np.average(rows.labels[others], weights=rows.weights[others])
    asked = (rows.codes.take(folds[number], axis=1) for number in (fold, fold - 1))
    return [forest.predict(codes) if forest else np.full(codes.shape[1], mean) for codes in asked]


def held_out_effects(model: Model, folds: list[Array], workers: Workers) -> tuple[Array, Array]:
    """Predict contrasts × rows, each from the other folds. Then do the same by the next fold's
    forest, which has seen the row, and serves only to show how far the forests disagree."""
    effects, rivals = np.empty((2, *model.training.effect.shape))
    for contrast in range(len(effects)):
        rows = scored_rows(model, model.training.score(contrast), model.training.targets)
        by_fold = workers.map("", predict_folds, range(len(folds)), model, rows, folds)
        for fold, predicted in enumerate(by_fold):
            effects[contrast, folds[fold]], rivals[contrast, folds[fold - 1]] = predicted
    return effects, rivals


def targeting_scores(priorities: Array, scores: Array, weights: Array) -> Array:
    """Return a row of scores for the AUTOC, then one for each point of the targeting curve.

    Who is in the top fifth depends on the other rows that were drawn. So each score holds a row's
    influence through the ranks as well as through its own value, which largely cancel where the
    priorities are good.

    A set of tied rows spans [low, high] of the ranking from the top. Its weight is the mean over
    that span of -log(u) - 1, or of 1{u ≤ share} / share - 1.
    """
    ties = np.unique(-priorities, return_inverse=True)[1]
    shares = weights / weights.sum()
    scores, mass = scores - shares @ scores, np.bincount(ties, shares)
    if len(mass) == 1:
        return np.zeros((1 + len(CURVE_SHARES), len(scores)))
    means, high = np.bincount(ties, shares * scores) / mass, np.cumsum(mass)
    low = np.append(0, high[:-1])
    log_low, log_high = np.log(np.where(low > 0, low, high)), np.log(high)

    area = (low * log_low - high * log_high) / mass
    # One more row pushes all the later ties down the ranking, and widens its own.
    pushed = means * (log_low - log_high)
    through_ranks = pushed.sum() - np.cumsum(pushed) - means * (log_high + 1 + area)
    terms = [area[ties] * scores + (through_ranks - mass @ through_ranks)[ties]]
    for share in CURVE_SHARES:
        near = np.diff(np.append(0, high).clip(share - EDGE_WINDOW, share + EDGE_WINDOW))
        point = np.clip(share - low, 0, mass) / mass / share - 1
        terms.append(point[ties] * (scores - near @ means / near.sum()))
    return np.array(terms)


def targeting_lines(scores: Iterable[Score], level: float) -> list[Line]:
    """Summarise the scores of the AUTOC, and of each point of the targeting curve (TOC)."""
    area, *points = (score.jackknife() for score in scores)
    lines = [area.one_sided("targeting", "autoc", level)]
    for share, point in zip(CURVE_SHARES, points, strict=True):
        lines.append(point.line("targeting_curve", f"top_{share * 100:.0f}_percent", level))
        lines[-1].p_value = np.nan
    return lines


def rank_fold(fold: int, model: Model, rows: Rows, folds: Array) -> Forest | None:
    seed = child_seed(model.record.seed, Stream.RANKING, fold)
    return small_forest(model, rows, np.flatnonzero(folds < fold), seed)


def judge_fold(fold: int, forests: list[Forest | None], rows: Rows, folds: Array) -> tuple:
    """Return a fold's rows and their terms: the slope's two, then those of the targeting.
    Priorities and scores are both centred within the fold."""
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
    """Test whether the effect varies. With shards, the first one's forests judge all the rows."""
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
        judgements = workers.map("", judge_fold, judged, forests, rows, folds)
        index, (top, bottom, *others) = map(np.hstack, zip(*judgements, strict=True))
        terms = Score(numerator=top, weights=score.weights[index], clusters=score.clusters[index])
        return [terms.of(top, bottom), *map(terms.of, others)]

    slope, *targeting = training.pooled(terms_of)
    if not np.any(slope.denominator):
        return untested
    test = slope.jackknife().one_sided("calibration", "heterogeneity", level)
    return [test, *targeting_lines(targeting, level)]


def variation_p_value(lines: list[Line]) -> float:
    """Return one p-value for "the effect varies". The AUTOC's is doubled, as a second look."""
    p = {(line.section, line.term): line.p_value for line in lines}
    tests = (("calibration", "heterogeneity"), ("targeting", "autoc"))
    slope, area = (p.get(test, np.nan) for test in tests)
    return float(np.fmin(slope, 2 * area))


def varies(lines: list[Line]) -> bool:
    return variation_p_value(lines) < SIGNIFICANCE


def calibration_design(effects: Array, score: Score) -> Callable[[Array], Array] | None:
    """Return what turns predictions into two regressors of one size, unless they are all equal."""
    centre, spread = np.average(effects, weights=score.weights), effects.std()
    if not spread > 1e-12 * score.numerator.std():
        return None
    return lambda some: np.column_stack([np.full(len(some), spread), some - centre])


def calibration_slope(effects: Array, score: Score) -> Estimate:
    """Regress the scores on predicted effects. One is ideal, and equal predictions give NaN."""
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
