"""The training data as the estimator sees it: numbers with no units."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array


@dataclass
class Sample:
    """Rows in order of their unit. The outcome, a dose and numeric covariates are standardised."""

    outcome: Array
    treatment: Array  # A dose, or the arm's number with the baseline as 0.
    arms: int  # 0 for a dose.
    covariates: Array  # Columns × rows, targets first, with NaN for a blank number.
    levels: Array  # Each covariate's number of levels, or 0 if it is numeric.
    target_count: int
    weights: Array  # Of mean one.
    units: Array

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def arm_shares(self) -> Array:
        """Each arm's weighted share of the rows."""
        return np.bincount(self.treatment.astype(np.intp), self.weights) / len(self)


@dataclass
class Scaling:
    """How a column was standardised."""

    centre: float = 0.0
    scale: float = 1.0


def standardise(values: Array) -> tuple[Array, Scaling]:
    """Centre and scale, then round off the last digits, which depend on the original units.

    Trees turn the smallest difference into another split. The grid is a millionth of the typical
    distance from the median, so the rounding is far below any noise, even beside outliers.
    """
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        return np.where(np.isnan(values), np.nan, 0.0), Scaling(known[0] if len(known) else 0.0)
    subset = known[:: 1 + len(known) // 20_000]
    median = float(np.partition(subset, len(subset) // 2)[len(subset) // 2])
    distances = np.abs(subset - median)
    distances = distances[distances > 0] if distances.any() else np.abs(known - median).max()
    step = max(float(np.median(distances)), 1e-30 * np.ptp(known)) / 1_000_003
    steps = np.rint((values - median) / step)
    mean, spread = np.nanmean(steps), np.nanstd(steps)
    return (steps - mean) / spread, Scaling(median + mean * step, spread * step)
