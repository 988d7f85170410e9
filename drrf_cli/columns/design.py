"""A question's data as numbers, with what is needed to speak of them in the user's terms."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from drrf_cli.arrays import Array, Scaling, as_groups, is_nested, standardise, unit_weights
from drrf_cli.columns.roles import Part
from drrf_cli.columns.schema import Encoding, Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.sample import Sample


class Positivity(Enum):
    """What every kind of row must have been able to get."""

    EVERY_ARM = auto()
    BASELINE = auto()  # For an effect on the treated.
    # The design brings its own comparison. Covariates may then decide the treatment, and the common
    # checks of the assignment, the choice of fixed effects and the diagnostics do not apply.
    NONE = auto()


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What an estimand declares of itself, for the code that serves them all."""

    compares_arms: bool = False  # Whether its effects say what giving any row an arm would do.
    positivity: Positivity = Positivity.EVERY_ARM
    has_whole_response: bool = True  # False if some rows' responses are cut short.
    is_one_column: bool = True  # False if the effect is not on the scale of the response.
    assigned_role: str = "treatment"  # The column that is as good as random given the covariates.
    compares_changes: bool = False  # Levels then cancel, so checks that read them do not apply.
    derived_targets: tuple[str, ...] = ()  # That it can work out, where the file lacks them.

    @property
    def is_plain_contrast(self) -> bool:
        """Tell whether the effect is a difference between arms in the outcome as it was read."""
        return self.compares_arms and self.has_whole_response and self.is_one_column


@dataclass(frozen=True, kw_only=True)
class Shard:
    """What a random part of a large table is told of the whole."""

    number: int = 0
    count: int = 1
    folds: int | None = None  # The same in all, since their folds are joined.
    levels: dict[str, Encoding] = field(default_factory=dict)  # Of the targets that are categories.
    imbalance: dict[str, float] = field(default_factory=dict)  # An experiment's p-values.


@dataclass
class Counted:
    """A column that is left out though it has an order: an id, or a measure that cannot be read."""

    values: Array
    unread: str | None = None  # One of the cells of such a measure.


@dataclass(kw_only=True)
class Design:
    """The rows in use, in order of their cluster."""

    schema: Schema
    traits: Traits
    sample: Sample
    rows: Array  # Their numbers in the input.
    rows_read: int
    left_out: float  # The share of the usable rows that fixed effects dropped, unasked.
    allowed: frozenset[str]  # The codes that the user lets pass.
    roles: dict[str, Array]  # Each column that has a role of its own, as it was read.
    parts: dict[str, Part] = field(default_factory=dict)  # Those of them that get checks.
    treatment: Treatment
    assignment: Treatment  # What the sample has as its treatment,
    response: Array  # and as its outcome, in the user's units.
    targets: Array  # Columns × rows, in the user's units.
    covariates: list[Encoding]
    scalings: list[Scaling]
    near_copies: list[int]  # The covariates that were found to be such.
    counters: dict[str, Counted]
    outcome_scaling: Scaling
    dose_scaling: Scaling
    custom_moment: Callable[..., Array] | None
    # Where rows were dropped for a blank outcome, about how many rows each of these stands for.
    response_weights: Array | None = None
    # Groups among the controls that get no fixed effects, as in an experiment.
    idle_groups: list[Array] = field(default_factory=list)
    # At a cutoff, the numbers in the file that the command does not name.
    bystanders: dict[str, Array] = field(default_factory=dict)
    absorbed: Array | float = 0.0  # The fixed effects that were taken off the outcome.
    clustered_by: str | None = None  # The column whose groups stay together.
    shard: Shard | None = None  # If these rows are one shard of a larger table.

    @property
    def seen(self) -> Array:
        """Tell whether each row has an outcome. Elsewhere, the response only holds its place."""
        return ~np.isnan(self.roles["outcome"])

    def with_outcome(self, values: Array, span: float | None = None) -> "Design":
        """Put in another outcome. If it is the pseudo-outcome of a bounded one, `span` is that
        range."""
        outcome, scaling = standardise(values)
        sample = replace(self.sample, outcome=outcome, former_span=span and span / scaling.scale)
        return replace(self, sample=sample, outcome_scaling=scaling)

    def with_weights(self, factors: Array) -> "Design":
        weights = unit_weights(self.sample.weights * factors)
        return replace(self, sample=replace(self.sample, weights=weights))

    @property
    def outcome(self) -> Array:
        """Return the sample's outcome in the user's units."""
        return self.outcome_scaling.undo(self.sample.outcome) + self.absorbed

    @property
    def independent_counts(self) -> Array | None:
        """Return the counts, if their copies are independent, so that errors are the expanded
        file's."""
        sample = self.sample
        if sample.counts is None or self.schema.cluster:
            return None
        whole = any(is_nested(groups, sample.clusters) for groups in sample.fixed_effects)
        return None if whole else sample.counts


def take_rows(design: Design, rows: Array) -> Design:
    def at(values: Array | None) -> Array | None:
        return None if values is None else values[..., rows]

    sample = design.sample
    return replace(
        design,
        sample=replace(
            sample,
            outcome=sample.outcome[rows],
            treatment=sample.treatment[rows],
            covariates=sample.covariates.take(rows, axis=1),
            weights=unit_weights(sample.weights[rows]),
            clusters=as_groups(sample.clusters[rows]),
            fixed_effects=[as_groups(groups[rows]) for groups in sample.fixed_effects],
            known_propensity=at(sample.known_propensity),
            shared_treatment=at(sample.shared_treatment),
            counts=at(sample.counts),
        ),
        rows=design.rows[rows],
        roles={role: values[rows] for role, values in design.roles.items()},
        treatment=design.treatment.take(rows),
        assignment=design.assignment.take(rows),
        response=design.response[rows],
        targets=design.targets.take(rows, axis=1),
        counters={},
        bystanders={name: values[rows] for name, values in design.bystanders.items()},
        response_weights=None,
        idle_groups=[as_groups(groups[rows]) for groups in design.idle_groups],
    )


def respondents(design: Design) -> Design:
    """Keep the rows that have an outcome."""
    return design if design.seen.all() else take_rows(design, np.flatnonzero(design.seen))
