"""Panels with a known effect, in all of which the treated differ from the rest in level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

GRID = np.linspace(-1.2, 1.2, 9)  # Of the target x.
NEVER = 10_000


@dataclass
class Draw:
    columns: dict[str, np.ndarray]  # y, d, unit, time, the target x and controls w1, w2, ...
    effects: np.ndarray  # Of each row that the average is over.
    cohort: np.ndarray | None = None  # Each row's, for the peers. None if there are no cohorts.
    cross_sections: bool = False
    slope: float = 0.5  # Of the effect in x.


def effect(x, event_time, growth):
    return 1 + 0.5 * x + growth * event_time


def serial_noise(rng, units, periods, memory=0.5):
    noise = rng.normal(size=(units, periods))
    for t in range(1, periods):
        noise[:, t] = memory * noise[:, t - 1] + np.sqrt(1 - memory**2) * noise[:, t]
    return noise


def choose_cohorts(rng, index, starts, never=1.0):
    """Draw from a multinomial logit: a higher index makes adoption likelier, and earlier."""
    odds = np.exp(index[:, None] * np.linspace(1, 0.5, len(starts))) / len(starts)
    odds = np.column_stack([odds, np.full(len(index), never)])
    chances = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
    return np.array([*starts, NEVER])[(rng.random((len(index), 1)) > chances[:, :-1]).sum(axis=1)]


def long_form(rng, cohort, untreated, covariates, growth=0.2, kept=None):
    """`untreated` is units × periods. Covariates have that shape, or one value for each unit."""
    unit, time = np.indices(untreated.shape)
    wide = {
        name: np.broadcast_to(values.reshape(len(cohort), -1), unit.shape)
        for name, values in covariates.items()
    }
    d = time >= cohort[unit]
    effects = d * effect(wide["x"], time - cohort[unit], growth)
    level = rng.normal(size=len(cohort)) + 2 * (cohort < NEVER)
    y = untreated + level[unit] + rng.normal(size=unit.shape[1])[time] + effects
    kept = np.ones(unit.shape, bool) if kept is None else kept
    columns = {"y": y, "d": 1 * d, "unit": unit, "time": time} | wide
    compared = kept & d & (time < cohort.max())
    return Draw({k: v[kept] for k, v in columns.items()}, effects[compared], cohort[unit][kept])


def named(z):
    return {"x": z[0]} | {f"w{i}": column for i, column in enumerate(z[1:], 1)}


def linear(rng, scale=1, units=500, periods=8, starts=(3, 4, 6)):
    z, time = rng.normal(size=(4, units * scale)), np.arange(periods)
    cohort = choose_cohorts(rng, 0.4 * z[0] + 0.5 * z[1] - 0.3 * z[2], starts)
    trend = 0.2 * z[0] + 0.3 * z[1] - 0.1 * z[2] + 0.1 * z[3]
    noise = serial_noise(rng, len(cohort), periods)
    return long_form(rng, cohort, trend[:, None] * time + noise, named(z))


def growing(rng, scale=1):
    """Everyone adopts, so later cohorts are the only comparisons."""
    z = rng.normal(size=(2, 300 * scale))
    cohort = rng.choice([2, 4, 6, 8], len(z[0]))
    return long_form(rng, cohort, serial_noise(rng, len(cohort), 10), named(z), growth=0.8)


def diverging(rng, scale=1):
    """Parallel trends fail: those who adopt drift up by a twelfth of the noise in each period."""
    draw = linear(rng, scale)
    draw.columns["y"] += (draw.cohort < NEVER) * draw.columns["time"] / 12
    return draw


def nonlinear(rng, scale=1):
    z, time = rng.normal(size=(4, 2000 * scale)), np.arange(6)
    bend, product = np.abs(z[1]) - 0.8, np.tanh(z[0] * z[2])
    cohort = choose_cohorts(rng, 0.9 * bend + 0.6 * product + 0.3 * z[3], (2, 3, 4))
    untreated = np.outer(0.6 * bend + 0.4 * product + 0.2 * np.sin(2 * z[3]), time)
    untreated += np.outer(0.5 * z[3] ** 2, time % 2)
    return long_form(rng, cohort, untreated + serial_noise(rng, len(cohort), 6), named(z))


def five_treated(rng, scale=1):
    """Five of 50 units adopt, and their noise is half as large again as the others'."""
    cohort = np.tile([4, 5, 5, 7, 8, *[NEVER] * 45], scale)
    noise = serial_noise(rng, len(cohort), 12) * np.where(cohort < NEVER, 1.5, 1)[:, None]
    return long_form(rng, cohort, noise, named(rng.normal(size=(2, len(cohort)))))


def one_treated(rng, scale=1):
    """One of 30 units adopts. All are as noisy, and have the same effect."""
    cohort = np.tile([6, *[NEVER] * 29], scale)
    draw = long_form(rng, cohort, serial_noise(rng, len(cohort), 12), {"x": 0.0 * cohort})
    draw.columns["x"] = rng.normal(size=len(cohort))[draw.columns["unit"]]
    return replace(draw, slope=0.0)


def unbalanced(rng, scale=1):
    """A sixth of the rows are missing, and w2 drifts and then responds to the treatment."""
    z, time = rng.normal(size=(2, 600 * scale)), np.arange(8)
    cohort = choose_cohorts(rng, 0.4 * z[0] + 0.6 * z[1], (3, 4, 6))
    noise = serial_noise(rng, len(cohort), 8)
    untreated = np.outer(0.2 * z[0] + 0.3 * z[1], time) + noise
    moving = serial_noise(rng, len(cohort), 8, 0.9) + (time >= cohort[:, None]) * (1 + noise)
    kept = rng.random(noise.shape) > 1 / 6
    return long_form(rng, cohort, untreated, named(z) | {"w2": moving}, kept=kept)


def sections(rng, scale=1, units=40, periods=6, rows=15, starts=(2, 4), shock=0.2):
    """Each period has new people. Those of treated units have higher covariates."""
    cohort = np.resize([*starts, *[NEVER] * len(starts)], units)
    unit, time = (np.repeat(a.ravel(), rows * scale) for a in np.indices((units, periods)))
    adopts, d = cohort[unit] < NEVER, time >= cohort[unit]
    x, w = rng.normal(size=(2, len(unit))) + 0.5 * adopts
    effects = d * effect(x, time - cohort[unit], 0.2)
    shocks = shock * rng.normal(size=(units, periods)) + rng.normal(size=(units, 1))
    y = 2 * adopts + shocks[unit, time] + x + (0.5 + 0.4 * w) * time + rng.normal(size=len(d))
    columns = {"y": y + effects, "d": 1 * d, "unit": unit, "time": time, "x": x, "w1": w}
    return Draw(columns, effects[d], cohort[unit], cross_sections=True)


def within(rng, scale=1, switching=False, bent=False):
    """The treatment follows each unit's level, each period's shock and a control."""
    unit, time = np.indices((100 * scale, 10))
    level, shock = rng.normal(size=len(unit))[unit], rng.normal(size=10)[time]
    x, w = rng.normal(size=len(unit))[unit], rng.normal(size=unit.shape)
    confounder = 1.5 * np.abs(w) + x * time / 5 if bent else w
    d = 0.6 * level + 0.4 * shock + 0.4 * confounder + serial_noise(rng, *unit.shape)
    d = 1 * (d > 0) if switching else d
    effects = effect(x, 0, 0)
    y = 2 * level + shock + 0.7 * confounder + effects * d + serial_noise(rng, *unit.shape)
    columns = {"y": y, "d": d, "unit": unit, "time": time, "x": x, "w1": w}
    return Draw({name: values.ravel() for name, values in columns.items()}, effects.ravel())


DESIGNS: dict[str, Callable[..., Draw]] = {
    "linear": linear,
    "growing": growing,
    "nonlinear": nonlinear,
    "five-treated": five_treated,
    "dose": within,
    "unbalanced": unbalanced,
    "cross-sections": sections,
    "two-by-two": partial(sections, units=2, periods=2, rows=500, starts=(1,), shock=0.0),
    "switching": partial(within, switching=True),
    "one-treated": one_treated,
    "dose-nonlinear": partial(within, bent=True),
    "diverging": diverging,
}


@cache
def truth(design: str) -> tuple[float, np.ndarray]:
    """Return the population's average effect, and its effect along the grid, from a huge draw."""
    rng = np.random.default_rng(0)
    draw = DESIGNS[design](rng, 3_000_000 // len(DESIGNS[design](rng).columns["y"]))
    x = draw.columns["x"]
    if draw.cohort is not None:
        x = x[(draw.columns["d"] == 1) & (draw.columns["time"] < draw.cohort.max())]
    curve = [np.mean((draw.effects - draw.slope * (x - at))[np.abs(x - at) < 0.15]) for at in GRID]
    return float(draw.effects.mean()), np.array(curve)
