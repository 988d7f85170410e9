"""The untreated outcome's course in time, laid out so that a learner can predict it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array, group_means
from drrf_cli.studies.panel.cells import Rollout, less_unit_levels

MOST_SHAPES = 2  # Beside the steady one. Each costs a fit of the learners.
SHAPE_ROWS = 30_000  # From which the shapes are read.
# A shape's signal must be this many times the largest that noise would give. Lower wastes fits.
SHAPE_EVIDENCE = 1.5
MOST_ADOPTING = 0.8  # Of the units. Past it, when they adopt says more than whether they do.


@dataclass(kw_only=True)
class Spells:
    """A spell is a run of a unit's periods with the same covariates, or a cross-section's row.

    `changes` is spells × periods, and holds only what is untreated, less each period's mean: in a
    panel the change to the next period, and in cross-sections the outcome itself.
    """

    rows: Array  # The first of each spell, in the sample.
    places: Array  # Each row's spell.
    changes: sparse.csr_array
    adopts: Array  # 1 for a spell that leads to an early adoption.

    def filled(self, values: Array) -> sparse.csr_array:
        return sparse.csr_array(
            (values, self.changes.indices, self.changes.indptr), self.changes.shape
        )

    def response(self, shape: Array) -> tuple[Array, Array]:
        """Return each spell's least-squares multiple of a shape in time, and that multiple's
        precision."""
        weights = self.filled(np.ones(self.changes.nnz)) @ shape**2
        return self.changes @ shape / np.maximum(weights, 1e-12), weights

    def less(self, shape: Array, multiples: Array) -> "Spells":
        fitted = np.repeat(multiples, np.diff(self.changes.indptr)) * shape[self.changes.indices]
        return replace(self, changes=self.filled(self.changes.data - fitted))

    def shapes(self, basis: Array) -> list[Array]:
        """Find a steady shape, and the principal components of what else the basis clearly
        predicts."""
        step, periods = 1 + len(basis) // SHAPE_ROWS, self.changes.shape[1]
        changes, basis = self.changes[::step], basis[::step].astype(float)
        sizes, axes = np.linalg.eigh(basis.T @ basis)
        kept = sizes > 1e-6 * sizes[-1]
        predicted = (changes.T @ basis) @ (axes[:, kept] / np.sqrt(sizes[kept]))
        seen = np.bincount(changes.indices, minlength=periods) > 0
        varying = np.diag(1.0 * seen) - np.outer(seen, seen) / max(seen.sum(), 1)
        noise = varying @ (changes.T @ changes).toarray() @ varying / len(basis)
        signal, shapes = np.linalg.eigh(varying @ predicted @ predicted.T @ varying)
        # The largest eigenvalue of a Wishart matrix is about this many times its scale.
        by_chance = (np.sqrt(kept.sum()) + np.sqrt(periods)) ** 2
        clear = [
            shape * np.sign(shape[np.argmax(np.abs(shape))])
            for size, shape in zip(signal[::-1], shapes.T[::-1][:MOST_SHAPES], strict=False)
            if size > SHAPE_EVIDENCE * by_chance * (shape @ noise @ shape) + 1e-9
        ]
        return [np.ones(periods), *clear]


def adopts_early(rollout: Rollout) -> Array:
    """Mark the units that adopt at all or, where nearly all do, before the median."""
    adopts = rollout.base >= 0
    if adopts.mean() <= MOST_ADOPTING:
        return adopts
    return adopts & (rollout.base < np.median(rollout.base[adopts]))


def cut_into_spells(rollout: Rollout) -> Spells:
    """Cut the rows into spells. A panel's must be in order of unit and period."""
    sample, unit, period = rollout.sample, rollout.unit, rollout.period
    untreated, early = sample.treatment == 0, adopts_early(rollout)[unit]
    if rollout.cross_sections:
        starts, seen = np.ones(len(sample), bool), np.flatnonzero(untreated)
        values = less_unit_levels(rollout)[seen]
    else:
        same_unit = unit[1:] == unit[:-1]
        differs = np.zeros(len(same_unit), bool)
        for column in sample.covariates:
            differs |= np.diff(np.nan_to_num(column, nan=1e30)) != 0
        # No cell reads the covariates of a treated row, so those need no spell of their own.
        starts = np.append(True, ~same_unit | (differs & untreated[1:]))
        seen = np.flatnonzero(same_unit & (np.diff(period) == 1) & untreated[1:])
        values = sample.outcome[seen + 1] - sample.outcome[seen]
        early &= period == rollout.base[unit]
    places = np.cumsum(starts) - 1
    values = values - group_means(values, period[seen], sample.weights[seen])
    bounds = np.searchsorted(places[seen], np.arange(places[-1] + 2))
    return Spells(
        rows=np.flatnonzero(starts),
        places=places,
        changes=sparse.csr_array(
            (values, period[seen], bounds), (places[-1] + 1, rollout.shape[1])
        ),
        adopts=1.0 * (np.bincount(places, early) > 0),
    )
