"""What an average's interval needs where a few rows, or a few events, carry it."""

from dataclasses import replace

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.clusters import effective_count
from drrf_cli.inference.score import ATE, Scores

FEW_DEGREES = 30  # With more, Student's interval is within 4% of the normal one.
FEW_EVENTS = 10  # In an arm. With fewer, their own variance may be far too small by chance.


def for_small_samples(
    scores: Scores, representer: Array, residual: Array, fewest_events: float
) -> Scores:
    """The degrees of freedom are those of the clusters that carry the weight (Satterthwaite). With
    few events, the variance is at least that of arms that are equally noisy."""
    average = scores[ATE]
    if average.counts is not None or np.ndim(average.denominator) or average.degrees:
        return scores
    loads = average.weights * representer / average.weights.sum()
    if not loads.any():
        return scores
    if (
        degrees := effective_count(np.bincount(average.clusters, abs(loads)) ** 2) - 1
    ) < FEW_DEGREES:
        average = replace(average, degrees=max(float(degrees), 1.0))
    if fewest_events < FEW_EVENTS:
        lacking = loads @ loads * np.mean(residual**2) - average.jackknife().error ** 2
        allowance = np.hypot(average.bias_allowance, np.sqrt(max(lacking, 0)))
        average = replace(average, bias_allowance=float(allowance))
    return scores | {ATE: average}
