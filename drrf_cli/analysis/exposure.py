"""σ² and ν² from a model's stored scores, and when ν² is not to be trusted."""

from drrf_cli.aliases import Array
from drrf_cli.analysis.bias_bounds import Exposure
from drrf_cli.findings import Findings
from drrf_cli.model.model import Model, Training
from drrf_cli.scores.estimate import Estimate
from drrf_cli.scores.linear import NU2, Score

# Floors and ridges shrink the representer. Past this share of rows, or this shortfall of α² from
# m(α), which it should equal on average, they make the result look safer than it is.
LIMITED_SHARE, SHORTFALL = 0.02, 0.25


def stored_diagnostic(model: Model, contrast: int, term: str) -> float:
    found = (d for d in model.record.diagnostics if d.section == "diagnostics")
    return next((d.value for d in found if (d.contrast, d.term) == (contrast, term)), 0.0)


def exposure_of(training: Training, contrast: int, inside: Array | None = None) -> Exposure:
    """NU2 is 2m(α) − α², whose mean is ν² less only the mean square of the representer's error."""

    def mean(score: Score) -> Estimate:
        return (score if inside is None else score.within(inside)).measured().jackknife()

    sigma2, squares = training.squares(contrast)
    effect = training.average(contrast) if inside is None else training.score(contrast)
    nu2 = mean(training.score(contrast, NU2))
    # Where the representer is worse than none, only its size is left.
    return Exposure(mean(effect), mean(sigma2), nu2 if nu2.value > 0 else mean(squares))


def warn_of_shrinkage(model: Model, contrast: int, findings: Findings) -> None:
    if model.overlap is None:
        findings.notice(
            "old_format",
            "This model is of the first format, which kept the Riesz loss only as a mean. The "
            "errors of bounds, and the figures of groups, are therefore approximate. A new fit "
            "has them all.",
        )
    counts = (stored_diagnostic(model, contrast, t) for t in ("poor_overlap_rows", "limited_rows"))
    squares = model.training.squares(contrast)[1].measured().value
    applied = (model.training.score(contrast, NU2).measured().value + squares) / 2
    if max(counts) > LIMITED_SHARE * model.record.rows_used:
        cause = "Overlap is poor, so the largest weights were limited"
    elif abs(squares - applied) > SHORTFALL * max(squares, applied):
        cause = "The representer fits held-out rows poorly"
    else:
        return
    findings.warn(
        "weak_representer",
        f"{cause}. The robustness values are then too high and the bounds too narrow: a weaker "
        "confounder may be enough. Keep only rows that could get either treatment.",
    )
