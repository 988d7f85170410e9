"""What a model keeps of its dose-response curve besides the scores: enough to draw it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ResponseCurve:
    """The mean outcome had everyone got each dose, over the range that was asked."""

    doses: list[float]  # Rising.
    means: list[float]  # About which the band lies.
    line: list[float]  # Those, less the bends that look like noise.
    covariance: list[list[float]]
    degrees: list[float]  # Of freedom, of each mean's variance.
    has_pile: bool  # Whether the curve may jump at zero.
