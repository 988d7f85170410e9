"""Making a representer sum to zero within each group, so that a group's own level cancels."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array, centre_in_groups
from drrf_cli.learners.moments import Moment, Stencil, tabulate
from drrf_cli.learners.nuisances import Nuisances
from drrf_cli.sample import Sample


def exact_scale(
    alpha: Array, weights: Array, treatment: Array, arms: int, stencil: Stencil
) -> float:
    """The multiple at which the representer gives the moment of a straight line, or of an arm."""
    if arms:
        wanted = weights @ stencil.apply(lambda d: 1.0 * (d[:, None] == np.arange(arms)))
        found = np.bincount(treatment.astype(np.intp), weights * alpha, arms)
    else:
        slope = stencil.apply(lambda d: d)
        wanted, found = (
            np.array([weights @ slope**2]),
            np.array([weights * alpha @ (slope * treatment)]),
        )
    return float(wanted @ found / (found @ found)) if wanted @ found > 0 else 1.0


def cancels(moment: Moment, sample: Sample) -> bool:
    """Whether the moment ignores the outcome's level, as a contrast or a slope does."""
    return np.allclose(tabulate(moment, sample.treatment).weights.sum(axis=0), 0)


def balance(alpha: Array, sample: Sample, index: Array, moment: Moment) -> tuple[Array, float]:
    if not cancels(moment, sample):
        return alpha, 1.0
    stencil = tabulate(moment, sample.treatment).take(index)
    weights, groupings = sample.weights[index], [groups[index] for groups in sample.fixed_effects]
    # Arms' weights are rescaled rather than shifted, so that a third arm's stay zero.
    centred = centre_in_groups(alpha, groupings, weights, rescale=sample.arms > 0)
    scale = exact_scale(centred, weights, sample.treatment[index], sample.arms, stencil)
    return scale * centred, scale


def balance_fixed_effects(
    nuisances: Nuisances,
    sample: Sample,
    levels: Array | float,
    moments: list[Moment],
    treated_moments: list[Moment],
) -> Nuisances:
    """`levels` is what was taken off each row's outcome for its groups."""
    if not sample.fixed_effects:
        return nuisances
    main, treated = (
        [balance(alpha, sample, nuisances.index, m) for alpha, m in zip(alphas, own, strict=True)]
        for alphas, own in (
            (nuisances.representer, moments),
            (nuisances.treated_representer, treated_moments),
        )
    )
    # A level differs a little between a group's rows, so not all of it cancels. The rest goes back.
    groupings = [groups[nuisances.index] for groups in sample.fixed_effects]
    groups, weights = groupings[0], sample.weights[nuisances.index]
    taken = np.broadcast_to(levels, len(sample))[nuisances.index]
    taken = weights * centre_in_groups(taken, groupings, weights)
    restored = [
        np.bincount(groups, alpha * taken)[groups]
        / np.bincount(groups, weights)[groups]
        * cancels(m, sample)
        for (alpha, _), m in zip(main, moments, strict=True)
    ]
    return replace(
        nuisances,
        plug_in=nuisances.plug_in + restored,
        representer=np.array([alpha for alpha, _ in main]),
        applied=nuisances.applied * np.array([[scale] for _, scale in main]),
        treated_representer=np.reshape([alpha for alpha, _ in treated], (-1, len(nuisances.index))),
    )
