"""Studies that are declared rightly, but whose file or assumptions are at fault.

Each fault's strength is drawn from slight to gross. `fitting` is the sound command, or None if the
file has none.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.checks.study_designs import (
    Rng,
    Study,
    as_ids,
    as_periods,
    frame,
    grid,
    running,
    size,
)

PANEL = {"unit": "unit", "time": "period"}


def coin(rng: Rng, low: int = 800, high: int = 5000) -> np.ndarray:
    return 1 * (rng.random(size(rng, low, high)) < rng.choice([0.5, 0.5, 0.25]))


def strength(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def declared(data: pd.DataFrame, truth, options: dict, is_sound: bool = False) -> Study:
    return Study(data, truth, options if is_sound else None, [], options)


def rollout(rng: Rng, low: int = 80, high: int = 400) -> tuple[np.ndarray, ...]:
    """Return each row's unit, period and periods since adoption, and its untreated outcome."""
    units, periods = size(rng, low, high), rng.integers(6, 13)
    (unit, t), level = grid(units, periods), rng.normal(size=units)
    start = np.where(rng.random(units) < expit(level), rng.integers(2, periods, units), 99)
    return unit, t, t - start[unit], level[unit] + rng.normal(size=periods)[t]


def panel_frame(rng: Rng, d, base, unit, t, **columns) -> pd.DataFrame:
    return frame(rng, d, base, unit=as_ids(rng, unit), period=as_periods(rng, t), **columns)


def later_metric(rng: Rng) -> Study:
    """Draw an experiment, whose file also holds what the effect runs through."""
    d = coin(rng)
    visits = rng.poisson(3 + 0.5 * d)
    data = frame(rng, d, 2 * visits - d, visits=visits)
    return declared(data, 1, {"randomised": True}, True)


def later_metric_at_cutoff(rng: Rng) -> Study:
    z, score, cutoff = running(rng)
    d = 1 * (z >= 0)
    part = z + d + rng.normal(size=len(d))
    data = frame(rng, d, part - d, score=score, part=part.round(3))
    return declared(data, 1, {"running": "score", "cutoff": cutoff}, True)


def later_metric_in_panel(rng: Rng) -> Study:
    unit, t, since, base = rollout(rng)
    d, share = 1 * (since >= 0), rng.uniform(0.2, 1)
    part = share * d + rng.normal(size=len(d))
    data = panel_frame(rng, d, base + part - share * d, unit, t, part=part)
    return Study(data, 1, PANEL | {"controls": "x"}, [], PANEL)


def parts_of_outcome(rng: Rng) -> Study:
    data = frame(rng, coin(rng), 20)
    data["web"] = (data["y"] * rng.uniform(0.2, 0.6, len(data))).round(2)
    data["shop"] = (data["y"] - data["web"]).round(2)
    return Study(data, 1, {"exclude": "web,shop"})


def near_copy(rng: Rng) -> Study:
    data = frame(rng, coin(rng), 20)
    data["net"] = 0.8 * data["y"] + rng.normal(0, strength(rng, 0.01, 0.2), len(data))
    return Study(data, 1, {"exclude": "net"})


def drifting_id(rng: Rng) -> Study:
    place = np.linspace(0, 1, size(rng, 1000, 4000))
    d = 1 * (rng.random(len(place)) < 0.5 + rng.uniform(0.1, 0.7) * (place - 0.5))
    data = frame(rng, d, strength(rng, 0.5, 5) * place, order_id=np.arange(len(d)) + 1)
    return Study(data, 1, {"controls": "order_id,x"})


def outcome_code(rng: Rng) -> Study:
    data = frame(rng, d := coin(rng), 10).round({"y": 1})
    is_coded = rng.random(len(d)) < strength(rng, 0.003, 0.03) * (1 + 2 * d)
    data.loc[is_coded, "y"] = (code := rng.choice([-999, -99, 999, 9999, -9]))
    return Study(data, 1, {"where": f"y != {code}"})


def labelled_code(rng: Rng) -> Study:
    d = coin(rng)
    y = rng.integers(1, 5, len(d)) + d
    code = int(rng.choice([8, 9, 77, 99]))
    y[rng.random(len(d)) < rng.uniform(0.01, 0.08, 2)[d]] = code
    study = Study(frame(rng, d, 0).assign(y=y), 1, {})
    study.labels = {code: str(rng.choice(["Refused", "Don't know", "No answer"]))}
    return study


def selective_response(rng: Rng) -> Study:
    data = frame(rng, d := coin(rng, 1500, 6000), 0)
    data["y"] += d * data["x"] * rng.uniform(0.3, 1.5)
    data.loc[rng.random(len(d)) > expit(1 + rng.uniform(0.3, 1.3) * data["x"]), "y"] = np.nan
    return Study(data, 1, {"attrition": True}, [], {"drop_missing": True})


def blank_means_zero(rng: Rng) -> Study:
    d, rate, rise = coin(rng, 2000, 8000), rng.uniform(0.05, 0.4), rng.uniform(0.02, 0.15)
    y = np.where(rng.random(len(d)) < rate + rise * d, rng.gamma(4, 5, len(d)), np.nan)
    fitting = {"randomised": True, "zero_missing": True}
    careless = {"randomised": True, "drop_missing": True}
    return Study(frame(rng, d, 0).assign(y=y), 20 * rise, fitting, [], careless)


def never_seen(rng: Rng) -> Study:
    d, share = coin(rng, 1500, 5000), rng.uniform(0.12, 0.4)
    old = 1 * (rng.random(len(d)) < share)
    data = frame(rng, d, 0, old=old)
    data.loc[old == 1, "y"] = np.nan
    return declared(data, 1 + 3 * share, {"attrition": True})


def lost_from_one_arm(rng: Rng) -> Study:
    data = frame(rng, d := rng.integers(2, size=size(rng, 2000, 10000)), 0)
    lost = (d == 1) & (data["y"] < data["y"].quantile(strength(rng, 0.02, 0.4)))
    return declared(data[~lost], 1, {"propensity": 0.5})


def parting_trends(rng: Rng) -> Study:
    unit, t, since, base = rollout(rng)
    drift = strength(rng, 0.02, 0.5) * t * (since > -50)
    return declared(panel_frame(rng, 1 * (since >= 0), base + drift, unit, t), 1, PANEL)


def slipped_cell(rng: Rng) -> Study:
    unit, t, since, base = rollout(rng)
    d, growth = 1 * (since >= 0), rng.uniform(0.2, 1)
    data = panel_frame(rng, d, base + growth * since * d, unit, t)
    data.loc[rng.choice(np.flatnonzero(since >= 1), rng.integers(1, 3)), "d"] = 0
    return declared(data, 1 + growth * since[d == 1].mean(), PANEL)


def event_pulse(rng: Rng) -> Study:
    unit, t, since, base = rollout(rng)
    data = panel_frame(rng, 1 * (since == 0), base + (since > 0), unit, t)
    return declared(data, 1, PANEL)


def uneven_dose_effects(rng: Rng) -> Study:
    """Any mean of the units' effects would be right, so the nearest one counts."""
    unit, t, _, base = rollout(rng)
    big, slopes = unit % 2, np.array([1 + strength(rng, 0.3, 3), 1])
    d = 5 + (t >= 3) * (1 + big) + rng.normal(0, strength(rng, 0.02, 0.5), len(t))
    data = panel_frame(rng, d, base + (slopes[big] - 1) * d, unit, t)
    return declared(data, (1, slopes[0]), PANEL)


def movers(rng: Rng) -> Study:
    pupils, schools, periods = size(rng, 600, 1500), rng.integers(35, 70), rng.integers(4, 7)
    (unit, t), start = grid(pupils, periods), rng.choice([2, 3, 99], schools)
    school = rng.integers(schools, size=pupils)[unit]
    others = [np.flatnonzero(start == first) for first in start]
    for row in np.flatnonzero(rng.random(len(t)) < 0.03):
        school[row : row + periods - t[row]] = rng.choice(others[school[row]])
    base = rng.normal(size=pupils)[unit] + rng.normal(0, 0.5, (schools, periods))[school, t]
    data = panel_frame(rng, 1 * (t >= start[school]), base, unit, t, school=school)
    return declared(data, 1, PANEL | {"cluster": "school"}, True)


def states_adopt(rng: Rng) -> Study:
    states, periods = rng.integers(30, 51), rng.integers(5, 9)
    unit, t = grid(states * rng.integers(5, 16), periods)
    state, start = unit % states, rng.choice([2, 3, 4, 99], states)
    base = rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=(states, periods))[state, t]
    data = panel_frame(rng, 1 * (t >= start[state]), base, unit, t, school=as_ids(rng, state))
    return Study(data, 1, PANEL | {"cluster": "school"}, [], PANEL)


def spelled_periods(rng: Rng) -> Study:
    unit, t, since, base = rollout(rng)
    d, (year, month) = 1 * (since >= 0), np.divmod(t + 7, 12)
    spellings = ("{m:02}.{y}", "{y}.{m}", "{m:02}/{y}", "W{w} {y}", "Q{q}{z}")
    spelling = spellings[rng.integers(len(spellings))]
    period = [
        spelling.format(y=2023 + y, m=m + 1, w=m + 1 + 40 * (y == 0), q=n % 4 + 1, z=2010 + n // 4)
        for y, m, n in zip(year, month, t, strict=True)
    ]
    data = frame(rng, d, base + 0.5 * since * d, unit=unit, period=period)
    return declared(data, 1 + 0.5 * since[d == 1].mean(), PANEL, True)


def sorting(rng: Rng) -> Study:
    """Able rows from just below the cutoff move to just above it."""
    z, able = rng.uniform(-1, 1, n := size(rng, 2000, 8000)), rng.normal(size=n)
    moves = (z < 0) & (z > -rng.uniform(0.05, 0.3)) & (able > rng.uniform(0, 1.5))
    z = np.where(moves, -z, z)
    data = frame(rng, 1 * (z >= 0), z + rng.uniform(0.5, 2) * able, score=z)
    return declared(data, 1, {"running": "score", "cutoff": 0})


def unlike_sides(rng: Rng) -> Study:
    z, score, cutoff = running(rng)
    w = strength(rng, 0.2, 2) * (z >= 0) + rng.normal(size=len(z))
    data = frame(rng, 1 * (z >= 0), z + w, score=score, w=w)
    named = {"controls": "w"} if rng.random() < 0.5 else {}
    return declared(data, 1, {"running": "score", "cutoff": cutoff} | named)


def rounded_age(rng: Rng) -> Study:
    exact = rng.uniform(-15, 15, size(rng, 5000, 30000))
    base = 0.1 * exact + strength(rng, 0.1, 1.5) * np.maximum(exact, 0)
    data = frame(rng, 1 * (exact >= 0), base, score=65 + np.floor(exact).astype(int))
    return declared(data, 1, {"running": "score", "cutoff": 65}, True)


def shift_off_data(rng: Rng) -> Study:
    def truth(options: dict) -> float:
        doses = np.linspace(0, 4, 401)
        return float(np.mean(5 - abs(doses + options["shift"] - 5) - doses))

    data = frame(rng, rng.uniform(0, 4, size(rng, 1000, 4000)), 0)
    return Study(data, truth, {"shift": 0.05}, [], {"shift": round(strength(rng, 1.5, 8), 1)})


def first_dose_effect(curve):
    """Return the slope that a reader would take away, or else the first dose's effect."""
    return lambda options: curve(options["first_dose"]) if options["doses"] else curve(None)


def arms_as_dose(rng: Rng) -> Study:
    d, peak = rng.integers(3, size=size(rng, 1000, 4000)), strength(rng, 0.5, 3)
    data = frame(rng, d, peak * (d == 1) - d)
    return Study(data, first_dose_effect(lambda dose: peak * (dose == 1)), {"categorical": "d"})


def zero_doses(rng: Rng) -> Study:
    d = (rng.random(n := size(rng, 1000, 4000)) < rng.uniform(0.2, 0.6)) * rng.uniform(1, 5, n)
    data = frame(rng, d, 2 * (d > 0) - d)
    return Study(data, first_dose_effect(lambda dose: 2.0 * bool(dose)), {"doses": "auto"})


def lifetimes(rng: Rng, entry: np.ndarray) -> tuple[pd.DataFrame, float]:
    d, means = rng.integers(2, size=len(entry)), np.array([400, 600])
    event, close = rng.exponential(means[d]), entry + rng.uniform(300, 1500, len(d))
    data = frame(rng, d, 0).assign(y=np.ceil(np.minimum(event, close)), ended=1 * (event <= close))
    return data[event > entry], float(np.diff(means * -np.expm1(-500 / means))[0])


def delayed_entry(rng: Rng) -> Study:
    entry = rng.integers(rng.integers(100, 450), size=size(rng, 2000, 8000))
    data, truth = lifetimes(rng, entry)
    data = data.assign(entry=entry[data.index])
    return declared(data, truth, {"event": "ended", "horizon": 500})


def reversed_flag(rng: Rng) -> Study:
    data, truth = lifetimes(rng, np.zeros(size(rng, 1000, 4000)))
    name = str(rng.choice(["CNSR", "censored", "is_censored"]))
    data[name] = 1 - data.pop("ended")
    fitting, careless = ({role: name, "horizon": 500} for role in ("censored", "event"))
    return Study(data, truth, fitting, [], careless)


def weak_instrument(rng: Rng) -> Study:
    z, keen = (z := coin(rng)), rng.normal(size=len(z))
    data = frame(rng, 1 * (keen + strength(rng, 0.005, 0.3) * z > 0), 3 * keen, offer=z)
    return declared(data, 1, {"instrument": "offer"}, True)


def no_overlap(rng: Rng) -> Study:
    age, edge = rng.random(size(rng, 1000, 5000)), rng.uniform(0.5, 0.9)
    d, beyond = rng.integers(2, size=len(age)) * (age < edge), rng.uniform(-3, 3)
    return Study(frame(rng, d, age, score=age), 1 + beyond * (1 - edge), {})


def one_time_customers(rng: Rng) -> Study:
    sizes = np.r_[np.ones(size(rng, 300, 1500), int), np.full(size(rng, 100, 400), 6)]
    user = np.repeat(np.arange(len(sizes)), sizes)
    d, more = rng.integers(2, size=len(user)), rng.uniform(1, 3) * (sizes[user] == 1)
    data = frame(rng, d, more * d, customer=np.char.mod("c%d", user))
    return Study(data, 1 + more.mean(), {})


FAULTS = (
    *(later_metric, later_metric_in_panel, parts_of_outcome, near_copy, drifting_id, outcome_code),
    *(selective_response, blank_means_zero, lost_from_one_arm, parting_trends, slipped_cell),
    *(event_pulse, uneven_dose_effects, states_adopt, sorting, unlike_sides, rounded_age),
    *(shift_off_data, arms_as_dose, delayed_entry, weak_instrument, no_overlap, one_time_customers),
)
HELD_OUT_FAULTS = (
    *(later_metric_at_cutoff, labelled_code, never_seen, movers, spelled_periods, zero_doses),
    reversed_flag,
)
