"""The real files, each with the command that its source suggests, and some with a careless one."""

from typing import Any


def command(
    outcome: str, treatment: str, controls: str | None = None, **more: Any
) -> dict[str, Any]:
    return {"outcome": outcome, "treatment": treatment, "controls": controls} | more


NSW = "age,education,black,hispanic,married,nodegree,re74,re75"
SIPP = "age,inc,educ,fsize,marr,twoearn,db,pira,hown"
ACTG = "age,wtkg,karnof,cd40,cd80,gender,homo,race,symptom,drugs,hemo,preanti"
PENN = "female,black,hispanic,othrace,dep,q2,q3,q4,q5,q6,recall,agelt35,agegt54,durable,lusd,husd"
VOTERS = "sex,yob,hh_size,g2000,g2002,g2004,p2000,p2002,p2004"

REAL: dict[str, tuple[str, dict[str, Any]]] = {
    "ihdp": ("ihdp/ihdp_1.csv", command("y_factual", "treatment", "x*")),
    "acic": ("acic2016/acic_1.parquet", command("y", "z", "x_*")),
    "sipp": ("sipp1991.csv", command("net_tfa", "e401", SIPP)),
    "sipp-instrument": ("sipp1991.csv", command("net_tfa", "p401", SIPP, instrument="e401")),
    "nsw": ("nsw_dw.csv", command("re78", "treat", NSW)),
    "nsw-cps": ("nsw_treated_cps_controls.csv", command("re78", "treat", NSW)),
    "juice": ("oj_with_logs.csv", command("log_sales", "log_price", "brand,feat")),
    "nslm": ("nslm.csv", command("Y", "Z", cluster="schoolid")),
    "penn": ("penn_jae.csv", command("log_inuidur1", "tg", PENN, categorical="tg")),
    "card": ("card.csv", command("lwage", "educ", instrument="nearc4")),
    "actg": (
        "actg175.txt",
        command("days", "arms", ACTG, categorical="arms", event="cens", horizon=1000),
    ),
    "actg-careless": ("actg175.txt", command("days", "arms", ACTG, categorical="arms")),
    "turnout": (
        "turnout.csv.gz",
        command("voted", "treatment", VOTERS, cluster="hh_id", baseline="Control", randomised=True),
    ),
    "rhc": ("rhc_semicolon_decimal_comma.csv", command("death", "treatment")),
    "mpdta": ("mpdta.csv", command("lemp", "post", "lpop", unit="countyreal", time="year")),
    "mpdta-careless": ("mpdta.csv", command("lemp", "post")),
    "castle": ("castle.csv", command("l_homicide", "post", "none", unit="sid", time="year")),
    "castle-careless": ("castle.csv", command("l_homicide", "post")),
    "cigar": ("cigar.csv", command("lsales", "lprice", unit="state", time="year")),
    "cigar-careless": ("cigar.csv", command("lsales", "lprice")),
    "injury": (
        "injury_ky.csv",
        command("ldurat", "afhigh", "none", unit="highearn", time="afchnge"),
    ),
    "injury-careless": ("injury_ky.csv", command("ldurat", "afhigh", exclude="durat")),
    "senate": (
        "senate.csv",
        command("vote", "win", "none", running="margin", cutoff=0, drop_missing=True),
    ),
    "senate-careless": ("senate.csv", command("vote", "win", "none", drop_missing=True)),
    "lee": ("lee08.csv", command("voteshare", "win", running="margin", cutoff=0)),
    "lee-careless": ("lee08.csv", command("voteshare", "win")),
    "rcp": ("rcp.csv.gz", command("logcn", "retired", "none", running="elig_year", cutoff=0)),
    "rcp-careless": ("rcp.csv.gz", command("logcn", "retired", "none")),
    "mgus-careless": ("mgus2.csv", command("futime", "sex", "age", baseline="F")),
    "framingham": (
        "framingham.csv.gz",
        command("cvd_dth", "DIABETES", "AGE,SEX,BMI,CURSMOKE,PREVHYP"),
    ),
    "nmes": ("nmes.csv", command("TOTALEXP", "packyears", weights="HSQACCWT")),
    "star": (
        "star.csv.gz",
        command(
            "mathk",
            "stark",
            "schoolidk",
            categorical="schoolidk",
            baseline="regular",
            drop_missing=True,
        ),
    ),
    "thornton": (
        "thornton.csv",
        command("got", "any", "age,distvct", cluster="villnum", drop_missing=True),
    ),
    "cookie-cats": (
        "cookie_cats.csv.gz",
        command("retention_7", "version", "none", randomised=True, baseline="gate_30"),
    ),
}
