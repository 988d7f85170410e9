"""Studies of every design, drawn at random down to their names, codings and order of rows.

Each has the command that fits it, and a careless one. The true average effect is known.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

Rng = np.random.Generator
NAMES = {
    "score": ["score", "test_result", "margin", "PovertyIndex", "gpa"],
    "unit": ["id", "store", "firm_id", "state", "Filiale", "panelist"],
    "group": ["group", "eligible", "nj", "exposed_area"],
    "period": ["year", "week", "period", "t", "wave", "Monat"],
    "day": ["day", "date", "exposed_at", "signup_date", "dt"],
    "user": ["user_id", "visitorId", "customer", "uid", "kunde"],
    "school": ["school", "school_id", "clinic", "village_code", "gemeinde"],
    "status": ["event", "died", "status", "churned", "relapse"],
    "count": ["users", "n", "visitors", "n_customers", "count"],
    "time": ["time", "days", "duration", "tenure", "futime"],
    "born": ["birth_date", "dob", "applied_on"],
}
UNNAMED = 0.25  # Of the columns that make a design, whose name is only a letter and a number.


@dataclass
class Study:
    """`keys` are the columns that make the design. Options name columns as the data do."""

    data: pd.DataFrame
    truth: float | tuple[float, float] | Callable[[dict[str, Any]], float]  # A pair is a range.
    fitting: dict[str, Any] | None
    keys: list[str] = field(default_factory=list)
    careless: dict[str, Any] = field(default_factory=dict)
    labels: dict[int, str] = field(default_factory=dict)  # Of the outcome's codes, in a Stata file.


def size(rng: Rng, low: int, high: int) -> int:
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def frame(rng: Rng, d: np.ndarray, base: np.ndarray, **columns: Any) -> pd.DataFrame:
    """Build a table with an effect of 1, and a covariate `x`."""
    x, noise = rng.normal(size=(2, len(d)))
    return pd.DataFrame(
        {"y": base + d + x + rng.uniform(0.5, 1.5) * noise, "d": d, "x": x} | columns
    )


def as_periods(rng: Rng, t: np.ndarray) -> Any:
    dates = pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * t, "D")
    return (t, t + 1, 2001 + t, dates, dates.strftime("%Y-%m-%d"), [f"wave {n}" for n in t])[
        rng.integers(6)
    ]


def as_ids(rng: Rng, units: np.ndarray) -> Any:
    codes = rng.permutation(units.max() + 1)
    long = rng.choice(10**7, len(codes), replace=False)
    return (codes, codes + 1001, long, np.char.mod("u%06x", long))[rng.integers(4)][units]


def grid(units: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)


def running(rng: Rng) -> tuple[np.ndarray, np.ndarray, float]:
    """Draw a running variable, in standard units and as the file has it, with its cutoff."""
    n = size(rng, 1000, 5000)
    z = (rng.normal(size=n), rng.uniform(-2, 2, n), rng.gamma(4, 0.5, n) - 2)[rng.integers(3)]
    cutoff, unit, digits = [(0, 1, 6), (50, 12, 0), (2.5, 0.4, 2), (20000, 5000, 0)][
        rng.integers(4)
    ]
    score = (cutoff + unit * (z - rng.uniform(-0.6, 0.6))).round(digits)
    return (score - cutoff) / unit, score, cutoff


def sharp_cutoff(rng: Rng) -> Study:
    z, score, cutoff = running(rng)
    d = 1 * (z >= 0 if rng.random() < 0.6 else z < 0)
    data = frame(rng, d, rng.uniform(0.5, 2) * z + 0.1 * z**2, score=score)
    return Study(data, 1, {"running": "score", "cutoff": cutoff}, ["score"])


def fuzzy_cutoff(rng: Rng) -> Study:
    z, score, cutoff = running(rng)
    keen = rng.normal(size=len(z))
    d = 1 * (keen + 0.2 * z + rng.uniform(1.5, 2.5) * ((z >= 0) - 0.5) > 0)
    data = frame(rng, d, z + 0.7 * keen, score=score)
    return Study(data, 1, {"running": "score", "cutoff": cutoff}, ["score"])


def staggered(rng: Rng) -> Study:
    units, periods = size(rng, 80, 500), rng.integers(4, 13)
    level, (unit, t) = rng.normal(size=units), grid(units, periods)
    adopts = rng.random(units) < expit(level)
    start = np.where(adopts, rng.integers(1, periods, units), periods)
    base = level[unit] + 0.2 * t + rng.normal(0, 0.3, periods)[t]
    d = 1 * (t >= start[unit])
    data = frame(rng, d, base, unit=as_ids(rng, unit), period=as_periods(rng, t))
    return Study(data, 1, {"unit": "unit", "time": "period"}, ["unit", "period"])


def two_by_two(rng: Rng) -> Study:
    group, t = rng.random((2, size(rng, 800, 5000))) < rng.uniform(0.3, 0.7, (2, 1))
    period = np.where(t, "post", "pre") if rng.random() < 0.3 else as_periods(rng, 1 * t)
    labels = np.where(group, "north", "south") if rng.random() < 0.5 else 1 * group
    data = frame(rng, 1 * (group & t), 2 * group + 0.5 * t, group=labels, period=period)
    return Study(data, 1, {"unit": "group", "time": "period"}, ["group", "period"])


def dose_panel(rng: Rng) -> Study:
    units, periods = size(rng, 40, 200), rng.integers(6, 26)
    (unit, t), level, shock = grid(units, periods), rng.normal(size=units), rng.normal(size=periods)
    d = 5 + level[unit] + rng.uniform(0.3, 1) * shock[t] + rng.normal(size=len(t))
    base = level[unit] + rng.normal(size=units)[unit] + shock[t]
    data = frame(rng, d, base, unit=as_ids(rng, unit), period=as_periods(rng, t))
    careless = {"cluster": "unit"} if rng.random() < 0.4 else {}
    return Study(data, 1, {"unit": "unit", "time": "period"}, ["unit", "period"], careless)


def ramp(rng: Rng) -> Study:
    n, days = size(rng, 2000, 8000), rng.integers(7, 29)
    t = rng.integers(days, size=n)
    share = np.array([rng.uniform(0.1, 0.2), rng.uniform(0.2, 0.4), 0.5])[3 * t // days]
    stamps = pd.Timestamp("2025-03-03") + pd.to_timedelta(
        86400 * t + rng.integers(86400, size=n), "s"
    )
    day = (t + 1, stamps, stamps.strftime("%Y-%m-%d"))[rng.integers(3)]
    base = rng.uniform(0.5, 2) * t / days + rng.normal(0, 0.1, days)[t]
    data = frame(rng, 1 * (rng.random(n) < share), base, day=day)
    return Study(data, 1, {"controls": "day"}, ["day"], {"randomised": bool(rng.random() < 0.5)})


def sessions(rng: Rng) -> Study:
    users = size(rng, 300, 1500)
    user = np.repeat(np.arange(users), 1 + rng.negative_binomial(0.7, rng.uniform(0.1, 0.3), users))
    base = rng.uniform(1, 3) * rng.normal(size=users)[user]
    data = frame(rng, rng.integers(2, size=users)[user], base, user=as_ids(rng, user))
    declared = {"randomised": bool(rng.random() < 0.5)}
    return Study(data, 1, declared | {"cluster": "user"}, ["user"], declared)


def survival(rng: Rng) -> Study:
    n = size(rng, 800, 4000)
    d, means = rng.integers(2, size=n), np.array([300, 500])
    event, close = rng.exponential(means[d]), rng.uniform(100, 1500, n)
    close = np.minimum(close, 700) if rng.random() < 0.5 else close
    data = pd.DataFrame(
        {"time": np.minimum(event, close).round(1), "d": d, "x": rng.normal(size=n)}
    )

    def truth(options: dict[str, Any]) -> float:
        return float(np.diff(means * -np.expm1(-(options.get("horizon") or np.inf) / means))[0])

    fitting = {"outcome": "time", "event": "status", "horizon": 400}
    data["status"] = 1 * (event <= close)
    return Study(data, truth, fitting, ["status"], {"outcome": "time"})


def cells(rng: Rng, uneven: float = 1) -> tuple[pd.DataFrame, np.ndarray]:
    shape = [range(rng.integers(17, 40)), list("abc"), [0, 1]]
    data = pd.MultiIndex.from_product(shape, names=["batch", "x", "d"]).to_frame(index=False)
    counts = size(rng, 100, 1000) * rng.uniform(0.5, 1.5, len(data)) * uneven ** data["d"]
    data["count"] = counts.astype(int)
    return data, rng.binomial(data["count"], 0.1 + 0.02 * data["d"] + 0.05 * (data["x"] == "a"))


def rates(rng: Rng) -> Study:
    data, ones = cells(rng)
    data["y"] = (ones / data["count"]).round(rng.choice([5, 12]))
    careless = {"counts": "count"} if rng.random() < 0.6 else {}
    return Study(data, 0.02, {"counts": "count"}, [], careless)


def means(rng: Rng) -> Study:
    data, _ = cells(rng)
    data["y"] = (20 + data["d"] + 30 * rng.normal(size=len(data)) / data["count"] ** 0.5).round(2)
    return Study(data, 1, {"weights": "count"}, [], {"counts": "count"})


def observational(rng: Rng) -> Study:
    """Nothing is amiss, though a date, a score and a user's id are there."""
    n = size(rng, 600, 4000)
    score, t = rng.normal(size=n), rng.integers(60, size=n)
    d = 1 * (rng.random(n) < expit(rng.uniform(0, 1) * score + rng.uniform(-0.5, 0.5) * t / 30))
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(t, "D")
    user = as_ids(rng, np.arange(n))
    return Study(frame(rng, d, score + t / 60, score=score, day=day, user=user), 1, {})


def experiment(rng: Rng) -> Study:
    """Nothing is amiss."""
    n = size(rng, 1000, 20000)
    t, d = rng.integers(21, size=n), 1 * (rng.random(n) < rng.choice([0.1, 0.5]))
    day, user = as_periods(rng, t), as_ids(rng, np.arange(n))
    data = frame(rng, d, rng.normal(size=21)[t], day=day, user=user)
    return Study(data, 1, {"randomised": True}, ["day", "user"], {"randomised": True})


def birthday_rule(rng: Rng) -> Study:
    t = rng.integers(-400, 330, size(rng, 1500, 5000))
    born = pd.Timestamp("2010-09-01") + pd.to_timedelta(t, "D")
    born = born if rng.random() < 0.5 else born.strftime("%Y-%m-%d")
    data = frame(rng, 1 * (t < 0), -t / 200 + np.sin(t / 150) / 4, born=born)
    return Study(data, 1, {"running": "born", "cutoff": "2010-09-01"}, ["born"])


def cross_sections(rng: Rng) -> Study:
    regions, periods, n = rng.integers(30, 60), rng.integers(4, 9), size(rng, 3000, 8000)
    unit, t, level = (
        rng.integers(regions, size=n),
        rng.integers(periods, size=n),
        rng.normal(size=regions),
    )
    start = np.where(level > np.median(level), rng.integers(1, periods, regions), periods)
    d = 1 * (t >= start[unit])
    data = frame(rng, d, level[unit] + 0.3 * t, unit=as_ids(rng, unit), period=as_periods(rng, t))
    return Study(data, 1, {"unit": "unit", "time": "period"}, ["unit", "period"])


def cluster_trial(rng: Rng) -> Study:
    schools = rng.integers(40, 120)
    school = np.repeat(np.arange(schools), rng.integers(10, 60, schools))
    d, base = (rng.permutation(schools) % 2)[school], rng.normal(size=schools)[school]
    declared = {"randomised": bool(rng.random() < 0.5)}
    data = frame(rng, d, base, school=as_ids(rng, school))
    return Study(data, 1, declared | {"cluster": "school"}, ["school"], declared)


def promotions(rng: Rng) -> Study:
    """The treatment goes on and off, in an unbalanced panel."""
    units, periods = size(rng, 50, 200), rng.integers(10, 30)
    unit, t = np.divmod(np.flatnonzero(rng.random(units * periods) < 0.85), periods)
    base = rng.normal(size=units)[unit] + rng.normal(size=periods)[t]
    d = 1 * (rng.random(len(t)) < expit(0.7 * base))
    data = frame(rng, d, base, unit=as_ids(rng, unit), period=as_periods(rng, t))
    return Study(data, 1, {"unit": "unit", "time": "period"}, ["unit", "period"])


def totals(rng: Rng) -> Study:
    data, ones = cells(rng, uneven=rng.choice([1, 0.25]))
    careless = {"counts": "count"} if rng.random() < 0.5 else {}
    return Study(
        data.assign(y=ones), 0.02, {"counts": "count"}, ["count"] * (not careless), careless
    )


TUNED = (
    *(sharp_cutoff, fuzzy_cutoff, staggered, two_by_two, dose_panel),
    *(ramp, sessions, survival, rates, means),
)
HELD_OUT = (birthday_rule, cross_sections, cluster_trial, promotions, totals)
SOUND = (observational, experiment)


def bystanders(rng: Rng, n: int) -> dict[str, Any]:
    every = {
        "age": rng.integers(18, 80, n),
        "income": rng.lognormal(10, 0.7, n).round(),
        "device": rng.choice(["ios", "android", "web"], n),
        "member": rng.binomial(1, 0.3, n),
        "rating": rng.integers(1, 6, n),
        "height": np.where(rng.random(n) < 0.1, np.nan, rng.normal(170, 9, n).round(1)),
        "row_id": np.arange(n),
    }
    return {name: values for name, values in every.items() if rng.random() < 0.35}


def draw(design: Callable[[Rng], Study], seed: int) -> Study:
    """Draw a study with whole commands, and its columns named as they are in the file."""
    rng = np.random.default_rng([seed, *design.__name__.encode()])
    study = design(rng)
    data = study.data if rng.random() < 0.5 else study.data.sample(frac=1, random_state=seed)
    owners = np.asarray(data.get("batch", range(len(data))))  # Cells have no people's columns.
    others = {name: v[owners] for name, v in bystanders(rng, owners.max() + 1).items()}
    data = data.assign(**others).reset_index(drop=True)
    if data["d"].nunique() == 2 and "propensity" not in study.careless:
        coding = [(0, 1), ("control", "treatment"), (False, True), ("no", "yes")][rng.integers(4)]
        data["d"] = np.array(coding)[data["d"]]
    names = {
        key: f"v{number}" if rng.random() < UNNAMED else str(rng.choice(choices))
        for number, (key, choices) in enumerate(NAMES.items())
    }
    common = {"outcome": "y", "treatment": "d"} | ({"targets": "x"} if rng.random() < 0.5 else {})
    left_out = [key for key in study.keys if key not in study.careless.values()]
    ways = [{}, {"exclude": [names[key] for key in left_out] or None}, {"controls": "x"}]

    def renamed(options: dict[str, Any]) -> dict[str, Any]:
        return common | {
            k: names.get(v, v) if isinstance(v, str) else v for k, v in options.items()
        }

    careless = renamed(study.careless) | (ways[rng.integers(3)] if study.keys else {})
    data = data[rng.permutation(data.columns)].rename(columns=names)
    fitting = None if study.fitting is None else renamed(study.fitting)
    return Study(data, study.truth, fitting, [], careless, study.labels)
