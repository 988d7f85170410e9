"""What the outcome model has missed in small neighbourhoods, such as the districts of a map.

If the treatment model misses the same, the scores are biased. So each row's fit gets the mean
residual of its neighbours in the other folds. That mean is undersmoothed: its noise averages out of
the scores, where the bias of a smoother fit would not.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from drrf_cli.arrays import Array, centred, subsample
from drrf_cli.inference.regression import least_squares
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.outcome.lasso import OutcomeModel

CANDIDATES = 20  # Covariates, of which every pair is tried.
# A cell holds this power of the rows. Larger cells blur borders, and smaller add more noise.
CELL_POWER = 0.2
GRIDS = 8  # Each is shifted a little further. More would hardly round the neighbourhoods further.
# Standard errors. The best of all the sets seldom passes this by chance. The correction comes in
# over one more, so that no seed flips it.
CHANCE_LIKENESS = 3.0


@dataclass
class Places:
    """Rows on a grid: a number by its rank, from 0 to 1, and a category by its level."""

    positions: dict[int, Array]  # By covariate.
    levels: Array
    folds: Array

    @classmethod
    def of(cls, cross: Crossfit, sources: list[int], index: Array) -> "Places":
        sample, positions = cross.sample, {}
        for source in sources:
            values = sample.covariates[source, index]
            if not sample.levels[source]:
                known = np.sort(subsample(values))
                distinct, first, counts = np.unique(known, return_index=True, return_counts=True)
                places = np.minimum(np.searchsorted(distinct, values), len(distinct) - 1)
                values = ((first + counts / 2) / len(known))[places]
            positions[source] = values
        return cls(positions, sample.levels, cross.folds[index])

    def cells(self, sources: tuple[int, ...], shift: float = 0.0) -> Array:
        """Return each row's cell. The numbers share out what room the categories leave."""
        rows, levels = len(self.folds), self.levels[list(sources)]
        room = rows ** (1 - CELL_POWER) / np.prod(levels[levels > 0], dtype=float)
        steps = max(room, 1) ** (1 / max(np.sum(levels == 0), 1))
        cells = np.zeros(rows, np.intp)
        for number, (source, count) in enumerate(zip(sources, levels, strict=True)):
            place = self.positions[source]
            place = place if count else place * steps + shift * (2 * number + 1) % 1
            cells = cells * (count or int(steps) + 2) + place.astype(np.intp)
            if cells.max() > 2 * rows:
                cells = np.unique(cells, return_inverse=True)[1]
        return cells

    def by_fold(self, cells: Array, values: Array) -> Array:
        """Sum the values, as folds × cells."""
        folds, size = self.folds.max() + 1, cells.max() + 1
        return np.bincount(self.folds * size + cells, values, folds * size).reshape(folds, size)

    def likeness(self, sources: tuple[int, ...], residuals: Array) -> float:
        """Measure by how many standard errors residuals of one cell, and of different folds,
        agree."""
        sums = self.by_fold(self.cells(sources), residuals)
        products = sums.sum(axis=0) ** 2 - np.einsum("fc,fc->c", sums, sums)
        return float(np.float32(products.sum() / (np.linalg.norm(products) + 1e-30)))


def likest_set(places: Places, residuals: Array) -> tuple[float, tuple[int, ...]]:
    """Find the best covariate or pair, and then one more at a time while that is better still."""
    sources, best = list(places.positions), (0.0, tuple[int, ...]())
    sets = [*combinations(sources, 1), *combinations(sources, 2)]
    while (
        sets
        and (found := max((places.likeness(subset, residuals), subset) for subset in sets)) > best
    ):
        best = found
        sets = [(*best[1], source) for source in sources if source not in best[1]]
    return best


def local_means(cross: Crossfit, sources: tuple[int, ...], values: Array) -> Array:
    """Average each row of `values` among every row's neighbours in the other folds."""
    weights = cross.sample.weights
    places = Places.of(cross, list(sources), np.arange(len(weights)))
    terms = np.vstack([weights, weights * values])
    totals = np.zeros_like(terms)
    for grid in range(GRIDS):
        cells = places.cells(sources, grid / GRIDS)
        for total, part in zip(totals, terms, strict=True):
            sums = places.by_fold(cells, part)
            total += (sums.sum(axis=0) - sums)[cross.folds, cells]
    return totals[1:] / (totals[0] + 1)  # So a row with hardly any neighbours is drawn to zero.


def fit_neighbours(cross: Crossfit, model: OutcomeModel, ranked: Array) -> Array | None:
    """Return what to add to the model's values, or None if neighbours are no more alike than by
    chance.

    `ranked` has the covariates' numbers, with the likeliest to matter first.
    """
    sample, weights = cross.sample, cross.sample.weights
    residuals = centred(sample.outcome - model.fitted[0], weights)
    some, candidates = subsample(np.arange(len(sample))), [*dict.fromkeys(ranked.tolist())]
    places = Places.of(cross, candidates[:CANDIDATES], some)
    likeness, sources = likest_set(places, (weights * residuals)[some])
    if likeness <= CHANCE_LIKENESS:
        return None
    # The model has credited some of what it missed to the treatment. A regression on the treatment
    # within neighbourhoods takes that back.
    basis = model.objective.basis[:, :, : max(2, sample.arms)]
    values = np.vstack([residuals, basis[0, :, 1:].T])
    means = local_means(cross, sources, values)
    within = values - means
    slopes = least_squares(within[1:].T, within[0], weights)
    correction = basis[..., 0] * (means[0] - slopes @ means[1:]) + basis[..., 1:] @ slopes
    return min(likeness - CHANCE_LIKENESS, 1) * correction
