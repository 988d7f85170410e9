"""Default fits on real data, beside the published figures."""

import warnings
from pathlib import Path

import numpy as np
from common import AS_IT_IS, in_processes, parser, print_table
from problems import read_columns

from drrf_cli import DRRF

NSW = {
    "outcome": "re78",
    "treatment": "treat",
    "targets": "age,education",
    "controls": "black,hispanic,married,nodegree,re74,re75",
}
NHEFS = Path(__file__).parents[1] / "sample_data/nhefs.csv"
# The file, the reference, its standard error, the term, and the question.
STUDIES = {
    "401(k)": ("sipp1991.csv", "7,526 to 8,734", 1500, "ate", {
        "outcome": "net_tfa", "treatment": "e401", "targets": "inc,age",
        "controls": "educ,fsize,marr,twoearn,db,pira,hown"}),
    "NSW experiment": ("nsw_dw.csv", "1,794", 671, "ate", NSW),
    "NSW, survey controls": ("nsw_treated_cps_controls.csv", "1,550", 721, "att", NSW),
    "NSLM, by school": ("nslm.csv", "0.247", 0.02, "ate", {
        "outcome": "Y", "treatment": "Z", "targets": "X1,X2", "categorical": "C1,XC",
        "cluster": "schoolid", "weights": "weight"}),
    "Pennsylvania, arm 4": ("penn_jae.csv", "-0.073 to -0.085", 0.036, "ate", {
        "outcome": "log_inuidur1", "treatment": "tg", "targets": "female,agelt35,agegt54",
        "categorical": "tg,dep",
        "controls": "black,hispanic,othrace,dep,q[2-6],recall,durable,nondurable,lusd,husd"}),
    "NHEFS": (NHEFS, "2.4 to 4.5 (an interval)", 0.5, "ate", {
        "outcome": "wt82_71", "treatment": "qsmk", "targets": "age,sex",
        "categorical": "education,exercise,active"}),
}  # fmt: skip
ELASTICITIES = {"dominicks": (-2.8, -3.2), "minute.maid": (-2.0, -3.6), "tropicana": (-2.0, -3.5)}


def study(name: str, folder: Path) -> list[object]:
    file, reference, error, term, question = STUDIES[name]
    data = read_columns(folder / file)
    if "cluster" in question:  # Schools weigh equally, as in the reference.
        _, school, size = np.unique(data["schoolid"], return_inverse=True, return_counts=True)
        data["weight"] = 1 / size[school]
    warnings.simplefilter("ignore")
    forest = DRRF(**question, jobs=1).fit(data)
    lines = [x for x in forest.summary().to_pylist() if x["section"] == "average"]
    (line,) = (x for x in lines if x["term"] == term and x.get("contrast", "4") == "4")
    digits = 0 if abs(line["estimate"]) > 100 else 3
    ours = f"{line['estimate']:,.{digits}f} ({line['std_error']:,.{digits}f})"
    return [name, term, ours, f"{reference} ({error:,})"]


def orange_juice(folder: Path) -> None:
    """The reference is a straight line's slope. A parabola's shows what curvature does."""
    data = read_columns(folder / "oj_with_logs.csv")
    forest = DRRF(outcome="log_sales", treatment="log_price", targets="brand,feat", controls="none")
    forest.set_params(allow=AS_IT_IS).fit(data)
    rows = []
    for brand, references in ELASTICITIES.items():
        for featured, reference in enumerate(references):
            (answer,) = forest.ci({"brand": [brand], "feat": [featured]}).to_pylist()
            cell = (data["brand"] == brand) & (data["feat"] == featured)
            price, sales = data["log_price"][cell], data["log_sales"][cell]
            slope = np.polynomial.Polynomial.fit(price, sales, 2).deriv()(price).mean()
            ours = f"{answer['effect']:.2f} ({answer['std_error']:.2f})"
            rows.append([brand, "yes" if featured else "no", ours, reference, f"{slope:.2f}"])
    print_table(["brand", "featured", "ours (error)", "reference", "parabola's mean slope"], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    folder = options.parse_args().data or options.error("give the real files' folder with --data")
    rows = in_processes(study, [(name, folder) for name in STUDIES])
    print_table(["data", "term", "ours (error)", "reference (error)"], rows)
    orange_juice(folder)
