"""Reading query rows by a model's stored schema, and telling how they differ from its own."""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.drift import GridWatch
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.files.columns import CATEGORY, DAY
from drrf_cli.files.dates import show_day
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import Findings, counted, listing, quote

FALSE_ALARMS = 0.005  # For all the targets together. Queries are run day after day.
MANY_ROWS = 0.01  # Of the query.
# A value is far out if it passes the training range by the span of the middle 80% of the rows, and
# by so many times that of the outer 10%. Even a lognormal tail seldom gets there.
FAR_OUT = 3


def show_value(encoding: Encoding, value: float) -> str:
    return show_day(value) if encoding.kind == DAY else f"{value:z.6g}"


def name_bins(target: Encoding, run: slice) -> str:
    cuts, first, last = target.distribution.cuts, run.start, run.stop - 1
    if first > len(cuts):
        return "blank"
    if target.kind == CATEGORY:
        return quote(target.code_labels[int(cuts[first])]) if first < len(cuts) else "a rare level"
    above = [f"over {show_value(target, cuts[first - 1])}"] if first else []
    below = [f"at most {show_value(target, cuts[last])}"] if last < len(cuts) else []
    return " and ".join(above + below)


@dataclass
class Tally:
    """Of one target, over all batches."""

    target: Encoding
    bins: Array
    rows: int = 0
    blank: int = 0
    outside: int = 0
    is_far_out: bool = False
    first_outside: list[int] = field(default_factory=list)

    def read(self, sheet: Sheet, column: int) -> Array:
        target = self.target
        values, blank, outside = target.read(sheet, column)
        self.bins += target.distribution.counts(values, target.kind == CATEGORY)
        self.rows += len(values)
        self.blank += int(blank.sum())
        if outside.any():
            self.outside += int(outside.sum())
            self.first_outside = (self.first_outside + sheet.rows[outside][:3].tolist())[:3]
            self.is_far_out |= self.has_far_out(values[outside])
        return values

    def has_far_out(self, outside: Array) -> bool:
        """A new level is to be expected only where training had rare ones."""
        low, high, cuts = self.target.low, self.target.high, self.target.distribution.cuts
        if self.target.kind == CATEGORY or not cuts:
            return not self.target.rare
        below, above = (
            max(FAR_OUT * t, cuts[-1] - cuts[0]) for t in (cuts[0] - low, high - cuts[-1])
        )
        return bool(outside.min() < low - below or outside.max() > high + above)

    def is_alarming(self, count: int, is_far_out: bool, chance: float) -> bool:
        """It takes two of three signs: many rows, more than chance gives, and values far out."""
        kept, share = self.target.distribution, count / self.rows
        # A fresh sample of the training size has about one row past an edge, and no more rows of
        # new levels than training had of rare ones.
        usual = min(1, (1 + 2 * len(self.target.rare)) * kept.design_effect / max(kept.rows, 1))
        is_surprising = not kept.rows or (
            share > usual and kept.is_surprising(usual, share, self.rows, chance)
        )
        return (share >= MANY_ROWS) + is_surprising + is_far_out >= 2

    def report_unseen(self, chance: float, findings: Findings) -> bool:
        """Whether it warned."""
        target, name, count = self.target, quote(self.target.name), len(findings.warnings)
        rows = (
            f"{counted(self.outside, 'row')} (first: {listing(self.first_outside, quoted=False)})"
        )
        if self.outside:
            is_alarming = self.is_alarming(self.outside, self.is_far_out, chance)
            report = findings.warn if is_alarming else findings.notice
            if target.kind == CATEGORY:
                advice = " Check the spelling, or fit on data that has the level."
                report(
                    "new_level",
                    f"{name} has a level unseen in training in {rows}. They were answered as a "
                    f"rare level would be.{advice * is_alarming}",
                    target.name,
                )
            else:
                span = f"{show_value(target, target.low)} to {show_value(target, target.high)}"
                advice = " Check the units, or fit on data that covers them."
                report(
                    "out_of_range",
                    f"{name} is outside the training range, {span}, in {rows}. They got the "
                    f"effect at the nearest edge.{advice * (is_alarming or self.is_far_out)}",
                    target.name,
                )
        if self.blank and not target.has_blanks:
            stand_in = "a rare level" if target.kind == CATEGORY else "its median"
            (findings.warn if self.is_alarming(self.blank, True, chance) else findings.notice)(
                "new_blanks",
                f"{name} is blank in {counted(self.blank, 'row')}, but never was in training. They "
                f"were answered as {stand_in} would be. Fill them in for an answer of their own.",
                target.name,
            )
        return len(findings.warnings) > count

    def report_drift(self, chance: float, findings: Findings) -> None:
        target, kept = self.target, self.target.distribution
        if run := kept.moved_bins(self.bins, target.kind == CATEGORY, chance):
            findings.warn(
                "drift",
                f"Drift: {quote(target.name)} is {name_bins(target, run)} in "
                f"{self.bins[run].sum() / self.rows:.0%} of these rows, against "
                f"{sum(kept.shares[run]):.0%} in training. Unless you chose such rows, check how "
                "the column was made, or fit again on recent data.",
                target.name,
            )


class QueryReader:
    """Encodes batches, and counts across them what training did not prepare for."""

    def __init__(self, schema: Schema) -> None:
        self.targets = schema.targets
        self.tallies = [Tally(t, np.zeros(len(t.distribution.cuts) + 2, int)) for t in self.targets]
        self.grid = GridWatch(len(self.targets))
        self.has_drawn_rows = schema.counts is None  # A table of counts has a row for each cell.

    def columns(self, sheet: Sheet) -> list[int]:
        return [find_column(sheet.names, t.name, sheet.reading.label) for t in self.targets]

    def encode(self, sheet: Sheet) -> Array:
        """The targets as columns × rows."""
        values = np.empty((len(self.targets), len(sheet)))
        for i, column in enumerate(self.columns(sheet)):
            values[i] = self.tallies[i].read(sheet, column)
        self.grid.add(values)
        return values

    def report(self, findings: Findings) -> None:
        is_sample = self.has_drawn_rows and not self.grid.is_grid
        for tally in self.tallies:
            chance = FALSE_ALARMS / len(self.tallies)
            if not tally.report_unseen(chance, findings) and is_sample:
                tally.report_drift(chance, findings)
