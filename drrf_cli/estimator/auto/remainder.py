"""The bias that is left in an average when both nuisances are still being learned.

The scores' bias is the product of the two models' errors. Where a network has found confounding
that the others missed, what it has yet to find is taken to confound as much for its size.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.representer import first_guess
from drrf_cli.estimator.moments import Moment
from drrf_cli.estimator.treatment_model import TreatmentModel
from drrf_cli.sample import Sample

CHANCE_MOVE = 2.0  # Standard errors, within which a move of the average is taken for noise.
UNLEARNED = 0.4  # Of the typical posterior variance. The rest is noise, which confounds nothing.
FURTHEST = 1.0  # Times the move. Beyond that, a small gain could stand for any bias.


@dataclass
class Stage:
    """The nuisances as one pass left them. `fitted` has g, then each moment of g."""

    fitted: Array
    treatment: TreatmentModel

    def scores(self, sample: Sample, moments: list[Moment]) -> Array:
        weights = [first_guess(sample, self.treatment, moment).fitted[0] for moment in moments]
        return self.fitted[1:] + np.array(weights) * (sample.outcome - self.fitted[0])

    def error(self, sample: Sample) -> float:
        return float(np.mean(sample.weights * (sample.outcome - self.fitted[0]) ** 2))


def remaining_bias(
    sample: Sample, moments: list[Moment], before: Stage, after: Stage, uncertainty: Array
) -> Array:
    """For each moment. `uncertainty` has the network's posterior variance at some rows."""
    gain = before.error(sample) - after.error(sample)
    if after.treatment.is_known or gain <= 0:
        return np.zeros(len(moments))
    terms = sample.weights * (before.scores(sample, moments) - after.scores(sample, moments))
    moves = terms.mean(axis=1)
    sums = [np.bincount(sample.clusters, own - own.mean()) / len(sample) for own in terms]
    clear = np.sqrt(np.maximum(moves**2 - CHANCE_MOVE**2 * np.sum(np.square(sums), axis=1), 0))
    return clear * min(UNLEARNED * np.median(uncertainty) / gain, FURTHEST)
