"""The plug-in effect that the pilot follows: MARS's, as far as the scores bear it out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.blending import Posterior
from drrf_cli.estimator.moments import tabulate
from drrf_cli.estimator.nuisances import Nuisances
from drrf_cli.estimator.task import Task
from drrf_cli.forest.pilot import PlugIn
from drrf_cli.forest.rows import Rows
from drrf_cli.forest.shrinkage import centred

# A plug-in whose variance is this share of its own uncertainty is as likely noise as not. Higher
# shows less heterogeneity that is not there, and less of a weak one that is.
DOUBTFUL = 0.3
# What the other learners add is clipped at this share of the rows at each end. A lasso is wildest
# at far covariates, where a few outcomes decide it. More would hide small, real subgroups.
OTHERS_TAIL = 0.01
LEAST_MARS = 0.1  # Of the blend. With less, the far values are more likely the ramps' own errors.


@dataclass(kw_only=True)
class PilotBasis:
    """The posterior that lies behind the outcome model."""

    posterior: Posterior
    beyond_mars: Array  # What the other learners add to MARS's plug-in.
    noise_ratio: float  # The residuals' deviation with those learners, over that without.
    is_joined: bool = False  # Whether each shard's rows had a model of their own.


def depends_on_targets_alone(task: Task, contrast: int) -> bool:
    sample = task.cross.sample
    stencil = tabulate(task.moments[contrast], sample.treatment)
    varies = np.ptp(stencil.points, axis=1).any() or np.ptp(stencil.weights, axis=1).any()
    return sample.target_count == len(sample.levels) and not varies


def gather_plug_in(
    task: Task,
    rows: Rows,
    nuisances: Nuisances[PilotBasis],
    contrast: int,
    shrinkage_of: Callable[[Array, Rows, float], float],
) -> PlugIn:
    """`rows` has the scores as its labels. They decide what share of each part is kept."""
    basis = nuisances.basis
    posterior, others = basis.posterior, basis.beyond_mars[contrast]
    exact = not basis.is_joined and depends_on_targets_alone(task, contrast)
    # With controls, the caller may have restated the plug-in for another population of rows.
    mars = posterior.fit.held_out[1 + contrast] if exact else nuisances.plug_in[contrast] - others
    if posterior.share > LEAST_MARS:
        others = np.clip(others, *np.quantile(others, [OTHERS_TAIL, 1 - OTHERS_TAIL]))
    others_weight = shrinkage_of(others, replace(rows, labels=rows.labels - mars), 0)
    held_out = centred(mars + others_weight * others, rows.weights)

    # Averaging the chains of all folds gives each anchor the fit of all rows.
    anchors, means = posterior.anchors, posterior.fit.fold_means[contrast]
    shifts = (means - means.mean(axis=0)) * (1 - others_weight * (1 - posterior.share))
    values = held_out.copy()
    values[anchors] -= shifts[task.cross.folds[anchors], np.arange(len(anchors))]

    # A posterior's spread goes with the noise, and with the root of the rows that a chain saw.
    spread = (1 - others_weight * (1 - basis.noise_ratio)) * np.sqrt(posterior.fit.seen)
    weights, draws = rows.weights[anchors], posterior.fit.draws[[0, 1 + contrast]]
    outcome_errors, errors = spread * (draws - draws.mean(axis=1, keepdims=True))
    # The scores correct an error in the level, but only as far as the representer is right.
    uncorrected = errors - nuisances.representer[contrast, anchors] * outcome_errors
    errors = centred(errors, weights)
    variation = np.average(centred(values, rows.weights) ** 2, weights=rows.weights)
    clarity = (variation / max(np.average(errors**2, 1, weights).mean(), 1e-30)) ** 2
    share = shrinkage_of(held_out, rows, clarity / (clarity + DOUBTFUL**2))
    # What the shrinkage takes off may have been true, as may the rest of the blend.
    doubted = (1 - share) * values[anchors], np.sqrt(1 - others_weight) * others[anchors]
    signs = np.resize([[1, 1], [-1, -1], [1, -1], [-1, 1]], (len(errors), 2))
    errors += signs @ centred(np.array(doubted), weights)
    return PlugIn(
        share=share,
        values=share * values,
        held_out=share * held_out,
        anchors=anchors,
        errors=errors.astype(np.float32),
        level_errors=np.average(uncorrected, axis=1, weights=weights),
        fold_shifts=share * centred(shifts, weights),
        exact=exact,
    )
