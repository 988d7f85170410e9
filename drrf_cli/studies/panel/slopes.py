"""Slopes within unit and period, with the covariates taken out by learned indices (Robinson 1988).

With d and y what is left of the treatment and the outcome, the slope is Σ d y / Σ d².
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from drrf_cli.arrays import Array, unit_variance
from drrf_cli.inference.clusters import effective_count
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONTROL, TARGET, TARGET_BEND, Covariates, build_covariates
from drrf_cli.learners.treatment import regress
from drrf_cli.studies.panel.learner import FOLDS, IndexLearner, can_learn, strongest
from drrf_cli.studies.panel.pooling import Pooled
from drrf_cli.studies.panel.robustness import Departure, departures, lasting_terms, weight_terms
from drrf_cli.studies.panel.transport import ROWS_PER_FEATURE
from drrf_cli.studies.panel.two_way import Partialling, TwoWay


@dataclass
class Slope:
    """`numerator` and `denominator` are by row, for the effect by targets."""

    average: Pooled
    numerator: Array
    denominator: Array
    share_left: float  # Of the treatment's variance.
    unexplained: float  # The share of the outcome's variance within, that the covariates leave.
    unadjusted: Pooled | None  # Without the covariates, if there are any.
    by_weights: Departure  # If effects may go with their weights.
    by_lasting: Departure | None  # If they may outlast an arm.


def pooled_slope(cross: Crossfit, dose: Array, left: Array, value: float, fitted: int) -> Pooled:
    """A jackknife by cluster. `fitted` counts the coefficients that it does not refit."""
    clusters, weights = cross.sample.clusters, cross.sample.weights
    terms, sizes = (np.bincount(clusters, weights * dose * part) for part in (left, dose))
    stretch = (1 - 1 / len(sizes)) * len(dose) / max(len(dose) - fitted, 1)
    shifts = terms / np.maximum(sizes.sum() - sizes, 1e-3 * sizes.sum()) * np.sqrt(stretch)
    count = effective_count(sizes)
    return Pooled(value, shifts, 0.0, max(count - 1, 1), round(count))


def plain_slope(cross: Crossfit, effects: TwoWay, responses: list[Array], number: int) -> Pooled:
    """`responses` are the outcome and the treatments, with the fixed effects taken off."""
    (outcome, *columns), weights = responses, cross.sample.weights
    others = np.column_stack(
        [np.empty((len(outcome), 0)), *columns[:number], *columns[number + 1 :]]
    )
    dose = Partialling(effects, others, weights)(columns[number])
    dose = dose if dose.any() else np.full(len(dose), 1e-30)
    left = Partialling(effects, np.column_stack(columns), weights)(outcome)
    value = float(weights * dose @ outcome / (weights @ dose**2))
    return pooled_slope(cross, dose, left, value, int(effects.period.max()))


def pilot(
    cross: Crossfit, covariates: Covariates, treatment: Array, left: Array, taken_off: Partialling
) -> Array:
    """A held-out lasso for how the slope varies, from the treatment times each target's curves.

    Taking off a unit's mean mixes its rows' effects, which would flatten those of a target that
    changes within units. Only what this leaves is flattened.
    """
    basis = covariates.values[:, covariates.of_kind(TARGET, TARGET_BEND)]
    values, scales = np.ones((len(left), 1 + basis.shape[1]), np.float32), np.ones(basis.shape[1])
    for number, column in enumerate(basis.T):
        product = taken_off(treatment * column)
        values[:, 1 + number], scales[number] = unit_variance(product), product.std() + 1e-6
    columns, spread = np.arange(values.shape[1]), left.std() or 1.0
    products = Covariates(values, np.minimum(columns, TARGET), columns)
    coefs = regress(cross, products, columns, left / spread, cross.sample.weights).coefs[:, 1:]
    return spread * (basis @ (coefs / scales).T)[np.arange(len(left)), cross.folds]


def fit_within(cross: Crossfit, effects: TwoWay) -> tuple[list[Slope], str]:
    """A slope for the dose, or for each arm but the baseline, and what was adjusted for."""
    sample, weights = cross.sample, cross.sample.weights
    treatments = [1.0 * (sample.treatment == arm) for arm in range(1, sample.arms)]
    treatments = treatments or [sample.treatment]
    responses = [effects(values) for values in (sample.outcome, *treatments)]
    # With the period among the covariates, their products with it are trends of their own.
    timed = sample.with_controls([1.0 * effects.period])
    cross = Crossfit(timed, cross.seed, cross.workers.unless_small(len(sample)), FOLDS)
    covariates = build_covariates(timed, cross.workers, curved=can_learn(sample))
    learner = IndexLearner(cross, covariates, effects)
    linear = learner.values[:, covariates.of_kind(TARGET, CONTROL)]
    linear = strongest(linear[:, linear.any(axis=0)], responses)
    found = [learner.fit(response, weights) for response in responses if can_learn(sample)]
    indices = [unit_variance(effects(index)) for index in found if index is not None]
    room = (len(sample) - effects.unit.max() - effects.period.max()) // ROWS_PER_FEATURE
    features = np.column_stack([*indices, linear]).astype(float)[:, : max(room, 0)]

    everything = Partialling(effects, np.column_stack([features, *responses[1:]]), weights)
    left, slopes = everything(sample.outcome), []
    by_row = sample.clusters[-1] + 1 == len(sample)
    fitted = features.shape[1] + effects.period.max() + by_row * effects.unit.max()
    tested = partial(departures, sample, effects, features, treatments)
    by_weights = tested(weight_terms(effects, treatments, weights))
    by_lasting = tested(lasting_terms(effects, treatments)) if sample.arms else None
    for number, treatment in enumerate(treatments):
        others = responses[1 : 1 + number] + responses[2 + number :]
        dose = Partialling(effects, np.column_stack([features, *others]), weights)(treatment)
        dose = dose if dose.any() else np.full(len(dose), 1e-30)
        sizes = weights * dose**2
        value = float(weights * dose @ sample.outcome / sizes.sum())
        shape = np.zeros(len(dose))
        if can_learn(sample):
            shape = pilot(cross, covariates, treatment, left, everything)
        shape -= np.average(shape, weights=sizes)
        terms = weights * dose * (left - everything(shape * treatment))
        slopes.append(
            Slope(
                average=pooled_slope(cross, dose, left, value, int(fitted)),
                numerator=(value + shape) * sizes + terms,
                denominator=sizes,
                unadjusted=plain_slope(cross, effects, responses, number)
                if features.size
                else None,
                by_weights=by_weights[number],
                by_lasting=by_lasting[number] if by_lasting else None,
                share_left=float(np.mean(sizes) / treatment.var()),
                unexplained=float(np.var(left + value * dose) / max(responses[0].var(), 1e-30)),
            )
        )
    return slopes, f"linear terms: {linear.shape[1]}; learned indices: {len(indices)}"
