"""Doubly robust scores, and what an estimator hands on with them."""

from dataclasses import dataclass, field

from drrf_cli.aliases import Array
from drrf_cli.estimator.treatment_model import TreatmentModel


@dataclass
class Scores:
    """The parts of the scores, as contrasts × scored rows, in standardised units."""

    index: Array  # The scored rows of the sample.
    residual: Array
    plug_in: Array
    representer: Array
    applied: Array  # m(Z; α), for the Riesz loss.
    limited: Array  # Whether each row's weight was capped.
    treated_representer: Array  # For the effect on the treated; empty unless there are arms.
    treatment_model: TreatmentModel
    choices: dict[str, str]
    curved: bool = False  # Whether the outcome model bends in a dose.
    # Contrasts × rows, of mean one: functions of the targets by which the forest weighs rows.
    focus: Array | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def score(self) -> Array:
        return self.plug_in + self.representer * self.residual
