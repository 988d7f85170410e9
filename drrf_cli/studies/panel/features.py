"""What every cell adjusts for: a few learned indices, and then the covariates themselves.

A cohort may be a handful of units, so curves and interactions are learned once, from all units and
periods, as held-out indices of the untreated trend and of adoption. A cell then fits only their
slopes.
"""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, unit_variance
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONTROL, TARGET, build_covariates
from drrf_cli.studies.panel.learner import FOLDS, IndexLearner, can_learn, strongest
from drrf_cli.studies.panel.rollout import Rollout
from drrf_cli.studies.panel.trends import Spells, cut_into_spells
from drrf_cli.workers.threads import Workers

LARGE_ROWS = 20_000  # From here a control's hinges are enough for a target too, and far fewer.


@dataclass
class Features:
    values: Array  # The sample's rows × features, the most important first.
    learners: str


def trend_indices(learner: IndexLearner, spells: Spells) -> list[Array]:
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
    rows, (drift, precision) = spells.rows, spells.response(np.ones(rollout.shape[1]))
    distinct = replace(
        sample,
        outcome=drift,
        treatment=spells.adopts,
        covariates=sample.covariates.take(rows, axis=1),
        target_count=sample.target_count * (len(rows) < LARGE_ROWS),
        weights=sample.weights[rows] / sample.weights[rows].mean(),
        clusters=sample.clusters[rows],
    )
    covariates = build_covariates(distinct, workers, curved=can_learn(distinct))
    linear = covariates.values[:, covariates.of_kind(TARGET, CONTROL)]
    columns = strongest(linear, [drift * precision, spells.adopts])
    trends, adoption = [], None
    if can_learn(distinct):
        cross = Crossfit(distinct, seed, workers.unless_small(len(rows)), FOLDS)
        learner = IndexLearner(cross, covariates)
        trends, adoption = trend_indices(learner, spells), learner.log_odds(spells.adopts)
    indices = trends if adoption is None else [*trends, adoption]
    values = np.column_stack([*map(unit_variance, indices), columns]).astype(np.float32)
    learners = (
        f"linear terms: {columns.shape[1]}; learned indices: {len(trends)} of the trend, "
        f"{len(indices) - len(trends)} of adoption"
    )
    return Features(values[spells.places], learners)
