"""How each row's follow-up ended, and signs of delayed entry (left truncation)."""

import re

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.design import Design
from drrf_cli.columns.role_columns import RoleColumns
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.columns import CATEGORY, NUMBER, TRUTH, Cells, label_key, read_column
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.wording import listing, quote

CENSORED, EVENT = 0, 1  # Higher codes are competing events.
MOST_KINDS = 50  # With more values, a column is a time or a measure.
# "Lost" and "dropout" alone are not here: they are the events of sales and of schools.
CENSORED_LABEL = re.compile(
    r"0|no|none|false|alive|no.event|event.free|(.*(?<!not)[\W_])?censor.*|lost.to.follow.*|ltfu"
)
DOUBTFUL_LABEL = re.compile(r"-\d+|9+[789]|unknown|missing|withdr.*|ongoing|active|end.of.*")
# "cens" is not here: as often as not, it is 1 for an event.
NO_EVENT_NAME = re.compile(r"(?i)cnsr|(?<!un)(?<!no[nt])(?<!no[nt][\W_])censor|alive|survived")
EVENT_NAME = re.compile(r"(?i)(is.|has.|had.)?(event|died|dead|death|failed|failure|uncensored)")

ENTRY_NAME = re.compile(r"(?i)entry|enter|start|begin|enrol|join|recruit|trunc|^t(ime)?_?0$")
# A column that is unrelated to the time would pass it in some rows. It is suspect if there should
# be this many such rows, and there are under this part of them, which allows for a few slips.
LEAST_EXPECTED, MOST_SEEN = 20, 0.02
MANY = 0.1  # Of the rows. If so many entered at 0, they can answer by themselves.
ENTRY_ROUNDING = 1e-5  # Of the longest time. Covariates are kept in single precision.


def read_kinds(sheet: Sheet, column: int) -> tuple[Array, list[str], list[set[str]]]:
    """Return each row's kind, and each kind's label, and the keys by which a user may name it."""
    cells = read_column(sheet, column, numeric_role=True)
    known = ~np.isnan(cells.values)
    present, places = np.unique(cells.values[known], return_inverse=True)
    if len(present) > MOST_KINDS:
        raise InputError(
            f"{quote(sheet.names[column])} has {len(present):,} values, so it cannot say how "
            "follow-up ended. Name the column of the status, and give the time as --outcome."
        )
    kinds = np.full(len(known), np.nan)
    kinds[known] = places
    labels = [cells.labels[int(v)] if cells.labels else f"{v:g}" for v in present]
    if cells.kind == CATEGORY:
        codes = [f"{cells.codes[int(v)]:g}" for v in present] if cells.codes else labels
    else:
        codes = [f"{v:g}" for v in present]
    keys = [set(map(label_key, pair)) for pair in zip(labels, codes, strict=True)]
    return (
        kinds,
        labels,
        [spellings | {f"{TRUTH[k]:g}" for k in spellings if k in TRUTH} for spellings in keys],
    )


def recoded(kinds: Array, codes: list[int], labels: list[str]) -> Cells:
    places = np.nan_to_num(kinds, nan=-1).astype(np.intp)
    return Cells(CATEGORY, np.array([*codes, np.nan])[places], labels)


def has_reasons_for_censoring(name: str, keys: list[set[str]]) -> bool:
    """Tell whether 0 is the event and each positive number a way of being censored, as in ADaM's
    CNSR."""
    are_counted = all(any(key.isdigit() for key in spellings) for spellings in keys)
    return (
        bool(NO_EVENT_NAME.search(name))
        and are_counted
        and any("0" in spellings for spellings in keys)
    )


def read_flag(sheet: Sheet, column: int, marks_event: bool) -> Cells:
    """Read a column that is 1 for an event or, without `marks_event`, for censoring."""
    kinds, labels, keys = read_kinds(sheet, column)
    if all(spellings & {"0", "1"} for spellings in keys):
        check_name(sheet.names[column], marks_event, sheet.reading.findings)
        return recoded(
            kinds, [("1" in spellings) == marks_event for spellings in keys], ["", "events"]
        )
    name = sheet.names[column]
    if has_reasons_for_censoring(name, keys):
        check_name(name, marks_event, sheet.reading.findings)
        return recoded(
            kinds, [("0" in spellings) != marks_event for spellings in keys], ["", "events"]
        )
    held = f"{quote(name)} holds {listing(labels)}"
    if not marks_event:
        raise InputError(
            f"{held}, but --censored takes 1 (censored) or 0 (the event was seen). If these are "
            "kinds of event, give the column as --event, and one of them as --cause."
        )
    if len(keys) == 2 and {"1", "2"} <= keys[0] | keys[1]:
        raise InputError(
            f"{held}, and no 0. If 1 means censored and 2 the event, subtract 1. If both are "
            "kinds of event, and no row was censored, name one with --cause."
        )
    raise InputError(
        f"{held}, not just 1 (the event was seen) and 0 (censored). Name the event of interest "
        "with --cause. Do not recode a competing event, such as death, as censoring."
    )


def read_causes(sheet: Sheet, column: int, cause: str) -> Cells:
    kinds, labels, keys = read_kinds(sheet, column)
    if not labels:
        return recoded(kinds, [], [])  # Its blanks are reported as any role's are.
    name, wanted = sheet.names[column], label_key(cause)
    if has_reasons_for_censoring(name, keys):
        check_name(name, True, sheet.reading.findings)
    wanted = f"{TRUTH[wanted]:g}" if wanted in TRUTH else wanted
    chosen = next((kind for kind, spellings in enumerate(keys) if wanted in spellings), None)
    if chosen is None:
        raise InputError(
            f"--cause {quote(cause)} never occurs in {quote(name)}, which holds {listing(labels)}."
        )
    if "0" in keys[chosen]:
        raise InputError(
            f"--cause {quote(cause)} marks the censored rows of {quote(name)}. Name a kind of "
            f"event: {listing(label for label in labels if label != labels[chosen])}."
        )
    others = [kind for kind in range(len(keys)) if kind != chosen]
    competing = [kind for kind in others if not any(map(CENSORED_LABEL.fullmatch, keys[kind]))]
    doubtful = [kind for kind in competing if any(map(DOUBTFUL_LABEL.fullmatch, keys[kind]))]
    if doubtful := doubtful or (competing if competing == others else []):
        lead = "No row is 0 or 'censored'. " * (competing == others)
        sheet.reading.findings.report(
            "doubtful_cause",
            f"{lead}In {quote(name)}, {listing(labels[kind] for kind in doubtful)} counted as a "
            f"competing event, after which {quote(labels[chosen])} can never happen. Recode as 0 "
            "any value that only means that follow-up stopped.",
            name,
        )
    causes = [chosen, *competing]
    codes = [EVENT + causes.index(k) if k in causes else CENSORED for k in range(len(keys))]
    return recoded(kinds, codes, ["", *(f"events of cause {quote(labels[k])}" for k in causes)])


def check_name(name: str, marks_event: bool, findings: Findings) -> None:
    """Report a flag whose name says that it is read the wrong way round, which gives a plausible
    number."""
    if marks_event and NO_EVENT_NAME.search(name):
        findings.report(
            "reversed_flag",
            f"{quote(name)} was given as the event, but its name suggests that it marks censored "
            "rows. If so, give it as --censored instead of --event.",
            name,
            remedy=Remedy(set={"event": None, "cause": None, "censored": name}),
        )
    elif not marks_event and EVENT_NAME.fullmatch(name):
        findings.report(
            "reversed_flag",
            f"{quote(name)} was read as 1 for a censored row, but its name suggests 1 for an "
            "event. If so, give it as --event instead of --censored.",
            name,
            remedy=Remedy(set={"censored": None, "event": name}),
        )


def count_endings(endings: Cells, treatment: Treatment, counts: Array | float) -> str:
    """Count endings by arm, over all follow-up, to be held against a study's own table."""
    arms = [f"arm {quote(arm)}" for arm in treatment.arms] or ["the data"]
    labels, parts = ["censored", *endings.labels[1:]], []
    for number, arm in enumerate(arms):
        in_arm = treatment.values == number if treatment.arms else np.ones(len(treatment.values))
        totals = np.bincount(endings.values.astype(np.intp), in_arm * counts, len(labels))
        each = [f"{total:,.0f} {label}" for total, label in zip(totals, labels, strict=True)]
        parts.append(f"{arm} has {listing(each[1:], quoted=False)} and {each[0]}")
    return "; ".join(parts)


def check_entry(name: str, values: Array, times: Array, findings: Findings) -> None:
    known, slack = ~np.isnan(values), ENTRY_ROUNDING * times.max()
    values, times = subsample(values[known]), subsample(times[known])
    if len(np.unique(values)) < 3 or values.min() < -slack:
        return
    # Another event's time is often the end of follow-up itself. An entry seldom is.
    if np.mean(values < times - slack) < 0.5:
        return
    expected = np.searchsorted(np.sort(times), values - slack).sum() / len(times)
    if expected >= LEAST_EXPECTED and np.sum(values > times + slack) <= MOST_SEEN * expected:
        findings.report(
            "delayed_entry",
            f"{quote(name)} hardly ever passes a row's time, though by chance it would in "
            f"{expected / len(times):.0%} of them. If it is when rows entered the study (delayed "
            "entry, or left truncation), the effect is biased, and no option corrects that: keep "
            "the rows that entered at 0, or count time from entry. If it was measured during "
            "follow-up, --exclude it.",
            name,
            remedy=Remedy(add={"where": [f"{name} <= 0"]})
            if np.mean(values <= slack) > MANY
            else None,
        )


def check_covariates(design: Design, findings: Findings) -> None:
    each = zip(design.covariates, design.scalings, design.sample.covariates, strict=True)
    for encoding, scaling, values in each:
        if encoding.kind == NUMBER:
            check_entry(encoding.name, scaling.undo(values), design.roles["outcome"], findings)


def check_unused(columns: RoleColumns) -> None:
    """Check unused columns that are named as times of entry, since leaving them out mends
    nothing."""
    roles, sheet = columns.roles, columns.sheet
    used = {*roles.targets, *roles.controls, *roles.single.values(), *roles.outcome_columns}
    sheet = sheet.quietly()
    for column, name in enumerate(sheet.names):
        if column in used or not ENTRY_NAME.search(name):
            continue
        try:
            cells = read_column(sheet, column)
        except InputError:  # A column that is not used need not be readable.
            continue
        if cells.kind == NUMBER:
            values = cells.values[columns.index]
            check_entry(name, values, columns.values["outcome"], columns.findings)
