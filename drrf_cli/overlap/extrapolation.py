"""What becomes of the nuisances at rows that lack overlap."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.conditions import inside
from drrf_cli.effect.rough_forest import SMOOTH, rough_forest
from drrf_cli.inference.score import ATE, BASELINE, EFFECT, LEAST_COMPARED, NU2, Scores
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.overlap.mapping import LACKING_SHARE, share_by_targets
from drrf_cli.studies.learner import NuisanceFit


def for_the_forest(fit: NuisanceFit) -> Nuisances:
    """A compared row's correction also speaks for the extrapolated rows with its targets.

    Otherwise the forest would average their uncorrected scores in, and understate its error.
    """
    design, nuisances, factors = fit.design, fit.nuisances, 1.0 * ~fit.no_overlap
    if factors.all():
        return nuisances
    for contrast, flagged in enumerate(fit.no_overlap):
        for conditions, share in share_by_targets(design, flagged) if flagged.any() else ():
            factors[contrast, inside(conditions, design.targets)] *= 1 / (
                1 - min(share, LACKING_SHARE)
            )
    return replace(nuisances, representer=nuisances.representer * factors[:, nuisances.index])


def without_overlap(scores: Scores, faded: Array, unscored: float) -> Scores:
    """With rows marked whose propensity has faded, and with the share that has no rows here.

    An effect on the treated asks nothing of rows that could not have been, and so is spared.
    """
    scores = dict(scores)
    for label in (EFFECT, ATE, BASELINE, NU2) if faded.any() else ():
        if label in scores:
            scores[label] = replace(scores[label], extrapolated=faded | ~scores[label].compared)
    return scores | {ATE: replace(scores[ATE], unscored=unscored)} if unscored else scores


def extrapolate(fit: NuisanceFit) -> NuisanceFit:
    """Give each row without overlap the effect of compared rows with like targets.

    The outcome model's own is arbitrary there: with one arm, a level and an effect look the same.
    """
    nuisances, task = fit.nuisances, fit.task
    if fit.ratios or not fit.no_overlap.any():
        return fit
    plug_in, rows = nuisances.plug_in.copy(), task.rows.take(nuisances.index)
    no_overlap = fit.no_overlap[:, nuisances.index]
    for contrast, lacking in enumerate(no_overlap):
        index = np.flatnonzero(~lacking)
        if not lacking.any() or len(np.unique(rows.clusters[index])) < LEAST_COMPARED:
            continue
        corrections = (nuisances.pseudo_outcome - nuisances.plug_in)[contrast]
        correction = np.average(corrections, weights=rows.weights * ~lacking)
        compared = replace(rows, labels=plug_in[contrast] + correction).take(index)
        if not len(rows.levels):
            plug_in[contrast, lacking] = np.average(compared.labels, weights=compared.weights)
            continue
        forest, _ = rough_forest(task, compared, SMOOTH, 2)
        plug_in[contrast, lacking] = forest.predict(rows.codes.compress(lacking, axis=1))
    representer = np.where(no_overlap, 0, nuisances.representer)
    return replace(fit, extrapolated=replace(nuisances, plug_in=plug_in, representer=representer))
