"""The cells of a panel: each cohort's change since its base, against that of the untreated."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.studies.panel.rollout import Cells, Rollout, Side
from drrf_cli.studies.panel.transport import inflation, transport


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
        own, others = self.rows[base, treated], self.rows[base, comparisons]
        masses = sample.weights[own]
        fit = transport(
            self.changes(base, periods, comparisons),
            self.features.take(others, axis=0),
            sample.weights[others],
            self.features.take(own, axis=0),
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
            treated=Side(rows=own, loads=masses, values=effects),
            outcomes=self.outcomes[periods].take(treated, axis=1).T,
            corrections=[correction],
            beyond=fit.beyond,
            is_short=fit.is_short,
        )
