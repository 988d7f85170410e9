"""Regression adjustment in an experiment (CUPED, generalised).

With known propensities a score is unbiased for any outcome model, so covariates only lower its
noise. A last regression, on all rows, sees to it that they do not raise it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import Covariates, build_covariates, linear_columns
from drrf_cli.estimator.auto.treatment import regress
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.nuisances import Nuisances
from drrf_cli.estimator.task import SecondStage, Task
from drrf_cli.estimator.treatment_model import TreatmentModel
from drrf_cli.sample import Sample, thinned
from drrf_cli.workers.threads import chunks

# Rows × columns that curves may bring the lasso to. More would follow finer bends, slowly.
CURVE_CELLS = 30_000_000
# Each column of the last regression takes a degree of freedom that the errors do not allow for. So
# the smallest arm must have this many rows, or clusters, for each; more would add little anyway.
CLUSTERS_PER_COLUMN, MOST_COLUMNS = 25, 30
CHUNK = 32_768


def inverse_propensities(sample: Sample) -> Array:
    """The representer of each arm against the baseline."""
    assert sample.known_propensity is not None
    weights = (sample.treatment == np.arange(sample.arms)[:, None]) / sample.known_propensity
    return weights[1:] - weights[0]


@dataclass
class Adjustment:
    """The method for an experiment's average alone: one lasso, that all the arms share."""

    basis: dict[int, tuple[Array, Covariates]] = field(default_factory=dict)  # For all outcomes.

    def covariates(self, cross: Crossfit) -> Covariates:
        key = id(columns := cross.sample.covariates)
        if (found := self.basis.get(key)) is None:
            found = columns, build_covariates(cross.sample, cross.workers, cells=CURVE_CELLS)
            self.basis = {key: found}
        return found[1]

    def nuisances(self, task: Task) -> Nuisances[None]:
        cross, sample = task.cross, task.cross.sample
        known, arms = sample.known_propensity, sample.treatment.astype(np.intp)
        assert known is not None
        alpha = inverse_propensities(sample)
        means = np.bincount(arms, sample.weights * sample.outcome) / np.bincount(
            arms, sample.weights
        )
        residual, learners = sample.outcome - means[arms], "the arms' means"
        if len(sample.levels):
            covariates, weights = self.covariates(cross), sample.weights * np.sum(alpha**2, axis=0)
            columns = np.arange(len(covariates.kinds))
            fit = regress(cross, covariates, columns, residual, weights / weights.mean())
            if fit.kept:
                residual, learners = residual - fit.slopes[:, 0], f"lasso ({fit.kept} terms)"
        own = arms == np.arange(1, sample.arms)[:, None]
        return Nuisances(
            index=np.arange(len(sample)),
            residual=np.broadcast_to(residual, alpha.shape),
            plug_in=np.broadcast_to((means[1:] - means[0])[:, None], alpha.shape),
            representer=alpha,
            applied=1 / known[1:] + 1 / known[0],
            limited=np.zeros(len(sample), bool),
            treated_representer=own - (arms == 0) * known[1:] / known[0],
            treatment_model=TreatmentModel(known, None, "known", is_known=True),
            choices={"outcome model": learners},
            basis=None,
        )

    def effect(self, task: Task, nuisances: Nuisances[None], contrast: int) -> SecondStage:
        raise ValueError("A model that has targets needs the default method.")


def strongest_columns(sample: Sample, target: Array, room: int) -> list[Array]:
    """Of the covariates' linear terms, those that go most with the target."""
    if not any(sample.levels) and len(sample.levels) <= room:
        return [c for values in sample.covariates for c in linear_columns(values, 0)][:room]
    found: list[tuple[float, Array]] = []
    for values, levels in zip(sample.covariates, sample.levels, strict=True):
        for column in linear_columns(values, levels):
            found.append((abs(float(thinned(column) @ thinned(target))), column))
            found = sorted(found, key=lambda pair: -np.float32(pair[0]))[:room]
    return [column for _, column in found]


def least_variance(nuisances: Nuisances, sample: Sample) -> Nuisances:
    """Add to the outcome model whatever leaves the scores the least variance (Rubin and van der
    Laan 2008): a level for each arm, and multiples of its own parts and of the covariates.

    No adjustment, and CUPED's, are both among those that it could choose.
    """
    arms, alpha = sample.treatment.astype(np.intp), nuisances.representer
    scores, squares = nuisances.pseudo_outcome, np.sum(alpha**2, axis=0)
    scores -= np.average(scores, axis=1, weights=sample.weights, keepdims=True)
    target, weights = np.sum(alpha * scores, axis=0) / squares, sample.weights * squares

    own = np.sum((arms == np.arange(1, sample.arms)[:, None]) * nuisances.plug_in, axis=0)
    untreated = sample.outcome - nuisances.residual[0] - own
    parts = [part - part.mean() for part in (untreated, *nuisances.plug_in) if part.std() > 1e-9]
    sizes = np.bincount(arms, 1 / np.bincount(sample.clusters)[sample.clusters])
    fewest = sizes.min() if sample.counts is None else np.bincount(arms, sample.counts).min()
    room = int(min(fewest / CLUSTERS_PER_COLUMN, MOST_COLUMNS))
    parts += strongest_columns(sample, sample.outcome - own, room)

    def rows(chunk: slice) -> Array:
        levels = arms[chunk] == np.arange(sample.arms)[:, None]
        return np.vstack([levels, *(part[chunk] for part in parts)], dtype=np.float64)

    gram, pull = np.zeros((sample.arms + len(parts),) * 2), np.zeros(sample.arms + len(parts))
    for chunk in chunks(len(sample), CHUNK):
        weighted = (block := rows(chunk)) * weights[chunk]
        gram, pull = gram + weighted @ block.T, pull + weighted @ target[chunk]
    coef = np.linalg.lstsq(gram, pull, 1e-9)[0]
    fitted = np.concatenate([coef @ rows(chunk) for chunk in chunks(len(sample), CHUNK)])
    shifts = (coef[1 : sample.arms] - coef[0])[:, None]
    return replace(
        nuisances, residual=nuisances.residual - fitted, plug_in=nuisances.plug_in + shifts
    )
