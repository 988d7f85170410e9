"""The held-out outcome model and representer, of which doubly robust scores are made."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from drrf_cli.arrays import Array
from drrf_cli.learners.treatment_model import TreatmentModel

Basis = TypeVar("Basis")


@dataclass(kw_only=True)
class Nuisances(Generic[Basis]):
    """As contrasts × scored rows, in standardised units."""

    index: Array  # The scored rows of the sample.
    residual: Array
    plug_in: Array
    representer: Array
    applied: Array  # m(Z; α), for the Riesz loss.
    limited: Array  # Whether each row's weight was capped.
    treated_representer: Array  # For the effect on the treated; empty unless there are arms.
    treatment_model: TreatmentModel
    choices: dict[str, str]
    basis: Basis  # What else the method has learned, and grows the effect from.
    curved: bool = False  # Whether the outcome model bends in a dose.
    # Contrasts × rows, of mean one: functions of the targets by which the forest weighs rows.
    focus: Array | None = None
    # For each contrast: widens the forest's variance, where few clusters carry the effect.
    inflation: list[float] | None = None
    bias: Array | None = None  # For each contrast: the size of one that its scores may still have.
    warning: str = ""  # Why the representer is not to be trusted.

    @property
    def pseudo_outcome(self) -> Array:
        return self.plug_in + self.representer * self.residual
