"""The default method: cross-fitted learners for both nuisances, then a forest on the scores."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.effect.plug_in import PilotBasis
from drrf_cli.effect.second_stage import ForestStage
from drrf_cli.learners.features import Covariates, build_covariates
from drrf_cli.learners.moments import tabulate
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.learners.outcome.blending import blend, fit_ramps, gather_inputs
from drrf_cli.learners.outcome.dense import find_density
from drrf_cli.learners.outcome.lasso import (
    OutcomeModel,
    TreatmentBasis,
    enrich,
    fit_one_lasso,
    localise,
    use_own_model,
)
from drrf_cli.learners.outcome.neighbours import fit_neighbours
from drrf_cli.learners.outcome.networks import NetworkFit, fit_networks
from drrf_cli.learners.outcome.products import screen_products
from drrf_cli.learners.outcome.regions import Region, find_regions
from drrf_cli.learners.outcome.remainder import Stage, left_by_neighbours, left_by_network
from drrf_cli.learners.representer import first_guess, improve, no_representer
from drrf_cli.learners.task import SecondStage, Task
from drrf_cli.learners.treatment import fit_treatment, treatment_predictors
from drrf_cli.learners.treatment_model import TreatmentModel, unconditional


@dataclass(frozen=True, kw_only=True)
class AutoMethod:
    """`outcome_model` is a user's regressor. The rest are parts that a benchmark can swap."""

    outcome_model: Any = None
    build_covariates: Callable[..., Covariates] = build_covariates
    treatment_predictors: Callable[..., Array | None] = treatment_predictors
    enrich: Callable[..., OutcomeModel] = enrich
    find_regions: Callable[..., list[Region]] = find_regions
    fit_treatment: Callable[..., TreatmentModel] = fit_treatment
    fit_networks: Callable[..., NetworkFit | None] = fit_networks
    fit_neighbours: Callable[..., Array | None] = fit_neighbours
    improve_representer: Callable[..., None] = improve
    forest: ForestStage = field(default_factory=ForestStage)

    def effect(self, task: Task, nuisances: Nuisances[PilotBasis], contrast: int) -> SecondStage:
        return self.forest(task, nuisances, contrast)

    def nuisances(self, task: Task) -> Nuisances[PilotBasis]:
        cross, sample, moments = task.cross, task.cross.sample, task.moments
        stencils = [tabulate(moment, sample.treatment) for moment in moments]
        covariates = self.build_covariates(sample, cross.workers)
        exempt = self.treatment_predictors(cross, covariates)
        outcome = fit_one_lasso(cross, covariates, TreatmentBasis.of(sample), stencils, exempt)
        additive = (outcome.objective, outcome.fitted, outcome.lasso.slopes)
        products = screen_products(cross, covariates, *additive)
        density = find_density(products, *additive)
        outcome = self.enrich(cross, outcome, products.clearest, stencils, exempt)
        if self.outcome_model is not None:
            use_own_model(cross, outcome, stencils, self.outcome_model)

        rough = first_guess(sample, unconditional(sample), moments[0]).fitted[0]
        rough_scores = outcome.fitted[1] + rough * (sample.outcome - outcome.fitted[0])
        if self.outcome_model is not None and sample.target_count:
            regions = self.find_regions(cross, replace(task.rows, labels=rough_scores))
            localise(cross, regions, outcome)
        inputs = gather_inputs(cross, outcome, stencils, rough_scores)
        treatment = self.fit_treatment(cross, inputs.covariates)
        ramps = fit_ramps(cross, outcome, inputs, treatment.mean)
        posterior = blend(cross, outcome, ramps)
        network, bias = self.fit_networks(cross, outcome, inputs, density, posterior), None
        if network:
            before = Stage(posterior.blend, treatment)
            if network.baseline is not None:  # It may be a confounder that the others missed.
                inputs = replace(
                    inputs, covariates=inputs.covariates.with_summary(network.baseline)
                )
                treatment = self.fit_treatment(cross, inputs.covariates)
                ramps = fit_ramps(cross, outcome, inputs, treatment.mean)
            guesses = np.array([first_guess(sample, treatment, m).fitted[0] for m in moments])
            posterior = blend(cross, outcome, ramps, network.fit, guesses)
            if network.baseline is not None:
                after, posterior.bends = Stage(posterior.blend, treatment), True
                bias = left_by_network(sample, moments, before, after, network.fit.draws[0].var(0))
        if self.outcome_model is None:
            outcome.fitted, outcome.learners = posterior.blend, posterior.learners
        noise, mars_noise = (
            np.std(sample.outcome - f[0]) for f in (outcome.fitted, posterior.fit.held_out)
        )
        if self.outcome_model is None and not treatment.is_known:
            ranked = covariates.sources[density.columns[density.order]]
            if (local := self.fit_neighbours(cross, outcome, ranked)) is not None:
                before, outcome.fitted = Stage(outcome.fitted, treatment), outcome.fitted + local
                outcome.learners += " + neighbours' residuals"
                left = left_by_neighbours(sample, moments, before, Stage(outcome.fitted, treatment))
                bias = left if bias is None else np.hypot(bias, left)

        main = [
            first_guess(sample, treatment, moment, outcome.curved)
            if task.wants_representers
            else no_representer(sample)
            for moment in moments
        ]
        treated = [first_guess(sample, treatment, moment) for moment in task.treated_moments]
        for representer in main + treated:
            self.improve_representer(cross, outcome.covariates, outcome.lasso.columns, representer)

        return Nuisances(
            index=np.arange(len(sample)),
            residual=np.tile(sample.outcome - outcome.fitted[0], (len(main), 1)),
            plug_in=outcome.fitted[1:],
            representer=np.array([r.fitted[0] for r in main]),
            applied=np.array([r.fitted[1] for r in main]),
            limited=np.any([r.limited for r in main], axis=0),
            treated_representer=np.array([r.fitted[0] for r in treated]).reshape(-1, len(sample)),
            treatment_model=treatment,
            curved=outcome.curved,
            bias=bias,
            basis=PilotBasis(
                posterior=posterior,
                beyond_mars=outcome.fitted[1:] - posterior.fit.held_out[1:],
                noise_ratio=float(noise / mars_noise) if noise < mars_noise else 1.0,
            ),
            choices={
                "folds": str(len(cross.fold_numbers)),
                "treatment model": treatment.learners,
                "outcome model": outcome.learners,
                "representer": "; ".join(dict.fromkeys(r.learners for r in main)),
            },
        )
