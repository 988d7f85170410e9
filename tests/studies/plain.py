"""Textbook estimators of every estimand, and studies in which their models are right.

The estimators share no code with the package. Their nuisances are least squares, logistic
regression and Kaplan-Meier, fitted in sample. Where those are right, any efficient estimator has
the same influence function, so it must agree with them to a fraction of a standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

ROWS, SCHOOLS = 2000, 80
SHIFT, HORIZON = 0.4, 1.0
SAMPLINGS = pytest.mark.parametrize("surveyed", [False, True], ids=["simple", "survey"])


@dataclass
class Score:
    """The effect is Σ weight × top / Σ weight × bottom. The rest is for the sensitivity bounds."""

    data: pd.DataFrame
    top: np.ndarray
    bottom: np.ndarray | float = 1.0
    residual: np.ndarray | None = None
    representer: np.ndarray | None = None

    @property
    def weights(self):
        """Of each row in the population that the effect is over."""
        return np.asarray(self.data.weight * self.bottom)

    def mean(self, inside=1.0):
        """The ratio among some rows, and its cluster-robust standard error by the delta method."""
        weights = self.data.weight * inside
        total = np.sum(weights * self.bottom)
        value = np.sum(weights * self.top) / total
        influence = weights * (self.top - value * self.bottom) / total
        return value, np.linalg.norm(influence.groupby(self.data.school).sum())

    def bias_scale(self):
        """σν: the root of the mean squared residual times the mean squared representer."""
        mean = partial(np.average, weights=self.data.weight)
        representer = self.representer / np.sum(self.weights) * self.data.weight.sum()
        return np.sqrt(mean(self.residual**2) * mean(representer**2))


def least_squares(features, outcome, weights):
    root = np.sqrt(np.asarray(weights, float))
    return np.linalg.lstsq(features * root[:, None], np.asarray(outcome) * root, rcond=None)[0]


def covariates(data):
    return np.column_stack([np.ones(len(data)), data.x, data.w])


def arm_nuisances(data, outcome, arms):
    """Rows × arms: each arm's own regression of the outcome, and the propensities."""
    z = covariates(data)
    means = [z @ least_squares(z, outcome, data.weight * (arms == a)) for a in np.unique(arms)]
    logit = LogisticRegression(C=1e6).fit(z[:, 1:], arms, sample_weight=data.weight)
    return np.column_stack(means), logit.predict_proba(z[:, 1:])


def aipw(data, outcome, arms, arm=1):
    """Augmented inverse propensity weighting."""
    means, propensities = arm_nuisances(data, outcome, arms)
    residual = outcome - means[np.arange(len(data)), arms]
    alpha = (arms == arm) / propensities[:, arm] - (arms == 0) / propensities[:, 0]
    return Score(data, means[:, arm] - means[:, 0] + alpha * residual, 1.0, residual, alpha)


def on_treated(data, outcome, arm=1):
    """The treated against the untreated, weighted by their odds (Sant'Anna and Zhao 2020)."""
    means, propensities = arm_nuisances(data, outcome, data.d)
    treated = 1.0 * (data.d == arm)
    alpha = treated - (data.d == 0) * propensities[:, arm] / propensities[:, 0]
    residual = outcome - means[np.arange(len(data)), data.d]
    return Score(data, alpha * (outcome - means[:, 0]), treated, residual, alpha)


def each_arm(data):
    return [aipw(data, data.y, data.d, arm) for arm in range(1, data.d.max() + 1)]


def rollout(data):
    whole, chosen = aipw(data, data.y, data.d), 1.0 * (data.w > -0.5)
    return [replace(whole, top=chosen * whole.top, representer=chosen * whole.representer)]


def differences_in_differences(data):
    return [on_treated(data, data.y - data.earlier)]


def wald_ratio(data):
    return [Score(data, aipw(data, data.y, data.z).top, aipw(data, data.d, data.z).top)]


def dose_nuisances(data):
    """A parabola in the dose, and the standardised residual and deviation of a normal dose."""
    z = covariates(data)

    def features(dose):
        return np.column_stack([z, z * np.asarray(dose)[:, None], dose**2])

    coef = least_squares(features(data.d), data.y, data.weight)
    left = data.d - z @ least_squares(z, data.d, data.weight)
    deviation = np.sqrt(np.average(left**2, weights=data.weight))
    return lambda dose: features(dose) @ coef, left / deviation, deviation


def average_derivative(data, direction=1.0):
    """The representer is minus the slope of the dose's log density."""
    g, standard, deviation = dose_nuisances(data)
    alpha, residual = direction * standard / deviation, data.y - g(data.d)
    slope = g(data.d + 0.5) - g(data.d - 0.5)  # Exact for a parabola.
    return [Score(data, direction * slope + alpha * residual, 1.0, residual, alpha)]


def shifted(data):
    """The representer is a ratio of two normal densities, less one."""
    g, standard, deviation = dose_nuisances(data)
    step, residual = SHIFT / deviation, data.y - g(data.d)
    alpha = np.expm1(step * standard - step**2 / 2)
    return [Score(data, g(data.d + SHIFT) - g(data.d) + alpha * residual, 1.0, residual, alpha)]


def kaplan_meier(cell, restricted_mean):
    """The area under the curve, or its height at the horizon, plus each row's influence on it."""
    time, seen, weights = (cell[name].to_numpy() for name in ("y", "seen", "weight"))
    times = np.unique(time[seen & (time <= HORIZON)])
    at_risk, fails = time[:, None] >= times, (time[:, None] == times) & seen[:, None]
    hazards = weights @ fails / (weights @ at_risk)
    curve = np.cumprod(1 - hazards)
    value, later = curve[-1], curve[-1]
    if restricted_mean:
        later = np.cumsum((curve * np.diff(times, append=HORIZON))[::-1])[::-1]
        value = times[0] + later[0]
    survivors = weights @ (at_risk & ~fails) / weights.sum()
    return pd.Series(value - (fails - at_risk * hazards) @ (later / survivors), cell.index)


def stratified_kaplan_meier(data, restricted_mean):
    """Each arm's Kaplan-Meier estimate at each x, averaged over x."""
    cells = data.groupby(["d", "x"])
    outcome = pd.concat(kaplan_meier(cell, restricted_mean) for _, cell in cells).sort_index()
    sizes = cells.weight.sum().unstack("d")
    means = (outcome * data.weight).groupby([data.x, data.d]).sum().unstack("d") / sizes
    own = (np.arange(len(data)), data.d)
    propensities = sizes.div(sizes.sum(axis=1), axis=0).loc[data.x].to_numpy()
    means = means.loc[data.x].to_numpy()
    alpha, residual = (2 * data.d - 1) / propensities[own], outcome - means[own]
    return [Score(data, means[:, 1] - means[:, 0] + alpha * residual, 1.0, residual, alpha)]


def people(rng, surveyed):
    """In a survey the weights follow x and schools differ in their effect, so both matter."""
    data = pd.DataFrame({"x": rng.integers(3, size=ROWS), "w": rng.uniform(-1.7, 1.7, ROWS)})
    data = data.assign(weight=1.0, school=np.arange(ROWS), gain=1 + data.x + data.w / 2)
    if surveyed:
        data["weight"] = (1 + data.x) * rng.uniform(0.6, 1.4, ROWS)
        data["school"] = rng.integers(SCHOOLS, size=ROWS)
        data["gain"] += 0.6 * rng.normal(size=SCHOOLS)[data.school]
    return data


def with_arms(rng, data, arms=2):
    odds = np.exp(np.outer(0.5 * data.w + 0.2 * (data.x - 1), [0, 1, -0.5][:arms]))
    data["d"] = np.argmax(np.log(odds) + rng.gumbel(size=odds.shape), axis=1)
    return data.assign(y=5 + data.w + data.x + data.gain * data.d + rng.normal(size=ROWS))


def with_two_periods(rng, data):
    """The treated start higher, and trends differ with x and w."""
    data = with_arms(rng, data)
    data["earlier"] = 2 * data.d + rng.normal(size=ROWS)
    return data.assign(y=data.y + data.earlier)


def with_dose(rng, data):
    data["d"] = data.w / 2 + 1.5 * rng.normal(size=ROWS)
    data["direction"] = np.where(data.w > -0.9, 1, -0.5)
    response = data.gain * data.d + data.d**2 / 4
    return data.assign(y=5 + data.w + response + 2 * rng.normal(size=ROWS))


def with_instrument(rng, data):
    """A hidden trait drives both uptake and outcome. There are more compliers at high x."""
    hidden, data["z"] = rng.normal(size=ROWS), rng.binomial(1, expit(data.w / 2))
    data["d"] = 1 * ((1.5 + data.x / 2) * data.z + hidden > 1)
    return data.assign(y=5 + data.w + data.gain * data.d + hidden + rng.normal(size=ROWS) / 2)


def with_times(rng, data):
    """x drives the arm, the event and the censoring."""
    data["d"] = rng.binomial(1, expit(0.5 * (data.x - 1)))
    time = rng.exponential(np.exp((data.gain - data.w / 2 - 1) * data.d - 0.3 * data.x))
    leaves = rng.exponential(np.exp(0.8 - 0.4 * data.d + 0.2 * data.x))
    return data.assign(y=np.minimum(time, leaves), seen=time <= leaves)


@dataclass
class Question:
    simulate: Callable
    scores: Callable  # From the data to one `Score` for each contrast.
    options: dict


def treat_most(g, treatment, data):
    return (data["w"] > -0.5) * (g(1) - g(0))


SURVIVAL = {"event": "seen", "horizon": HORIZON}
QUESTIONS = {
    "two-arms": Question(with_arms, each_arm, {}),
    "three-arms": Question(partial(with_arms, arms=3), each_arm, {"categorical": "d"}),
    "marginal": Question(with_dose, average_derivative, {}),
    "incremental": Question(
        with_dose,
        lambda data: average_derivative(data, data.direction),
        {"policy_direction": "direction"},
    ),
    "shift": Question(with_dose, shifted, {"shift": SHIFT}),
    "custom": Question(with_arms, rollout, {"moment": treat_most}),
    "instrument": Question(with_instrument, wald_ratio, {"instrument": "z"}),
    "before": Question(with_two_periods, differences_in_differences, {"before": "earlier"}),
    "restricted-mean": Question(
        with_times, partial(stratified_kaplan_meier, restricted_mean=True), SURVIVAL
    ),
    "survival-probability": Question(
        with_times,
        partial(stratified_kaplan_meier, restricted_mean=False),
        SURVIVAL | {"survival": "chance"},
    ),
}


@cache
def study(name, surveyed, seed=0):
    rng = np.random.default_rng(seed)
    return QUESTIONS[name].simulate(rng, people(rng, surveyed)).drop(columns="gain")


@cache
def plain_scores(name, surveyed, seed=0):
    return QUESTIONS[name].scores(study(name, surveyed, seed))


@cache
def fitted(name, surveyed):
    survey = {"weights": "weight", "cluster": "school"} if surveyed else {}
    return fit(study(name, surveyed), controls="w", trees=8, **QUESTIONS[name].options, **survey)


@cache
def summary(name, surveyed):
    return by_contrast(fitted(name, surveyed).summary())


def by_contrast(table, index=("section", "term")):
    table = table.to_pandas()
    parts = table.groupby("contrast") if "contrast" in table else [(None, table)]
    return [part.set_index(list(index)).sort_index() for _, part in parts]


def agrees(line, plain, errors=0.4, ratio=0.08):
    """Within so many standard errors, and with standard errors within that ratio of each other."""
    value, error = plain
    return abs(line.estimate - value) < errors * error and abs(line.std_error / error - 1) < ratio
