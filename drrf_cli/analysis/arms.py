"""Each arm's size and mean, and the risk and odds ratios between two arms."""

from dataclasses import replace

import numpy as np

from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, BASELINE, Score, Scores
from drrf_cli.model.model import Model


def ratio_line(term: str, ratio: Score, level: float) -> Line:
    """Its interval, and its test of 1, are on the scale of logarithms."""
    if not (value := ratio.value) > 0:
        return Line("relative", term)
    found = ratio.estimate()
    logs = replace(
        found,
        value=np.log(value),
        shifts=found.shifts / value,
        bias_allowance=found.bias_allowance / value,
    ).line("relative", term, level)
    low, high = np.exp([logs.ci_lower, logs.ci_upper])
    return replace(logs, estimate=value, std_error=found.error, ci_lower=low, ci_upper=high)


def arm_means(scores: Scores) -> tuple[Score, Score] | None:
    """Without a contrast's arm and with it, over the rows that the average is over."""
    return (scores[BASELINE], scores[BASELINE] + scores[ATE]) if BASELINE in scores else None


def arm_lines(model: Model, contrast: int, level: float) -> list[Line]:
    """Of the baseline and the contrast's arm."""
    schema, lines = model.schema, []
    if schema.contrasts != schema.arms[1:]:
        return []
    arms, means = (0, contrast + 1), arm_means(model.training.totals[contrast])
    if means and schema.is_binary and model.estimand.traits.has_whole_response:
        without, given = means
        lines = [Line("relative", "risk_ratio"), Line("relative", "odds_ratio")]
        if all(0 < mean.value < 1 for mean in means):
            odds = [mean.of(mean.numerator, mean.denominator - mean.numerator) for mean in means]
            ratios = (given / without, odds[1] / odds[0])
            lines = [ratio_line(x.term, r, level) for x, r in zip(lines, ratios, strict=True)]
    if schema.arm_rows:
        lines += [
            Line("arm", f"rows:{schema.arms[arm]}", 1.0 * schema.arm_rows[arm]) for arm in arms
        ]
    if means and model.estimand.traits.compares_arms:
        for arm, mean in zip(arms, means, strict=True):
            line = mean.estimate().line("arm", f"mean:{schema.arms[arm]}", level)
            lines.append(replace(line, p_value=np.nan))
    return lines
