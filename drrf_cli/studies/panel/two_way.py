"""Two-way fixed effects, and how far their slope rests on effects that are alike and end at once.

Two-way fixed effects weigh the cells' effects, some of them negatively, and let one arm's into
another's (de Chaisemartin and D'Haultfœuille 2020; Goldsmith-Pinkham, Hull and Kolesár 2024). That
matters only if the effects go with those weights. So the regression is run again with terms that
let them, and the two slopes are compared, as in Hausman's test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array, group_means
from drrf_cli.inference.clusters import cluster_variance
from drrf_cli.inference.regression import solve_normal_equations
from drrf_cli.sample import Sample

# With less than this share of the treatment's variance left beside the further terms, their slope
# has ten times the error, and the data cannot clear the plain one.
LEAST_BESIDE_TERMS = 0.01
MOST_ARMS = 6  # That get terms by each other's weights. These grow with the square.


class TwoWay:
    """Units' means go first. The periods' effects then solve a system of their own small size."""

    def __init__(self, unit: Array, period: Array, weights: Array) -> None:
        rows = np.arange(len(unit))
        self.unit, self.period = unit, period
        self.means = sparse.csr_array((weights / np.bincount(unit, weights)[unit], (unit, rows)))
        self.sums = sparse.csr_array((weights, (period, rows)))
        # Units × periods: each period's share of a unit's weight.
        self.shares = self.means @ sparse.csr_array((np.ones(len(rows)), (rows, period)))
        shared = (sparse.csr_array((weights, (period, unit))) @ self.shares).toarray()
        gram = np.diag(np.bincount(period, weights)) - shared
        self.inverse = np.linalg.pinv(gram, rtol=1e-10, hermitian=True)

    def __call__(self, values: Array) -> Array:
        """Return the residuals of one column, or of rows × columns."""
        values = values - (self.means @ values)[self.unit]
        shocks = self.inverse @ (self.sums @ values)
        return values - shocks[self.period] + (self.shares @ shocks)[self.unit]


@dataclass
class Partialling:
    """Takes the fixed effects off, and then some columns that are already without them."""

    effects: TwoWay
    columns: Array
    weights: Array

    def __post_init__(self) -> None:
        weighted = self.columns.T * self.weights
        self.solver = solve_normal_equations(weighted @ self.columns, weighted)

    def __call__(self, values: Array) -> Array:
        values = self.effects(values)
        return values - self.columns @ (self.solver @ values)


@dataclass
class Departure:
    """The slope with the further terms, less the plain one. It is NaN if they leave none."""

    gap: float
    error: float


def centred_on(values: Array, weights: Array) -> Array:
    """Centre values so that the treatment times them leaves the slope alone, if no weight is
    negative."""
    positive = np.maximum(weights, 0)
    return values - np.average(values, weights=positive) if positive.any() else 0 * values


def weight_terms(effects: TwoWay, treatments: list[Array], weights: Array) -> list[Array]:
    """Return each treatment times what its cells' weights depend on."""
    unit, period, terms = effects.unit, effects.period, []
    means = [[group_means(t, axis, weights) for axis in (unit, period)] for t in treatments]
    for place, treatment in enumerate(treatments):
        left, base = weights * effects(treatment), treatment - treatment.min()
        if np.mean(base == 0) * len(base) > len(np.unique(unit)) / 2:  # Many cells are untreated.
            others = means if len(treatments) <= MOST_ARMS else [means[place]]
            terms += [base * centred_on(mean, left * base) for each in others for mean in each]
        else:  # A unit weighs by how its dose follows the course that all units share.
            within = treatment - means[place][0]
            shared = within - effects(treatment)
            sums = [np.bincount(unit, weights * shared * part) for part in (within, shared)]
            loading = (sums[0] / np.maximum(sums[1], 1e-12))[unit]
            unit_weight = np.bincount(unit, left * within) / np.bincount(unit)
            terms.append(within * centred_on(loading, unit_weight[unit]))
    return terms


def lasting_terms(effects: TwoWay, treatments: list[Array]) -> list[Array]:
    """Mark the untreated rows whose unit had an arm in the last period, and those that ever had
    it."""
    unit, period, terms = effects.unit, effects.period, []
    untreated = ~np.any(treatments, axis=0)
    for treatment in treatments:
        had = np.zeros((unit.max() + 1, period.max() + 2), bool)
        had[unit[treatment > 0], period[treatment > 0] + 1] = True
        for earlier in (had, np.logical_or.accumulate(had, axis=1)):
            terms.append(1.0 * (earlier[unit, period] & untreated))
    return terms


def departures(
    sample: Sample, effects: TwoWay, features: Array, treatments: list[Array], terms: list[Array]
) -> list[Departure]:
    """Compare each treatment's two slopes. `features` are the covariates, less the fixed
    effects."""
    weights, found = sample.weights, []
    columns, further = ([effects(each) for each in group] for group in (treatments, terms))
    further = [term / size for term in further if (size := term.std()) > 1e-9]
    residuals = Partialling(effects, np.column_stack([features, *columns, *further]), weights)(
        sample.outcome
    )
    for number, treatment in enumerate(treatments):
        others = [features, *columns[:number], *columns[number + 1 :]]
        plain, wider = (
            Partialling(effects, np.column_stack([*others, *more]), weights)(treatment)
            for more in ([], further)
        )
        sizes = [weights @ dose**2 for dose in (plain, wider)]
        if not sizes[1] > LEAST_BESIDE_TERMS * sizes[0]:
            found.append(Departure(np.nan, np.nan))
            continue
        loads = weights * (wider / sizes[1] - plain / sizes[0])
        error = np.sqrt(cluster_variance(loads * residuals, sample.clusters))
        found.append(Departure(float(loads @ sample.outcome), float(error)))
    return found
