"""Default fits of real files, beside the published figures."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.fitting import FEW_TREES, fit, line, summary
from benchmarks.running import ROOT, Run
from benchmarks.tables import Table, span, with_error

NHEFS_FILE = ROOT / "sample_data" / "nhefs.csv"


@dataclass
class Study:
    """A question of a file, with the published estimate or their range, and its standard error."""

    file: str | Path  # A path is that of a sample, and a name that of a real file.
    options: dict[str, Any]
    reference: tuple[float, ...]
    error: float
    term: str | None = None
    contrast: str | None = None
    section: str = "average"
    read: Callable[[Path], Any] = Path


def schools_weighted_equally(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    return rows.assign(weight=1 / rows.groupby("schoolid").Y.transform("size"))


def untrained_and_survey(path: Path) -> pd.DataFrame:
    rows = pd.read_stata(path, convert_categoricals=False)
    rows = rows[(rows["treated"] == 0) | (rows["sample"] == 2)]
    return rows.assign(experiment=rows["sample"] == 1)


def roles(outcome: str, treatment: str, targets: str | None, controls: str, **more: Any) -> dict:
    return {
        "outcome": outcome,
        "treatment": treatment,
        "targets": targets,
        "controls": controls,
    } | more


def panel(outcome: str, treatment: str, unit: str, time: str, target: str) -> dict:
    return roles(outcome, treatment, target, "none", unit=unit, time=time)


def cutoff(outcome: str, treatment: str, running: str) -> dict:
    return roles(outcome, treatment, None, "none", running=running, cutoff=0, drop_missing=True)


SAVINGS = roles("net_tfa", "e401", "inc,age", "educ,fsize,marr,twoearn,db,pira,hown")
NSW = roles("re78", "treat", "age,education", "black,hispanic,married,nodegree,re74,re75")
NHEFS = roles("wt82_71", "qsmk", "age,sex", "*", categorical="education,exercise,active")
NSLM = roles("Y", "Z", "X1,X2", "*", categorical="C1,XC", cluster="schoolid", weights="weight")
PENN = roles(
    "log_inuidur1", "tg", "female,agelt35,agegt54",
    "black,hispanic,othrace,dep,q[2-6],recall,durable,nondurable,lusd,husd", categorical="tg,dep",
)  # fmt: skip
ACTG = roles(
    "days", "arms", "age,cd40", "wtkg,karnof,cd80,gender,homo,race,symptom,drugs,hemo,preanti",
    categorical="arms", event="cens", horizon=1000,
)  # fmt: skip
CARD = roles("lwage", "educ", "black", "*", instrument="nearc4")
JUICE = roles("log_sales", "log_price", "brand,feat", "none")
EARNINGS = roles(
    "re78", "experiment", "age,educ", "black,married,nodegree,hisp,re74", before="re75"
)
CATS = roles(
    "retention_7,retention_1,sum_gamerounds", "version", None, "*",
    randomised=True, baseline="gate_30",
)  # fmt: skip
HEART = roles("cvd_dth", "DIABETES", None, "AGE,SEX,BMI,CURSMOKE,PREVHYP")
STAR = roles(
    "mathk,readk", "stark", None, "schoolidk",
    baseline="regular", cluster="schoolidk", drop_missing=True,
)  # fmt: skip
STUDIES = {
    "401(k)": Study("sipp1991.csv", SAVINGS, (7526, 8734), 1500),
    "401(k), participants": Study(
        "sipp1991.csv", SAVINGS | {"treatment": "p401", "instrument": "e401"}, (11215, 12281), 1700
    ),
    "NSW experiment": Study("nsw_dw.csv", NSW, (1794,), 671),
    "NSW, survey controls, `att`": Study("nsw_treated_cps_controls.csv", NSW, (1550,), 721, "att"),
    "NSW, before and after": Study(
        "nsw_psid_cps.dta", EARNINGS, (-901,), 394, read=untrained_and_survey
    ),
    "NSLM, by school": Study("nslm.csv", NSLM, (0.247,), 0.02, read=schools_weighted_equally),
    "Pennsylvania, arm 4": Study("penn_jae.csv", PENN, (-0.085, -0.073), 0.036, contrast="4"),
    "NHEFS": Study(NHEFS_FILE, NHEFS, (3.45,), 0.5),  # The middle of the published 2.4 to 4.5.
    "Card": Study("card.csv", CARD, (0.132,), 0.055),
    "ACTG 175, restricted mean in days": Study("actg175.txt", ACTG, (93,), 15),
    "Cookie Cats, retention after 7 days": Study("cookie_cats.csv.gz", CATS, (-0.0082,), 0.0026),
    "Framingham, risk ratio": Study(
        "framingham.csv.gz", HEART, (1.7,), 0.12, "risk_ratio", section="relative"
    ),
    "STAR, maths in a small class": Study(
        "star.csv.gz", STAR | {"controls": "gender,ethnicity,lunchk", "randomised": True},
        (8.9,), 2.7, contrast="small",
    ),
    "STAR, within schools": Study("star.csv.gz", STAR, (8.9,), 2.7, contrast="small"),
    "minimum wage, a panel": Study(
        "mpdta.csv", panel("lemp", "post", "countyreal", "year", "lpop"), (-0.04,), 0.012
    ),
    "cigarettes, a panel": Study(
        "cigar.csv", panel("lsales", "lprice", "state", "year", "lincome"), (-1.03,), 0.22
    ),
    "Kentucky, cross-sections": Study(
        "injury_ky.csv", panel("ldurat", "afhigh", "highearn", "afchnge", "age"), (0.191,), 0.069
    ),
    "castle doctrine, a panel": Study(
        "castle.csv", panel("l_homicide", "post", "sid", "year", "poverty"), (0.069,), 0.059
    ),
    "US Senate, a cutoff": Study("senate.csv", cutoff("vote", "win", "margin"), (7.41,), 1.46),
    "US House, a cutoff": Study("lee08.csv", cutoff("voteshare", "win", "margin"), (5.85,), 1.37),
    "retirement, a fuzzy cutoff": Study(
        "rcp.csv.gz", cutoff("logcn", "retired", "elig_year"), (-0.18, -0.09), 0.07
    ),
}  # fmt: skip
MINIATURE = ("401(k)", "401(k), participants", "minimum wage, a panel", "US Senate, a cutoff")
# Taddy's least-squares elasticities, when a brand is not featured and when it is.
ELASTICITIES = {"dominicks": (-2.8, -3.2), "minute.maid": (-2.0, -3.6), "tropicana": (-2.0, -3.5)}
# The terms of `sensitivity`, what they are, and dml.sensemakr's figures.
SENSITIVITY = {
    "estimate": ("robustness value", "6.1%"),
    "interval": ("the same, for the one-sided 95% limit", "4.5%"),
    "outcome_share:inc": ("income's partial R² with the outcome", "about 13%"),
    "treatment_share:inc": ("income's partial R² with the representer", "about 13%"),
}


def average_row(name: str, path: Path) -> list[str]:
    study = STUDIES[name]
    table = summary(fit(study.read(path), **study.options))
    ours = line(table, study.section, term=study.term, contrast=study.contrast)
    nearest = np.clip(ours.estimate, min(study.reference), max(study.reference))
    reference = " to ".join(f"{value:,}" for value in study.reference) + f" ({study.error:,})"
    gap = abs(ours.estimate - nearest) / study.error
    return [name, with_error(ours.estimate, ours.std_error), reference, f"{gap:.2f}"]


def averages(run: Run) -> Table:
    files = {name: STUDIES[name].file for name in run.some(STUDIES, *MINIATURE)}
    calls = [(name, f if isinstance(f, Path) else run.file(f)) for name, f in files.items()]
    header = ["data", "ours (s.e.)", "reference (s.e.)", "gap, in reference errors"]
    return Table(header, run.each(average_row, calls))


def elasticity_rows(path: Path) -> list[list[object]]:
    """Compare with a straight line's slope, and with a parabola's to show what curvature does."""
    data, rows = pd.read_csv(path), []
    forest = fit(path, **JUICE)
    for (brand, featured), cell in data.groupby(["brand", "feat"]):
        (answer,) = forest.ci({"brand": [brand], "feat": [featured]}).to_pylist()
        parabola = np.polynomial.Polynomial.fit(cell.log_price, cell.log_sales, 2)
        ours = f"{answer['effect']:.2f} ({answer['std_error']:.2f})"
        slopes = ELASTICITIES[brand][featured], f"{parabola.deriv()(cell.log_price).mean():.2f}"
        rows.append([brand, "yes" if featured else "no", ours, *slopes])
    return rows


def elasticities(run: Run) -> Table:
    (rows,) = run.each(elasticity_rows, [(run.file("oj_with_logs.csv"),)])
    return Table(["brand", "featured", "ours (s.e.)", "reference", "parabola's mean slope"], rows)


def sensitivity_draw(path: Path, seed: int) -> dict[str, float]:
    options = {"targets": "inc", "controls": "age,educ,fsize,marr,twoearn,pira,hown"}
    forest = fit(path, **SAVINGS | options, trees=FEW_TREES, seed=seed)
    table = forest.sensitivity(benchmark="inc", data=path).to_pandas().set_index("term")
    return {term: table.estimate[term] for term in SENSITIVITY}


def sensitivity(run: Run) -> Table:
    seeds = run.seeds(6)
    figures = run.draws(sensitivity_draw, seeds, run.file("sipp1991.csv"))
    rows = [
        [name, f"{figures[term].mean():.1%} ({span(figures[term], '.1%')})", reference]
        for term, (name, reference) in SENSITIVITY.items()
    ]
    return Table(["term", f"ours (range over {len(seeds)} seeds)", "dml.sensemakr"], rows)
