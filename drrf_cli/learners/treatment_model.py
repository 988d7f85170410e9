"""What a method has learned of how the treatment depends on the covariates."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.sample import Sample


@dataclass
class TreatmentModel:
    """Held-out propensities of each arm (arms × rows), or a dose's held-out mean and spread."""

    mean: Array
    spread: Array | None
    learners: str
    is_known: bool = False  # From the design of a trial, so that nothing is to be corrected.


def unconditional(sample: Sample) -> TreatmentModel:
    """The model of a treatment that depends on nothing."""
    if not sample.arms:
        return TreatmentModel(np.zeros((1, len(sample))), np.ones(len(sample)), "constant")
    return TreatmentModel(
        np.repeat(sample.arm_shares[:, None], len(sample), axis=1), None, "constant"
    )
