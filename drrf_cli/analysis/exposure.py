"""σ² and ν² from a model's stored scores, and when ν² is not to be trusted."""

from collections.abc import Callable

import numpy as np

from drrf_cli.analysis.bias_bounds import Exposure
from drrf_cli.arrays import Array
from drrf_cli.columns.design import Positivity
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, EFFECT, NU2, Score
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model

# Floors and ridges shrink the representer. Past this share of rows, or this shortfall of α² from
# m(α), which it should equal on average, they make the result look safer than it is.
LIMITED_SHARE, SHORTFALL = 0.02, 0.25
Inside = Callable[[Training], Array]  # Which of a part's rows are in a group.


def stored_diagnostic(model: Model, contrast: int, term: str) -> float:
    found = (d for d in model.record.diagnostics if d.section == "diagnostics")
    return next((d.value for d in found if (d.contrast, d.term) == (contrast, term)), 0.0)


def exposure_of(training: Training, contrast: int, inside: Inside | None = None) -> Exposure:
    """NU2 is 2m(α) − α², whose mean is ν² less only the mean square of the representer's error.

    An effect on the treated has their flag as NU2's denominator. Its representer is then over their
    share of the rows, so ν² is over that share squared.
    """

    def means(part: Training) -> list[Score]:
        own, rows = part.score(contrast, NU2), inside and inside(part)
        squares = (part.residual[contrast] ** 2, part.representer[contrast] ** 2)
        others = (own.numerator, np.broadcast_to(own.denominator, len(own.weights)), *squares)
        scores = [part.score(contrast, ATE if rows is None else EFFECT), *map(own.of, others)]
        return [(score if rows is None else score.within(rows)).measured() for score in scores]

    effect, nu2, share, sigma2, size = training.pooled(means)
    if np.ndim(training.totals[contrast][NU2].denominator):
        nu2 = nu2 / (share * share) if share.value > 0 else nu2.of(nu2.numerator, share.numerator)
    elif not nu2.value > 0:  # Where the representer is worse than none, only its size is left.
        nu2 = size
    return Exposure(effect.jackknife(), sigma2.jackknife(), nu2.jackknife())


def shrinkage_cause(model: Model, contrast: int) -> str | None:
    """Known propensities need no floor, and an effect on the treated needs no row to be treated."""
    training, most = model.training, LIMITED_SHARE * model.record.rows_used
    if stored_diagnostic(model, contrast, "limited_rows") > most:
        return "Overlap is poor, so the largest weights were limited"
    if model.schema.is_experiment:
        return None
    if model.estimand.traits.positivity is Positivity.BASELINE:
        is_poor = any(found.code == "poor_overlap" for found in model.record.findings)
    else:
        is_poor = stored_diagnostic(model, contrast, "poor_overlap_rows") > most
    # Since format 4, such rows are not among those that the bounds are for.
    if is_poor and (model.record.first_format < 4 or not training.totals[contrast][ATE].is_partial):
        return "Overlap is poor, so the largest weights are seldom seen"
    own = training.totals[contrast][NU2].measured()
    squares = training.pooled(
        lambda part: [part.score(contrast, NU2).measured().of(part.representer[contrast] ** 2)]
    )[0].value
    applied = (own.value + squares) / 2
    if not np.ndim(own.denominator) and abs(squares - applied) > SHORTFALL * max(squares, applied):
        return "The representer fits held-out rows poorly"
    return None


def warn_of_shrinkage(model: Model, contrast: int, findings: Findings) -> None:
    if model.overlap is None:
        findings.notice(
            "old_format",
            "This model is of the first format, which kept the Riesz loss only as a mean. The "
            "errors of bounds, and the figures of groups, are therefore approximate. A new fit "
            "has them all.",
        )
    if cause := shrinkage_cause(model, contrast):
        findings.report(
            # A model of an earlier release gives its old numbers, with its old warning.
            "narrow_bounds" if model.record.first_format >= 4 else "weak_representer",
            f"{cause}. The robustness values are then too high and the bounds too narrow: a weaker "
            "confounder may be enough. "
            "Keep, with --where, only rows that could get either treatment.",
        )
