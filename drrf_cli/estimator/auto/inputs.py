"""What a regressor is shown, and how it is asked about other treatments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import dose_knots, unit_variance
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.sample import Sample, thinned
from drrf_cli.workers.threads import chunks

# What boosting sees. More of each finds finer patterns, and costs time in proportion.
BINS = 63
COMMON_LEVELS = 16  # Of a category.
ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS = 90, 30, 200
SCREEN_ROWS, SCREEN_GROUPS = 50_000, 5  # A column is screened by the means of so many groups.
KNOT_POWER, KNOT_RANGE = 0.22, (4, 16)  # A dose's knots grow as this power of the rows.

# Gives a learner's input columns that depend on the treatment, from treatments and row numbers.
TreatmentInputs = Callable[[Array, Array], Array]


@dataclass
class Inputs:
    """What a learner sees: fixed columns, and columns that change with the treatment."""

    fixed: Array
    varying: TreatmentInputs | None = None
    treatment: Array | None = None
    knots: Array | None = None  # The doses at which the learner is asked.

    def matrix(self, index: Array, treatment: Array | None = None) -> Array:
        if self.varying is None or self.treatment is None:
            return self.fixed[index]
        at = self.treatment[index] if treatment is None else treatment
        return np.hstack([self.varying(at, index), self.fixed[index]])

    def coarsened(self, train: Array, seed: int) -> "Inputs":
        """With the varying columns as small codes too, cut where the training rows lie."""
        if (varying := self.varying) is None:
            return self
        some = thinned(train)
        seen = replace(self, fixed=self.fixed[:, :0]).at_knots(some, seed)
        cuts = [quantile_cuts(column) for column in seen.T]

        def codes(treatment: Array, index: Array) -> Array:
            columns = map(np.searchsorted, cuts, varying(treatment, index).T)
            return np.column_stack(list(columns)).astype(np.uint8)

        return replace(self, varying=codes)

    def at_knots(self, index: Array, seed: int) -> Array:
        """Training inputs, with each dose moved at random to a knot beside it, without bias.

        A tree's value at a knot is then a smooth mean around it, and not that of one popular dose.
        """
        if self.knots is None or self.treatment is None:
            return self.matrix(index)
        places = np.interp(self.treatment[index], self.knots, np.arange(len(self.knots)))
        draws = np.random.default_rng(seed).random(len(index))
        return self.matrix(
            index, self.knots[np.minimum(places + draws, len(self.knots) - 1).astype(np.intp)]
        )

    def predict(self, model: Any, index: Array, treatment: Array | None = None) -> Array:
        """A tree's steps in a dose have no slope, so doses are joined by lines between knots."""
        if self.knots is None or treatment is None:
            return np.ravel(model.predict(self.matrix(index, treatment)))
        above = np.clip(np.searchsorted(self.knots, treatment), 1, len(self.knots) - 1)
        low, high = self.knots[above - 1], self.knots[above]
        at_low, at_high = (np.ravel(model.predict(self.matrix(index, d))) for d in (low, high))
        return at_low + (at_high - at_low) * (treatment - low) / (high - low)

    def held_out(self, model: Any, index: Array, stencils: list[Stencil]) -> Array:
        """The model at the observed treatment, then under each moment."""
        parts = []
        for chunk in chunks(len(index), 32_768):
            rows = index[chunk]
            known: dict[bytes, Array] = {}

            def at(treatment: Array, rows: Array = rows, known: Any = known) -> Array:
                if treatment.tobytes() not in known:
                    known[treatment.tobytes()] = self.predict(model, rows, treatment)
                return known[treatment.tobytes()]

            observed = (
                self.predict(model, rows) if self.treatment is None else at(self.treatment[rows])
            )
            parts.append([observed, *(stencil.take(rows).apply(at) for stencil in stencils)])
        return np.concatenate(parts, axis=1)


def learner_knots(sample: Sample) -> Array | None:
    return (
        None
        if sample.arms
        else dose_knots(sample.treatment, np.clip(len(sample) ** KNOT_POWER, *KNOT_RANGE))
    )


def quantile_cuts(values: Array) -> Array:
    subset = thinned(values)
    subset = np.sort(subset[~np.isnan(subset)])
    cuts = np.unique(subset)
    if len(cuts) > BINS - 2:
        return np.unique(subset[np.arange(1, BINS - 1) * len(subset) // (BINS - 1)])
    return cuts


def coarsen(values: Array) -> Array:
    """A column as quantile ranks, with blanks lowest."""
    ranks = 1 + np.searchsorted(quantile_cuts(values), values)
    return np.where(np.isnan(values), 0, ranks).astype(np.uint8)


def coarsen_covariate(column: int, sample: Sample) -> Array:
    """A category gets an indicator for each of its commonest levels."""
    values = sample.covariates[column]
    if not sample.levels[column]:
        return coarsen(values)[None]
    counts = np.bincount(values.astype(np.intp))
    common = np.argsort(-counts, kind="stable")[
        : 1 if sample.levels[column] <= 2 else COMMON_LEVELS
    ]
    return (values == common[counts[common] > 0, None]).astype(np.uint8)


def tree_inputs(cross: Crossfit, products: Array) -> Array:
    """The covariates and some of their products, as rows × columns of small integers."""
    sample, workers = cross.sample, cross.workers.local().unless_small(len(cross.sample))
    parts = workers.map("Features", coarsen_covariate, range(len(sample.levels)), sample)
    columns = [*parts, *map(coarsen, products.T)] or [np.zeros(len(sample), np.uint8)]
    return np.ascontiguousarray(np.vstack(columns).T)


def screen(inputs: Inputs, train: Array, responses: list[Array]) -> Inputs:
    """Of many fixed columns, keep those along which some response's mean varies most."""
    room = int(np.clip(len(train) / ROWS_PER_INPUT, LEAST_INPUTS, MAX_INPUTS))
    if inputs.fixed.shape[1] <= room:
        return inputs
    rows = train[:: 1 + len(train) // SCREEN_ROWS]
    responses = [unit_variance(response[rows]) for response in responses]
    strength = []
    for column in np.ascontiguousarray(inputs.fixed[rows].T):
        groups = column.astype(np.intp) * SCREEN_GROUPS // (int(column.max()) + 1)
        counts = np.bincount(groups)
        explained = [np.sum(np.bincount(groups, r) ** 2 / np.maximum(counts, 1)) for r in responses]
        strength.append(max(explained) - np.count_nonzero(counts))
    best = np.argsort(np.array(strength, np.float32), kind="stable")[-room:]
    return replace(inputs, fixed=inputs.fixed.take(np.sort(best), axis=1))
