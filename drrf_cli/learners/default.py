"""The default method: cross-fitted learners for both nuisances, and the bias that they may leave.

The scores' bias is the product of the two models' errors. Where a later learner has found
confounding that the others missed, what it has yet to find is taken to confound in proportion.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.clusters import cluster_variance
from drrf_cli.learners.crossfit import Task
from drrf_cli.learners.features import build_covariates
from drrf_cli.learners.moments import Moment, tabulate
from drrf_cli.learners.nuisances import Nuisances, TreatmentModel, unconditional
from drrf_cli.learners.outcome.blending import Posterior, blend, fit_mars, gather_inputs
from drrf_cli.learners.outcome.forest_lasso import find_regions
from drrf_cli.learners.outcome.lasso import (
    TreatmentBasis,
    enrich,
    fit_one_lasso,
    localise,
    use_regressor,
)
from drrf_cli.learners.outcome.neighbours import fit_neighbours
from drrf_cli.learners.outcome.networks import fit_networks
from drrf_cli.learners.outcome.products import probe_additivity, screen_products
from drrf_cli.learners.representer import improve_representer, no_representer, plug_in_representer
from drrf_cli.learners.treatment import fit_treatment, treatment_predictors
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
        weights = [
            plug_in_representer(sample, self.treatment, moment).fitted[0] for moment in moments
        ]
        return self.fitted[1:] + np.array(weights) * (sample.outcome - self.fitted[0])

    def error(self, sample: Sample) -> float:
        return float(np.mean(sample.weights * (sample.outcome - self.fitted[0]) ** 2))


def clear_move(sample: Sample, moments: list[Moment], before: Stage, after: Stage) -> Array:
    """Measure how far each moment's average has moved, beyond what chance would give."""
    if after.treatment.is_known:
        return np.zeros(len(moments))
    terms = sample.weights * (before.scores(sample, moments) - after.scores(sample, moments))
    variances = [cluster_variance(each - each.mean(), sample.clusters) for each in terms]
    chance = CHANCE_MOVE**2 * np.array(variances) / len(sample) ** 2
    return np.sqrt(np.maximum(terms.mean(axis=1) ** 2 - chance, 0))


def left_by_network(
    sample: Sample, moments: list[Moment], before: Stage, after: Stage, uncertainty: Array
) -> Array:
    """Estimate the bias that a network leaves, given its posterior variance at some rows.

    It is at most the move, or a small gain could stand for any bias.
    """
    gain = before.error(sample) - after.error(sample)
    share = min(UNLEARNED * np.median(uncertainty) / gain, 1) if gain > 0 else 0
    return share * clear_move(sample, moments, before, after)


def left_by_neighbours(sample: Sample, moments: list[Moment], before: Stage, after: Stage) -> Array:
    return BLURRED * clear_move(sample, moments, before, after)


@dataclass(kw_only=True)
class OutcomePosterior:
    """The posterior that lies behind the outcome model."""

    blend: Posterior
    beyond_mars: Array  # What the other learners add to the plug-in of MARS.
    noise_ratio: float  # The residuals' deviation with those learners, over that without.


def default_nuisances(task: Task, outcome_model: Any = None) -> Nuisances:
    """Fit both nuisances. `outcome_model` is a user's regressor, to replace our own."""
    cross, sample, moments = task.cross, task.cross.sample, task.moments
    stencils = [tabulate(moment, sample.treatment) for moment in moments]
    covariates = build_covariates(sample, cross.workers)
    exempt = treatment_predictors(cross, covariates)
    outcome = fit_one_lasso(cross, covariates, TreatmentBasis.of(sample), stencils, exempt)
    additive = (outcome.objective, outcome.fitted, outcome.lasso.slopes)
    products = screen_products(cross, covariates, *additive)
    additivity = probe_additivity(products, *additive)
    outcome = enrich(cross, outcome, products.clearest, stencils, exempt)
    if outcome_model is not None:
        use_regressor(cross, outcome, stencils, outcome_model)

    rough = plug_in_representer(sample, unconditional(sample), moments[0]).fitted[0]
    rough_scores = outcome.fitted[1] + rough * (sample.outcome - outcome.fitted[0])
    if outcome_model is not None and sample.target_count:
        regions = find_regions(cross, replace(task.targets.rows, labels=rough_scores))
        localise(cross, regions, outcome)
    inputs = gather_inputs(cross, outcome, stencils, rough_scores)
    treatment = fit_treatment(cross, inputs.covariates)
    mars = fit_mars(cross, outcome, inputs, treatment.mean)
    posterior = blend(cross, outcome, mars)
    network, bias = fit_networks(cross, outcome, inputs, additivity, posterior), None
    if network:
        before = Stage(posterior.blend, treatment)
        if network.baseline is not None:  # It may be a confounder that the others missed.
            inputs = replace(inputs, covariates=inputs.covariates.with_summary(network.baseline))
            treatment = fit_treatment(cross, inputs.covariates)
            mars = fit_mars(cross, outcome, inputs, treatment.mean)
        guesses = np.array([plug_in_representer(sample, treatment, m).fitted[0] for m in moments])
        posterior = blend(cross, outcome, mars, network.fit, guesses)
        if network.baseline is not None:
            after, posterior.bends = Stage(posterior.blend, treatment), True
            bias = left_by_network(sample, moments, before, after, network.fit.draws[0].var(0))
    if outcome_model is None:
        outcome.fitted, outcome.learners = posterior.blend, posterior.learners
    noise, mars_noise = (
        np.std(sample.outcome - f[0]) for f in (outcome.fitted, posterior.fit.held_out)
    )
    if outcome_model is None and not treatment.is_known:
        ranked = covariates.sources[additivity.columns[additivity.order]]
        if (local := fit_neighbours(cross, outcome, ranked)) is not None:
            before, outcome.fitted = Stage(outcome.fitted, treatment), outcome.fitted + local
            outcome.learners += " + neighbours' residuals"
            left = left_by_neighbours(sample, moments, before, Stage(outcome.fitted, treatment))
            bias = left if bias is None else np.hypot(bias, left)

    main = [
        plug_in_representer(sample, treatment, moment, outcome.curved)
        if task.wants_representers
        else no_representer(sample)
        for moment in moments
    ]
    treated = [plug_in_representer(sample, treatment, moment) for moment in task.treated_moments]
    for representer in main + treated:
        improve_representer(cross, outcome.covariates, outcome.lasso.columns, representer)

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
        posterior=OutcomePosterior(
            blend=posterior,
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
