"""The outcome lasso, and the boosting of what all other outcome learners leave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.boosting import Booster
from drrf_cli.estimator.auto.features import (
    CONSTANT,
    CONTROL,
    CONTROL_CURVE,
    TARGET,
    Covariates,
    DoseCurves,
    fit_dose_curves,
)
from drrf_cli.estimator.auto.forest_lasso import correct_locally
from drrf_cli.estimator.auto.global_lasso import LassoFit, Layout, fit_lasso
from drrf_cli.estimator.auto.inputs import Inputs, coarsen, learner_knots
from drrf_cli.estimator.auto.objective import Objective
from drrf_cli.estimator.auto.regions import Region
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.forest.rows import rounded
from drrf_cli.sample import Sample
from drrf_cli.workers.threads import chunks

STAGE = "Outcome model"
MAX_INTERACTIONS = 1000  # Over all arms. The Gram matrix takes time and memory in their square.
MAX_CURVE_MODIFIERS = 50  # Target columns that may change the shape of a dose's curve.
MAX_BOOSTING_SHARE = 1.5  # Boosting stops early, so more than all of it can be right.
CURVE_EVIDENCE = 1.5  # Standard errors of held-out gain that a curved dose response must show.


@dataclass
class TreatmentBasis:
    """A constant, then each arm's centred indicator, or the dose and perhaps its curves."""

    shares: Array  # Of the arms but the baseline.
    curves: DoseCurves | None = None

    @classmethod
    def of(cls, sample: Sample) -> "TreatmentBasis":
        return cls(np.array([np.mean(sample.treatment == arm) for arm in range(1, sample.arms)]))

    def __call__(self, treatment: Array) -> Array:
        columns = [np.ones(len(treatment))]
        columns += [(treatment == arm) - share for arm, share in enumerate(self.shares, start=1)]
        if not len(self.shares):
            columns.append(treatment)
        if self.curves:
            columns.append(self.curves(treatment))
        return np.column_stack(columns)

    def objective(self, sample: Sample, stencils: list[Stencil]) -> Objective:
        values = [self(sample.treatment), *(stencil.apply(self) for stencil in stencils)]
        arms = sample.treatment if sample.arms else None
        return Objective(np.array(values), sample.weights, sample.outcome, arms=arms)


@dataclass
class LassoInputs:
    """The treatment, and the lasso's prediction at it, from which trees can learn a link."""

    basis: TreatmentBasis
    fit: LassoFit

    def __call__(self, treatment: Array, index: Array) -> Array:
        basis = self.basis(treatment)
        prediction = np.einsum("iq,iq->i", basis, self.fit.slopes[index])
        arms = basis[:, 1 : 1 + max(1, len(self.basis.shares))]
        return rounded(np.column_stack([arms, prediction]))


@dataclass
class PlainInputs:
    """Each arm's 0/1 indicator, or the standardised dose."""

    arms: int

    def __call__(self, treatment: Array, index: Array) -> Array:
        column = treatment[:, None]
        return 1.0 * (column == np.arange(1, self.arms)) if self.arms else column


@dataclass
class OutcomeModel:
    """The lasso, and the held-out values of g and its moments as later steps leave them."""

    covariates: Covariates
    basis: TreatmentBasis
    objective: Objective
    lasso: LassoFit
    fitted: Array
    learners: str

    @property
    def curved(self) -> bool:
        return self.basis.curves is not None


def interacting_columns(sample: Sample, covariates: Covariates) -> Array:
    """The columns that may modify the effect. Of too many, those most related to the outcome."""
    room = MAX_INTERACTIONS // max(1, sample.arms - 1)
    columns = np.arange(len(covariates.kinds))
    if not sample.arms or len(columns) > room:
        columns = np.flatnonzero((covariates.kinds != CONTROL_CURVE) | (len(columns) <= room // 4))
    if len(columns) > room:
        everyone = np.arange(len(sample))
        strength = np.abs(
            sum(
                sample.outcome[chunk] @ covariates.rows(everyone[chunk], columns)
                for chunk in chunks(len(sample), 1024)
            )
        )
        strength += 2 * len(sample) * (covariates.kinds[columns] != CONTROL)
        strength[0] = np.inf
        columns = np.sort(columns[np.argsort(-strength, kind="stable")[:room]])
    return columns


def fit_one_lasso(
    cross: Crossfit,
    covariates: Covariates,
    basis: TreatmentBasis,
    stencils: list[Stencil],
    exempt: Array | None = None,
) -> OutcomeModel:
    objective = basis.objective(cross.sample, stencils)
    free = max(2, cross.sample.arms)
    blocks = [np.arange(len(covariates.kinds))]
    blocks += [interacting_columns(cross.sample, covariates)] * (free - 1)
    blocks += [covariates.of_kind(CONSTANT, TARGET)[:MAX_CURVE_MODIFIERS]] * (
        objective.basis.shape[2] - free
    )
    fit = fit_lasso(STAGE, cross, objective, covariates, Layout.of(blocks, free), exempt=exempt)
    learners = f"lasso ({fit.kept} terms{', curved in the dose' if basis.curves else ''})"
    return OutcomeModel(covariates, basis, objective, fit, objective.values(fit.slopes), learners)


def enrich(
    cross: Crossfit,
    model: OutcomeModel,
    pairs: Array,
    stencils: list[Stencil],
    exempt: Array | None,
) -> OutcomeModel:
    """Refit with products of covariates, and with a curved dose response, where they show."""
    sample, covariates = cross.sample, model.covariates
    if len(pairs):
        richer = fit_one_lasso(
            cross, covariates.with_products(pairs), model.basis, stencils, exempt
        )
        if model.objective.gain(model.fitted, richer.fitted) > 0:
            model = richer
    curves = None if sample.arms else fit_dose_curves(sample.treatment, sample.pile)
    if curves:
        bent = fit_one_lasso(
            cross, model.covariates, replace(model.basis, curves=curves), stencils, exempt
        )
        if model.objective.gain(model.fitted, bent.fitted) > CURVE_EVIDENCE:
            model = bent
    return model


def boost_outcome(
    cross: Crossfit,
    model: OutcomeModel,
    trees: Array,
    propensity: Array,
    stencils: list[Stencil],
    boost: Booster,
) -> None:
    """Stack boosting of the residuals on the model. It also sees the lasso's own summaries."""
    sample = cross.sample
    summaries = [
        coarsen(row.astype(np.float32)) for row in (*model.lasso.slopes.T[:2], *propensity)
    ]
    inputs = Inputs(
        np.column_stack([*summaries, trees]),
        LassoInputs(model.basis, model.lasso),
        sample.treatment,
        learner_knots(sample),
    )
    step = boost(STAGE, cross, inputs, sample.outcome - model.fitted[0], sample.weights, stencils)
    if step is not None:
        share = model.objective.stack(model.fitted, step, most=MAX_BOOSTING_SHARE)
        model.fitted = model.fitted + share * step
        model.learners += f" + {share:.2f} × boosting"


def use_own_model(
    cross: Crossfit, model: OutcomeModel, stencils: list[Stencil], regressor: Any
) -> None:
    """Put a user's regressor in the place of the lasso."""
    from drrf_cli.estimator.auto.own_model import fit_own_model

    sample, covariates = cross.sample, model.covariates
    linear = covariates.values[:, covariates.of_kind(TARGET, CONTROL)]
    inputs = Inputs(linear, PlainInputs(sample.arms), sample.treatment, learner_knots(sample))
    model.fitted = fit_own_model(cross, inputs, stencils, regressor)
    model.learners = type(regressor).__name__


def localise(cross: Crossfit, regions: list[Region], model: OutcomeModel) -> None:
    """Correct a user's regressor by the forest lasso. Ours has the ramps for that."""
    corrected = correct_locally(cross, regions, model.objective, model.fitted, model.covariates)
    if corrected is not None:
        model.fitted = corrected
        model.learners += " + forest lasso"
