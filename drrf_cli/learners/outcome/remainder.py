"""The bias that is left in an average when both nuisances are still being learned.

The scores' bias is the product of the two models' errors. Where a later learner has found
confounding that the others missed, what it has yet to find is taken to confound in proportion.
"""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.clusters import cluster_variance
from drrf_cli.learners.moments import Moment
from drrf_cli.learners.representer import first_guess
from drrf_cli.learners.treatment_model import TreatmentModel
from drrf_cli.sample import Sample

CHANCE_MOVE = 2.0  # Standard errors, within which a move of the average is taken for noise.
UNLEARNED = 0.4  # Of the typical posterior variance. The rest is noise, which confounds nothing.
BLURRED = 0.5  # Of the neighbours' move: what their means leave along borders, on few rows.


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


def clear_move(sample: Sample, moments: list[Moment], before: Stage, after: Stage) -> Array:
    """How far each moment's average has moved, beyond what chance would give."""
    if after.treatment.is_known:
        return np.zeros(len(moments))
    terms = sample.weights * (before.scores(sample, moments) - after.scores(sample, moments))
    variances = [cluster_variance(each - each.mean(), sample.clusters) for each in terms]
    chance = CHANCE_MOVE**2 * np.array(variances) / len(sample) ** 2
    return np.sqrt(np.maximum(terms.mean(axis=1) ** 2 - chance, 0))


def left_by_network(
    sample: Sample, moments: list[Moment], before: Stage, after: Stage, uncertainty: Array
) -> Array:
    """`uncertainty` has the network's posterior variance at some rows.

    It is at most the move, or a small gain could stand for any bias.
    """
    gain = before.error(sample) - after.error(sample)
    share = min(UNLEARNED * np.median(uncertainty) / gain, 1) if gain > 0 else 0
    return share * clear_move(sample, moments, before, after)


def left_by_neighbours(sample: Sample, moments: list[Moment], before: Stage, after: Stage) -> Array:
    return BLURRED * clear_move(sample, moments, before, after)
