"""Studies with nothing amiss, of the designs that `study_designs.py` has no sound command for."""

import numpy as np
from scipy.special import expit

from benchmarks.checks.study_designs import Rng, Study, frame, size
from benchmarks.checks.study_faults import PANEL, coin, declared, panel_frame, rollout


def confounded(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    w = rng.normal(size=size(rng, 500, 4000))
    return w, 1 * (rng.random(len(w)) < expit(rng.uniform(0.3, 1.5) * w + rng.uniform(-1, 1)))


def three_arms(rng: Rng) -> Study:
    w, d = confounded(rng)
    arm = np.where(rng.random(len(d)) < 0.3, 2, d)
    data = frame(rng, arm, w, w=w).assign(d=np.array(["control", "email", "letter"])[arm])
    return Study(data, 1, {})


def dose(rng: Rng) -> Study:
    w, _ = confounded(rng)
    d = (5 + w / 2 + rng.normal(size=len(w))).round(rng.integers(1, 4))
    return Study(frame(rng, d, w + w**2 / 4, w=w), 1, {})


def whole_doses(rng: Rng) -> Study:
    w, _ = confounded(rng)
    return Study(frame(rng, rng.poisson(np.exp(1.2 + w / 5)), w, w=w), 1, {})


def instrument(rng: Rng) -> Study:
    w, z = confounded(rng)
    keen = rng.normal(size=len(w))
    data = frame(rng, 1 * (keen + rng.uniform(1, 2) * z > 0.7), w + keen, w=w, offer=z)
    return declared(data, 1, {"instrument": "offer"}, True)


def earlier_outcome(rng: Rng) -> Study:
    w, d = confounded(rng)
    data = frame(rng, d, 2 * w, pre=2 * w + rng.normal(size=len(w)))
    return declared(data, 1, {"before": "pre"}, True)


def strong_predictor(rng: Rng) -> Study:
    w, d = confounded(rng)
    return Study(frame(rng, d, rng.uniform(2, 5) * w, last_year=w), 1, {})


def rare_conversion(rng: Rng) -> Study:
    d, rate = coin(rng, 4000, 30000), rng.uniform(0.01, 0.1)
    data = frame(rng, d, 0).assign(y=1 * (rng.random(len(d)) < rate * (1 + 0.2 * d)))
    return declared(data, 0.2 * rate, {"randomised": True}, True)


def revenue(rng: Rng) -> Study:
    d, tail = coin(rng, 3000, 20000), rng.uniform(0.5, 2)
    spent = rng.lognormal(3 - tail**2 / 2, tail, len(d)) * (rng.random(len(d)) < 0.1 + 0.01 * d)
    data = frame(rng, d, 0).assign(y=spent.round(2))
    return declared(data, 0.01 * np.exp(3), {"randomised": True}, True)


def survey(rng: Rng) -> Study:
    """Rows have sampling weights, and some outcomes are missing at random."""
    w, d = confounded(rng)
    data = frame(rng, d, w, w=w, weight=rng.lognormal(0, 0.5, len(w)).round(3))
    data.loc[rng.random(len(d)) < rng.uniform(0.02, 0.25), "y"] = np.nan
    return declared(data, 1, {"weights": "weight", "drop_missing": True}, True)


def ratio(rng: Rng) -> Study:
    d = coin(rng, 2000, 8000)
    visits = 1 + rng.poisson(rng.gamma(1, 3, len(d)))
    data = frame(rng, d, 0, visits=visits).assign(y=rng.binomial(visits, 0.2 + 0.02 * d))
    return declared(data, 0.02, {"outcome": "y/visits", "randomised": True}, True)


def rating(rng: Rng) -> Study:
    w, d = confounded(rng)
    data = frame(rng, d, 0, w=w).assign(y=1 + rng.binomial(4, 0.3 + 0.2 * (w > 0) + 0.1 * d))
    return Study(data, 0.4, {})


def growing_effect(rng: Rng) -> Study:
    """The effect grows with time, in an unbalanced panel with serial noise."""
    unit, t, since, base = rollout(rng, 40, 300)
    walk = rng.normal(0, 0.3, len(t)).reshape(unit.max() + 1, -1).cumsum(axis=1).ravel()
    d, kept = 1 * (since >= 0), (rng.random(len(t)) < 0.9) | (t < 2)
    data = panel_frame(rng, d, base + walk + 0.3 * since * d, unit, t)[kept]
    return declared(data, 1 + 0.3 * since[kept & (d == 1)].mean(), PANEL, True)


def switching_arms(rng: Rng) -> Study:
    unit, t, _, base = rollout(rng, 40, 200)
    arm = np.digitize(0.4 * base + rng.normal(size=len(t)), [0, 1])
    data = panel_frame(rng, arm, base, unit, t).assign(d=np.array(["none", "low", "steep"])[arm])
    return declared(data, 1, PANEL | {"baseline": "none"}, True)


SOUND_STUDIES = (
    *(three_arms, dose, instrument, earlier_outcome, rare_conversion, revenue, survey),
    switching_arms,
)
HELD_OUT_SOUND = (whole_doses, strong_predictor, ratio, rating, growing_effect)
