"""The features r on which the paper's lassos are solved, with their moments and penalties."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, unit_variance
from drrf_cli.lasso.path import Quadratic, cross_validate
from drrf_cli.learners.moments import Moment, tabulate
from drrf_cli.learners.outcome.lasso import TreatmentBasis
from drrf_cli.learners.paper._lassos import LassoPair, NodeScores
from drrf_cli.sample import Sample

# On the representer, per feature per effective row, in units of variance. Less corrects more of
# the outcome model's error, with noisier scores.
RIDGE = 0.5
MAX_SLOPES = 2  # Local slopes of the effect. Each takes a few of a kernel's rows to estimate.
KERNEL_TOLERANCE, NODE_TOLERANCE = 1e-8, 1e-4  # A node's lassos only pick a split.


@dataclass
class Problem:
    """The features r, the moment of each, and the outcome, for some rows."""

    features: Array
    applied: Array
    outcome: Array
    weights: Array
    penalised: Array
    outcome_penalty: float
    representer_penalty: float

    def take(self, index: Array) -> "Problem":
        names = ("features", "applied", "outcome", "weights")
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    def lassos(self, tolerance: float = KERNEL_TOLERANCE) -> LassoPair:
        fields = {name: value for name, value in vars(self).items() if name != "weights"}
        return LassoPair(**fields, ridge=RIDGE, tolerance=tolerance)

    def node_scores(self, index: Array) -> NodeScores:
        return NodeScores(self.take(index).lassos(NODE_TOLERANCE), self.weights[index])


def fold_losses(design: Array, response: Array, weights: Array, folds: Array) -> list[Quadratic]:
    parts = []
    for fold in range(int(folds.max()) + 1):
        rows = folds == fold
        weighted = design[rows].T * weights[rows]
        gram, xty = weighted @ design[rows], weighted @ response[rows]
        parts.append(Quadratic(gram, xty, float(weights[rows].sum()), int(rows.sum())))
    return parts


def fit_indices(sample: Sample, linear: Array, half: Array, folds: Array) -> Array:
    """Return rows × (outcome, each function of the treatment): the covariates' part of a global
    lasso.

    A kernel holds too few rows to find many confounders anew. These sums, fitted on one half,
    let it adjust for all of them with a few coefficients.
    """
    basis = TreatmentBasis.of(sample)(sample.treatment)[half]

    def index(response: Array, free: int) -> Array:
        design = np.hstack([basis[:, :free], linear[half]])
        factors = 1.0 * (np.arange(design.shape[1]) >= free)
        fit = cross_validate(fold_losses(design, response, sample.weights[half], folds), factors)
        return linear @ fit.coef[free:] if fit else np.zeros(len(linear))

    indices = [index(sample.outcome[half], basis.shape[1]), *(index(d, 1) for d in basis.T[1:])]
    return np.column_stack(indices)


def build_problem(
    sample: Sample,
    *,
    linear: Array,
    targets: Array,
    indices: Array,
    moment: Moment,
    penalty: float,
    noise: float,
) -> Problem:
    """Build the features r = (1, treatment, modifiers × treatment, indices, covariates).

    The modifiers are the π of a moment that weighs rows, and the `targets` if they are few.
    """
    basis, stencil = TreatmentBasis.of(sample), tabulate(moment, sample.treatment)
    observed, applied = basis(sample.treatment), stencil.apply(basis)
    slopes = list(targets.T) if targets.shape[1] * (observed.shape[1] - 1) <= MAX_SLOPES else []
    free = [*slopes, *(unit_variance(index) for index in indices.T if index.any())]
    directions = tabulate(moment, np.zeros(len(sample))).apply(basis)[:, 1:]
    for column, direction in enumerate(directions.T, start=1):
        weighs = [unit_variance(direction)] if np.ptp(direction) > 1e-6 else []
        for modifier in (*weighs, *slopes):
            observed = np.column_stack([observed, modifier * observed[:, column]])
            applied = np.column_stack([applied, modifier * applied[:, column]])
    covariates = np.column_stack([*free, linear])
    return Problem(
        features=np.hstack([observed, covariates]),
        applied=np.hstack([applied, applied[:, :1] * covariates]),
        outcome=sample.outcome,
        weights=sample.weights,
        penalised=np.append(np.zeros(observed.shape[1] + len(free)), np.ones(linear.shape[1])),
        outcome_penalty=penalty * noise,
        representer_penalty=penalty,
    )
