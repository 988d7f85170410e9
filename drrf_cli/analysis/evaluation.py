"""Whether a model's predictions hold on new rows, whose scores owe nothing to it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr

from drrf_cli.analysis.heterogeneity import calibration_slope, targeting_lines, targeting_scores
from drrf_cli.arrays import Array, centred, ranks
from drrf_cli.effect.curve import ConstantEffect
from drrf_cli.files.columns import CATEGORY, read_column
from drrf_cli.files.sheet import Sheet, find_column, fold
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.score import ATE, EFFECT, WEAK_AVERAGE, Scores
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.wording import listing, quote

GROUPS = 5
# For each of the two tests, over all contrasts. Drift is checked run after run.
FALSE_ALARMS = 0.004
# A calibration slope in this range is as good as a fit gives, however surely it differs from one.
FAIR_SLOPES = (0.7, 2.0)
# Predictions may miss by this many of their own standard errors, as a root mean square, with no
# drift. So a model that follows a little noise, where the effect is constant, has not drifted.
OWN_ERRORS = 1.5
PROMISED = 2  # Standard errors, from which a training slope promises a gain.
GONE_ALARMS = 10  # Times the usual chance. A sound slope lies far above the limit that is tested.
BAGGED_ROWS = 2000  # Enough to tell how the bags' mean predictions differ.

# A ranking is taken to have steered the treatment if its correlation with the rows' weights passes
# both of these: the first in standard errors, and the second since an estimated weight has some.
CLEAR_STEERING, LARGE_STEERING = 3.5, 0.1


@dataclass
class Evaluation:
    """These are one contrast's results. `predicted` holds the mean prediction in each group."""

    contrast: int
    ate: Line
    mean_prediction: Line
    slope: Line
    targeting: list[Line]
    groups: list[Line]
    predicted: list[float]
    average_drifted: bool
    slope_drifted: bool
    ranking: list[Line] = field(default_factory=list)  # Of another column, and the differences.

    def lines(self) -> list[Line]:
        averages = [self.ate, self.mean_prediction]
        return [*averages, self.slope, *self.targeting, *self.groups, *self.ranking]


def prediction_error(model: Model, contrast: int, targets: Array) -> Estimate:
    """Return the model's error in its mean prediction at these rows.

    That is at least the error of its average, and more where the rows lie apart from its own.
    """
    average = model.training.totals[contrast][EFFECT].compared_part()[0].jackknife()
    if isinstance(effect := model.effects[contrast], ConstantEffect):
        return average
    codes = model.bins.encode(targets[:, :: 1 + targets.shape[1] // BAGGED_ROWS])
    between_bags = effect.forest.bag_values(effect.columns(codes))[1].mean(axis=1).std()
    factor = max(1.0, between_bags / average.error) if average.error > 0 else 1.0
    return replace(average, shifts=average.shifts * factor)


def average_line(model: Model, scores: Scores, level: float) -> Line:
    if WEAK_AVERAGE in scores:
        return model.estimand.lines(scores, level)[0]
    return scores[ATE].estimate().line("average", "ate", level)


def compare_averages(ate: Estimate, predicted: Estimate, level: float) -> Line:
    """Return the mean prediction, with the p-value that it equals the new average."""
    error, freedom = np.hypot(ate.error, predicted.error), min(ate.clusters, predicted.clusters) - 1
    p_value = 2 * stdtr(freedom, -abs(ate.value - predicted.value) / error) if error > 0 else np.nan
    return replace(predicted.line("average", "predicted", level), p_value=float(p_value))


def fifths(effects: Array, weights: Array) -> Array:
    """Number each row's fifth, from the lowest up. Ties stay together, so a fifth may be empty."""
    ties = np.unique(effects, return_inverse=True)[1]
    mass = np.bincount(ties, weights) / weights.sum()
    return (GROUPS * (np.cumsum(mass) - mass / 2)).astype(np.intp)[ties]


def is_miscalibrated(slope: Estimate, effects: Array, errors: Array, chance: float) -> bool:
    """Tell whether the slope is surely off, and by more than the model's standard errors admit."""
    surely = slope.line("", "", 1 - chance)
    is_unfair = surely.ci_upper < FAIR_SLOPES[0] or surely.ci_lower > FAIR_SLOPES[1]
    miss = max(1 - surely.ci_upper, surely.ci_lower - 1) * effects.std()
    return bool(is_unfair and miss > OWN_ERRORS * np.sqrt(np.mean(errors**2)))


def is_gain_gone(model: Model, contrast: int, slope: Estimate, chance: float) -> bool:
    """Tell whether a ranking that clearly held in training now surely falls short.

    However wide the model's own errors are, a policy has promised a gain by that ranking.
    """
    if not slope.line("", "", 1 - GONE_ALARMS * chance).ci_upper < FAIR_SLOPES[0]:
        return False
    rows = model.training.first_part
    score, kept = rows.score(contrast).compared_part()
    promised = calibration_slope(rows.effect[contrast][kept], score)
    return bool(promised.value > max(PROMISED * promised.error, FAIR_SLOPES[0] / 2))


def evaluate_contrast(
    model: Model, contrast: int, rows: Training, place: int, effects: Array, level: float
) -> Evaluation:
    """Evaluate one contrast on new rows, which have it at `place`, and targets as the model does.

    Their average is the one that a fit would give. The tests use their scores of the effect by
    targets, whose mean the predictions estimate even where the average is a ratio.
    """
    score, kept = rows.score(place).compared_part()
    effects, targets, weights = effects[kept], rows.targets[:, kept], score.weights
    predicted = replace(prediction_error(model, contrast, targets), value=score.of(effects).value)
    compared = compare_averages(score.jackknife(), predicted, level)
    slope, numbers = calibration_slope(effects, score), fifths(effects, weights)
    priorities = np.zeros_like(effects) if np.isnan(slope.value) else effects
    members = {f"fifth_{number + 1}": numbers == number for number in np.unique(numbers)}
    chance = FALSE_ALARMS / len(model.effects)
    errors = model.training.first_part.std_error[contrast]
    targeting = map(score.of, targeting_scores(priorities, score.numerator, weights))
    return Evaluation(
        contrast=contrast,
        ate=average_line(model, rows.scores[place], level),
        mean_prediction=compared,
        slope=slope.one_sided("calibration", "slope", level),
        targeting=targeting_lines(targeting, level),
        groups=[
            score.within(inside).jackknife().line("group", name, level)
            for name, inside in members.items()
        ],
        predicted=[float(np.average(effects, weights=weights * m)) for m in members.values()],
        average_drifted=compared.p_value < chance,
        slope_drifted=is_miscalibrated(slope, effects, errors, chance)
        or is_gain_gone(model, contrast, slope, chance),
    )


def warn_of_drift(model: Model, result: Evaluation, findings: Findings) -> None:
    contrasts = model.schema.contrasts
    drift = f"Drift in {quote(contrasts[result.contrast])}" if len(contrasts) > 1 else "Drift"
    if result.average_drifted:
        findings.report(
            "drift",
            f"{drift}: the average effect in the new rows is {result.ate.estimate:.4g}, where the "
            f"model predicts {result.mean_prediction.estimate:.4g}. Fit again on recent data.",
        )
    if result.slope_drifted:
        findings.report(
            "drift",
            f"{drift}: the calibration slope is {result.slope.estimate:.2f}, where 1 is ideal, so "
            "the effect does not differ between rows as the model says. Fit again on recent data.",
        )


def evaluate_scores(
    model: Model,
    rows: Training,
    matches: dict[int, int],
    level: float,
    jobs: int | None,
    seen_effects: Array | None = None,
) -> list[Evaluation]:
    """Evaluate each contrast that the rows have. `matches` gives its place in them.

    Training rows come with their out-of-bag `seen_effects`, and can show no drift.
    """
    effects = model.predict(rows.targets, jobs)["effect"] if seen_effects is None else seen_effects
    results = [evaluate_contrast(model, c, rows, p, effects[c], level) for c, p in matches.items()]
    if seen_effects is None:
        return results
    return [replace(result, average_drifted=False, slope_drifted=False) for result in results]


def in_sections(name: str, lines: list[Line]) -> list[Line]:
    return [replace(line, section=line.section.replace("targeting", name)) for line in lines]


@dataclass
class Ranking:
    """A column ranks the new rows, as another model may, to be compared with the model."""

    name: str
    sheet: Sheet
    values: Array  # At the sheet's rows. The greatest is to be treated first.

    @classmethod
    def read(cls, name: str, sheet: Sheet, model: Model) -> "Ranking":
        column = find_column(sheet.names, name, sheet.reading.label)
        if fold(name) in map(fold, (model.schema.outcome, model.schema.treatment)):
            raise InputError(f"--ranking must be known before the treatment, unlike {quote(name)}.")
        cells = read_column(sheet, column, numeric_role=True).as_numbers()
        if cells.kind == CATEGORY:
            raise InputError(
                f"--ranking needs numbers, the greatest first, but {quote(name)} is text."
            )
        return cls(sheet.names[column], sheet, cells.values)

    def at(self, rows: Array) -> Array:
        values = self.values[np.searchsorted(self.sheet.rows, rows)]
        if len(blank := np.unique(rows[np.isnan(values)])):
            raise InputError(
                f"{quote(self.name)} is blank in row {listing(blank.tolist(), 3, quoted=False)}. "
                "--ranking must place every row: give those a low number, or drop them."
            )
        return values

    def compare(
        self, evaluation: Evaluation, scored: Training, place: int, effects: Array, level: float
    ) -> Evaluation:
        """Add this ranking's lines. Both use the same scores, so the difference's error is
        paired."""
        score, kept = scored.score(place).compared_part()
        predicted = effects[kept] * (not np.isnan(evaluation.slope.estimate))
        ours, theirs = (
            targeting_scores(priorities, score.numerator, score.weights)
            for priorities in (predicted, self.at(scored.rows)[kept])
        )
        differences = targeting_lines(map(score.of, ours - theirs), level)
        differences[0] = score.of(ours[0] - theirs[0]).jackknife().line("targeting", "autoc", level)
        lines = in_sections("ranking", targeting_lines(map(score.of, theirs), level))
        return replace(evaluation, ranking=[*lines, *in_sections("difference", differences)])

    def check(self, scored: Training, place: int, findings: Findings) -> None:
        """Warn if the ranking steered the treatment, in which case the weights do not balance
        it."""
        score, kept = scored.score(place).compared_part()
        order = centred(ranks(self.at(scored.rows)[kept]), score.weights)
        weights = scored.representer[place, kept]
        if not (np.ptp(order) > 0 and weights.std() > 0):
            return
        link = score.of(order * weights / (order.std() * weights.std())).jackknife()
        if abs(link.value) > max(CLEAR_STEERING * link.error, LARGE_STEERING):
            findings.report(
                "ranking_confounds",
                f"{quote(self.name)} goes with the treatment, beyond what the controls explain. If "
                "it decided who was treated, it is a confounder, and all these figures are biased. "
                "Fit with it among the controls, or evaluate on rows that were treated at random.",
                self.name,
            )
