"""The plug-in effect that the pilot follows: MARS's, as far as the scores bear it out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import TAIL, Array, centred
from drrf_cli.effect.pilot import PlugIn
from drrf_cli.forest.rows import Rows
from drrf_cli.learners.moments import tabulate
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.outcome.blending import Posterior
from drrf_cli.learners.task import Task

# A plug-in whose variance is this share of its own uncertainty is as likely noise as not. Higher
# shows less heterogeneity that is not there, and less of a weak one that is.
DOUBTFUL = 0.3
LEAST_MARS = 0.1  # Of the blend. With less, the far values are more likely the ramps' own errors.


@dataclass(kw_only=True)
class PilotBasis:
    """The posterior that lies behind the outcome model."""

    posterior: Posterior
    beyond_mars: Array  # What the other learners add to MARS's plug-in.
    noise_ratio: float  # The residuals' deviation with those learners, over that without.


@dataclass(kw_only=True)
class Ingredients:
    """Of one contrast's plug-in. The first four are by row."""

    mars: Array
    others: Array
    representer: Array
    folds: Array
    anchors: Array
    fold_means: Array  # Folds × anchors.
    draws: Array  # Of the outcome model and of the effect, each as draws × anchors.
    seen: float
    share: float
    noise_ratio: float
    bends: bool
    exact: bool


@dataclass
class Mixture:
    """How much of what the other learners add is kept, within which limits."""

    weight: float
    limits: tuple[float, float]

    def of(self, mars: Array, others: Array) -> Array:
        return mars + self.weight * np.clip(others, *self.limits)


def depends_on_targets_alone(task: Task, contrast: int) -> bool:
    sample = task.cross.sample
    stencil = tabulate(task.moments[contrast], sample.treatment)
    varies = np.ptp(stencil.points, axis=1).any() or np.ptp(stencil.weights, axis=1).any()
    return sample.target_count == len(sample.levels) and not varies


def ingredients_of(task: Task, nuisances: Nuisances[PilotBasis], contrast: int) -> Ingredients:
    basis, exact = nuisances.basis, depends_on_targets_alone(task, contrast)
    posterior, others = basis.posterior, basis.beyond_mars[contrast]
    # With controls, the caller may have restated the plug-in for another population of rows.
    mars = posterior.fit.held_out[1 + contrast] if exact else nuisances.plug_in[contrast] - others
    return Ingredients(
        mars=mars,
        others=others,
        representer=nuisances.representer[contrast],
        folds=task.cross.folds,
        anchors=posterior.anchors,
        fold_means=posterior.fit.fold_means[contrast],
        draws=posterior.fit.draws[[0, 1 + contrast]],
        seen=posterior.fit.seen,
        share=posterior.share,
        noise_ratio=basis.noise_ratio,
        bends=posterior.bends,
        exact=exact,
    )


def gather_plug_in(
    parts: Ingredients, rows: Rows, shrinkage_of: Callable[[Array, Rows, float], float]
) -> tuple[PlugIn, Mixture]:
    """`rows` has the scores as its labels. They decide what share of each part is kept."""
    limits = (-np.inf, np.inf)
    if parts.share > LEAST_MARS:  # A lasso is wildest at far covariates, where few rows decide it.
        limits = tuple(np.quantile(parts.others, [TAIL, 1 - TAIL]))
    others = np.clip(parts.others, *limits)
    others_weight = shrinkage_of(others, replace(rows, labels=rows.labels - parts.mars), 0)
    mixture = Mixture(others_weight, limits)
    held_out = centred(mixture.of(parts.mars, others), rows.weights)

    # Averaging the chains of all folds gives each anchor the fit of all rows.
    anchors, means = parts.anchors, parts.fold_means
    shifts = (means - means.mean(axis=0)) * (1 - others_weight * (1 - parts.share))
    values = held_out.copy()
    values[anchors] -= shifts[parts.folds[anchors], np.arange(len(anchors))]

    # A posterior's spread goes with the noise, and with the root of the rows that a chain saw.
    spread = (1 - others_weight * (1 - parts.noise_ratio)) * np.sqrt(parts.seen)
    weights, draws = rows.weights[anchors], parts.draws
    outcome_errors, errors = spread * (draws - draws.mean(axis=1, keepdims=True))
    # The scores correct an error in the level, but only as far as the representer is right.
    uncorrected = errors - parts.representer[anchors] * outcome_errors
    errors = centred(errors, weights)
    variation = np.average(centred(values, rows.weights) ** 2, weights=rows.weights)
    clarity = (variation / max(np.average(errors**2, 1, weights).mean(), 1e-30)) ** 2
    share = shrinkage_of(held_out, rows, clarity / (clarity + DOUBTFUL**2))
    # What the shrinkage takes off may have been true, as may the rest of the blend.
    doubted = (1 - share) * values[anchors], np.sqrt(1 - others_weight) * others[anchors]
    signs = np.resize([[1, 1], [-1, -1], [1, -1], [-1, 1]], (len(errors), 2))
    errors += signs @ centred(np.array(doubted), weights)
    plug_in = PlugIn(
        share=share,
        values=share * values,
        held_out=share * held_out,
        anchors=anchors,
        errors=errors.astype(np.float32),
        level_errors=np.average(uncorrected, axis=1, weights=weights),
        fold_shifts=share * centred(shifts, weights),
        exact=parts.exact,
    )
    return plug_in, mixture
