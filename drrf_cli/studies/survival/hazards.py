"""Cross-fitted hazards: a baseline for each arm, times a held-out risk for each row."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.learners.boosting import boost
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import Covariates
from drrf_cli.learners.global_lasso import Layout, fit_lasso
from drrf_cli.learners.objective import Objective
from drrf_cli.sample import Sample

STAGE = "Hazards"
NEWTON_STEPS = 3  # From a constant risk, later ones hardly move the fit.
LEAST_EXPOSURE = (
    0.1  # Of the mean. A row that left at once would have a boundless working residual.
)
MOST_LOG_RISK = 4.0
MOST_COLUMNS = 300  # That each arm may have its own coefficient for.


@dataclass
class Spells:
    """A row is at risk at the first `stay` of `steps` times, and `ends` at the last of them."""

    stay: Array
    ends: Array
    steps: int


@dataclass
class Hazard:
    baselines: Array  # Strata × steps.
    strata: Array
    risk: Array

    def hazards(self, rows: slice) -> Array:
        """Rows × steps: the probability of ending at each step, having reached it."""
        return -np.expm1(-self.risk[rows, None] * self.baselines[self.strata[rows]])


def baseline(spells: Spells, weights: Array, risk: Array) -> Array:
    """Breslow's rates, put on the scale at which tied times give Kaplan and Meier's hazards."""
    size = spells.steps + 1
    exposed, present = (
        np.cumsum(np.bincount(spells.stay, values, size)[::-1])[::-1][1:]
        for values in (weights * risk, weights)
    )
    ended = np.bincount(spells.stay, weights * spells.ends, size)[1:]
    share = np.minimum(ended / np.maximum(present, 1e-300), 1 - 1e-6)
    return -np.log1p(-share) * present / np.maximum(exposed, 1e-300)


def newton_step(
    cross: Crossfit, spells: Spells, arms: Array, log_risk: Array
) -> tuple[Array, Array]:
    """The residuals and weights of a step of the proportional hazards likelihood."""
    weights, risk, exposure = cross.sample.weights, np.exp(log_risk), np.zeros(len(arms))
    for arm in np.unique(arms):
        own = arms == arm
        rates = -np.expm1(-baseline(spells, weights * own, risk))
        exposure[own] = (np.append(0, np.cumsum(rates))[spells.stay] * risk)[own]
    curvature = np.maximum(exposure, LEAST_EXPOSURE * exposure.mean())
    return (spells.ends - exposure) / curvature, weights * curvature / curvature.mean()


def by_treatment(sample: Sample, covariates: Covariates) -> tuple[Array, Array, Layout]:
    """For a lasso whose slopes may differ with the treatment: each row's arm (0 for a dose), the
    functions of the treatment as rows × functions, and their layout."""
    arms = sample.treatment.astype(np.intp) if sample.arms else np.zeros(len(sample), np.intp)
    functions = [(arms == arm) - np.mean(arms == arm) for arm in range(1, sample.arms)]
    basis = np.column_stack([np.ones(len(sample)), *(functions or [sample.treatment])])
    everything, others = np.arange(len(covariates.kinds)), basis.shape[1] - 1
    blocks = [everything] + [everything[: MOST_COLUMNS // others]] * others
    return arms, basis, Layout.of(blocks, basis.shape[1])


def fit_hazard(cross: Crossfit, covariates: Covariates, trees: Array, spells: Spells) -> Hazard:
    sample = cross.sample
    arms, basis, layout = by_treatment(sample, covariates)
    log_risk = np.zeros(len(sample))
    if sample.arms and not len(sample.levels):  # Nothing can be overfitted, so no row is held out.
        risk, each = np.ones(len(sample)), range(sample.arms)
        baselines = [baseline(spells, sample.weights * (arms == arm), risk) for arm in each]
        return Hazard(np.array(baselines), arms, risk)
    for _ in range(NEWTON_STEPS):
        residuals, weights = newton_step(cross, spells, arms, log_risk)
        objective = Objective(basis[None], weights, log_risk + residuals)
        fit = fit_lasso(STAGE, cross, objective, covariates, layout)
        log_risk = objective.values(fit.slopes)[0].clip(-MOST_LOG_RISK, MOST_LOG_RISK)
        if not fit.kept:
            break
    inputs = np.column_stack([trees, basis[:, 1:] > 0]).astype(np.uint8)
    step = boost(STAGE, cross, inputs, *newton_step(cross, spells, arms, log_risk))
    if step is not None:
        log_risk = (log_risk + step[0]).clip(-MOST_LOG_RISK, MOST_LOG_RISK)
    risk, count = np.exp(log_risk), max(1, sample.arms)
    baselines = [
        baseline(spells, sample.weights * (cross.folds != fold) * (arms == arm), risk)
        for fold in cross.fold_numbers
        for arm in range(count)
    ]
    return Hazard(np.array(baselines), cross.folds * count + arms, risk)
