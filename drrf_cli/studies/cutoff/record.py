"""What a model keeps of a discontinuity besides its scores: enough to report it and to draw it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Side:
    """Means in bins, by signed distance from the cutoff, and the lines within the bandwidth."""

    rows: int  # Within the bandwidth.
    offsets: list[float]
    counts: list[int]
    outcome: list[float]
    treatment: list[float]
    outcome_line: list[float]  # Its height at the cutoff, and its slope in the distance.
    treatment_line: list[float]


@dataclass(frozen=True, kw_only=True)
class Discontinuity:
    bandwidth: float
    is_sharp: bool
    density_ratio: float | None  # None where there are too few values for the test.
    density_p_value: float | None
    sides: list[Side]  # Below, then above.
