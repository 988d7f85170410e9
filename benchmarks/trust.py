"""Confounding by groups, and how often a sound analysis is warned of or refused."""

import warnings
from collections import Counter

import numpy as np
from common import AS_IT_IS, in_processes, parser, print_table
from hard_designs import hard_problem
from problems import FIRST_REPORT_SEED
from scipy.special import expit

from drrf_cli import DRRF, InputError
from drrf_cli.files.sheet import Reading
from drrf_cli.fit import score_table
from drrf_cli.specification import Runtime, Specification

ROWS = 1600
SIZES = (2, 3, 8, 50, 0)  # 0 stands for sizes from one row to hundreds.
TREATMENTS = ("two arms", "three arms", "dose")
SOUND_DESIGNS = (
    *("nonlinear_confounding", "shifting_confounding", "effect_in_controls", "rare_outcome"),
    *("heavy_tails", "skewed_dose", "policy", "no_effect", "few_rows", "messy", "targets_5"),
)


def grouped(rng: np.random.Generator, size: int, treatment: str) -> dict[str, np.ndarray]:
    """The firm and a curved covariate drive both treatment and outcome. The mean effect is 1."""
    firm = np.arange(ROWS) // size if size else (100 * rng.pareto(1, ROWS)).astype(int)
    firm = np.unique(firm, return_inverse=True)[1]
    level, (x, w) = rng.normal(size=firm.max() + 1)[firm], rng.normal(size=(2, ROWS))
    w = w + level / 2
    index = level + 0.5 * w + 0.3 * (np.abs(x) - 0.8)
    d = index + rng.normal(size=ROWS) if treatment == "dose" else rng.binomial(1, expit(index))
    if treatment == "three arms":
        d = d * rng.integers(1, 3, ROWS)
    given = d if treatment == "dose" else (d == 1) - 1.0 * (d == 2)
    y = 2 * level + w + np.abs(x) + (1 + x / 2) * given + rng.normal(size=ROWS)
    return {"y": y, "d": d, "x": x, "w": w, "firm": np.char.add("f", firm.astype(str))}


def grouped_draw(seed: int, size: int, treatment: str) -> tuple[float, float]:

    data = grouped(np.random.default_rng([seed, size]), size, treatment)
    categorical = "d" if treatment == "three arms" else None
    spec = Specification(
        outcome="y", treatment="d", targets="x", categorical=categorical, allow=AS_IT_IS
    )
    _, rows = score_table(spec, Runtime(jobs=1), data, Reading())
    average = rows.average().jackknife()
    return average.value - 1, average.error


def groups_table(seeds: range, treatments: list[str]) -> None:
    rows = []
    for treatment in treatments:
        for size in SIZES:
            errors, spreads = np.array(
                in_processes(grouped_draw, [(s, size, treatment) for s in seeds])
            ).T
            covered = np.mean(np.abs(errors) <= 1.96 * spreads)
            figures = f"{errors.mean() / spreads.mean():+.2f}", f"{spreads.mean():.3f}"
            rows.append([treatment, size or "mixed", *figures, f"{covered:.0%}"])
    print_table(["treatment", "group size", "bias / error", "error", "95% cover"], rows)


def business_file(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Columns of many kinds, in a file of any size, with moderate confounding or none."""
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


def sound_draw(seed: int, design: str) -> list[str]:
    """The refusal or the warnings of a fit, and of a query on its own rows."""
    if design == "business files":
        data, options = business_file(np.random.default_rng(seed))
    else:
        problem = hard_problem(design, seed)
        data, options = problem.train, problem.options | {"targets": problem.targets}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            DRRF(outcome="y", treatment="d", trees=40, jobs=1, **options).fit(data).predict(data)
        except InputError as error:
            return [f"{design}, seed {seed}, refused: {error}"]
    return [f"{design}, seed {seed}: {warning.message}" for warning in caught]


def alarms_table(seeds: range) -> None:
    tasks = [(seed, "business files") for seed in seeds]
    tasks += [(seed, design) for design in SOUND_DESIGNS for seed in seeds[: len(seeds) // 20]]
    results = in_processes(sound_draw, tasks)
    print(*(message for messages in results for message in messages), sep="\n", end="\n\n")
    draws = Counter(design == "business files" for _, design in tasks)
    warned = Counter(d == "business files" for (_, d), r in zip(tasks, results, strict=True) if r)
    names = {True: "business files", False: f"{len(SOUND_DESIGNS)} hard designs"}
    rows = [[names[k], n, warned[k], f"{warned[k] / n:.1%}"] for k, n in draws.items()]
    print_table(["sound data", "draws", "warned or refused", "rate"], rows)


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("table", choices=("groups", "alarms"))
    options.add_argument("--treatments", nargs="+", choices=TREATMENTS, default=TREATMENTS)
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    arguments = options.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    if arguments.table == "groups":
        groups_table(seeds, arguments.treatments)
    else:
        alarms_table(seeds)
