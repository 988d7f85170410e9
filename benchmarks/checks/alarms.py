"""False alarms on sound data and on fresh rows, and true ones on rows that have changed."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.accuracy.hard_designs import hard_problem
from benchmarks.decisions.designs import NEW_ROWS_SEED, Design
from benchmarks.fitting import Columns, fit
from benchmarks.running import Run
from benchmarks.tables import Table, share
from drrf_cli import DRRF, DrrfWarning, InputError

ROWS = 800
QUERY_ROWS = (1, 10, 100, 1000, 20_000)
# Each design's options, and how far its effect varies.
DESIGNS: dict[str, tuple[dict[str, object], float]] = {
    "a constant effect": ({}, 0),
    "a varying effect": ({}, 1),
    "a dose": ({}, 1),
    "three arms": ({}, 1),
    "clusters": ({"cluster": "school"}, 1),
    "an instrument": ({"instrument": "z"}, 1),
    "an earlier outcome": ({"before": "pre"}, 1),
}
MOVES: dict[str, Callable[[Columns], Columns]] = {
    "90% zero": lambda c: {"x": c["x"] * (c["w"] > 1.28)},
    "mean moved by 0.5 SD": lambda c: {"x": c["x"] + 0.5},
    "mean moved by 1 SD": lambda c: {"x": c["x"] + 1},
    "a skewed target, in thirds": lambda c: {"spend": c["spend"] / 3},
    "one level doubled, to 60%": lambda c: {"town": np.where(c["w"] > 0.18, "t1", c["town"])},
}
SOUND_DESIGNS = (
    *("nonlinear_confounding", "shifting_confounding", "effect_in_controls", "rare_outcome"),
    *("heavy_tails", "skewed_dose", "policy", "no_effect", "few_rows", "messy", "targets_5"),
)
MOVED_ROWS = (100, 1000, 20_000)
BEFORE = Design(lambda x: [1 + x[0]], rows=1500, targets=2)
AFTER = {
    "nothing changed": BEFORE,
    "the average fell by 0.4": replace(BEFORE, effects=lambda x: [0.6 + x[0]]),
    "the effect no longer varies": replace(BEFORE, effects=lambda x: [1]),
}


def alarms(command: Callable[..., Any], *arguments: object) -> list[str]:
    """Return a command's warnings or its refusal, any of which stops it under --strict."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DrrfWarning)
        try:
            command(*arguments)
        except InputError as refusal:
            return [str(refusal)]
    return [str(warning.message) for warning in caught if warning.category is DrrfWarning]


def has_drifted(forest: DRRF, data: Any) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DrrfWarning)
        forest.evaluate(data)
    return any(str(warning.message).startswith("Drift") for warning in caught)


def draw(design: str, rows: int, rng: np.random.Generator, signal: float) -> Columns:
    """Draw rows whose targets are a normal, a lognormal, and a category with rare levels."""
    x, w, hidden, noise = rng.normal(size=(4, rows))
    school, z = np.arange(rows) // 10, rng.integers(2, size=rows)
    columns = {"spend": rng.lognormal(3, 1, rows), "w": w}
    columns["town"] = np.char.add("t", rng.geometric(0.3, rows).astype(str))
    d = w / 2 + rng.normal(size=rows) if design == "a dose" else rng.binomial(1, expit(w / 2))
    if design == "three arms":
        d = np.where(rng.random(rows) < 0.3, 2, d)
    elif design == "clusters":
        x, noise, columns["school"] = x[school], noise + hidden[school] / 2, school
    elif design == "an instrument":
        d, noise, columns["z"] = 1 * (hidden > 1 - 2 * z), noise + hidden / 2, z
    elif design == "an earlier outcome":
        noise, columns["pre"] = noise + hidden, hidden + rng.normal(size=rows) / 2
    y = (1 + signal * np.tanh(x)) * d + w + noise
    labels = np.array(["control", "a", "b"])[d] if design == "three arms" else d
    return columns | {"x": x, "d": labels, "y": y}


def business_file(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Draw columns of many kinds, in a file of any size, with moderate confounding or none."""
    rows, strength = int(np.exp(rng.uniform(np.log(400), np.log(5000)))), rng.choice([0, 0.3, 0.6])
    before = rng.normal(size=rows)
    data = {
        "x": rng.integers(18, 90, rows),
        "income": rng.lognormal(10, 0.9, rows).round(),
        "visits": rng.negative_binomial(1, 0.3, rows),
        "before": np.where(rng.random(rows) < 0.05, np.nan, before),
        "region": rng.choice(list("abcdefg"), rows, p=[0.3, 0.25, 0.2, 0.1, 0.07, 0.05, 0.03]),
        "member": rng.binomial(1, 0.15, rows),
        "shop": np.char.add("s", rng.integers(rows // 12, size=rows).astype(str)),
    }
    index = before + (data["x"] - 54) / 30 + data["member"] + (data["region"] == "b")
    d = rng.binomial(1, expit(strength * index + rng.uniform(-1, 0.3)))
    y = rng.choice([0.5, 3]) * before + np.log(data["income"]) - 10 + d * data["x"] / 100
    y = y + rng.normal(size=rows)
    y = (y, 1 * (y > 0.5), np.exp(y / y.std() * 0.7), rng.poisson(np.exp(y / y.std() / 2)))[
        rng.integers(4)
    ]
    options = {"cluster": "shop"} if rng.random() < 0.3 else {}
    return data | {"y": y, "d": d}, options | {"targets": rng.choice(["x", "x,region,income"])}


def sound_draw(design: str, seed: int) -> bool:
    """Return whether a fit, or a query of its own rows, was warned of or refused."""
    if design == "business files":
        data, options = business_file(np.random.default_rng(seed))
    else:
        problem = hard_problem(design, seed)
        data, options = problem.train, problem.options | {"targets": problem.targets}
    return bool(alarms(lambda: fit(data, trees=40, allow=None, **options).predict(data)))


def false_alarms(run: Run) -> Table:
    hard = [(d, seed) for d in run.some(SOUND_DESIGNS, "few_rows") for seed in run.seeds(10, 2000)]
    groups = {
        "business files": [("business files", seed) for seed in run.seeds(200, 2000)],
        f"{len(SOUND_DESIGNS)} hard designs": hard,
    }
    doubted = {name: run.each(sound_draw, calls) for name, calls in groups.items()}
    rows = [[name, len(flags), sum(flags), share(flags, 1)] for name, flags in doubted.items()]
    return Table(["sound data", "draws", "warned or refused", "rate"], rows)


def fit_unaided(data: Columns, targets: str = "x,spend,town", **options: object) -> DRRF:
    return fit(data, targets=targets, controls="w", trees=200, allow=None, **options)


def strict_draw(design: str, repeats: int, seed: int) -> dict[str, list[bool]]:
    """Return whether each command passes on fresh rows. A model that was warned of is not asked."""
    options, signal = DESIGNS[design]
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    forest = fit_unaided(draw(design, ROWS, rng, signal), **options)
    queries, evaluations = [], []
    for number in range(0 if forest.warnings_ else repeats):
        queries += [not alarms(forest.ci, draw(design, rows, rng, signal)) for rows in QUERY_ROWS]
        data = draw(design, (400, 1500)[number % 2], rng, signal)
        evaluations.append(not alarms(forest.evaluate, data))
    return {"`predict` and `ci`": queries, "`evaluate`": evaluations}


def strict(run: Run) -> Table:
    calls = [
        (design, run.size(4, 1), seed) for design in run.some(DESIGNS) for seed in run.seeds(3)
    ]
    fits = run.each(strict_draw, calls)
    passes = {command: [flag for runs in fits for flag in runs[command]] for command in fits[0]}
    rows = [[command, len(flags), sum(flags)] for command, flags in passes.items()]
    return Table(["on fresh rows", "runs", "pass `--strict`"], rows)


def moved_draw(repeats: int, seed: int) -> dict[str, np.ndarray]:
    """Return whether each move was warned of, as repeats × sizes."""
    rng = np.random.default_rng(seed)
    forest = fit_unaided(draw("a varying effect", ROWS, rng, 1))
    fresh = [draw("a varying effect", rows, rng, 1) for rows in MOVED_ROWS * repeats]
    warned = {
        name: [bool(alarms(forest.predict, data | move(data))) for data in fresh]
        for name, move in MOVES.items()
    }
    return {name: np.reshape(flags, (repeats, -1)) for name, flags in warned.items()}


def moved_targets(run: Run) -> Table:
    seeds, repeats = run.seeds(8), run.size(3, 1)
    warned = run.draws(moved_draw, seeds, repeats)
    rows = [[name, *map(share, flags.T)] for name, flags in warned.items()]
    header = ["warned of", *(f"{rows:,} rows" for rows in MOVED_ROWS)]
    return Table(header, rows, f"{len(seeds) * repeats} runs.")


def drift_draw(seed: int) -> dict[str, bool]:
    forest = BEFORE.fit(seed, 100)
    return {n: has_drifted(forest, d.draw(seed + NEW_ROWS_SEED)[0]) for n, d in AFTER.items()}


def drift(run: Run) -> Table:
    seeds = run.seeds(40)
    rows = [[name, share(flags)] for name, flags in run.draws(drift_draw, seeds).items()]
    return Table(["in the new rows", "warned of drift"], rows, f"{len(seeds)} draws.")


def shuffled_draw(rows: int, signal: float, repeats: int, seed: int) -> dict[str, list[bool]]:
    """Shuffle the new rows' treatment, so that the model's ranking gains nothing."""
    rng = np.random.default_rng(seed)

    def trial() -> Columns:
        (x, w, noise), d = rng.normal(size=(3, rows)), rng.integers(2, size=rows)
        return {"x": x, "w": w, "d": d, "y": signal * np.tanh(x) * d + w + noise}

    forest, drawn, shuffled = fit_unaided(trial(), "x", randomised=True), [], []
    for new in (trial() for _ in range(repeats)):
        drawn.append(has_drifted(forest, new))
        shuffled.append(has_drifted(forest, new | {"d": rng.permutation(new["d"])}))
    return {"drawn": drawn, "shuffled": shuffled}


def lost_ranking(run: Run) -> Table:
    table, seeds, repeats = [], run.seeds(8), run.size(3, 1)
    for rows, signal in run.some([(4000, 0.4), (4000, 1), (20_000, 0.2)], (600, 1)):
        warned = run.draws(shuffled_draw, seeds, rows, signal, repeats)
        table.append([f"{rows:,}", signal, *map(share, warned.values())])
    header = ["rows", "signal", "drift, as drawn", "drift, with the treatment shuffled"]
    return Table(header, table, f"{len(seeds) * repeats} runs.")
