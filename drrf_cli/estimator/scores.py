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
    # How much of the residuals is the outcome model's own error. Rows share that part, which
    # adds about as much again to the variance, unseen by half-samples of fixed scores.
    shared_error: float = 0.0
    curved: bool = False  # Whether the outcome model bends in a dose.
    warnings: list[str] = field(default_factory=list)

    @property
    def score(self) -> Array:
        return self.plug_in + self.representer * self.residual
