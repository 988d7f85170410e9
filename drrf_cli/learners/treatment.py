"""How the treatment depends on the covariates. It gives the representer its nonlinear features."""

import numpy as np
from scipy.special import expit, log_expit, logit

from drrf_cli.arrays import TAIL, Array
from drrf_cli.lasso.logistic import fit_logistic
from drrf_cli.learners.crossfit import Crossfit
from drrf_cli.learners.features import CONSTANT, CONTROL, TARGET, TARGET_BEND, Covariates
from drrf_cli.learners.global_lasso import LassoFit, Layout, fit_lasso
from drrf_cli.learners.objective import Objective
from drrf_cli.learners.treatment_model import TreatmentModel

STAGE = "Treatment model"
MAX_NEWTON_STEPS = 5  # Only propensities near 0 or 1 need so many.
SETTLED_DEVIANCE = 0.99  # Of the last step's. A smaller fall is not worth another lasso.
CLUSTERS_PER_EXEMPT = 15  # For each unpenalised confounder. With fewer, the outcome lasso overfits.
MOST_STRETCH = 4  # Of a held-out index. More would only chase a perfect separation.
LEAST_VARIANCE = 0.1  # Of the arm's own. Lower gives truer Newton steps, with wilder residuals.
MOST_LOG_ODDS = 30  # Keeps a propensity from rounding to 0 or 1.
# A dose's spread falls to at most this share in a step, as the representer divides by its square.
LEAST_SCALE = 0.5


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


def deviance_of(log_odds: Array, event: Array, weights: Array) -> float:
    return float(-2 * weights @ log_expit((2 * event - 1) * log_odds))


def calibrate_tails(index: Array, event: Array, weights: Array) -> Array:
    """Far covariates can carry a lasso to a false certainty, and one row to a huge weight. So the
    index's tails get a gentler slope of their own, if that lowers Akaike's criterion."""
    bulk = np.clip(index, *np.quantile(index, [TAIL, 1 - TAIL]))
    plain, gentler = calibrate([index], event, weights), calibrate([index, bulk], event, weights)
    gain = deviance_of(plain, event, weights) - deviance_of(gentler, event, weights)
    return gentler if gain > 2 else plain


def working(log_odds: Array, event: Array, weights: Array) -> tuple[Array, Array]:
    """The residuals and weights of a Newton step of logistic regression."""
    propensity = expit(log_odds)
    variance = np.maximum(propensity * (1 - propensity), LEAST_VARIANCE * event.var())
    return (event - propensity) / variance, weights * variance


def arm_log_odds(cross: Crossfit, covariates: Covariates, event: Array) -> Array:
    """A logistic lasso by Newton steps."""
    weights = cross.sample.weights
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
        log_odds = calibrate_tails(fit.slopes[:, 0], event, weights)
        previous, deviance = deviance, deviance_of(log_odds, event, weights)
        if deviance > SETTLED_DEVIANCE * previous:
            break
    return log_odds.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)


def fit_arms(cross: Crossfit, covariates: Covariates) -> TreatmentModel:
    sample = cross.sample
    events = (1.0 * (sample.treatment == arm) for arm in range(int(sample.arms == 2), sample.arms))
    propensities = expit([arm_log_odds(cross, covariates, event) for event in events])
    propensities = (
        np.vstack([1 - propensities, propensities])
        if sample.arms == 2
        else propensities / propensities.sum(axis=0)
    )
    return TreatmentModel(propensities, None, "lasso" if np.ptp(propensities[0]) else "constant")


def calibrate_dose(cross: Crossfit, covariates: Covariates, mean: Array, spread: Array) -> Array:
    """A lasso of the residual on the prediction, with a slope that varies with the targets.

    Only a residual that is locally unrelated to the prediction gives a representer that corrects
    an error in the local slope in full.
    """
    sample, targets = cross.sample, covariates.of_kind(CONSTANT, TARGET, TARGET_BEND)
    basis, weights = np.column_stack([np.ones(len(mean)), mean]), sample.weights / spread**2
    objective = Objective(basis[None], weights / weights.mean(), sample.treatment - mean)
    fit = fit_lasso(STAGE, cross, objective, covariates, Layout.of([targets, targets], free=1))
    return mean + objective.values(fit.slopes)[0]


def dose_spread(cross: Crossfit, covariates: Covariates, residuals: Array) -> Array:
    """A product of lassos, each for how the residuals' sizes vary under those before it."""
    sizes, weights = np.abs(residuals) + 1e-9, cross.sample.weights
    columns, scale = covariates.of_kind(CONSTANT, TARGET, TARGET_BEND, CONTROL), sizes.mean()
    for _ in range(MAX_NEWTON_STEPS):
        fit = regress(cross, covariates, columns, sizes / scale, weights)
        scale = scale * np.maximum(fit.slopes[:, 0], LEAST_SCALE)
        if fit.slopes.min() > LEAST_SCALE:
            break
    return np.maximum(scale * np.sqrt(np.average((sizes / scale) ** 2, weights=weights)), 1e-4)


def fit_dose(cross: Crossfit, covariates: Covariates) -> TreatmentModel:
    dose, weights = cross.sample.treatment, cross.sample.weights
    fit = regress(cross, covariates, np.arange(len(covariates.kinds)), dose, weights)
    mean = fit.slopes[:, 0]
    if fit.kept and cross.sample.target_count:
        mean = calibrate_dose(cross, covariates, mean, dose_spread(cross, covariates, dose - mean))
    spread = dose_spread(cross, covariates, dose - mean)
    return TreatmentModel(mean[None], spread, "lasso" if fit.kept else "constant")


def fit_treatment(cross: Crossfit, covariates: Covariates) -> TreatmentModel:
    if (known := cross.sample.known_propensity) is not None:
        return TreatmentModel(known, None, "known", is_known=True)
    if (shared := cross.sample.shared_treatment) is not None:
        mean, spread = (shared, None) if cross.sample.arms else (shared[:1], shared[1])
        return TreatmentModel(mean, spread, "as for the first outcome")
    return (fit_arms if cross.sample.arms else fit_dose)(cross, covariates)
