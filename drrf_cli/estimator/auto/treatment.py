"""How the treatment depends on the covariates. It gives the representer its nonlinear features."""

import numpy as np
from scipy.special import expit, log_expit, logit

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.boosting import MOST_STEP, Booster
from drrf_cli.estimator.auto.features import CONSTANT, CONTROL, TARGET, Covariates
from drrf_cli.estimator.auto.global_lasso import LassoFit, Layout, fit_lasso
from drrf_cli.estimator.auto.inputs import coarsen, tree_inputs
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.auto.regions import Region, local_means
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.treatment_model import TreatmentModel
from drrf_cli.lasso.logistic import fit_logistic

STAGE = "Treatment model"
MAX_NEWTON_STEPS = 5  # Only propensities near 0 or 1 need so many.
SETTLED_DEVIANCE = 0.99  # Of the last step's. A smaller fall is not worth another lasso.
CLUSTERS_PER_EXEMPT = 15  # For each unpenalised confounder. With fewer, the outcome lasso overfits.
MOST_STRETCH = 4  # Of a held-out index. More would only chase a perfect separation.
LEAST_VARIANCE = 0.1  # Of the arm's own. Lower gives truer Newton steps, with wilder residuals.
MOST_LOG_ODDS = 30  # Keeps a propensity from rounding to 0 or 1.
CALIBRATION_RIDGE = 0.1  # Of the noise. It steadies a region in which predictions hardly vary.
# Floors on a dose's spread, since the representer divides by its square: of the overall scale in a
# region, and of the region's scale at a row.
LEAST_LOCAL_SCALE, LEAST_ROW_SCALE = 0.02, 0.5


def regress(
    cross: Crossfit, covariates: Covariates, columns: Array, response: Array, weights: Array
) -> LassoFit:
    objective = Objective(np.ones((1, len(response), 1)), weights, response)
    return fit_lasso(STAGE, cross, objective, covariates, Layout.of([columns], free=1))


def treatment_predictors(cross: Crossfit, covariates: Covariates) -> Array:
    """Folds × columns: which linear terms predict the treatment in each fold's training rows.

    The outcome lasso leaves these unpenalised (double selection). Otherwise what it shrinks away
    from the confounders would be credited to the treatment that they predict.
    """
    sample, linear = cross.sample, covariates.of_kind(CONSTANT, TARGET, CONTROL)
    responses = [1.0 * (sample.treatment == arm) for arm in range(1, sample.arms)] or [
        sample.treatment
    ]
    fits = [regress(cross, covariates, linear, response, sample.weights) for response in responses]
    sizes = np.max([np.abs(fit.coefs) for fit in fits], axis=0)
    ranks = np.argsort(np.argsort(-sizes.astype(np.float32), kind="stable"))
    chosen = np.zeros((len(sizes), len(covariates.kinds)), bool)
    chosen[:, linear] = (sizes > 0) & (ranks <= sample.clusters[-1] / CLUSTERS_PER_EXEMPT)
    return chosen


def calibrate(indices: list[Array], event: Array, weights: Array) -> Array:
    """Log-odds from a logistic regression on held-out indices, none of which may count against."""
    design = np.column_stack([np.ones(len(event)), *indices])
    low, high = np.array([(-np.inf, np.inf)] + [(0, MOST_STRETCH)] * len(indices)).T
    return design @ fit_logistic(design, event, weights, low=low, high=high).round(5)


def working(log_odds: Array, event: Array, weights: Array) -> tuple[Array, Array]:
    """The residuals and weights of a Newton step of logistic regression."""
    propensity = expit(log_odds)
    variance = np.maximum(propensity * (1 - propensity), LEAST_VARIANCE * event.var())
    return (event - propensity) / variance, weights * variance


def arm_propensity(
    cross: Crossfit,
    covariates: Covariates,
    trees: Array,
    boost: Booster,
    event: Array,
) -> tuple[Array, set[str]]:
    """A logistic lasso by Newton steps, then one step of boosting."""
    weights, learners = cross.sample.weights, set()
    log_odds = np.full(len(event), logit(np.average(event, weights=weights)))
    deviance = np.inf
    everything = np.arange(len(covariates.kinds))
    # The first step only finds a start, for which the straight lines will do.
    for columns in (
        covariates.of_kind(CONSTANT, TARGET, CONTROL),
        *[everything] * MAX_NEWTON_STEPS,
    ):
        residuals, step_weights = working(log_odds, event, weights)
        fit = regress(cross, covariates, columns, log_odds + residuals, step_weights)
        if not fit.kept:
            if columns is everything:
                break
            continue
        log_odds = calibrate([fit.slopes[:, 0]], event, weights)
        learners.add("lasso")
        previous, deviance = deviance, -weights @ log_expit((2 * event - 1) * log_odds)
        if deviance > SETTLED_DEVIANCE * previous:
            break
    inputs = np.column_stack([coarsen(log_odds), trees])
    step = boost(STAGE, cross, inputs, *working(log_odds, event, weights))
    if step is not None:
        log_odds = calibrate([log_odds, step[0]], event, weights)
        learners.add("boosting")
    return expit(np.clip(log_odds, -MOST_LOG_ODDS, MOST_LOG_ODDS)), learners


def fit_arms(
    cross: Crossfit, covariates: Covariates, trees: Array, boost: Booster
) -> TreatmentModel:
    sample = cross.sample
    arms = range(int(sample.arms == 2), sample.arms)
    fits = [
        arm_propensity(cross, covariates, trees, boost, 1.0 * (sample.treatment == arm))
        for arm in arms
    ]
    propensities = np.array([propensity for propensity, _ in fits])
    propensities = (
        np.vstack([1 - propensities, propensities])
        if sample.arms == 2
        else propensities / propensities.sum(axis=0)
    )
    used = sorted(set().union(*(learners for _, learners in fits)), reverse=True)
    return TreatmentModel(propensities, None, " + ".join(used) or "constant")


def calibrate_dose(cross: Crossfit, regions: list[Region], mean: Array, precision: Array) -> Array:
    """Regress the residual on the prediction around each region.

    Only a residual that is locally unrelated to the prediction gives a representer that corrects
    an error in the local slope in full.
    """
    residuals, mass = cross.sample.treatment - mean, local_means(cross, regions, precision)
    level, bias, square, product, noise = (
        local_means(cross, regions, precision * values) / mass
        for values in (mean, residuals, mean**2, mean * residuals, residuals**2)
    )
    slope = (product - level * bias) / (
        np.maximum(square - level**2, 0) + CALIBRATION_RIDGE * noise + 1e-12
    )
    return mean + bias + np.clip(slope, -1, 1) * (mean - level)


def dose_spread(
    cross: Crossfit, covariates: Covariates, regions: list[Region], residuals: Array
) -> Array:
    """A local scale, times a lasso for how the scale varies with the covariates."""
    sizes, linear = np.abs(residuals) + 1e-9, covariates.of_kind(CONSTANT, TARGET, CONTROL)
    scale = np.maximum(local_means(cross, regions, sizes), LEAST_LOCAL_SCALE * sizes.mean())
    fit = regress(cross, covariates, linear, sizes / scale, cross.sample.weights)
    return np.maximum(scale * np.maximum(fit.slopes[:, 0], LEAST_ROW_SCALE), 1e-4)


def fit_dose(
    cross: Crossfit, covariates: Covariates, regions: list[Region], trees: Array, boost: Booster
) -> TreatmentModel:
    dose, weights = cross.sample.treatment, cross.sample.weights
    fit = regress(cross, covariates, np.arange(len(covariates.kinds)), dose, weights)
    mean, learners = fit.slopes.T, "lasso" if fit.kept else "constant"
    objective = Objective(np.ones((1, len(dose), 1)), weights, dose)
    step = boost(STAGE, cross, trees, dose - mean[0], weights)
    if step is not None:
        mean = mean + objective.stack(mean, step, most=MOST_STEP) * step
        learners += " + boosting"
    spread = dose_spread(cross, covariates, regions, dose - mean[0])
    calibrated = calibrate_dose(cross, regions, mean[0], 1 / spread**2)
    excess = local_means(cross, regions, ((dose - calibrated) / spread) ** 2)
    return TreatmentModel(
        calibrated[None], spread * np.sqrt(np.maximum(excess, LEAST_ROW_SCALE**2)), learners
    )


def fit_treatment(
    cross: Crossfit, covariates: Covariates, regions: list[Region], boost: Booster
) -> TreatmentModel:
    if (known := cross.sample.known_propensity) is not None:
        return TreatmentModel(known, None, "known", is_known=True)
    if (shared := cross.sample.shared_treatment) is not None:
        mean, spread = (shared, None) if cross.sample.arms else (shared[:1], shared[1])
        return TreatmentModel(mean, spread, "as for the first outcome")
    trees = tree_inputs(cross, covariates.extra)
    if cross.sample.arms:
        return fit_arms(cross, covariates, trees, boost)
    return fit_dose(cross, covariates, regions, trees, boost)
