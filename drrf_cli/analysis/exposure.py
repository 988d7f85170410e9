"""σ² and ν² from a model's stored scores, and when ν² is not to be trusted."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.bias_bounds import Exposure
from drrf_cli.analysis.inference import Estimate, ratio
from drrf_cli.findings import Findings
from drrf_cli.model.model import Model, Training

# Floors and ridges shrink the representer. Past this share of rows, or this shortfall of α² from
# m(α), which it should equal on average, they make the result look safer than it is.
LIMITED_SHARE, SHORTFALL = 0.02, 0.25


def stored_diagnostic(model: Model, contrast: int, term: str) -> float:
    found = (d for d in model.record.diagnostics if d.section == "diagnostics")
    return next((d.value for d in found if (d.contrast, d.term) == (contrast, term)), 0.0)


def riesz_terms(training: Training, contrast: int) -> Array:
    """2m(α) − α², whose mean is ν² less only the mean square of the representer's error."""
    return 2 * training.applied[contrast] - training.representer[contrast] ** 2


def stored_riesz_terms(model: Model, contrast: int, findings: Findings) -> Array:
    """The same, or for a model that kept only their mean, α² scaled to that mean."""
    training = model.training
    if len(training.applied):
        return riesz_terms(training, contrast)
    findings.notice(
        "old_format",
        "This model is of the first format, which kept the Riesz loss only as a mean. The errors "
        "of bounds, and the figures of groups, are therefore approximate. A new fit has them all.",
    )
    squares = training.representer[contrast] ** 2
    mean_square = np.average(squares, weights=training.weights)
    nu2 = -stored_diagnostic(model, contrast, "riesz_loss")
    if not model.schema.arms and model.schema.estimand != "custom":
        nu2 /= training.treatment.var()  # That format's loss was for a standardised dose.
    return squares * (nu2 / mean_square if mean_square > 0 else 0)


def exposure_of(training: Training, contrast: int, riesz: Array, inside: Array) -> Exposure:
    inside = inside & training.compared(contrast)

    def mean(values: Array) -> Estimate:
        return ratio(values * inside, inside, training.weights_of(contrast), training.clusters)

    nu2 = mean(riesz)
    if not nu2.value > 0:  # The representer is worse than none there, so only its size is left.
        nu2 = mean(training.representer[contrast] ** 2)
    return Exposure(mean(training.score[contrast]), mean(training.residual[contrast] ** 2), nu2)


def warn_of_shrinkage(model: Model, contrast: int, riesz: Array, findings: Findings) -> None:
    training, weights = (
        model.training,
        model.training.weights_of(contrast) * model.training.compared(contrast),
    )
    counts = (stored_diagnostic(model, contrast, t) for t in ("poor_overlap_rows", "limited_rows"))
    squares = weights @ training.representer[contrast] ** 2
    applied = (weights @ riesz + squares) / 2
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
