"""The cells of a staggered adoption: each cohort's change since its base, against the untreated's.

Three sets of rows are each carried to the covariates of the cohort in the period in question: the
cohort at its base, and the comparisons in both periods. So who is sampled may change over time.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.sample import Sample
from drrf_cli.studies.panel.transport import inflation, transport

LEVEL_SWEEPS = 5  # Levels need be only near: a unit weighs the same in both periods of a cell.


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
        """Return units × periods, from values that have one row for each."""
        table = np.full(self.shape, blank, values.dtype)
        table[self.unit, self.period] = values
        return table

    def cohorts(self) -> list[tuple[int, bool]]:
        """Return each base, for the units whose adoption is dated and for those whose is not."""
        keys = np.unique((2 * self.base + self.dated)[self.base >= 0])
        return [(int(key) // 2, bool(key % 2)) for key in keys]

    def members(self, base: int, dated: bool) -> Array:
        return (self.base == base) & (self.dated == dated)

    def periods_of(self, base: int, dated: bool) -> Array:
        """List the periods that are set against the base. With no date, a lead has no event
        time."""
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


@dataclass
class PanelCells:
    """Called with a cohort, it gives that cohort's cells. Tables are periods × units."""

    rollout: Rollout
    features: Array  # For each row of the sample.
    rows: Array  # Of the sample, or -1.
    outcomes: Array
    untreated: Array

    @classmethod
    def of(cls, rollout: Rollout, features: Array) -> "PanelCells":
        sample = rollout.sample
        tables = (
            rollout.table(np.arange(len(sample)), -1),
            rollout.table(sample.outcome, np.nan),
            rollout.table(sample.treatment == 0, False),
        )
        return cls(rollout, features, *(np.ascontiguousarray(table.T) for table in tables))

    def __call__(self, base: int, dated: bool) -> list[Cells]:
        members = self.rollout.members(base, dated)
        others = self.untreated[base] & ~members
        alike: dict[bytes, list[int]] = defaultdict(list)
        sides = {}
        for period in self.rollout.periods_of(base, dated):
            masks = members & (self.rows[period] >= 0), others & self.untreated[period]
            if masks[0].any() and masks[1].any():
                key = np.packbits(masks).tobytes()
                alike[key].append(period)
                sides[key] = masks
        return [
            self.compare(base, dated, np.array(periods), *map(np.flatnonzero, sides[key]))
            for key, periods in alike.items()
        ]

    def changes(self, base: int, periods: Array, units: Array) -> Array:
        return (self.outcomes[periods].take(units, axis=1) - self.outcomes[base, units]).T

    def compare(
        self, base: int, dated: bool, periods: Array, treated: Array, comparisons: Array
    ) -> Cells:
        sample = self.rollout.sample
        adopters, others = self.rows[base, treated], self.rows[base, comparisons]
        masses = sample.weights[adopters]
        fit = transport(
            self.changes(base, periods, comparisons),
            self.features.take(others, axis=0),
            sample.weights[others],
            self.features.take(adopters, axis=0),
            masses,
        )
        effects = self.changes(base, periods, treated) - fit.predicted
        correction = Side(
            rows=others,
            loads=-masses.sum() * fit.weights,
            values=fit.residuals,
            inflation=inflation(fit, sample.clusters[others]),
        )
        return Cells(
            base=base,
            dated=dated,
            periods=periods,
            treated=Side(rows=adopters, loads=masses, values=effects),
            outcomes=self.outcomes[periods].take(treated, axis=1).T,
            corrections=[correction],
            beyond=fit.beyond,
            is_short=fit.is_short,
        )


def less_unit_levels(rollout: Rollout) -> Array:
    """Return the outcome less its unit's level, as the untreated rows show it beside their
    periods'."""
    sample = rollout.sample
    untreated = sample.treatment == 0
    unit, period, weights = (v[untreated] for v in (rollout.unit, rollout.period, sample.weights))
    outcome, units = sample.outcome[untreated], len(rollout.base)
    masses = np.maximum(np.bincount(unit, weights, units), 1e-300)
    levels = np.zeros(units)
    for _ in range(LEVEL_SWEEPS):
        totals = np.bincount(period, weights * (outcome - levels[unit]))
        shocks = totals / np.maximum(np.bincount(period, weights), 1e-300)
        levels = np.bincount(unit, weights * (outcome - shocks[period]), units) / masses
    return sample.outcome - levels[rollout.unit]


@dataclass
class SectionCells:
    """Called with a cohort, it gives that cohort's cells."""

    rollout: Rollout
    features: Array
    outcome: Array
    rows: list[Array]  # Of each period.
    masses: Array  # Units × periods: their rows' total weight.
    untreated: Array  # Units × periods: whether they are seen so.

    @classmethod
    def of(cls, rollout: Rollout, features: Array) -> "SectionCells":
        sample, (units, periods) = rollout.sample, rollout.shape
        places = rollout.unit * periods + rollout.period
        order = np.argsort(rollout.period, kind="stable")
        return cls(
            rollout,
            features,
            less_unit_levels(rollout),
            np.split(order, np.cumsum(np.bincount(rollout.period))[:-1]),
            np.bincount(places, sample.weights, units * periods).reshape(units, periods),
            rollout.table(sample.treatment == 0, False),
        )

    def __call__(self, base: int, dated: bool) -> list[Cells]:
        members = self.rollout.members(base, dated)
        others, found = self.untreated[:, base] & ~members, []
        for period in self.rollout.periods_of(base, dated):
            treated = members & (self.masses[:, period] > 0)
            comparisons = others & self.untreated[:, period]
            if treated.any() and comparisons.any():
                found.append(self.compare(base, dated, period, treated, comparisons))
        return found

    def take(self, period: int, masses: Array) -> tuple[Array, Array]:
        """Return a period's rows, weighted so that each unit has the given mass."""
        rows = self.rows[period][masses[self.rollout.unit[self.rows[period]]] > 0]
        unit = self.rollout.unit[rows]
        return rows, self.rollout.sample.weights[rows] * masses[unit] / self.masses[unit, period]

    def compare(
        self, base: int, dated: bool, period: int, treated: Array, comparisons: Array
    ) -> Cells:
        # A unit weighs the same in both periods, so that its own level cancels.
        then, now = self.masses[:, base], self.masses[:, period]
        adopters, others = treated * now, comparisons * then * now / np.maximum(then + now, 1e-300)
        rows, masses = self.take(period, adopters)
        effects, corrections, fits = self.outcome[rows, None], [], []
        for when, unit_masses, sign in (
            (base, adopters, -1),
            (period, others, -1),
            (base, others, 1),
        ):
            source, weights = self.take(when, unit_masses)
            values, features = self.outcome[source, None], self.features[source]
            fit = transport(values, features, weights, self.features[rows], masses)
            effects = effects + sign * fit.predicted
            fits.append(fit)
            # The cohort's own mean at its base cancels within each of its clusters.
            clusters = None if unit_masses is adopters else self.rollout.sample.clusters[source]
            side = Side(
                rows=source,
                loads=sign * masses.sum() * fit.weights,
                values=fit.residuals,
                inflation=inflation(fit, clusters),
                at_base=when == base,
            )
            corrections.append(side)
        return Cells(
            base=base,
            dated=dated,
            periods=np.array([period]),
            treated=Side(rows=rows, loads=masses, values=effects),
            outcomes=self.rollout.sample.outcome[rows, None],
            corrections=corrections,
            beyond=max(fit.beyond for fit in fits),
            is_short=any(fit.is_short for fit in fits),
        )
