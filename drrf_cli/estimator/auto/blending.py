"""Blending MARS with the other outcome learners, and the plug-in that results."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import CONTROL, TARGET, unit_variance
from drrf_cli.estimator.auto.mars.chain import LEAST_NOISE, NOISE_POWER
from drrf_cli.estimator.auto.mars.links import Link, suitable_links
from drrf_cli.estimator.auto.mars.model import (
    MarsFit,
    MarsInputs,
    code_treatment,
    join_chains,
    run_chains,
)
from drrf_cli.estimator.auto.outcome import OutcomeModel
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.forest.rows import rounded
from drrf_cli.forest.shrinkage import shrinkage_weight
from drrf_cli.sample import Sample
from drrf_cli.seeds import Stream, child_seed

# Rows × contrasts at which draws are kept. More trace the posterior more finely, and take memory.
ANCHOR_CELLS = 20_000
LEAST_ANCHORS = 4000
# Past this many columns in the lasso, a chain could not find them all, and is given their sum.
# Sooner, it would settle for the lasso's fit where it could do better.
CROWDED = 60
# The clearest products of two covariates are columns too, so that a ramp can bend along one.
RAMP_PRODUCTS = 5
LEAST_LEVEL = 0.2  # Of the mean outcome. Lower lets the smallest outcomes decide between links.
TWO_LINK_EFFORT = 0.6  # Of each link's chains, when two are run.
# Logs are dropped if they earn less than this share on so many folds. More saves time, and risks
# dropping a link that would have helped.
LEAST_LOG_SHARE, TRIAL_FOLDS = 0.1, 2


@dataclass
class Posterior:
    """Bayesian MARS's fit, its share in the blend, and the blend's held-out values."""

    fit: MarsFit
    anchors: Array
    share: float
    blend: Array
    learners: str


def clustering(sample: Sample, scores: Array) -> float:
    """How many times the variance of the scores' mean is what independent rows would give."""
    terms = sample.weights * (scores - np.average(scores, weights=sample.weights))
    alone, together = terms @ terms, np.sum(np.bincount(sample.clusters, terms) ** 2)
    return max(together / alone, 1.0) if alone > 0 else 1.0


def evidence_weights(sample: Sample, scores: Array) -> Array:
    """Weights scaled down by the design effect: unequal or clustered rows are worth fewer rows."""
    return rounded(sample.weights / (np.mean(sample.weights**2) * clustering(sample, scores)))


def gather_inputs(
    cross: Crossfit, model: OutcomeModel, propensity: Array, stencils: list[Stencil], scores: Array
) -> MarsInputs:
    """Ramps also see the treatment model's fit, or their shrinkage would be credited to it."""
    sample, covariates = cross.sample, model.covariates
    summaries = [unit_variance(row) for row in propensity if np.ptp(row) > 1e-6]
    crowded = np.isin(model.lasso.columns, covariates.of_kind(TARGET, CONTROL)).sum() > CROWDED
    summaries += [unit_variance(model.lasso.slopes[:, 0])] * int(crowded)
    summaries += list(covariates.extra.T[:RAMP_PRODUCTS])
    summaries += [np.zeros(len(sample))] * (len(covariates.kinds) == 1)  # A chain needs a column.
    rng = np.random.default_rng(child_seed(cross.seed, Stream.ANCHORS))
    anchors = rng.permutation(len(sample))[: max(ANCHOR_CELLS // len(stencils), LEAST_ANCHORS)]
    targets = covariates.of_kind(TARGET)
    return MarsInputs(
        sample=sample,
        folds=cross.folds,
        covariates=covariates,
        candidates=np.append(targets, covariates.of_kind(CONTROL)),
        targets=len(targets),
        slopes=model.lasso.coefs / max(np.std(sample.outcome - model.fitted[0]), LEAST_NOISE),
        summaries=np.array(summaries, np.float32).reshape(-1, len(sample)),
        basis=model.basis,
        mixing=code_treatment(sample, model.basis),
        stencils=stencils,
        weights=evidence_weights(sample, scores),
        anchors=np.sort(anchors),
    )


def mix(first: MarsFit, second: MarsFit, share: float) -> MarsFit:
    """`share` of the second fit. Draws are taken from each in proportion, not averaged."""
    count = first.draws.shape[1]
    from_second = np.diff(np.floor(share * np.arange(count + 1) + 0.5)) > 0
    return MarsFit(
        held_out=first.held_out + share * (second.held_out - first.held_out),
        fold_means=first.fold_means + share * (second.fold_means - first.fold_means),
        draws=np.where(from_second[:, None], second.draws, first.draws),
        products=first.products + share * (second.products - first.products),
        seen=first.seen,
    )


def shrinkage_of(other: Array, own: Array, weights: Array, sample: Sample) -> float:
    """How far a held-out fit should move toward another."""
    gap, residuals = other - own, sample.outcome - own
    return shrinkage_weight(
        gap, residuals, weights=weights, clusters=sample.clusters, presumed=None
    )


def level_weights(sample: Sample, link: Link, fitted: Array) -> Array:
    """The largest outcomes are the noisiest, and would otherwise decide alone."""
    return sample.weights / np.maximum(link.response(fitted), LEAST_LEVEL) ** (2 * NOISE_POWER)


def fit_in_logs(cross: Crossfit, inputs: MarsInputs, link: Link, plain: Array) -> MarsFit | None:
    """None if the first folds show that it has nothing to add to the plain fit."""
    sample, numbers = cross.sample, cross.fold_numbers
    chains = run_chains(cross, inputs, link, TWO_LINK_EFFORT, numbers[:TRIAL_FOLDS])
    trial = plain.copy()
    for fold, chain in enumerate(chains):
        trial[cross.folds == fold] = chain.held_out[0]
    if shrinkage_of(trial, plain, level_weights(sample, link, trial), sample) < LEAST_LOG_SHARE:
        return None
    chains += run_chains(cross, inputs, link, TWO_LINK_EFFORT, numbers[TRIAL_FOLDS:])
    return join_chains(cross, inputs, chains)


def blend_mars(
    cross: Crossfit, model: OutcomeModel, propensity: Array, stencils: list[Stencil], scores: Array
) -> Posterior:
    """Bayesian MARS, moved toward the other model's fit by the share that this earns.

    `scores` are rough ones, from which the design effect is read.
    """
    sample, weights = cross.sample, cross.sample.weights
    inputs = gather_inputs(cross, model, propensity, stencils, scores)
    link, *logs = suitable_links(sample.outcome)
    chains = run_chains(cross, inputs, link, TWO_LINK_EFFORT if logs else 1.0, cross.fold_numbers)
    fit = join_chains(cross, inputs, chains)
    scale = "" if link.name == "identity" else f", in {link.name}"
    if logs:
        in_logs = fit_in_logs(cross, inputs, logs[0], fit.held_out[0])
        weights = level_weights(sample, logs[0], (in_logs or fit).held_out[0])
        if in_logs:
            share = shrinkage_of(in_logs.held_out[0], fit.held_out[0], weights, sample)
            fit, scale = mix(fit, in_logs, share), f", {share:.0%} in logs"
    share = 1 - shrinkage_of(model.fitted[0], fit.held_out[0], weights, sample)
    return Posterior(
        fit=fit,
        anchors=inputs.anchors,
        share=share,
        blend=model.fitted + share * (fit.held_out - model.fitted),
        learners=f"{share:.2f} × Bayesian MARS ({fit.products:.0f} products{scale}) + "
        f"{1 - share:.2f} × ({model.learners})",
    )
