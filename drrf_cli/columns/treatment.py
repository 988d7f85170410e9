"""Reading the treatment: arms with a baseline, or a dose."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.files.columns import CATEGORY, DAY, FLAG, TRUTH, Cells, label_key, read_labels
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError
from drrf_cli.limits import enforce
from drrf_cli.specification import Specification, is_experiment
from drrf_cli.wording import listing, quote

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
class Labelled:
    """A column at the rows in use. `words` are the file's own for a flag's 0 and 1."""

    name: str
    cells: Cells
    words: list[str]


@dataclass
class Treatment:
    name: str
    values: Array  # A dose, or the arm's number with the baseline as 0.
    arms: list[str]
    doses: list[float] = field(default_factory=list, kw_only=True)  # Those that act as arms.

    @property
    def is_dose(self) -> bool:
        return bool(self.doses) or not self.arms

    def take(self, rows: Array) -> "Treatment":
        return replace(self, values=self.values[rows])


def as_arms(cells: Cells, words: list[str]) -> tuple[list[str], Array]:
    """Return the labels that occur, and each row's place among them."""
    present, places = np.unique(cells.values, return_inverse=True)
    if cells.kind in (CATEGORY, FLAG):
        labels = cells.labels or words
        return [labels[int(value)] for value in present], places
    return [f"{value:.15g}" for value in present], places


def find_baseline(name: str, labels: list[str], codes: list[float], given: object) -> int:
    """Find the untreated arm. `codes` has the number behind each label, if the file has value
    labels."""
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


def read_treatment(
    column: Labelled,
    spec: Specification,
    findings: Findings,
    wants_dose: str = "",
    may_be_dose: bool = True,
) -> Treatment:
    """Read the treatment as arms or a dose. `wants_dose` is an option that needs a dose. Without
    `may_be_dose`, it is what an experiment drew."""
    name, cells, words = column.name, column.cells, column.words
    if wants_dose := wants_dose or "--estimand marginal" * (spec.estimand == "marginal"):
        cells = cells.as_numbers()
    if cells.kind == DAY:
        raise InputError(f"The treatment {quote(name)} holds dates. Give arms or a numeric dose.")
    distinct, counts = np.unique(cells.values, return_counts=True)
    if len(distinct) == 1:
        raise InputError(
            f"The treatment {quote(name)} is {quote(as_arms(cells, words)[0][0])} in all "
            f"{counts[0]:,} rows, so there is nothing to compare. Add rows with another value."
        )
    has_arms = cells.kind == CATEGORY or spec.baseline is not None
    # The variants of an experiment are often numbered.
    has_arms |= (
        is_experiment(spec) and len(distinct) <= FEW_DOSES and not (wants_dose or may_be_dose)
    )
    if wants_dose and has_arms:
        raise InputError(
            f"{wants_dose} needs a numeric dose, with no --baseline, but {quote(name)} is read as "
            f"arms. Drop {wants_dose}."
        )
    if wants_dose or (not has_arms and len(distinct) > 2):
        if spec.estimand == "cate":
            raise InputError(
                f"--estimand cate compares arms, but {quote(name)} is a dose with "
                f"{len(distinct):,} values. Read them as arms with --categorical, or use "
                "--estimand marginal."
            )
        if len(distinct) <= FEW_DOSES and not wants_dose:
            findings.notice(
                "read_as_dose",
                f"{quote(name)} has {len(distinct)} values and was read as a dose. To compare "
                f"them as arms, add --categorical {name}.",
                name,
            )
        return Treatment(name, cells.values, [])

    given = [f"--{option}" for option in ("categorical", "baseline") if getattr(spec, option)]
    remedy = "Merge some arms, or fit a few at a time beside the baseline."
    if given and all(re.fullmatch(r"[-+.,\d]+", label) for label in cells.labels):
        remedy = f"If it is a dose, drop it from {' and '.join(given)}; otherwise merge some arms."
    enforce("arms", len(distinct), f"The treatment {quote(name)}", remedy)
    labels, places = as_arms(cells, words)
    codes = [cells.codes[int(value)] for value in distinct] if cells.codes else []
    baseline = find_baseline(name, labels, codes, spec.baseline)
    order = [baseline, *(arm for arm in range(len(labels)) if arm != baseline)]
    return Treatment(name, np.argsort(order)[places].astype(float), [labels[arm] for arm in order])


def flag_labels(sheet: Sheet, column: int, cells: Cells) -> list[str]:
    """Return the file's own words for a flag's 0 and 1."""
    if cells.kind != FLAG:
        return []
    if cells.labels:
        return cells.labels
    words = {TRUTH.get(label_key(label)): label for label in read_labels(sheet, column).labels}
    return [words.get(0.0, "0"), words.get(1.0, "1")]
