"""A/B tests: false positives, noise beside tea-tasting's, real files, and time."""

import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import AS_IT_IS, in_processes, parser, print_table
from experiment_designs import ADJUSTED, NULLS, Columns, Draw, metrics
from processes import DRRF as PROGRAM
from processes import in_turns
from scipy import stats

from drrf_cli import DRRF

ROWS = 1_000_000


def read_out(columns: Columns | Path, **options: object) -> tuple[pd.DataFrame, DRRF]:
    warnings.simplefilter("ignore")
    forest = DRRF(**{"treatment": "variant", "randomised": True, "controls": "*"} | options)
    forest.set_params(allow=AS_IT_IS, jobs=1)
    return forest.fit(columns).summary().to_pandas(), forest


def drawn(design: Callable[..., Draw], seed: int, targets: bool) -> Draw:
    columns, options = design(rng := np.random.default_rng(seed))
    if targets:
        columns["x"], options["targets"] = rng.integers(3, size=len(columns["variant"])), "x"
    return columns, options


def average(table: pd.DataFrame) -> pd.Series:
    return table.query("section == 'average' and term == 'ate'").iloc[0]


def null_draw(name: str, seed: int, targets: bool) -> tuple[bool, bool]:
    columns, options = drawn(NULLS[name], seed, targets)
    table, _ = read_out(columns, **options)
    joint = table.query("section == 'adjusted'")
    holds = ((joint.ci_lower <= 0) & (joint.ci_upper >= 0)).all()
    return average(table).p_value < 0.05, holds


def nulls(seeds: range, designs: list[str], targets: bool) -> None:
    rows = []
    for name in designs or NULLS:
        found = in_processes(null_draw, [(name, seed, targets) for seed in seeds])
        rejects, holds = (f"{rate:.1%}" for rate in np.mean(found, axis=0))
        rows.append((name, rejects, holds * (name == "metrics")))
    print_table(["design", "false positives", "all intervals hold"], rows)


def tea(columns: Columns, outcome: str, adjusted: bool) -> tuple[float, float]:
    import tea_tasting as tt

    sides = outcome.split("/")
    earlier = [f"pre_{side}" for side in sides] * adjusted
    metric = (tt.RatioOfMeans if sides[1:] else tt.Mean)(*sides, *earlier)
    found = tt.Experiment(m=metric).analyze(pd.DataFrame(columns), control="control")["m"]
    margin = (found.effect_size_ci_upper - found.effect_size_ci_lower) / 2
    return found.effect_size, margin / stats.norm.ppf(0.975)


def peer_draw(design: Callable[..., Draw], seed: int, targets: bool) -> list[float]:
    columns, options = drawn(design, seed, targets)
    plain = {"outcome": options["outcome"], "controls": "none"}
    ours = [average(read_out(columns, **own)[0]) for own in (plain, options)]
    theirs = [tea(columns, str(options["outcome"]), own) for own in (False, True)]
    gap = abs(ours[0].estimate - theirs[0][0]) / theirs[0][1]
    errors = [a.std_error / b[1] for a, b in zip(ours, theirs, strict=True)]
    return [gap, *errors, ours[1].std_error / ours[0].std_error]


def peer(seeds: range, targets: bool) -> None:
    rows, calls = [], [(design, seed, targets) for design in ADJUSTED for seed in seeds]
    every = np.reshape(in_processes(peer_draw, calls), (len(ADJUSTED), len(seeds), -1))
    for design, found in zip(ADJUSTED, every, strict=True):
        gaps, plain_errors, errors, gains = found.T
        spans = f"{plain_errors.min():.3f} to {plain_errors.max():.3f}"
        adjusted = f"{errors.mean():.3f}; {errors.max():.3f}"
        rows.append((design.__name__, f"{gaps.max():.0e}", spans, adjusted, f"{gains.max():.3f}"))
    header = ["design", "largest gap, in s.e.", "s.e. over its", "over CUPED's: mean; worst"]
    print_table([*header, "over our plain s.e., worst"], rows)


def real(folder: Path) -> None:
    cats = {"outcome": "retention_7,retention_1,sum_gamerounds", "treatment": "version"}
    heart = {"outcome": "cvd_dth", "treatment": "DIABETES", "randomised": False}
    star = {"outcome": "mathk,readk", "treatment": "stark", "baseline": "regular"}
    star |= {"cluster": "schoolidk", "drop_missing": True}
    cases = [
        ("cookie_cats", cats | {"baseline": "gate_30"}, "ate", -0.0082, 0.0026),
        (
            "framingham",
            heart | {"controls": "AGE,SEX,BMI,CURSMOKE,PREVHYP"},
            "risk_ratio",
            1.7,
            0.12,
        ),
        ("star", star | {"controls": "gender,ethnicity,lunchk"}, "ate", 8.9, 2.7),
        ("star", star | {"controls": "schoolidk", "randomised": False}, "ate", 8.9, 2.7),
    ]
    rows = []
    for name, options, term, value, error in cases:
        table = read_out(folder / f"{name}.csv.gz", **options)[0]
        table = table[table.contrast == "small"] if "contrast" in table else table
        line = table[table.term == term].iloc[0]
        found, gap = (
            f"{line.estimate:.3g} ({line.std_error:.2g})",
            abs(line.estimate - value) / error,
        )
        rows.append((name, options.get("controls", ""), found, f"{value} ({error})", f"{gap:.2f}"))
    print_table(["file", "controls", "drrf", "reference", "gap, in its s.e."], rows)


def speed(seed: int) -> None:
    script, rows = Path(__file__).with_name("tea_readout.py"), []
    with tempfile.TemporaryDirectory() as folder:

        def fit(path: Path, outcomes: object, *more: object) -> tuple[object, ...]:
            options = ("--treatment", "variant", "--randomised", "--controls", "*")
            options += ("-o", Path(folder, "model.drrf"))
            return PROGRAM, "fit", path, "--outcome", outcomes, *options, *more

        columns, options = metrics(np.random.default_rng(seed), ROWS, 2, 0.05)
        for path in (Path(folder, "test.csv"), Path(folder, "test.parquet")):
            frame = pd.DataFrame(columns)
            frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path)
            ours, theirs = in_turns(fit(path, options["outcome"]), (sys.executable, script, path))
            times = f"{ours.seconds / theirs.seconds:.1f}"
            rows.append((f"{path.suffix[1:]}, over tea-tasting", times, f"{ours.megabytes:,.0f}"))
        for size in (5000, 100_000):
            frame[:size].assign(bought=frame.orders > 0).to_parquet(path)
            roles = ("--target", "age,device", "--controls", "pre_*")
            each = (
                fit(path, names, *roles)
                for names in ("revenue,orders,visits,minutes,bought", "revenue")
            )
            five, one = in_turns(*each, repeats=2)
            times = f"{five.seconds / one.seconds:.1f}"
            rows.append((f"five outcomes over one, {size:,} rows", times, f"{five.megabytes:,.0f}"))
    print_table(["whole process", "time", "MB"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("table", choices=["nulls", "peer", "real", "speed"])
    options.add_argument("designs", nargs="*")
    options.add_argument("--draws", type=int, default=500)
    options.add_argument("--first-seed", type=int, default=1000)
    options.add_argument("--targets", action="store_true", help="give each fit a target too")
    given = options.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.draws)
    {
        "nulls": lambda: nulls(seeds, given.designs, given.targets),
        "peer": lambda: peer(seeds, given.targets),
        "real": lambda: real(given.data),
        "speed": lambda: speed(seeds[0]),
    }[given.table]()
