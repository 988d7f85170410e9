"""An effect that is a ratio over a first stage, and the interval that holds when that is weak."""

from dataclasses import replace

import numpy as np

from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, EFFECT, Scores
from drrf_cli.studies.instrument.anderson_rubin import anderson_rubin
from drrf_cli.wording import number

FIRST_STAGE = "first_stage/ate"
# The average again. Where a model holds it, the average's interval is the Anderson-Rubin set.
WEAK_AVERAGE = "anderson_rubin/ate"
WEAK_F = 16.4  # Under this, a 5% test can reject one time in ten (Stock and Yogo 2005).
USUAL_LEVEL, USUAL_ERRORS = 0.95, 1.96
RATIO_SECTIONS = {
    "first_stage": ("First stage", {"ate": "the instrument's effect on the treatment"}),
    "anderson_rubin": ("Anderson-Rubin set, which holds for a weak instrument too", {}),
}


def strength(scores: Scores) -> float:
    """The first stage's F."""
    stage = scores[FIRST_STAGE].measured().jackknife()
    return float((stage.value / stage.error) ** 2) if stage.error > 0 else np.inf


def set_limits(scores: Scores, level: float) -> tuple[float, float]:
    found = anderson_rubin(scores[ATE], level)
    return (found.low, found.high) if found.is_bounded else (-np.inf, np.inf)


def covering_error(scores: Scores) -> float:
    """The standard error whose usual interval takes in the whole set."""
    return (
        float(np.abs(np.subtract(set_limits(scores, USUAL_LEVEL), scores[ATE].value)).max())
        / USUAL_ERRORS
    )


def allowing_for_weakness(scores: Scores, design: Design, code: str) -> Scores:
    """Rows' effects get the doubt of the average. If its set is unbounded, none is measured.

    One shard's first stage is weaker than that of them all, so it cannot tell.
    """
    if code in design.allowed or design.shard or strength(scores) >= WEAK_F:
        return scores
    effect, own, needed = scores[EFFECT], scores[ATE].estimate().error, covering_error(scores)
    if np.isinf(needed):
        effect = replace(effect, extrapolated=np.ones(len(effect.weights), bool))
    else:
        more = np.sqrt(max(needed**2 - own**2, 0))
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
    """`lines` start with the average."""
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
