"""Instruments, survival, before and after, shifts and counts on real files."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import AS_IT_IS, in_processes, parser, print_table

from drrf_cli import DRRF

ACTG = {
    "outcome": "days", "treatment": "arms", "categorical": "arms", "event": "cens", "horizon": 1000,
    "targets": "age,cd40",
    "controls": "wtkg,karnof,cd80,gender,homo,race,symptom,drugs,hemo,preanti",
}  # fmt: skip
TURNOUT = {
    "outcome": "voted",
    "treatment": "treatment",
    "targets": "hh_size",
    "baseline": "Control",
}
TURNOUT_COLUMNS = ["voted", "treatment", "hh_size", "sex", "g2002", "p2002", "p2004"]
SHIFT = 0.05


def survey_controls(data: Path) -> pd.DataFrame:
    rows = pd.read_stata(data / "nsw_psid_cps.dta", convert_categoricals=False)
    rows = rows[(rows["treated"] == 0) | (rows["sample"] == 2)]
    return rows.assign(experiment=rows["sample"] == 1)


def turnout(data: Path, collapsed: bool) -> pd.DataFrame:
    rows = pd.read_csv(data / "turnout.csv.gz")[TURNOUT_COLUMNS]
    return rows.value_counts().rename("n").reset_index() if collapsed else rows


def orange_juice_line(data: Path) -> str:
    rows = pd.read_csv(data / "oj_with_logs.csv")
    cells = [cell for _, cell in rows.groupby(["brand", "feat"])]
    slopes = [np.polyfit(cell.log_price, cell.log_sales, 1)[0] for cell in cells]
    return f"{SHIFT * np.average(slopes, weights=[*map(len, cells)]):.3f} by straight lines"


def card_references(data: Path) -> str:
    """Two-stage least squares weighs rows by the instrument's variance; we do not."""
    from sklearn.linear_model import LinearRegression, LogisticRegression

    rows = pd.read_csv(data / "card.csv")
    near, both = rows.pop("nearc4"), np.column_stack([rows.pop("lwage"), rows.pop("educ")])
    rows = (rows - rows.mean()) / rows.std()
    chance = LogisticRegression(C=100, max_iter=1000).fit(rows, near).predict_proba(rows)
    means = []
    for side in (0, 1):
        fitted = LinearRegression().fit(rows[near == side], both[near == side]).predict(rows)
        means.append(
            fitted.mean(axis=0) + (near == side) / chance[:, side] @ (both - fitted) / len(rows)
        )
    wage, years = means[1] - means[0]
    return f"0.132 (0.055); {wage / years:.3f} over movers, by linear models"


# The file or what makes it, the question, and the reference with its error.
STUDIES = {
    "401(k), participants": ("sipp1991.csv", {
        "outcome": "net_tfa", "treatment": "p401", "instrument": "e401", "targets": "inc,age",
        "controls": "educ,fsize,marr,twoearn,db,pira,hown"}, "11,215 to 12,281 (1,700)"),
    "Card": ("card.csv", {
        "outcome": "lwage", "treatment": "educ", "instrument": "nearc4", "targets": "black"},
        card_references),
    "ACTG 175, days": ("actg175.txt", ACTG, "93 (15)"),
    "ACTG 175, chance": ("actg175.txt", ACTG | {"survival": "chance"}, "0.162"),
    "NSW, survey controls": (survey_controls, {
        "outcome": "re78", "before": "re75", "treatment": "experiment", "targets": "age,educ",
        "controls": "black,married,nodegree,hisp,re74"}, "-901 (394); the truth is 0"),
    f"orange juice, log price + {SHIFT}": ("oj_with_logs.csv", {
        "outcome": "log_sales", "treatment": "log_price", "shift": SHIFT, "targets": "brand,feat",
        "controls": "none"}, orange_juice_line),
    "turnout, all rows": (lambda data: turnout(data, False), TURNOUT, ""),
    "turnout, collapsed": (lambda data: turnout(data, True), TURNOUT | {"counts": "n"}, "as above"),
}  # fmt: skip


def study(name: str, data: Path) -> list[str]:
    source, question, reference = STUDIES[name]
    warnings.simplefilter("ignore")
    forest = DRRF(**question, allow=AS_IT_IS, jobs=1).fit(
        source(data) if callable(source) else data / source
    )
    line = forest.summary().to_pylist()[0]
    digits = 0 if abs(line["estimate"]) > 10 else 4
    ours = f"{line['estimate']:,.{digits}f} ({line['std_error']:,.{digits}f})"
    return [name, ours, reference(data) if callable(reference) else reference]


if __name__ == "__main__":
    options = parser(__doc__, shared=False)
    options.add_argument("--data", type=Path, required=True, help="the folder of real files")
    folder = options.parse_args().data
    rows = in_processes(study, [(name, folder) for name in STUDIES])
    print_table(["data", "ours (error)", "reference (error)"], rows)
