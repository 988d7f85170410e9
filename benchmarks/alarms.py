"""False alarms on fresh rows, true ones on moved rows, and the AUTOC's standard error."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import product, takewhile

import numpy as np
from common import parser, print_table
from problems import FIRST_REPORT_SEED
from scipy.special import expit

from drrf_cli import DRRF, DrrfWarning
from drrf_cli.analysis.evaluation import evaluate_scores
from drrf_cli.analysis.heterogeneity import heterogeneity_lines
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings
from drrf_cli.inference.score import ATE, EFFECT
from drrf_cli.inference.training import Training
from drrf_cli.model.model import Model
from drrf_cli.model.queries import ModelReader
from drrf_cli.specification import Runtime
from drrf_cli.workers.threads import Workers

Columns = dict[str, np.ndarray]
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


def draw(design: str, rows: int, rng: np.random.Generator, signal: float) -> Columns:
    """The targets are a normal, a lognormal, and a category with a tail of rare levels."""
    x, w, hidden, noise = rng.normal(size=(4, rows))
    school, z = np.arange(rows) // 10, rng.integers(2, size=rows)
    found = {"spend": rng.lognormal(3, 1, rows), "w": w}
    found["town"] = np.char.add("t", rng.geometric(0.3, rows).astype(str))
    d = w / 2 + rng.normal(size=rows) if design == "a dose" else rng.binomial(1, expit(w / 2))
    if design == "three arms":
        d = np.where(rng.random(rows) < 0.3, 2, d)
    elif design == "clusters":
        x, noise, found["school"] = x[school], noise + hidden[school] / 2, school
    elif design == "an instrument":
        d, noise, found["z"] = 1 * (hidden > 1 - 2 * z), noise + hidden / 2, z
    elif design == "an earlier outcome":
        noise, found["pre"] = noise + hidden, hidden + rng.normal(size=rows) / 2
    y = (1 + signal * np.tanh(x)) * d + w + noise
    labels = np.array(["control", "a", "b"])[d] if design == "three arms" else d
    return found | {"x": x, "d": labels, "y": y}


def fitted(data: Columns, targets: str = "x,spend,town", **options: object) -> DRRF:
    roles = {"outcome": "y", "treatment": "d", "targets": targets, "controls": "w"}
    with warnings.catch_warnings(action="ignore", category=DrrfWarning):
        return DRRF(**roles, **options, trees=200, jobs=1).fit(data)


def codes(findings: Findings) -> list[str]:
    return sorted({found.code for found in findings if found.level != "note"})


def query_alarms(forest: DRRF, data: Columns) -> list[str]:
    """What stops `predict` and `ci` under --strict."""
    reader, findings = ModelReader(forest._models), Findings()
    reader.encode(read_whole(data, [], Reading()))
    reader.report(findings)
    return codes(findings)


def strict(seeds: range, draws: int, designs: list[str], seconds: float) -> None:
    """Only models that passed --strict themselves are asked."""
    queries, evaluations, fits = ({design: [] for design in designs} for _ in range(3))
    end = time.monotonic() + seconds
    for seed, design in takewhile(lambda _: time.monotonic() < end, product(seeds, designs)):
        options, signal = DESIGNS[design]
        rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
        forest = fitted(draw(design, ROWS, rng, signal), **options)
        fits[design].append(codes(Findings(forest._model.record.findings)))
        for number in range(0 if forest.warnings_ else draws):
            for rows in QUERY_ROWS:
                queries[design].append(query_alarms(forest, draw(design, rows, rng, signal)))
            data, reading = draw(design, (400, 1500)[number % 2], rng, signal), Reading()
            evaluate_table(forest._model, Runtime(jobs=1), data, reading, 0.95, False)
            evaluations[design].append(codes(reading.findings))

    def passed(runs: list[list[str]]) -> str:
        causes = Counter(code for run in runs for code in run)
        return f"{runs.count([])} of {len(runs)}" + "".join(f", {n} {c}" for c, n in causes.items())

    table = [(d, *(passed(runs[d]) for runs in (fits, queries, evaluations))) for d in designs]
    print_table(["passes --strict", "fit", "predict and ci", "evaluate"], table)


def moved(seeds: range, draws: int) -> None:
    sizes, warned = (100, 1000, 20_000), Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        forest = fitted(draw("a varying effect", ROWS, rng, 1))
        for rows in sizes * draws:
            data = draw("a varying effect", rows, rng, 1)
            for name, move in MOVES.items():
                warned[name, rows] += bool(query_alarms(forest, data | move(data)))
    runs = len(seeds) * draws
    table = [(name, *(f"{warned[name, rows] / runs:.0%}" for rows in sizes)) for name in MOVES]
    print_table(["warned of", *(f"{rows:,} rows" for rows in sizes)], table)


def gone(seeds: range, draws: int) -> None:
    """The new rows' treatment is shuffled, so that the model's ranking gains nothing."""
    table = []
    for rows, signal in ((4000, 0.4), (4000, 1), (20_000, 0.2)):

        def trial(rng: np.random.Generator, rows: int = rows, signal: float = signal) -> Columns:
            (x, w, noise), d = rng.normal(size=(3, rows)), rng.integers(2, size=rows)
            return {"x": x, "w": w, "d": d, "y": signal * np.tanh(x) * d + w + noise}

        drifts = []
        for seed in seeds:
            model = fitted(trial(rng := np.random.default_rng(seed)), "x", randomised=True)._model
            for new in (trial(rng) for _ in range(draws)):
                for d in (new["d"], rng.permutation(new["d"])):
                    evaluate_table(
                        model, Runtime(jobs=1), new | {"d": d}, read := Reading(), 0.95, False
                    )
                    drifts.append("drift" in codes(read.findings))
        shares = np.reshape(drifts, (-1, 2)).mean(axis=0)
        table.append((f"{rows:,}", signal, *(f"{share:.0%}" for share in shares)))
    print_table(["rows", "signal", "drift, as drawn", "drift, shuffled"], table)


def scored(model: Model, rng: np.random.Generator, signal: float) -> Training:
    """Fresh rows, with the doubly robust scores of the true nuisances. That spares a fit."""
    data = draw("a varying effect", ROWS, rng, signal)
    effect, chance, d = 1 + signal * np.tanh(data["x"]), expit(data["w"] / 2), data["d"]
    residual = data["y"] - effect * d - data["w"]
    score = model.training.score().of(effect + (d / chance - (1 - d) / (1 - chance)) * residual)
    targets = np.array([data["x"], data["spend"]])
    return replace(model.training, scores=[{EFFECT: score, ATE: score}], targets=targets)


def autoc(seeds: range, signals: list[float]) -> None:
    """`summary` ranks each draw anew. `evaluate` holds one model, whose AUTOC it estimates."""
    table = []
    for signal in signals:
        first = draw("a varying effect", ROWS, np.random.default_rng(seeds.stop), signal)
        model, found = fitted(first, "x,spend")._model, []
        for seed in seeds:
            rows = scored(model, np.random.default_rng(seed), signal)
            own = heterogeneity_lines(replace(model, training=rows), 0, 0.95, Workers())[1]
            new = evaluate_scores(model, rows, {0: 0}, 0.95, 1)[0].targeting[0]
            found.append([[line.estimate, line.std_error] for line in (own, new)])
        for command, pairs in zip(("summary", "evaluate"), np.swapaxes(found, 0, 1), strict=True):
            values, errors = pairs.T
            spread, error = np.nanstd(values, ddof=1), np.nanmean(errors)
            figures = (np.nanmean(values), spread, error, error / spread)
            table.append((signal, command, len(values), *(f"{value:.3f}" for value in figures)))
    print_table(["signal", "command", "draws", "AUTOC", "spread", "std. error", "ratio"], table)


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("part", choices=["strict", "moved", "gone", "autoc"])
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--first-seed", type=int, default=FIRST_REPORT_SEED)
    options.add_argument("--draws", type=int, default=4, help="of new rows, for each model")
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--signals", nargs="+", type=float, default=[0, 0.4, 1, 4])
    options.add_argument("--seconds", type=float, default=np.inf, help="after which `strict` ends")
    given = options.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    if given.part == "strict":
        strict(seeds, given.draws, given.designs, given.seconds)
    elif given.part == "moved":
        moved(seeds, given.draws)
    elif given.part == "gone":
        gone(seeds, given.draws)
    else:
        autoc(seeds, given.signals)
