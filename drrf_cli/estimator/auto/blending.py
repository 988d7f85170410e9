"""Blending the ramp model with the other outcome learners, and the plug-in that results."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.estimator.auto.features import CONTROL, TARGET, unit_variance
from drrf_cli.estimator.auto.outcome import OutcomeModel
from drrf_cli.estimator.auto.ramps.chain import NOISE_POWER
from drrf_cli.estimator.auto.ramps.links import suitable_links
from drrf_cli.estimator.auto.ramps.model import RampFit, RampInputs, code_treatment, fit_ramps
from drrf_cli.estimator.crossfit import Crossfit
from drrf_cli.estimator.moments import Stencil
from drrf_cli.forest.rows import child_seed, rounded
from drrf_cli.forest.shares import earned_share
from drrf_cli.sample import Sample

# Rows × contrasts at which draws are kept. More trace the posterior more finely, and take memory.
ANCHOR_CELLS = 20_000
LEAST_ANCHORS = 4000
# Past this many columns in the lasso, a chain could not find them all, and is given their sum.
# Sooner, it would settle for the lasso's fit where it could do better.
CROWDED = 60
LEAST_LEVEL = 0.2  # Of the mean outcome. Lower lets the smallest outcomes decide between links.
TWO_LINK_EFFORT = 0.6  # Of each link's chains, when two are run.


@dataclass
class Posterior:
    """The ramp model's fit, its share in the blend, and the blend's held-out values."""

    fit: RampFit
    anchors: Array
    share: float
    blend: Array
    learners: str


def evidence_weights(sample: Sample, scores: Array) -> Array:
    """Weights scaled down by the design effect: unequal or clustered rows are worth fewer rows."""
    terms = sample.weights * (scores - np.average(scores, weights=sample.weights))
    alone, together = terms @ terms, np.sum(np.bincount(sample.units, terms) ** 2)
    clustering = max(together / alone, 1.0) if alone > 0 else 1.0
    weights = sample.weights / (np.mean(sample.weights**2) * clustering)
    return rounded(weights)


def gather_inputs(
    cross: Crossfit, model: OutcomeModel, propensity: Array, stencils: list[Stencil], scores: Array
) -> RampInputs:
    """Ramps also see the treatment model's fit, or their shrinkage would be credited to it."""
    sample, covariates = cross.sample, model.covariates
    summaries = [unit_variance(row) for row in propensity if np.ptp(row) > 1e-6]
    crowded = np.isin(model.lasso.columns, covariates.of_kind(TARGET, CONTROL)).sum() > CROWDED
    summaries += [unit_variance(model.lasso.slopes[:, 0])] * int(crowded)
    rng = np.random.default_rng(child_seed(cross.seed, 6))
    anchors = rng.permutation(len(sample))[: max(ANCHOR_CELLS // len(stencils), LEAST_ANCHORS)]
    targets = covariates.of_kind(TARGET)
    return RampInputs(
        sample=sample,
        folds=cross.folds,
        covariates=covariates.values,
        candidates=np.append(targets, covariates.of_kind(CONTROL)),
        targets=len(targets),
        summaries=np.array(summaries, np.float32).reshape(-1, len(sample)),
        basis=model.basis,
        mixing=code_treatment(sample, model.basis),
        stencils=stencils,
        weights=evidence_weights(sample, scores),
        anchors=np.sort(anchors),
    )


def mix(first: RampFit, second: RampFit, share: float) -> RampFit:
    """`share` of the second fit. Draws are taken from each in proportion, not averaged."""
    count = first.draws.shape[1]
    from_second = np.diff(np.floor(share * np.arange(count + 1) + 0.5)) > 0
    return RampFit(
        held_out=first.held_out + share * (second.held_out - first.held_out),
        fold_means=first.fold_means + share * (second.fold_means - first.fold_means),
        draws=np.where(from_second[:, None], second.draws, first.draws),
        products=first.products + share * (second.products - first.products),
        seen=first.seen,
    )


def blend_ramps(
    cross: Crossfit, model: OutcomeModel, propensity: Array, stencils: list[Stencil], scores: Array
) -> Posterior:
    """The ramp model, moved toward the other model's fit by the share that this earns.

    `scores` are rough ones, from which the design effect is read.
    """
    sample, weights = cross.sample, cross.sample.weights

    def share_of(other: Array, fit: RampFit, presumed: int | None) -> float:
        gap, residuals = other[0] - fit.held_out[0], sample.outcome - fit.held_out[0]
        return earned_share(gap, residuals, weights=weights, units=sample.units, presumed=presumed)

    inputs = gather_inputs(cross, model, propensity, stencils, scores)
    links = suitable_links(sample.outcome)
    effort = TWO_LINK_EFFORT if len(links) > 1 else 1.0
    fit, *in_logs = (fit_ramps(cross, inputs, link, effort) for link in links)
    scale = "" if links[0].name == "identity" else f", in {links[0].name}"
    if in_logs:
        # The largest outcomes are the noisiest, and would otherwise decide alone.
        level = np.maximum(links[1].response(in_logs[0].held_out[0]), LEAST_LEVEL)
        weights = weights / level ** (2 * NOISE_POWER)
        share = share_of(in_logs[0].held_out, fit, None)
        fit, scale = mix(fit, in_logs[0], share), f", {share:.0%} in logs"
    share = 1 - share_of(model.fitted, fit, None)
    return Posterior(
        fit=fit,
        anchors=inputs.anchors,
        share=share,
        blend=model.fitted + share * (fit.held_out - model.fitted),
        learners=f"{share:.2f} × ramps ({fit.products:.0f} products{scale}) + "
        f"{1 - share:.2f} × ({model.learners})",
    )
