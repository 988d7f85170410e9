"""Real files, beside a plain computation of the same thing or another way to ask for it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fitting import fit, line, summary
from benchmarks.real.averages import ACTG, CARD, JUICE, roles
from benchmarks.running import Run
from benchmarks.tables import Table, with_error

Rows = list[list[str]]
SHIFT = 0.05


def average(data: Any, **options: Any) -> str:
    first = line(summary(fit(data, **options)))
    return with_error(first.estimate, first.std_error)


def pair(values: Any) -> str:
    return "{:.4f}, {:.4f}".format(*values)


def terms(table: pd.DataFrame, section: str, *names: str) -> str:
    return pair(line(table, section, term=name).estimate for name in names)


def aalen_johansen(rows: pd.DataFrame, horizon: float) -> float:
    counts = pd.crosstab(rows.etime, rows.event)
    hazards = counts.div(counts.sum(axis=1)[::-1].cumsum()[::-1], axis=0)
    alive = (1 - hazards[1] - hazards[2]).cumprod().shift(fill_value=1)
    return (alive * hazards[1]).loc[:horizon].sum()


def lee_bounds(outcome: pd.Series, treated: pd.Series) -> list[float]:
    arms = [outcome[~treated], outcome[treated]]
    least, bounds = min(arm.notna().mean() for arm in arms), []
    for step in (1, -1):
        kept = [np.clip(least * len(arm) - np.arange(arm.count()), 0, 1) for arm in arms]
        ordered = [np.sort(arm.dropna())[::step] for arm in arms]
        without, given = (np.average(y, weights=w) for y, w in zip(ordered, kept, strict=True))
        bounds.append(given - without)
    return sorted(bounds)


def mgus(path: Path) -> Rows:
    rows = pd.read_csv(path)
    options = roles("etime", "sex", None, "none", baseline="F", horizon=240, event="event")
    table = summary(fit(rows, **options, cause=1, survival="chance"))
    plain = pair(aalen_johansen(arm, 240) for _, arm in rows.groupby("sex"))
    name = "MGUS: incidence of malignancy by 240 months, in women and men"
    return [[name, terms(table, "arm", "mean:F", "mean:M"), f"Aalen-Johansen: {plain}"]]


def actg(path: Path) -> Rows:
    rows = pd.read_csv(path, sep=r"\s+").query("arms <= 1")
    options = roles(
        "days", "arms", None, "age,wtkg,karnof,cd40,cd80", horizon=1000, randomised=True
    )
    flipped = average(rows.assign(CNSR=1 - rows.cens), **options, censored="CNSR")
    direct = average(rows, **options, event="cens")
    surviving = average(path, **ACTG, survival="chance")
    return [
        ["ACTG 175: days gained by arm 1, with `--censored`", flipped, f"`--event`: {direct}"],
        ["ACTG 175: survival probability", surviving, "Kaplan-Meier: 0.162"],
    ]


def dropouts(name: str, rows: pd.DataFrame, options: dict[str, Any]) -> Rows:
    bare = summary(fit(rows, **options | {"controls": "none"}, attrition=True))
    direct = pair(lee_bounds(rows[options["outcome"]], rows[options["treatment"]] == 1))
    everyone = average(rows, **options, attrition=True)
    respondents = average(rows, **options, drop_missing=True)
    return [
        [f"{name}: Lee bounds", terms(bare, "attrition", "lower", "upper"), f"directly: {direct}"],
        [f"{name}: `--attrition`", everyone, f"`--drop-missing`: {respondents}"],
    ]


def star(path: Path) -> Rows:
    rows = pd.read_csv(path).query("stark in ['small', 'regular']")
    rows = rows.assign(small=rows.stark == "small", school="s" + rows.schoolidk.astype(str))
    options = roles("math3", "small", None, "gender,ethnicity,birth,lunchk,school")
    return dropouts("STAR, maths in grade 3", rows, options)


def thornton(path: Path) -> Rows:
    rows = pd.read_csv(path).dropna(subset=["any", "villnum"])
    options = roles("got", "any", None, "distvct,age", cluster="villnum", exclude="villnum")
    return dropouts("Thornton", rows, options)


def card(path: Path) -> Rows:
    """Compare with the compliers' effect by linear models, which is our estimand."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    rows = pd.read_csv(path)
    near, both = rows.pop("nearc4"), np.column_stack([rows.pop("lwage"), rows.pop("educ")])
    rows = (rows - rows.mean()) / rows.std()
    propensity = LogisticRegression(C=100, max_iter=1000).fit(rows, near).predict_proba(rows)
    means = []
    for side in (0, 1):
        fitted = LinearRegression().fit(rows[near == side], both[near == side]).predict(rows)
        correction = (near == side) / propensity[:, side] @ (both - fitted) / len(rows)
        means.append(fitted.mean(axis=0) + correction)
    wage, years = means[1] - means[0]
    return [["Card: compliers", average(path, **CARD), f"linear models: {wage / years:.3f}"]]


def orange_juice(path: Path) -> Rows:
    cells = [cell for _, cell in pd.read_csv(path).groupby(["brand", "feat"])]
    slopes = [np.polyfit(cell.log_price, cell.log_sales, 1)[0] for cell in cells]
    slope = np.average(slopes, weights=[*map(len, cells)])
    shifted = average(path, **JUICE, shift=SHIFT)
    cut = average(path, **JUICE, doses=[0.7, 0.5, 0.9])
    return [
        [f"orange juice: log price + {SHIFT}", shifted, f"straight lines: {SHIFT * slope:.3f}"],
        ["orange juice: log price from 0.7 to 0.5", cut, f"straight lines: {-0.2 * slope:.3f}"],
    ]


def turnout(path: Path) -> Rows:
    rows = pd.read_csv(path)[["voted", "treatment", "hh_size", "sex", "g2002", "p2002", "p2004"]]
    options = roles("voted", "treatment", "hh_size", "*", baseline="Control")
    collapsed = average(rows.value_counts().rename("n").reset_index(), **options, counts="n")
    return [["turnout: `--counts`", collapsed, f"all rows: {average(rows, **options)}"]]


COMPARISONS: dict[str, Callable[[Path], Rows]] = {
    "mgus2.csv": mgus,
    "actg175.txt": actg,
    "star.csv.gz": star,
    "thornton.csv": thornton,
    "card.csv": card,
    "oj_with_logs.csv": orange_juice,
    "turnout.csv.gz": turnout,
}


def compare(name: str, path: Path) -> Rows:
    return COMPARISONS[name](path)


def plain_computations(run: Run) -> Table:
    names = run.some(COMPARISONS, "mgus2.csv", "thornton.csv", "oj_with_logs.csv")
    by_file = run.each(compare, [(name, run.file(name)) for name in names])
    return Table(["data", "ours (s.e.)", "beside"], [row for rows in by_file for row in rows])
