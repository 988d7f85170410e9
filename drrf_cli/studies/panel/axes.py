"""Units and periods: whether they make a panel or cross-sections, and when each unit adopts."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.columns import CATEGORY, Cells, read_labels
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.value_labels import label_texts
from drrf_cli.findings import Findings, InputError
from drrf_cli.limits import enforce
from drrf_cli.wording import counted, listing, quote

MUCH_LOST = 0.5  # Of the treated units. Past it, the effect is that of a minority of them.


def read_units(sheet: Sheet, column: int) -> Cells:
    """Read units as labels. Plain whole numbers have one spelling each, which spares comparing
    them."""
    spellings, places = arrow.distinct(label_texts(sheet, column))
    if not arrow.matches(arrow.texts(spellings), r"^(0|[1-9]\d{0,14})$").all():
        return read_labels(sheet, column)
    order = np.argsort(np.array(spellings, np.int64))
    return Cells(CATEGORY, 1.0 * np.argsort(order)[places], [spellings[i] for i in order])


@dataclass
class Axis:
    """The units or the periods. Each row has a place among the labels, all of which occur."""

    name: str
    places: Array
    labels: list[str]

    @classmethod
    def of(cls, name: str, cells: Cells) -> "Axis":
        return cls(name, cells.values.astype(np.intp), cells.labels).take(slice(None))

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, index: Array | slice) -> "Axis":
        places = self.places[index]
        occurs = np.bincount(places, minlength=len(self)) > 0
        if occurs.all():
            return replace(self, places=places)
        labels = [self.labels[place] for place in np.flatnonzero(occurs)]
        return replace(self, places=(np.cumsum(occurs) - 1)[places], labels=labels)

    def some(self, chosen: Array) -> str:
        """Return a count of the chosen units, and the first few."""
        labels = [self.labels[place] for place in np.flatnonzero(chosen)]
        return f"{counted(len(labels), 'unit')} of {quote(self.name)} ({listing(labels, 4)})"


@dataclass
class Adoption:
    """Each unit's last untreated and first treated period, by their places, or -1 if it has
    none."""

    last_untreated: Array
    first_treated: Array

    @classmethod
    def of(cls, units: Axis, periods: Axis, treated: Array) -> "Adoption":
        last, first = np.full(len(units), -1), np.full(len(units), len(periods))
        np.maximum.at(last, units.places[~treated], periods.places[~treated])
        np.minimum.at(first, units.places[treated], periods.places[treated])
        return cls(last, np.where(first < len(periods), first, -1))

    @property
    def switches_off(self) -> Array:
        """Mark the units that switch off, or in cross-sections have both kinds of row in one
        period."""
        return (self.first_treated >= 0) & (self.first_treated <= self.last_untreated)

    @property
    def base(self) -> Array:
        return np.where(self.first_treated >= 0, self.last_untreated, -1)

    @property
    def dated(self) -> Array:
        return self.first_treated == self.last_untreated + 1


def check_axes(units: Axis, periods: Axis) -> None:
    for axis, noun in ((units, "unit"), (periods, "period")):
        if len(axis) < 2:
            raise InputError(
                f"{quote(axis.name)} is {quote(axis.labels[0])} in all rows, and a panel needs "
                f"more than one {noun}. Add others, or drop --unit and --time."
            )
    remedy = "Group it into longer periods, such as weeks or months."
    enforce("periods", len(periods), f"--time {quote(periods.name)}", remedy)
    enforce("units × periods", len(units) * len(periods), "The panel", remedy)


def are_cross_sections(units: Axis, periods: Axis, rows: Array) -> bool:
    """Tell whether most rows share their unit and period. If only some do, it is an error."""
    cells = units.places * len(periods) + periods.places
    if np.diff(np.sort(cells)).all():
        return False
    _, places, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    shared = sizes[places] > 1
    if shared.mean() > 0.5:
        return True
    first, others = int(np.argmax(shared)), int(np.sum(sizes > 1)) - 1
    unit, period = units.labels[units.places[first]], periods.labels[periods.places[first]]
    raise InputError(
        f"Unit {quote(unit)} of {quote(units.name)} is seen more than once in period "
        f"{quote(period)} (rows {listing(rows[cells == cells[first]], quoted=False)})"
        + (f", and there {'is' if others == 1 else 'are'} {others:,} more such" if others else "")
        + ". A panel has one row for each unit and period: delete or average the repeats."
    )


def check_comparable(units: Axis, periods: Axis, treated: Array, name: str) -> None:
    """Refuse a panel unless some unit adopts, and is seen beside one that is then untreated."""
    base = Adoption.of(units, periods, treated).base
    if not (base >= 0).any():
        everyone = np.bincount(units.places, treated) > 0
        raise InputError(
            f"No unit is seen before its treatment: {quote(name)} is on from the start for "
            f"{units.some(everyone)}. It must be off until a unit adopts, so for a group and a "
            "period give their product. In cross-sections, --unit is the group, not the person."
        )
    seen = np.zeros((2, len(periods), len(units)), bool)
    seen[treated.astype(np.intp), periods.places, units.places] = True
    for period in np.unique(base[base >= 0]):
        has_comparison = seen[0][:, seen[0, period]].any(axis=1)
        if (has_comparison & seen[1][:, base == period].any(axis=1)).any():
            return
    raise InputError(
        f"Nobody is left untreated to compare with once {units.some(base >= 0)} have adopted, from "
        f"{periods.labels[base[base >= 0].min() + 1]}. Add units that adopt later or never."
    )


def usable_units(units: Axis, periods: Axis, adoption: Adoption, findings: Findings) -> Array:
    """Mark the units that are seen untreated, and in two periods, and report the others."""
    first, last = np.full(len(units), len(periods)), np.zeros(len(units), np.intp)
    np.minimum.at(first, units.places, periods.places)
    np.maximum.at(last, units.places, periods.places)
    always = adoption.last_untreated < 0
    once, sizes = (first == last) & ~always, np.bincount(units.places)
    if always.any():
        message = (
            f"Left out {units.some(always)}, with {counted(int(sizes[always].sum()), 'row')}: they "
            "are treated from the start, so there is no earlier outcome to compare with."
        )
        if always.sum() > MUCH_LOST * np.sum(adoption.first_treated >= 0):
            remedy = "They are most of the treated. Add earlier periods to include them."
            findings.report("most_treated_lost", f"{message} {remedy}", units.name)
        else:
            findings.notice("always_treated", message, units.name)
    if once.any():
        findings.notice(
            "seen_once",
            f"Left out {units.some(once)}, with {counted(int(sizes[once].sum()), 'row')}: they are "
            "seen in one period only, so they show no change.",
            units.name,
        )
    return ~always & ~once


def note_gaps(units: Axis, periods: Axis, adoption: Adoption, findings: Findings) -> None:
    seen = np.zeros((len(units), len(periods)), bool)
    seen[units.places, periods.places] = True
    if not seen.all():
        findings.notice(
            "unbalanced_panel",
            f"The panel is unbalanced: {units.some(np.sum(~seen, axis=1))} lack "
            f"{counted(int((~seen).sum()), 'period')} in all. Each comparison uses the units that "
            "are seen in both of its periods.",
            units.name,
        )
    if (undated := (adoption.base >= 0) & ~adoption.dated).any():
        findings.notice(
            "adoption_in_gap",
            f"{units.some(undated)} adopted during a gap in their rows. They count in the "
            "average, from their last untreated period, but have no event time or cohort.",
            units.name,
        )
