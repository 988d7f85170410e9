"""The scores of the default method: global pilots, cross-fitted, then corrected locally."""

from dataclasses import replace
from typing import Any

import numpy as np

from drrf_cli.estimator.auto.features import build_covariates
from drrf_cli.estimator.auto.forest_lasso import correct_locally, find_regions
from drrf_cli.estimator.auto.learners import tree_inputs
from drrf_cli.estimator.auto.outcome import (
    OutcomeModel,
    boost_outcome,
    fit_outcome_lasso,
    use_own_model,
)
from drrf_cli.estimator.auto.representer import Representer, first_guess, improve
from drrf_cli.estimator.auto.treatment import fit_treatment, unconditional
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Moment, tabulate
from drrf_cli.estimator.scores import Scores
from drrf_cli.forest.rows import Rows


def auto_scores(
    cross: Crossfit,
    rows: Rows,
    moments: list[Moment],
    treated_moments: list[Moment],
    outcome_model: Any,
) -> Scores:
    sample = cross.sample
    stencils = [tabulate(moment, sample.treatment) for moment in moments]
    covariates = build_covariates(sample, cross.workers, curved="curves" in cross.steps)
    outcome = fit_outcome_lasso(cross, covariates, stencils)
    covariates = outcome.covariates
    if outcome_model is not None:
        use_own_model(cross, outcome, stencils, outcome_model)

    rough = first_guess(sample, unconditional(sample), moments[0]).fitted[0]
    pilot_scores = outcome.fitted[1] + rough * (sample.outcome - outcome.fitted[0])
    regions = find_regions(cross, replace(rows, labels=pilot_scores))

    def localise(nuisance: OutcomeModel | Representer) -> None:
        corrected = correct_locally(cross, regions, nuisance.objective, nuisance.fitted, covariates)
        if corrected is not None:
            nuisance.fitted = corrected
            nuisance.learners += " + forest lasso"

    localise(outcome)
    trees = tree_inputs(cross, covariates.extra)
    treatment = fit_treatment(cross, covariates, regions, trees)
    if outcome_model is None:
        boost_outcome(cross, outcome, trees, treatment.mean[int(sample.arms > 0) :], stencils)

    main = [first_guess(sample, treatment, moment, outcome.curved) for moment in moments]
    treated = [first_guess(sample, treatment, moment) for moment in treated_moments]
    for representer in main + treated:
        improve(cross, covariates, outcome.lasso.columns, representer)
    for representer in main:
        localise(representer)

    return Scores(
        index=np.arange(len(sample)),
        residual=np.tile(sample.outcome - outcome.fitted[0], (len(main), 1)),
        plug_in=outcome.fitted[1:],
        representer=np.array([r.fitted[0] for r in main]),
        applied=np.array([r.fitted[1] for r in main]),
        limited=np.any([r.limited for r in main], axis=0),
        treated_representer=np.array([r.fitted[0] for r in treated]).reshape(-1, len(sample)),
        treatment_model=treatment,
        curved=outcome.curved,
        shared_error=outcome.estimation_share,
        choices={
            "folds": str(len(cross.fold_numbers)),
            "treatment model": treatment.learners,
            "outcome model": outcome.learners,
            "representer": "; ".join(dict.fromkeys(r.learners for r in main)),
        },
    )
