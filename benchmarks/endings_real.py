"""Competing events, a flag of censoring and attrition on real files, beside plain computations."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import AS_IT_IS, parser, print_table

from drrf_cli import DRRF


def summary(rows: pd.DataFrame, **options: object) -> pd.DataFrame:
    """The last contrast's."""
    forest = DRRF(**options, allow=AS_IT_IS, jobs=1).fit(rows)
    print(*forest.warnings_, sep="\n", end="\n" * bool(forest.warnings_))
    lines = forest.summary().to_pandas().drop_duplicates(["section", "term"], keep="last")
    return lines.set_index(["section", "term"])


def average(lines: pd.DataFrame) -> str:
    return "{0.estimate:.4g} ({0.std_error:.2g})".format(lines.loc["average", "ate"])


def pair(values: object) -> str:
    return "{:.4f}, {:.4f}".format(*values)


def aalen_johansen(rows: pd.DataFrame, horizon: float) -> float:
    counts = pd.crosstab(rows.etime, rows.event)
    hazards = counts.div(counts.sum(axis=1)[::-1].cumsum()[::-1], axis=0)
    alive = (1 - hazards[1] - hazards[2]).cumprod().shift(fill_value=1)
    return (alive * hazards[1]).loc[:horizon].sum()


def lee(outcome: pd.Series, treated: pd.Series) -> list[float]:
    arms = [outcome[~treated], outcome[treated]]
    least, bounds = min(arm.notna().mean() for arm in arms), []
    for step in (1, -1):
        kept = [np.clip(least * len(arm) - np.arange(arm.count()), 0, 1) for arm in arms]
        ordered = [np.sort(arm.dropna())[::step] for arm in arms]
        without, given = (np.average(y, weights=w) for y, w in zip(ordered, kept, strict=True))
        bounds.append(given - without)
    return sorted(bounds)


def mgus(data: Path) -> list[list[str]]:
    rows = pd.read_csv(data / "mgus2.csv")
    options = {"outcome": "etime", "treatment": "sex", "baseline": "F", "horizon": 240}
    options |= {"event": "event", "cause": 1, "survival": "chance"}
    bare, aged = (summary(rows, **options, controls=controls) for controls in ("none", "age"))
    means = bare.estimate["arm"][["mean:F", "mean:M"]]
    plain = [aalen_johansen(own, 240) for _, own in rows.groupby("sex")]
    return [
        ["MGUS: incidence by 240 months in women, and men", pair(means), pair(plain)],
        ["MGUS: the difference, adjusted for age", average(aged), ""],
    ]


def actg(data: Path) -> list[list[str]]:
    rows = pd.read_csv(data / "actg175.txt", sep=r"\s+").query("arms <= 1")
    options = {"outcome": "days", "treatment": "arms", "horizon": 1000, "randomised": True}
    options |= {"controls": "age,wtkg,karnof,cd40,cd80"}
    flipped = summary(rows.assign(CNSR=1 - rows.cens), **options, censored="CNSR")
    plain = summary(rows, **options, event="cens")
    return [["ACTG 175: days, by `--censored`; by `--event`", average(flipped), average(plain)]]


def dropouts(name: str, rows: pd.DataFrame, controls: str, **options: object) -> list[list[str]]:
    bare = summary(rows, **options, controls="none", attrition=True)
    everyone = summary(rows, **options, controls=controls, attrition=True)
    theirs = summary(rows, **options, controls=controls, drop_missing=True)
    direct = lee(rows[options["outcome"]], rows[options["treatment"]] == 1)
    return [
        [f"{name}: Lee bounds", pair(bare.estimate["attrition"][["lower", "upper"]]), pair(direct)],
        [f"{name}: by `--attrition`; by `--drop-missing`", average(everyone), average(theirs)],
    ]


def star(data: Path) -> list[list[str]]:
    rows = pd.read_csv(data / "star.csv.gz").query("stark in ['small', 'regular']")
    rows = rows.assign(small=rows.stark == "small", school="s" + rows.schoolidk.astype(str))
    controls = "gender,ethnicity,birth,lunchk,school"
    return dropouts("STAR, maths in grade 3", rows, controls, outcome="math3", treatment="small")


def thornton(data: Path) -> list[list[str]]:
    rows = pd.read_csv(data / "thornton.csv").dropna(subset=["any", "villnum"])
    options = {"outcome": "got", "treatment": "any", "cluster": "villnum", "exclude": "villnum"}
    return dropouts("Thornton", rows, "distvct,age", **options)


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().data
    warnings.simplefilter("ignore")
    table = [row for study in (mgus, actg, star, thornton) for row in study(folder)]
    print_table(["", "ours (standard error)", "reference"], table)
