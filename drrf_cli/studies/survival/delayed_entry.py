"""Signs of delayed entry (left truncation): rows that are in the data only because they lasted."""

import re
from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, thinned
from drrf_cli.columns.design import Design
from drrf_cli.columns.posing import RoleColumns
from drrf_cli.files.columns import read_column
from drrf_cli.files.kinds import NUMBER
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.wording import quote

ENTRY_NAME = re.compile(r"(?i)entry|enter|start|begin|enrol|join|recruit|trunc|^t(ime)?_?0$")
# A column that is unrelated to the time would pass it in some rows. It is suspect if there should
# be this many such rows, and there are under this part of them, which allows for a few slips.
LEAST_EXPECTED, MOST_SEEN = 20, 0.02
MANY = 0.1  # Of the rows. If so many entered at 0, they can answer by themselves.
ROUNDING = 1e-5  # Of the longest time. Covariates are kept in single precision.


def check_entry(name: str, values: Array, times: Array, findings: Findings) -> None:
    known, slack = ~np.isnan(values), ROUNDING * times.max()
    values, times = thinned(values[known]), thinned(times[known])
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
    """Leaving the times of entry out mends nothing. Among such columns, only the name tells."""
    roles, sheet = columns.roles, columns.sheet
    used = {*roles.targets, *roles.controls, *roles.single.values(), *roles.outcome_columns}
    sheet = replace(sheet, reading=replace(sheet.reading, findings=Findings()))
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
