"""Reading the treatment: arms with a baseline, or a dose."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.roles import Question
from drrf_cli.files.columns import CATEGORY, DAY, FLAG, TRUTH, Cells, label_key
from drrf_cli.findings import Findings, InputError, counted, listing, quote
from drrf_cli.limits import enforce

UNTREATED = ("0", "false", "no", "control", "placebo", "untreated")
LEAST_ROWS, FEW_ROWS = 10, 50
LEAST_CLUSTERS = 4


@dataclass
class Treatment:
    values: Array  # A dose, or the arm's number with the baseline as 0.
    arms: list[str]
    estimand: str


def as_arms(cells: Cells, flag_labels: list[str]) -> tuple[list[str], Array]:
    """The labels that occur, and each row's place among them."""
    present, places = np.unique(cells.values, return_inverse=True)
    if cells.kind in (CATEGORY, FLAG):
        labels = cells.labels or flag_labels
        return [labels[int(value)] for value in present], places
    return [f"{value:.15g}" for value in present], places


def find_baseline(name: str, labels: list[str], given: object) -> int:
    keys = [label_key(label) for label in labels]
    is_flag = len(keys) == 2 and {TRUTH.get(key) for key in keys} == {0, 1}
    if given is None:
        found = [
            i for i, key in enumerate(keys) if key in UNTREATED or (is_flag and not TRUTH[key])
        ]
        if len(found) != 1:
            raise InputError(
                f"Cannot tell which arm of {quote(name)} is the untreated one: {listing(labels)}. "
                "Name it with --baseline."
            )
        return found[0]
    wanted = label_key(str(given))
    found = [
        i
        for i, key in enumerate(keys)
        if key == wanted or (is_flag and TRUTH[key] == TRUTH.get(wanted))
    ]
    if not found:
        raise InputError(
            f"--baseline {quote(given)} is not an arm of {quote(name)}: {listing(labels)}."
        )
    return found[0]


def choose_estimand(name: str, cells: Cells, question: Question) -> str:
    estimand = question.estimand
    if question.policy is not None:
        if estimand not in (None, "policy"):
            raise InputError(
                f"--policy implies --estimand policy, not {estimand}. Drop one of them."
            )
        estimand = "policy"
    elif estimand == "policy":
        raise InputError("--estimand policy needs --policy, the column of each row's direction.")
    count = len(np.unique(cells.values))
    if estimand is None:
        has_arms = cells.kind == CATEGORY or count == 2 or question.baseline is not None
        return "cate" if has_arms else "marginal"
    if estimand == "cate" and cells.kind != CATEGORY and count > 2 and question.baseline is None:
        raise InputError(
            f"--estimand cate compares arms, but {quote(name)} is a dose with {count:,} values. "
            "Read them as arms with --categorical, or use --estimand marginal."
        )
    if estimand != "cate" and (cells.kind == CATEGORY or question.baseline is not None):
        raise InputError(
            f"--estimand {estimand} needs a numeric dose, with no --baseline, but {quote(name)} "
            "is read as arms. Use --estimand cate."
        )
    return estimand


def check_size(what: str, rows: Array, units: Array, clustered: bool, findings: Findings) -> None:
    count = int(rows.sum())
    size = f"{what} has only {counted(count, 'row')} of {len(rows):,}"
    if count < LEAST_ROWS:
        raise InputError(
            f"{size}, and at least {LEAST_ROWS} are needed. Merge it, drop it or add data."
        )
    if clustered and (clusters := len(np.unique(units[rows]))) < LEAST_CLUSTERS:
        raise InputError(
            f"{what} occurs in only {counted(clusters, 'cluster')}, and at least {LEAST_CLUSTERS} "
            "are needed to measure its error. Use finer clusters or add data."
        )
    if count < FEW_ROWS:
        findings.warn(
            f"{size}, so effects are imprecise and intervals may be too narrow. Rely on the "
            "average effect, or add data."
        )


def read_treatment(
    name: str,
    cells: Cells,
    flag_labels: list[str],
    units: Array,
    question: Question,
    findings: Findings,
) -> Treatment:
    if cells.kind == DAY:
        raise InputError(f"The treatment {quote(name)} holds dates. Give arms or a numeric dose.")
    distinct, counts = np.unique(cells.values, return_counts=True)
    if len(distinct) == 1:
        raise InputError(
            f"The treatment {quote(name)} is {quote(as_arms(cells, flag_labels)[0][0])} in all "
            f"{counts[0]:,} rows, so there is nothing to compare. Add rows with another value."
        )
    estimand = choose_estimand(name, cells, question)
    clustered = question.cluster is not None
    if estimand != "cate":
        usual = distinct[np.argmax(counts)]
        what = f"A dose of {quote(name)} other than {usual:g}"
        check_size(what, cells.values != usual, units, clustered, findings)
        if len(distinct) <= 12 and question.estimand is None and question.policy is None:
            findings.notice(
                f"{quote(name)} has {len(distinct)} values and was read as a dose. To compare "
                f"them as arms, add --categorical {name}."
            )
        return Treatment(cells.values, [], estimand)

    remedy = "If it is a dose, drop --categorical and --baseline; otherwise merge some arms."
    enforce("arms", len(distinct), f"The treatment {quote(name)}", remedy)
    labels, places = as_arms(cells, flag_labels)
    for arm, label in enumerate(labels):
        check_size(
            f"Arm {quote(label)} of {quote(name)}", places == arm, units, clustered, findings
        )
    baseline = find_baseline(name, labels, question.baseline)
    order = [baseline, *(arm for arm in range(len(labels)) if arm != baseline)]
    return Treatment(
        np.argsort(order)[places].astype(float), [labels[arm] for arm in order], estimand
    )
