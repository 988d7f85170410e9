"""Reading the treatment: arms with a baseline, or a dose."""

import re
from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.roles import Question
from drrf_cli.files.columns import CATEGORY, DAY, FLAG, TRUTH, Cells, label_key, read_labels
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, listing, quote
from drrf_cli.limits import enforce

UNTREATED = (
    "0",
    "false",
    "no",
    "control",
    "placebo",
    "untreated",
    "not treated",
    "no treatment",
    "usual care",
)
FEW_DOSES = 12  # A dose with no more values than this may be codes for arms.


@dataclass
class Treatment:
    values: Array  # A dose, or the arm's number with the baseline as 0.
    arms: list[str]
    estimand: str


def as_arms(cells: Cells, words: list[str]) -> tuple[list[str], Array]:
    """The labels that occur, and each row's place among them."""
    present, places = np.unique(cells.values, return_inverse=True)
    if cells.kind in (CATEGORY, FLAG):
        labels = cells.labels or words
        return [labels[int(value)] for value in present], places
    return [f"{value:.15g}" for value in present], places


def find_baseline(name: str, labels: list[str], codes: list[float], given: object) -> int:
    """`codes` holds the number behind each label, where the file has value labels."""
    keys = [label_key(label) for label in labels]
    is_flag = len(keys) == 2 and {TRUTH.get(key) for key in keys} == {0, 1}
    if given is None:
        found = [
            i for i, key in enumerate(keys) if key in UNTREATED or (is_flag and not TRUTH[key])
        ]
        found = found or [i for i, code in enumerate(codes) if code == 0]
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
    found = found or [i for i, code in enumerate(codes) if f"{code:g}" == wanted]
    if not found:
        raise InputError(
            f"--baseline {quote(given)} is not an arm of {quote(name)}: {listing(labels)}."
        )
    return found[0]


def choose_estimand(name: str, cells: Cells, question: Question) -> str:
    estimand = question.estimand
    if question.shift is not None:
        if (
            cells.kind == CATEGORY
            or question.baseline is not None
            or len(np.unique(cells.values)) < 3
        ):
            raise InputError(
                f"--shift adds to a numeric dose, but {quote(name)} is read as arms. Drop --shift."
            )
        return "shift"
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


def read_treatment(
    name: str,
    cells: Cells,
    words: list[str],
    question: Question,
    findings: Findings,
) -> Treatment:
    if question.estimand not in (None, "cate") or question.policy or question.shift:
        cells = cells.as_numbers()
    if cells.kind == DAY:
        raise InputError(f"The treatment {quote(name)} holds dates. Give arms or a numeric dose.")
    distinct, counts = np.unique(cells.values, return_counts=True)
    if len(distinct) == 1:
        raise InputError(
            f"The treatment {quote(name)} is {quote(as_arms(cells, words)[0][0])} in all "
            f"{counts[0]:,} rows, so there is nothing to compare. Add rows with another value."
        )
    estimand = choose_estimand(name, cells, question)
    if estimand != "cate":
        if len(distinct) <= FEW_DOSES and estimand == "marginal" and question.estimand is None:
            findings.notice(
                "read_as_dose",
                f"{quote(name)} has {len(distinct)} values and was read as a dose. To compare "
                f"them as arms, add --categorical {name}.",
                name,
            )
        return Treatment(cells.values, [], estimand)

    given = [f"--{option}" for option in ("categorical", "baseline") if getattr(question, option)]
    remedy = "Merge some arms, or fit a few at a time beside the baseline."
    if given and all(re.fullmatch(r"[-+.,\d]+", label) for label in cells.labels):
        remedy = f"If it is a dose, drop it from {' and '.join(given)}; otherwise merge some arms."
    enforce("arms", len(distinct), f"The treatment {quote(name)}", remedy)
    labels, places = as_arms(cells, words)
    codes = [cells.codes[int(value)] for value in distinct] if cells.codes else []
    baseline = find_baseline(name, labels, codes, question.baseline)
    order = [baseline, *(arm for arm in range(len(labels)) if arm != baseline)]
    return Treatment(
        np.argsort(order)[places].astype(float), [labels[arm] for arm in order], estimand
    )


def flag_labels(sheet: Sheet, column: int, cells: Cells) -> list[str]:
    """The file's own words for a flag's 0 and 1."""
    if cells.kind != FLAG:
        return []
    if cells.labels:
        return cells.labels
    words = {TRUTH.get(label_key(label)): label for label in read_labels(sheet, column).labels}
    return [words.get(0.0, "0"), words.get(1.0, "1")]


def read_instrument(name: str, cells: Cells, words: list[str], treatment: Treatment) -> Treatment:
    """Its two values as arms. Their order does not matter: it cancels in the effect."""
    labels, places = as_arms(cells, words)
    if len(labels) != 2:
        held = (
            f"is {quote(labels[0])} in all rows"
            if len(labels) == 1
            else f"has {len(labels):,} values"
        )
        raise InputError(f"The instrument {quote(name)} {held}. It must take exactly two.")
    if len(treatment.arms) > 2:
        raise InputError(
            f"One instrument cannot tell {len(treatment.arms)} arms apart. Keep two arms, or use a "
            "dose."
        )
    if all(np.ptp(treatment.values[places == side]) == 0 for side in (0, 1)):
        raise InputError(
            f"The instrument {quote(name)} equals the treatment, so everyone complied. Drop "
            "--instrument, or name as --treatment what was actually taken."
        )
    if label_key(labels[1]) in UNTREATED:
        labels, places = labels[::-1], 1 - places
    return Treatment(places.astype(float), labels, "instrument")
