"""How each column was encoded, so that queries can be read the same way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.drift import Distribution
from drrf_cli.files.columns import CATEGORY, NUMBER, Cells, label_key, read_labels, read_numbers
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Remedy

MIN_LEVEL_ROWS = 5  # A smaller level could not fill a leaf.
MAX_KEPT_LEVELS = 1000  # Each costs a feature, and a rank in every tree.
RANGE_MARGIN = 0.01  # Of a target's range. A query may pass its edge by this much unremarked.
# With so many rare levels, their pool stands for any new one. With fewer it is a few single rows.
POOLED_LEVELS = 10
# A value is far outside if it passes the training range by so many times the span of the outer
# tenth of the rows. Even a lognormal tail seldom gets there.
FAR_OUT = 2
CLEAR_OF_ZERO = 0.05  # Of the first decile. A least value above it marks an amount that is never 0.
OTHER_LABEL, BLANK_LABEL = "(other)", "(blank)"


@dataclass
class Encoding:
    """A category's codes are its `labels`, then blank if `has_blanks`, then all other levels."""

    name: str
    kind: str
    has_blanks: bool
    low: float = 0.0
    high: float = 0.0
    labels: list[str] = field(default_factory=list)
    rare: list[str] = field(default_factory=list)  # Seen, but pooled with the other levels.
    distribution: Distribution = field(default_factory=Distribution)  # Kept for a target.
    spelling: str | None = None  # Of its name in the file, if that has spaces around it.

    @property
    def code_labels(self) -> list[str]:
        return [*self.labels, *[BLANK_LABEL] * self.has_blanks, OTHER_LABEL]

    @property
    def levels(self) -> int:
        return len(self.code_labels) if self.kind == CATEGORY else 0

    @property
    def width(self) -> int:
        """Count the features that the column is encoded as."""
        return max(self.levels - 1, 1 + self.has_blanks)

    def codes(self, cells: Cells) -> tuple[Array, Array]:
        """Return a category's code for each row, and whether its level is new."""
        other = self.levels - 1
        known = dict.fromkeys(map(label_key, self.rare), other)
        known |= {label_key(label): code for code, label in enumerate(self.labels)}
        # A spreadsheet drops the leading zeros of a code.
        known = {
            key.lstrip("0") or "0": code for key, code in known.items() if key.isdigit()
        } | known
        table = [known.get(label_key(label), -1) for label in cells.labels]
        table.append(len(self.labels) if self.has_blanks else other)
        codes = np.array(table)[np.nan_to_num(cells.values, nan=-1).astype(np.intp)]
        return np.where(codes < 0, other, codes).astype(float), codes < 0

    def read(self, sheet: Sheet, column: int) -> tuple[Array, Array, Array]:
        """Return a query's values, which are blank, and which lie outside what training saw."""
        if self.kind == CATEGORY:
            real_na = any(label_key(label) == "na" for label in self.labels + self.rare)
            cells = read_labels(sheet, column, real_na)
            values, outside = self.codes(cells)
            return values, np.isnan(cells.values), outside
        values = read_numbers(sheet, column, self.kind)
        return (
            values,
            np.isnan(values),
            (values < self.low - self.margin) | (values > self.high + self.margin),
        )

    def blur_range(self, values: Array) -> None:
        """Round outward an end that few rows share, so that a model names no row's value."""
        known = values[~np.isnan(values)]
        if self.kind != CATEGORY and len(known):
            self.low = blurred(self.low, known, math.floor)
            self.high = blurred(self.high, known, math.ceil)

    @property
    def answered_range(self) -> tuple[float, float]:
        """Return the limits: a number is far outside training up to the first, or above the
        second."""
        inner = [cut for cut in self.distribution.cuts if self.low < cut < self.high]
        middle = (self.low + self.high) / 2
        first, last = (inner[0], inner[-1]) if inner else (middle, middle)
        least = max(self.margin, 1e-9 * abs(middle), 1e-300)
        low = self.low - max(FAR_OUT * (first - self.low), least)
        if self.kind == NUMBER and first > self.low > CLEAR_OF_ZERO * first:  # On a log scale too.
            low = max(low, min(self.low * (self.low / first) ** FAR_OUT, self.low / 10))
        return low, self.high + max(FAR_OUT * (self.high - last), least)

    @property
    def level_shares(self) -> Array:
        """Return the share of each code but the last. The less common ones share the rest
        evenly."""
        kept, shares = self.distribution, np.zeros(self.levels)
        codes = np.array(kept.cuts, np.intp)
        shares[:] = np.sum(kept.shares[len(codes) :]) / max(self.levels - 1 - len(codes), 1)
        shares[codes] = kept.shares[: len(codes)]
        return shares[:-1] / (shares[:-1].sum() or 1)

    @property
    def margin(self) -> float:
        """Return how far a query may pass the range, so that 0 to 1 is not outside 0.001 to
        0.999."""
        return RANGE_MARGIN * (self.high - self.low)


def blurred(value: float, known: Array, rounding: Callable[[Fraction], int] = round) -> float:
    """Return the value, if enough rows have it, and else two digits of its distance from the
    rest."""
    if np.count_nonzero(known == value) >= MIN_LEVEL_ROWS:
        return value
    low, middle, high = np.quantile(subsample(known), [0.1, 0.5, 0.9])
    power = math.floor(math.log10(max(high - low, abs(value - middle)) or 1)) - 1
    power = max(power, 0) if value % 1 == 0 and middle % 1 == 0 else power
    return float(Decimal(rounding(Fraction(value) / Fraction(10) ** power)).scaleb(power))


def fit_encoding(name: str, cells: Cells) -> tuple[Encoding, Array]:
    """Return a training column's encoding, and its encoded values."""
    blank = np.isnan(cells.values)
    encoding = Encoding(name, cells.kind, bool(blank.any()))
    if cells.kind != CATEGORY:
        if not blank.all():
            encoding.low, encoding.high = (
                float(np.nanmin(cells.values)),
                float(np.nanmax(cells.values)),
            )
        return encoding, cells.values
    counts = np.bincount(cells.values[~blank].astype(np.intp), minlength=len(cells.labels))
    common = np.zeros(len(counts), bool)
    common[np.argsort(-counts, kind="stable")[:MAX_KEPT_LEVELS]] = True
    common &= counts >= MIN_LEVEL_ROWS
    encoding.labels = [cells.labels[i] for i in np.flatnonzero(common)]
    encoding.rare = [cells.labels[i] for i in np.flatnonzero(~common & (counts > 0))]
    return encoding, encoding.codes(cells)[0]


@dataclass(kw_only=True)
class Schema:
    """The columns that a model was fitted on, in the user's own names."""

    outcome: str
    treatment: str
    arms: list[str]  # The baseline first. Empty for a dose.
    contrasts: list[str]  # One label for each effect that the model estimates.
    targets: list[Encoding]
    controls: list[str]
    cluster: str | None = None
    weights: str | None = None
    propensity: str | None = None  # As it was given.
    is_experiment: bool = False
    is_binary: bool = False  # Whether the outcome is 0 or 1.
    arm_rows: list[int] = field(default_factory=list)  # Empty for a dose, or if it is not known.
    counts: str | None = None
    categorical: list[str] = field(default_factory=list)  # The controls read as categories.
    fixed_effects: list[str] = field(default_factory=list)  # Rows are compared within these.
    is_for_all: bool = False  # Whether the average is also for groups that offered no comparison.

    @property
    def target_names(self) -> list[str]:
        return [target.name for target in self.targets]


def adjusting_also(schema: Schema, name: str) -> Remedy:
    """Make the remedy that adds one control, with which the treatment goes. An experiment is then
    none, and its arms are named so that they stay arms."""
    options: dict[str, Any] = {"randomised": None, "propensity": None}
    if schema.is_experiment and schema.arms[2:]:
        options["baseline"] = schema.arms[0]
    controls = schema.controls + [name] * (name not in schema.controls + schema.target_names)
    return Remedy(options | {"controls": controls or ["none"]}, drop={"exclude": [name]})
