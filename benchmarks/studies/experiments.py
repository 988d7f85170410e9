"""A/B tests: false positives, of the average and between groups, and noise beside CUPED's."""

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.fitting import FEW_TREES, Columns, fit, holds, line, summary
from benchmarks.running import Run
from benchmarks.studies import experiment_designs as designs
from benchmarks.tables import Table, share, span
from drrf_cli.analysis.groups import clear_difference

NULLS = {
    "conversion at 1%": designs.conversion,
    "revenue where 3% pay, with a heavy tail": designs.revenue,
    "a ratio": designs.ratio,
    "sessions, clustered by user": designs.sessions,
    "five metrics and three arms": designs.metrics,
}
EARLIER_COLUMNS = {
    "one, in a straight line; also with a 10% arm, or 20 columns of noise": (
        designs.one_line, designs.uneven, designs.useless,
    ),
    "one, for conversion, heavy-tailed revenue or a ratio": (
        designs.conversion, designs.revenue, designs.ratio,
    ),
    "four that matter": (designs.several,),
    "one, in a curve": (designs.bent,),
}  # fmt: skip
# Rows, the share treated, the outcome or its rate, and the groups' shares.
GROUPED = {
    "rare outcome, 10% treated": (4000, 0.1, 0.05, [0.45, 0.35, 0.17, 0.03]),
    "very rare outcome": (10_000, 0.5, 0.005, [0.6, 0.25, 0.1, 0.05]),
    "rare outcome, 5% treated": (10_000, 0.05, 0.02, [0.25] * 4),
    "twelve small groups": (500, 0.5, "normal", [1 / 12] * 12),
    "small groups, 20% treated": (1000, 0.2, 0.2, [0.5, 0.3, 0.1, 0.05, 0.03, 0.02]),
    "revenue, 10% treated": (5000, 0.1, "revenue", [0.5, 0.3, 0.15, 0.05]),
}


def read_out(columns: Columns, **options: object) -> pd.DataFrame:
    return summary(
        fit(columns, treatment="variant", randomised=True, **{"controls": "*"} | options)
    )


def null_draw(name: str, seed: int) -> dict[str, bool]:
    columns, options = NULLS[name](np.random.default_rng(seed))
    table = read_out(columns, **options)
    figures = {"rejects": line(table, term="ate").p_value < 0.05}
    joint = table[table.section == "adjusted"]
    return figures | {"hold": holds(joint, 0).all()} if len(joint) else figures


def false_positives(run: Run) -> Table:
    rows, seeds = [], run.seeds(500)
    for name in run.some(NULLS, "five metrics and three arms"):
        fits = run.draws(null_draw, seeds, name)
        hold = share(fits["hold"], 1) if "hold" in fits else ""
        rows.append([name, share(fits["rejects"], 1), hold])
    header = ["design", "false positives", "all `adjusted` intervals hold"]
    return Table(header, rows, f"{len(seeds)} draws.")


def tea_error(columns: Columns, outcome: str, adjusted: bool) -> float:
    import tea_tasting as tt

    sides = outcome.split("/")
    earlier = [f"pre_{side}" for side in sides] * adjusted
    metric = (tt.RatioOfMeans if sides[1:] else tt.Mean)(*sides, *earlier)
    result = tt.Experiment(m=metric).analyze(pd.DataFrame(columns), control="control")["m"]
    return (result.effect_size_ci_upper - result.effect_size_ci_lower) / 2 / stats.norm.ppf(0.975)


def cuped_draw(design: designs.Design, seed: int) -> dict[str, float]:
    """Return our standard error over tea-tasting's, without covariates and with them."""
    columns, options = design(np.random.default_rng(seed))
    outcome, ratios = str(options["outcome"]), {}
    for name, controls in (("plain", "none"), ("adjusted", "*")):
        ours = line(read_out(columns, outcome=outcome, controls=controls), term="ate")
        ratios[name] = ours.std_error / tea_error(columns, outcome, name == "adjusted")
    return ratios


def cuped(run: Run) -> Table:
    rows, gaps, seeds = [], [], run.seeds(100, 2000)
    for name in run.some(EARLIER_COLUMNS):
        fits = [run.draws(cuped_draw, seeds, design) for design in run.some(EARLIER_COLUMNS[name])]
        ratios = np.array([ratios["adjusted"] for ratios in fits])
        mean = span(ratios.mean(axis=1), ".3f") if len(fits) > 1 else f"{ratios.mean():.3f}"
        rows.append([name, mean, f"{ratios.max():.3f}"])
        gaps += [np.abs(ratios["plain"] - 1).max() for ratios in fits]
    note = f"{len(seeds)} draws. Without covariates, the errors are within {max(gaps):.1%}."
    return Table(["earlier columns", "our standard error over CUPED's", "at worst"], rows, note)


def groups_draw(design: str, seed: int) -> dict[str, bool]:
    (rows, treated, kind, shares), rng = GROUPED[design], np.random.default_rng(seed)
    noise, luck = rng.normal(size=rows), rng.random(rows)
    outcomes = {"normal": noise, "revenue": np.exp(3 + noise) * (luck < 0.1)}
    y = outcomes[kind] if kind in outcomes else 1 * (luck < kind)
    group = np.char.mod("g%d", rng.choice(len(shares), rows, p=shares))
    data = {"y": y, "d": 1 * (rng.random(rows) < treated), "group": group}
    forest = fit(data, targets="group", randomised=True, trees=FEW_TREES)
    tests = summary(forest, by="group").query("section == 'group_test'")
    return {
        '"for whom" is printed': clear_difference(forest._model, 0, 1) is not None,
        "`group_test` is under 0.05": (tests.p_value < 0.05).any(),
    }


def group_tests(run: Run) -> Table:
    seeds, names = run.seeds(200), run.some(GROUPED, "twelve small groups")
    rates = pd.DataFrame([pd.DataFrame(run.draws(groups_draw, seeds, n)).mean() for n in names])
    rows = [[test, f"{rate.mean():.1%}", f"{rate.max():.1%}"] for test, rate in rates.items()]
    note = f"{len(seeds)} draws of each of {len(names)} designs."
    return Table(["with no effect", "over all", "in the worst design"], rows, note)
