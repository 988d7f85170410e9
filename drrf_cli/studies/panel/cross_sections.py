"""The cells of repeated cross-sections, in which a unit has other rows in each period.

Three sets of rows are each carried to the covariates of the cohort in the period in question: the
cohort at its base, and the comparisons in both periods. So who is sampled may change over time.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.studies.panel.rollout import Cells, Rollout, Side
from drrf_cli.studies.panel.transport import inflation, transport

LEVEL_SWEEPS = 5  # Levels need be only near: a unit weighs the same in both periods of a cell.


def less_unit_levels(rollout: Rollout) -> Array:
    """The outcome less its unit's level, as the untreated rows show it beside their periods'."""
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
        """A period's rows, weighted so that each unit has the given mass."""
        rows = self.rows[period][masses[self.rollout.unit[self.rows[period]]] > 0]
        unit = self.rollout.unit[rows]
        return rows, self.rollout.sample.weights[rows] * masses[unit] / self.masses[unit, period]

    def compare(
        self, base: int, dated: bool, period: int, treated: Array, comparisons: Array
    ) -> Cells:
        # A unit weighs the same in both periods, so that its own level cancels.
        then, now = self.masses[:, base], self.masses[:, period]
        own, others = treated * now, comparisons * then * now / np.maximum(then + now, 1e-300)
        rows, masses = self.take(period, own)
        effects, corrections, fits = self.outcome[rows, None], [], []
        for when, unit_masses, sign in ((base, own, -1), (period, others, -1), (base, others, 1)):
            source, weights = self.take(when, unit_masses)
            values, features = self.outcome[source, None], self.features[source]
            fit = transport(values, features, weights, self.features[rows], masses)
            effects = effects + sign * fit.predicted
            fits.append(fit)
            # The cohort's own mean at its base cancels within each of its clusters.
            clusters = None if unit_masses is own else self.rollout.sample.clusters[source]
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
