"""A staggered adoption as arrays, and the cells into which it is cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.sample import Sample


@dataclass(kw_only=True)
class Rollout:
    """A sample whose treatment is 0 or 1 and never switches off. Units and periods count from 0."""

    sample: Sample
    unit: Array
    period: Array
    # For each unit. The base is its last period seen untreated, or -1 if it never adopts.
    base: Array
    dated: Array  # Whether it is seen in the period after its base, so that its cohort is known.
    cross_sections: bool  # Whether a unit has several rows in a period.

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.base), int(self.period.max()) + 1

    def table(self, values: Array, blank: float) -> Array:
        """Units × periods, from values that have one row for each."""
        table = np.full(self.shape, blank, values.dtype)
        table[self.unit, self.period] = values
        return table

    def cohorts(self) -> list[tuple[int, bool]]:
        """Each base, for the units whose adoption is dated and for those whose is not."""
        keys = np.unique((2 * self.base + self.dated)[self.base >= 0])
        return [(int(key) // 2, bool(key % 2)) for key in keys]

    def members(self, base: int, dated: bool) -> Array:
        return (self.base == base) & (self.dated == dated)

    def periods_of(self, base: int, dated: bool) -> Array:
        """Those that are set against the base. With no date, a lead has no event time either."""
        periods = np.arange(self.shape[1])
        return periods[periods != base] if dated else periods[periods > base]


@dataclass(kw_only=True)
class Side:
    """Rows that add `loads × values` to the effects of some cells, times those cells' size."""

    rows: Array  # Of the sample. In a panel they are the base period's.
    loads: Array
    values: Array  # Rows × periods.
    inflation: Array | float = 1.0  # Makes up for the residuals' having been fitted.
    at_base: bool = False  # Whether these are a cross-section's rows of the base period.


@dataclass(kw_only=True)
class Cells:
    """A cohort in some periods, all of which have the same rows to compare."""

    base: int
    dated: bool
    periods: Array
    treated: Side  # Its values are outcomes less their counterfactuals.
    outcomes: Array  # Of the treated, as rows × periods.
    corrections: list[Side]  # Their values are residuals.
    beyond: float  # The share of the treated that are clearly unlike every comparison.
    is_short: bool  # Whether the comparisons were too few to adjust for all the features.
