"""A question's data as numbers, with what is needed to speak of them in the user's terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.sample import Sample, Scaling, standardise

if TYPE_CHECKING:
    from drrf_cli.design.shards import Shards


@dataclass(kw_only=True)
class Design:
    """The rows in use, in order of their cluster."""

    schema: Schema
    assigned: str  # The column that the sample calls its treatment: an instrument, if there is one.
    arms: list[str]  # Its arms.
    sample: Sample
    rows: Array  # Their numbers in the input.
    roles: dict[str, Array]  # Each column that has a role of its own, as it was read.
    targets: Array  # Columns × rows, in the user's units.
    covariates: list[Encoding]
    scalings: list[Scaling]
    near_copies: list[int]  # The covariates that were warned of as such.
    counters: dict[str, Array]  # Numbers that were left out as ids.
    outcome_scaling: Scaling
    dose_scaling: Scaling
    own_moment: Callable[..., Array] | None
    absorbed: Array | float = 0.0  # What was taken off the outcome besides its centre.
    # Where the controls are, if they are too large to hold. The covariates are then the targets.
    shards: "Shards | None" = None
    shard_number: int | None = None  # If these rows are one shard of a larger design.

    def with_outcome(self, values: Array, span: float | None = None) -> "Design":
        """`span` is the range of a bounded outcome that these values stand in for."""
        outcome, scaling = standardise(values)
        sample = replace(self.sample, outcome=outcome, former_span=span and span / scaling.scale)
        return replace(self, sample=sample, outcome_scaling=scaling)

    def with_weights(self, factors: Array) -> "Design":
        weights = unit_weights(self.sample.weights * factors)
        return replace(self, sample=replace(self.sample, weights=weights))

    @property
    def outcome(self) -> Array:
        """In the user's units."""
        return self.outcome_scaling.undo(self.sample.outcome) + self.absorbed


def unit_weights(given: Array) -> Array:
    """Of mean one, and rounded so that their unit cannot change a fit."""
    return np.maximum(given / given.mean(), 1e-12).astype(np.float32).astype(np.float64)
