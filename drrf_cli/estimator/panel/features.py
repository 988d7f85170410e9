"""What every cell adjusts for: a few learned indices, and then the covariates themselves.

A cohort may be a handful of units, so curves and interactions are learned once, from all units and
periods, as held-out indices of the untreated trend and of adoption. A cell then fits only their
slopes.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.boosting import boost
from drrf_cli.estimator.auto.features import (
    CONTROL,
    PRODUCT,
    TARGET,
    Covariates,
    bent_columns,
    build_covariates,
    unit_variance,
)
from drrf_cli.estimator.auto.inputs import Inputs, coarsen, tree_inputs
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.auto.outcome import MAX_BOOSTING_SHARE
from drrf_cli.estimator.auto.products import find_products
from drrf_cli.estimator.auto.treatment import arm_propensity, regress
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.panel.rollout import Rollout
from drrf_cli.estimator.panel.trends import Spells, cut_into_spells
from drrf_cli.workers.threads import Workers

FOLDS = 4  # The indices only supply shapes, which more folds would hardly sharpen.
LEAST_ROWS, LEAST_CLUSTERS = 100, 10  # With fewer, no curve could be told from noise.
LEAST_ADOPTERS = 20  # And as many others, for a propensity of their own.
MOST_COLUMNS = 24  # A cell costs their square. The indices carry what the rest would add.
BOOSTED_ROWS = 1000  # With fewer, boosting finds nothing that the lasso has missed.
BENT_PRODUCTS, BENDS = 5, 5  # More of either would crowd the lasso.
EVIDENCE = 1.0  # Standard errors of held-out gain that an index of the trend must show.


@dataclass
class Features:
    values: Array  # The sample's rows × features, the most important first.
    learners: str


@dataclass
class Learner:
    cross: Crossfit
    plain: Covariates
    pairs: Array  # The products that have been of use so far, which every later fit is offered.

    def with_products(self, pairs: Array) -> Covariates:
        """The clearest are bent too, as a covariate is."""
        if not len(pairs):
            return self.plain
        basis = self.plain.with_products(pairs)
        bends = [b for p in basis.extra.T[:BENT_PRODUCTS] for b in bent_columns(p, False, BENDS)]
        return replace(
            basis,
            kinds=np.append(basis.kinds, np.full(len(bends), PRODUCT)),
            extra=np.column_stack([basis.extra, *bends]).astype(np.float32),
        )

    def trees(self) -> Array:
        return tree_inputs(self.cross, self.with_products(self.pairs).extra[:, : len(self.pairs)])

    def fit(self, response: Array, weights: Array) -> Array | None:
        """Held-out values of a lasso with curves and products, then boosting. None if no use."""
        cross = self.cross
        weights = np.maximum(weights / weights.mean(), 1e-6)
        response = response - np.average(response, weights=weights)
        spread = np.sqrt(np.average(response**2, weights=weights))
        if spread < 1e-9:
            return None
        response = response / spread
        objective = Objective(np.ones((1, len(response), 1)), weights, response)

        def lasso(basis: Covariates) -> Array:
            return regress(cross, basis, np.arange(len(basis.kinds)), response, weights).slopes.T

        fitted = lasso(self.with_products(self.pairs))
        if len(found := find_products(cross, self.plain, objective, fitted)):
            pairs = np.array(list(dict.fromkeys(map(tuple, [*self.pairs, *found]))))
            richer = lasso(self.with_products(pairs))
            if objective.gain(fitted, richer) > 0:
                fitted, self.pairs = richer, pairs
        if len(response) >= BOOSTED_ROWS:
            inputs = Inputs(np.column_stack([coarsen(fitted[0]), self.trees()]))
            step = boost("Trends", cross, inputs, response - fitted[0], weights, [])
            if step is not None:
                fitted = fitted + objective.stack(fitted, step, most=MAX_BOOSTING_SHARE) * step
        is_useful = objective.gain(np.zeros_like(fitted), fitted) > EVIDENCE
        return spread * fitted[0] if is_useful else None

    def adoption(self, event: Array) -> Array | None:
        """Held-out log-odds."""
        if min(event.sum(), len(event) - event.sum()) < LEAST_ADOPTERS:
            return None
        basis = self.with_products(self.pairs)
        chance, learners = arm_propensity(self.cross, basis, [], self.trees(), boost, event)
        return np.log(chance / (1 - chance)) if learners else None


def ranked_columns(covariates: Covariates, spells: Spells, event: Array) -> Array:
    """The linear terms that have most to do with the trend or with adoption."""
    columns = covariates.values[:, covariates.of_kind(TARGET, CONTROL)]
    response, weights = spells.response(np.ones(spells.changes.shape[1]))
    responses = np.array([unit_variance(response * weights), unit_variance(event)], np.float32)
    strength = np.sum((responses @ columns) ** 2, axis=0)
    return columns[:, np.argsort(-strength, kind="stable")[:MOST_COLUMNS]]


def trend_indices(learner: Learner, spells: Spells) -> list[Array]:
    """One for each shape in time along which the covariates predict the untreated outcome."""
    found = []
    for shape in spells.shapes(learner.plain.values):
        response, weights = spells.response(shape)
        index = learner.fit(response, weights * learner.cross.sample.weights)
        if index is not None:
            found.append(index)
            spells = spells.less(shape, index)
    return found


def shared_features(rollout: Rollout, seed: np.random.SeedSequence, workers: Workers) -> Features:
    sample = rollout.sample
    if not len(sample.levels):
        return Features(np.empty((len(sample), 0), np.float32), "none")
    spells = cut_into_spells(rollout)
    rows, event = spells.rows, spells.adopts
    weights = sample.weights[rows]
    distinct = replace(
        sample,
        outcome=spells.response(np.ones(spells.changes.shape[1]))[0],
        treatment=event,
        covariates=sample.covariates.take(rows, axis=1),
        weights=weights / weights.mean(),
        clusters=sample.clusters[rows],
    )
    can_learn = len(rows) >= LEAST_ROWS and sample.clusters[-1] + 1 >= LEAST_CLUSTERS
    covariates = build_covariates(distinct, workers, curved=can_learn)
    columns = ranked_columns(covariates, spells, event)
    trends, adoption = [], None
    if can_learn:
        cross = Crossfit(distinct, seed, workers.unless_small(len(rows)), FOLDS)
        learner = Learner(cross, covariates, np.empty((0, 2), int))
        trends, adoption = trend_indices(learner, spells), learner.adoption(event)
    indices = trends if adoption is None else [*trends, adoption]
    values = np.column_stack([*map(unit_variance, indices), columns]).astype(np.float32)
    learners = (
        f"linear terms: {columns.shape[1]}; learned indices: {len(trends)} of the trend, "
        f"{len(indices) - len(trends)} of adoption"
    )
    return Features(values[spells.places], learners)
