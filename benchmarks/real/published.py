"""Files as they were published, each fitted with no more than the roles that its source gives.

A refusal's command is run in turn, as a user would paste it.
"""

import io
import json
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from benchmarks.fitting import line
from benchmarks.processes import PROGRAM, scratch
from benchmarks.running import Run
from benchmarks.tables import Table, with_error

MOST_COMMANDS = 4
NSW = "--controls age,education,black,hispanic,married,nodegree,re74,re75"
SIPP = "--controls age,inc,educ,fsize,marr,twoearn,db,pira,hown"
ACTG = "--controls age,wtkg,karnof,cd40,cd80,gender,homo,race,symptom,drugs,hemo,preanti"
PENN = (
    "--controls female,black,hispanic,othrace,dep,q2,q3,q4,q5,q6,recall,agelt35,agegt54,durable,"
    "nondurable,lusd,husd"
)
VOTERS = "--controls sex,yob,hh_size,g2000,g2002,g2004,p2000,p2002,p2004"


@dataclass
class Published:
    """A file and its roles. `reference` and `error` are the source's figure and its error."""

    file: str
    outcome: str
    treatment: str
    options: str = ""
    reference: float | None = None
    error: float | None = None
    contrast: str | None = None
    term: str = "ate"


FILES = {
    "ihdp": Published(
        "ihdp/ihdp_1.csv", "y_factual", "treatment", "--controls x* --target x*", 4.016, 0.227
    ),
    "acic": Published(
        "acic2016/acic_1.parquet", "y", "z", "--controls x_* --target x_*", 2.128, 0.245
    ),
    "401k": Published("sipp1991.csv", "net_tfa", "e401", SIPP, 8130, 1500),
    "401k-instrument": Published(
        "sipp1991.csv", "net_tfa", "p401", f"{SIPP} --instrument e401", 11750, 1700
    ),
    "nsw": Published("nsw_dw.csv", "re78", "treat", NSW, 1794, 671),
    "nsw-cps": Published(
        "nsw_treated_cps_controls.csv", "re78", "treat", NSW, 1550, 721, term="att"
    ),
    "juice": Published("oj_with_logs.csv", "log_sales", "log_price", "--controls brand,feat"),
    "nslm": Published("nslm.csv", "Y", "Z", "--cluster schoolid", 0.247, 0.04),
    "penn": Published(
        "penn_jae.csv", "log_inuidur1", "tg", f"{PENN} --categorical tg", -0.079, 0.036, "4"
    ),
    "card": Published("card.csv", "lwage", "educ", "--instrument nearc4", 0.132, 0.055),
    "actg": Published(
        "actg175.txt",
        "days",
        "arms",
        f"{ACTG} --categorical arms --event cens --horizon 1000",
        93,
        15,
        "1",
    ),
    "turnout": Published(
        "turnout.csv.gz",
        "voted",
        "treatment",
        f"{VOTERS} --cluster hh_id --baseline Control",
        0.081,
        0.0034,
        "Neighbors",
    ),
    "rhc": Published("rhc_semicolon_decimal_comma.csv", "death", "treatment"),
    "mpdta": Published(
        "mpdta.csv", "lemp", "post", "--unit countyreal --time year --controls lpop", -0.040, 0.012
    ),
    "castle": Published("castle.csv", "l_homicide", "post", "--unit sid --time year", 0.069, 0.059),
    "cigar": Published(
        "cigar.csv", "lsales", "lprice", "--unit state --time year --controls lincome", -1.03, 0.22
    ),
    "injury": Published(
        "injury_ky.csv", "ldurat", "afhigh", "--unit highearn --time afchnge", 0.191, 0.069
    ),
    "senate": Published(
        "senate.csv", "vote", "win", "--running margin --cutoff 0 --drop-missing", 7.41, 1.46
    ),
    "lee": Published("lee08.csv", "voteshare", "win", "--running margin --cutoff 0", 5.85, 1.37),
    "rcp": Published(
        "rcp.csv.gz", "logcn", "retired", "--running elig_year --cutoff 0", -0.135, 0.085
    ),
    "mgus2": Published(
        "mgus2.csv",
        "etime",
        "sex",
        "--controls age --baseline F --event event --cause 1 --horizon 240 --survival chance",
    ),
    "framingham": Published(
        "framingham.csv.gz", "cvd_dth", "DIABETES", "--controls AGE,SEX,BMI,CURSMOKE,PREVHYP"
    ),
    "nmes": Published("nmes.csv", "TOTALEXP", "packyears", "--weights HSQACCWT"),
    "star": Published(
        "star.csv.gz",
        "mathk",
        "stark",
        "--controls schoolidk --categorical schoolidk --baseline regular --drop-missing",
        8.9,
        2.7,
        "small",
    ),
    "thornton": Published(
        "thornton.csv", "got", "any", "--randomised --cluster villnum --drop-missing", 0.452, 0.023
    ),
    "cookie-cats": Published(
        "cookie_cats.csv.gz",
        "retention_7,retention_1,sum_gamerounds",
        "version",
        "--randomised --baseline gate_30",
        -0.0082,
        0.0026,
    ),
    "rossi": Published(
        "rossi.csv",
        "week",
        "fin",
        "--event arrest --horizon 52 --survival chance --randomised",
        0.083,
        0.042,
    ),
    "mlda": Published(
        "mlda_rd.csv", "all", "over21", "--running agecell --cutoff 21 --drop-missing", 9.60, 3.59
    ),
    "mlda-named": Published(
        "mlda_rd.csv",
        "all",
        "over21",
        "--running agecell --cutoff 21 --drop-missing --controls homicide,drugs,externalother",
        9.60,
        3.59,
    ),
    "card-krueger": Published(
        "card_krueger.csv", "fte", "d_nj", "--unit id --time d --drop-missing", 2.75, 1.34
    ),
    "medicaid": Published(
        "medicaid.csv.gz",
        "rate",
        "expanded",
        "--unit county --time year --weights pop2013",
        0.035,
        6.1,
    ),
    "divorce": Published("divorce.csv", "asmr", "unilateral", "--unit st --time year", -8.43, 3.44),
    "organ": Published(
        "organ.csv", "Rate", "treated", "--unit State --time Quarter", -0.0225, 0.006
    ),
    "prop99": Published(
        "prop99.csv", "PacksPerCapita", "treated", "--unit State --time Year", -15.6, 8
    ),
    "geolift": Published("geolift.csv", "Y", "campaign", "--unit location --time date", 155.6, 294),
    "cheese": Published("cheese.csv", "VOLUME", "PRICE", "--controls RETAILER,DISP"),
    "broockman": Published(
        "broockman.csv.gz",
        "responded",
        "treat_out",
        "--randomised --target leg_black",
        -0.266,
        0.013,
    ),
    "bruhn": Published(
        "bruhn.csv.gz",
        "outcome.test.score",
        "treatment",
        "--randomised --cluster school",
        4.33,
        0.58,
    ),
    "lindner": Published("lindner.csv", "cardbill", "abcix", "--exclude lifepres", 251, 1129),
}


def fit_as_offered(words: list[str], folder: Path) -> tuple[bool, list[str], set[str]]:
    """Return whether a command ended in a model, with the refusals on the way and its warnings."""
    refused = []
    for _ in range(MOST_COMMANDS):
        command = [*PROGRAM, *words, "--findings", "findings.json"]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        if done.returncode not in (0, 2):
            raise RuntimeError(f"{shlex.join(command)} crashed:\n{done.stderr}")
        findings = json.loads((folder / "findings.json").read_text("utf-8"))["findings"]
        refused += [finding["code"] for finding in findings if finding["level"] == "error"]
        _, is_offered, offer = done.stderr.partition("  try: ")
        if not (done.returncode and is_offered):
            break
        words = shlex.split(offer.splitlines()[0])[1:]
    warned = {finding["code"] for finding in findings if finding["level"] == "warning"}
    return not done.returncode, refused, warned


def published_row(name: str, path: Path) -> list[str]:
    study = FILES[name]
    words = ["fit", str(path), "--outcome", study.outcome, "--treatment", study.treatment]
    with scratch() as folder:
        is_fitted, refused, warned = fit_as_offered([*words, *study.options.split()], folder)
        codes = [", ".join(f"`{code}`" for code in codes) for codes in (refused, sorted(warned))]
        if not is_fitted:
            return [name, "refused", "", *codes]
        table = subprocess.check_output(
            [*PROGRAM, "summary", "model.drrf"], cwd=folder, stderr=subprocess.PIPE
        )
    ours = line(pd.read_csv(io.BytesIO(table)), term=study.term, contrast=study.contrast)
    gap = f"{abs(ours.estimate - study.reference) / study.error:.2f}" if study.error else ""
    return [name, with_error(ours.estimate, ours.std_error), gap, *codes]


def published(run: Run) -> Table:
    calls = [(name, run.file(FILES[name].file)) for name in run.some(FILES, "401k")]
    rows = run.each(published_row, calls)
    gaps = [float(gap) for _, _, gap, *_ in rows if gap]
    note = (
        f"Of the {len(gaps)} with a reference, {sum(gap <= 1 for gap in gaps)} are within one of "
        "its standard errors."
    )
    header = ["file", "average (s.e.)", "gap, in reference errors", "refused first", "warned"]
    return Table(header, rows, note)
