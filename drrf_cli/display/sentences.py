"""Each finding in plain sentences, for the terminal, the plots and the report."""

import math

from drrf_cli.analysis.evaluation import Evaluation
from drrf_cli.analysis.heterogeneity import SIGNIFICANCE, variation_p_value, varies
from drrf_cli.analysis.policy.policy import Valuation
from drrf_cli.analysis.policy.stakes import Stakes
from drrf_cli.analysis.sensitivity import Sensitivity
from drrf_cli.design.schema import Schema
from drrf_cli.display.wording import p_clause, percent, rounded
from drrf_cli.scores.estimate import Line


def with_interval(line: Line, level: float) -> str:
    if math.isnan(line.ci_lower):
        return rounded(line.estimate)
    limits = f"{rounded(line.ci_lower)} to {rounded(line.ci_upper)}"
    return f"{rounded(line.estimate)} ({level * 100:g}% interval {limits})"


def average_sentence(lines: list[Line], level: float, population: str) -> str:
    ate = next(line for line in lines if (line.section, line.term) == ("average", "ate"))
    doubt = ", which cannot be told from zero" if ate.ci_lower <= 0 <= ate.ci_upper else ""
    whom = "" if population == "everyone" else f", over {population},"
    if any(line.section == "overlap" for line in lines):
        doubt += ". That is partly extrapolated, into rows that lack an arm"
    return f"On average{whom} the effect is {with_interval(ate, level)}{doubt}."


def variation_sentence(lines: list[Line]) -> str:
    p = p_clause(variation_p_value(lines))
    if varies(lines):
        return f"The effect varies with the targets{p}."
    return f"No clear sign that the effect varies{p}: differences between rows may be noise."


def effect_sentences(lines: list[Line], level: float, population: str) -> list[str]:
    """Where no variation is found, that comes first, since it governs how to read the rest."""
    sentences = [average_sentence(lines, level, population), variation_sentence(lines)]
    if not any(line.section == "calibration" for line in lines):  # There are no targets.
        return sentences[:1]
    return sentences if varies(lines) else sentences[::-1]


def driver_sentence(names: list[str], groups: list[Line]) -> str:
    """`groups` holds the lines of the first of the leading targets."""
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


def arm_name(schema: Schema, arm: int) -> str:
    return f"{schema.treatment} = {schema.arms[arm]}"


def stakes_clause(schema: Schema, stakes: Stakes) -> str:
    costs = stakes.costs[1:]
    span = " to ".join(dict.fromkeys(f"{cost:g}" for cost in (costs.min(), costs.max())))
    price = f"treatment costs {span if costs.any() else 'nothing'}"
    if stakes.budget is not None and stakes.counts_rows:
        price = f"at most {percent(min(stakes.budget, 1))} of rows can be treated"
    elif stakes.budget is not None:
        price += f", within a budget of {stakes.budget:g} a row"
    direction = "lower" if stakes.minimize else "higher"
    return f"a {direction} value of {schema.outcome} is better and {price}"


def constant_name(schema: Schema, found: Valuation) -> str:
    whom = "everyone" if found.constant_share == 1 else f"a random {percent(found.constant_share)}"
    return f"giving {arm_name(schema, found.constant_arm)} to {whom}"


def policy_sentence(schema: Schema, stakes: Stakes, found: Valuation, level: float) -> str:
    how = "a simple rule" if found.leaves else "targeting"
    start, gain = f"If {stakes_clause(schema, stakes)}, {how}", with_interval(found.gain, level)
    constant = constant_name(schema, found)
    if found.gain_is_clear:
        return f"{start} gains {gain} a row over {constant}."
    if found.gain.estimate == 0:
        return f"{start} does no better than {constant}."
    return f"{start} shows no clear gain over {constant}: {gain} a row."


def depth_sentence(depth: int) -> str:
    return f"On held-out rows, --depth {depth} does as well, so the deeper splits may be noise."


def sensitivity_sentence(found: Sensitivity) -> str:
    to_zero, to_doubt = found.overall.robustness, found.overall.interval_robustness
    if math.isnan(to_zero):
        return "The outcome is explained exactly, so nothing is left for a hidden confounder."
    needed = (
        f"A hidden confounder would have to explain {percent(to_zero)} of the remaining variation "
        "(partial R²) in both the outcome and the treatment to bring the average effect to zero"
    )
    average = found.overall.exposure.effect.line("", "", found.level)
    if to_doubt > 0 and not average.ci_lower <= 0 <= average.ci_upper:
        return f"{needed}, and {percent(to_doubt)} to put its sign in doubt."
    return f"{needed}, but its sign is in doubt even with none."


def joint_sensitivity_sentence(schema: Schema, results: list[Sensitivity]) -> str:
    values = [found.overall.robustness for found in results]
    least, most = (
        f"{percent(value)} (for {schema.contrasts[values.index(value)]})"
        for value in (min(values), max(values))
    )
    return (
        f"A hidden confounder would have to explain from {least} to {most} of the remaining "
        "variation in both the outcome and the treatment to bring an average effect to zero."
    )


def evaluation_sentences(found: Evaluation, level: float) -> list[str]:
    verdict = "has drifted" if found.average_drifted else "shows no clear drift"
    average = (
        f"The average effect {verdict}: it is {with_interval(found.ate, level)} in the new rows, "
        f"and the model predicts {rounded(found.mean_prediction.estimate)}."
    )
    if math.isnan(found.slope.estimate):
        return [average, "The model predicts one effect for all these rows, so it ranks none."]
    ranking = "These rows give no clear support to the model's ranking"
    if found.slope.p_value < SIGNIFICANCE:
        ranking = "The model's ranking holds"
        ranking += ", but not the size of its differences" if found.slope_drifted else ""
    slope = f"the calibration slope is {with_interval(found.slope, level)}, where 1 is ideal"
    return [average, f"{ranking}: {slope}."]
