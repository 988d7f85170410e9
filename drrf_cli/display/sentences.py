"""Each finding in plain sentences, for the terminal, the plots and the report."""

import math

import numpy as np

from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.heterogeneity import SIGNIFICANCE, variation_p_value, varies
from drrf_cli.analysis.sensitivity import Sensitivity
from drrf_cli.columns.schema import Schema
from drrf_cli.inference.estimate import Line, with_interval
from drrf_cli.wording import p_clause, percent, rounded


def is_all_extrapolated(lines: list[Line]) -> bool:
    """Tell whether rows lack overlap, and too few are left for an average without them."""
    lacking = any(line.term == "uncompared_rows" and line.estimate > 0 for line in lines)
    return lacking and not any(line.section == "overlap" for line in lines)


def average_sentence(lines: list[Line], level: float, population: str) -> str:
    ate = next(line for line in lines if (line.section, line.term) == ("average", "ate"))
    doubt = ", which cannot be told from zero" if ate.ci_lower <= 0 <= ate.ci_upper else ""
    whom = "" if population == "everyone" else f", over {population},"
    if compared := next((line for line in lines if line.section == "overlap"), None):
        return (
            f"Where the arms can be compared, the effect is {with_interval(compared, level)} on "
            f"average. With the other rows, which is partly extrapolated, it is "
            f"{with_interval(ate, level)}{doubt}."
        )
    if is_all_extrapolated(lines):
        doubt += ". That is extrapolated, not measured: hardly any rows could be compared"
    return f"On average{whom} the effect is {with_interval(ate, level)}{doubt}."


def variation_sentence(lines: list[Line]) -> str:
    if is_all_extrapolated(lines):
        return "These data cannot show whether the effect varies."
    p = p_clause(variation_p_value(lines))
    where = " among the rows that could be compared" * any(x.section == "overlap" for x in lines)
    if varies(lines):
        return f"The effect varies with the targets{where}{p}."
    return f"No clear sign that the effect varies{where}{p}: differences between rows may be noise."


def effect_sentences(lines: list[Line], level: float, population: str) -> list[str]:
    """State the average and the variation. Finding none comes first, as it governs the rest."""
    sentences = [average_sentence(lines, level, population), variation_sentence(lines)]
    if not any(line.section == "calibration" for line in lines):  # There are no targets.
        return sentences[:1]
    return sentences if varies(lines) or is_all_extrapolated(lines) else sentences[::-1]


def driver_sentence(names: list[str], groups: list[Line]) -> str:
    """Name the leading targets. `groups` holds the lines of the first of them."""
    others = f", then with {' and '.join(names[1:])}" if names[1:] else ""
    means = [line for line in groups if line.section == "group" and line.std_error > 0]
    if not any(line.p_value < SIGNIFICANCE for line in groups if line.section == "group_test"):
        return (
            f"It goes most with {names[0]}{others}, though its broad groups do not clearly differ."
        )
    low, high = min(means, key=lambda g: g.ci_upper), max(means, key=lambda g: g.ci_lower)
    return (
        f"It goes most with {names[0]}{others}: it is {rounded(low.estimate)} where {low.term}, "
        f"and {rounded(high.estimate)} where {high.term}."
    )


def is_measured(result: Sensitivity) -> bool:
    """Tell whether enough rows could be compared for the bounds to rest on."""
    return result.overall.exposure.effect.clusters > 1


def sensitivity_sentence(result: Sensitivity) -> str:
    to_zero, to_doubt = result.overall.robustness, result.overall.interval_robustness
    if not is_measured(result):
        return "Hardly any rows could be compared, so there is no measured effect to put in doubt."
    if math.isnan(to_zero):
        return "The outcome is explained exactly, so nothing is left for a hidden confounder."
    needed = (
        f"A hidden confounder would have to explain {percent(to_zero)} of the remaining variation "
        "(partial R²) in both the outcome and the treatment to bring the average effect to zero"
    )
    average = result.overall.exposure.effect.line("", "", result.level)
    if to_doubt > 0 and not average.ci_lower <= 0 <= average.ci_upper:
        return f"{needed}, and {percent(to_doubt)} to put its sign in doubt."
    return f"{needed}, but its sign is in doubt even with none."


def joint_sensitivity_sentence(schema: Schema, results: list[Sensitivity]) -> str:
    values = [result.overall.robustness for result in results]
    if np.isnan(values).all():
        return sensitivity_sentence(results[0])
    least, most = (
        f"{percent(values[arm])} (for {schema.contrasts[arm]})"
        for arm in (np.nanargmin(values), np.nanargmax(values))
    )
    return (
        f"A hidden confounder would have to explain from {least} to {most} of the remaining "
        "variation in both the outcome and the treatment to bring an average effect to zero."
    )


def evaluation_sentences(result: Evaluation, level: float) -> list[str]:
    verdict = "has drifted" if result.average_drifted else "shows no clear drift"
    average = (
        f"The average effect {verdict}: it is {with_interval(result.ate, level)} in the new rows, "
        f"and the model predicts {rounded(result.mean_prediction.estimate)}."
    )
    if math.isnan(result.slope.estimate):
        return [average, "The model predicts one effect for all these rows, so it ranks none."]
    ranking = "These rows give no clear support to the model's ranking"
    if result.slope.p_value < SIGNIFICANCE:
        ranking = "The model's ranking holds"
        ranking += ", but not the size of its differences" if result.slope_drifted else ""
    slope = f"the calibration slope is {with_interval(result.slope, level)}, where 1 is ideal"
    return [average, f"{ranking}: {slope}."]
