"""An effect that is a ratio over a first stage, and the Anderson-Rubin set for when that is weak.

denominator is.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, EFFECT, WEAK_AVERAGE, Score, Scores
from drrf_cli.wording import number

FIRST_STAGE = "first_stage/ate"
WEAK_F = 16.4  # Under this, a 5% test can reject one time in ten (Stock and Yogo 2005).
USUAL_LEVEL, USUAL_ERRORS = 0.95, 1.96
RATIO_SECTIONS = {
    "first_stage": ("First stage", {"ate": "the instrument's effect on the treatment"}),
    "anderson_rubin": ("Anderson-Rubin set, which holds for a weak instrument too", {}),
}


@dataclass
class EffectSet:
    """A set of effects: all from `low` to `high` or, unless `is_bounded`, all but those."""

    low: float
    high: float
    is_bounded: bool

    def __str__(self) -> str:
        if self.is_bounded:
            return f"{number(self.low)} to {number(self.high)}"
        if self.low < self.high:
            return f"anything under {number(self.low)} or over {number(self.high)}"
        return "any value at all"


def anderson_rubin(score: Score, level: float) -> EffectSet:
    """Find each effect for which the mean of numerator - effect × denominator is near enough to
    zero."""
    from scipy.special import stdtrit

    parts = np.broadcast_arrays(score.numerator, score.denominator)
    top, bottom = (score.of(part).measured().jackknife() for part in parts)
    values, shifts = np.array([top.value, bottom.value]), np.array([top.shifts, bottom.shifts])
    critical = stdtrit(top.clusters - 1, (1 + level) / 2)
    (c, b), (_, a) = np.outer(values, values) - critical**2 * shifts @ shifts.T
    c -= (critical * score.bias_allowance * bottom.value) ** 2
    if not b * b > a * c:
        return EffectSet(0.0, 0.0, False)
    low, high = np.sort((b + np.array([-1, 1]) * np.sqrt(b * b - a * c)) / a)
    return EffectSet(float(low), float(high), bool(a > 0))


def strength(scores: Scores) -> float:
    """Return the first stage's F."""
    stage = scores[FIRST_STAGE].measured().jackknife()
    return float((stage.value / stage.error) ** 2) if stage.error > 0 else np.inf


def set_limits(scores: Scores, level: float) -> tuple[float, float]:
    found = anderson_rubin(scores[ATE], level)
    return (found.low, found.high) if found.is_bounded else (-np.inf, np.inf)


def covering_error(scores: Scores) -> float:
    """Return the standard error whose usual interval takes in the whole set."""
    return (
        float(np.abs(np.subtract(set_limits(scores, USUAL_LEVEL), scores[ATE].value)).max())
        / USUAL_ERRORS
    )


def allowing_for_weakness(scores: Scores, design: Design, code: str) -> Scores:
    """Give rows' effects the doubt of the average. If its set is unbounded, none is measured.

    One shard's first stage is weaker than that of them all, so it cannot tell.
    """
    if code in design.allowed or design.shard or strength(scores) >= WEAK_F:
        return scores
    effect, error, needed = scores[EFFECT], scores[ATE].estimate().error, covering_error(scores)
    if np.isinf(needed):
        effect = replace(effect, extrapolated=np.ones(len(effect.weights), bool))
    else:
        more = np.sqrt(max(needed**2 - error**2, 0))
        effect = replace(effect, bias_allowance=float(np.hypot(effect.bias_allowance, more)))
    return scores | {EFFECT: effect, WEAK_AVERAGE: scores[ATE]}


def report_weakness(
    scores: Scores, design: Design, code: str, subject: str, column: str, findings: Findings
) -> None:
    if (f := strength(scores)) < WEAK_F:
        fault = f"{subject} by only {number(scores[FIRST_STAGE].measured().value)} (F = {f:.1f})."
        found = (
            f"Anderson-Rubin set, which holds anyway: {anderson_rubin(scores[ATE], USUAL_LEVEL)}."
        )
        if WEAK_AVERAGE in scores:
            findings.notice(code, f"{fault} So the average's interval is the {found}", column)
        else:
            findings.report(code, f"{fault} Intervals are too narrow, but for the {found}", column)


def with_ratio_lines(lines: list[Line], scores: Scores, level: float) -> list[Line]:
    """Add the first stage and the Anderson-Rubin set to lines that start with the average."""
    (average, *others), (low, high) = lines, set_limits(scores, level)
    if WEAK_AVERAGE in scores:
        ratio = scores[ATE].measured()
        top = replace(ratio.of(ratio.numerator), bias_allowance=0.0).jackknife()
        bottom = ratio.of(ratio.denominator * np.ones(len(ratio.weights))).value
        test = replace(top, bias_allowance=ratio.bias_allowance * abs(bottom)).line("", "", level)
        error = max(covering_error(scores), average.std_error)
        average = Line("average", "ate", average.estimate, error, low, high, test.p_value)
    return [
        average,
        *others,
        scores[FIRST_STAGE].measured().estimate().line("first_stage", "ate", level),
        Line("anderson_rubin", "ate", ci_lower=low, ci_upper=high),
    ]
