"""Reading query rows by a model's stored schema, and telling how they differ from its own."""

from dataclasses import dataclass, field

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.drift import GridWatch
from drrf_cli.columns.schema import Encoding, Schema
from drrf_cli.files.columns import CATEGORY, DAY, NUMBER
from drrf_cli.files.dates import show_day
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import Findings
from drrf_cli.wording import counted, listing, quote

FALSE_ALARMS = 0.005  # For all the targets together. Queries are run day after day.
FEW_ROWS = 3  # Fewer that are far outside are slips, and no sign of other units.
# From so many rows, values that are all this many times training's, within this factor, are in
# other units. Months and years differ by more, and no real drift does.
SCALED_ROWS, OTHER_SCALE, EVEN_SCALE = 30, 7, 1.5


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
    """The counts of one target's unusual values, over all batches."""

    target: Encoding
    bins: Array
    rows: int = 0
    blank: int = 0
    outside: int = 0
    far: int = 0
    first_outside: list[int] = field(default_factory=list)
    first_values: Array | None = None  # Of a number, by which its scale is judged.

    def read(self, sheet: Sheet, column: int) -> Array:
        target = self.target
        values, blank, outside = target.read(sheet, column)
        self.bins += target.distribution.counts(values, target.kind == CATEGORY)
        self.rows += len(values)
        self.blank += int(blank.sum())
        self.outside += int(outside.sum())
        self.first_outside = (self.first_outside + sheet.rows[outside][:3].tolist())[:3]
        if target.kind != CATEGORY:
            low, high = target.answered_range
            self.far += int(np.sum((values <= low) | (values > high)))
            if self.first_values is None:
                self.first_values = subsample(values[~blank])
        return values

    @property
    def scale(self) -> float:
        """Find how many times the training values these are, if that is so all along them, or else
        1.

        Percentages that are given as fractions all lie within the training range.
        """
        cuts, values = np.array(self.target.distribution.cuts), self.first_values
        if (
            self.target.kind != NUMBER
            or values is None
            or len(values) < SCALED_ROWS
            or len(cuts) < 5
        ):
            return 1.0
        shares = np.cumsum(self.target.distribution.shares[: len(cuts)])
        shares /= 1 - self.target.distribution.shares[-1] or 1
        clear = np.abs(cuts) > np.abs(cuts).max() / 3  # A cut near zero gives no ratio.
        ratios = np.quantile(values, shares[clear].clip(0, 1)) / cuts[clear]
        is_even = ratios.min() > 0 and ratios.max() < EVEN_SCALE * ratios.min()
        return float(np.median(ratios)) if is_even else 1.0

    def check_units(self, findings: Findings) -> None:
        target, name, scale = self.target, quote(self.target.name), self.scale
        span = f"{show_value(target, target.low)} to {show_value(target, target.high)}"
        if self.far >= FEW_ROWS and self.far > (self.rows - self.blank) / 2:
            rows = f"{self.far:,} of {counted(self.rows, 'row')}"
            fault = f"{name} is far outside the training range, {span}, in {rows}."
        elif max(scale, 1 / scale) > OTHER_SCALE:
            fault = f"{name} is about {scale:.2g} times what it was in training, {span}."
        else:
            return
        advice = "Give it in the training units, or fit on data that covers these rows."
        findings.report("other_units", f"{fault} {advice}", target.name)

    def note_unseen(self, findings: Findings) -> None:
        target, name = self.target, quote(self.target.name)
        rows = (
            f"{counted(self.outside, 'row')} (first: {listing(self.first_outside, quoted=False)})"
        )
        if self.outside and target.kind == CATEGORY:
            message = f"{name} has a level unseen in training in {rows}."
            findings.notice("new_level", message, target.name)
        elif self.outside:
            span = f"{show_value(target, target.low)} to {show_value(target, target.high)}"
            far = f", and far outside in {self.far:,} of them" * bool(self.far)
            message = f"{name} is outside the training range, {span}, in {rows}{far}."
            findings.notice("out_of_range", message, target.name)
        if self.blank and not target.has_blanks:
            message = f"{name} is blank in {counted(self.blank, 'row')}, but never was in training."
            findings.notice("new_blanks", message, target.name)

    def report_drift(self, chance: float, findings: Findings) -> None:
        target, kept = self.target, self.target.distribution
        if run := kept.moved_bins(self.bins, target.kind == CATEGORY, chance):
            findings.report(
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
        """Return the targets as columns × rows."""
        values = np.empty((len(self.targets), len(sheet)))
        for i, column in enumerate(self.columns(sheet)):
            values[i] = self.tallies[i].read(sheet, column)
        self.grid.add(values)
        return values

    def report(self, findings: Findings) -> None:
        is_sample = self.has_drawn_rows and not self.grid.is_grid
        for tally in self.tallies:
            tally.note_unseen(findings)
            tally.check_units(findings)
            if is_sample:
                tally.report_drift(FALSE_ALARMS / len(self.tallies), findings)
