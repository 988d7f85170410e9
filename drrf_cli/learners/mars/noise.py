"""How large the noise is at each row, and how far a wild residual should count."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.learners.mars.walk import GREED, SCALES, Prior, Walk, constants, tabulate_knots

# The noise's own chain. More rounds and moves find finer patterns in it, which matter little.
ROUNDS, MOVES = 3, 50  # So many rounds are greedy, and as many again are kept.
ODDS = 0.5  # Of one more product. At the mean's odds, many columns would show false patterns.
LARGEST_RATIO = 8.0  # Of a residual to its expected size. Lower lets outliers say less of it.
# Of the log of the noise's relative size. A wider range lets a few quiet rows decide the fit.
LOG_RANGE = (-2.5, 4.0)
LEAST_VARIANCE = 0.1  # Of a relative size. Sizes that hardly vary would be trusted without bound.

CLIPPED_SHARES = np.array([0.002, 0.01, 0.03, 0.07, 0.15])
CLIP_GAIN = 0.95  # A deeper clip must bring the variance down to this share.
CLIP_BIAS = 3.0  # Standard errors by which clipping may move the mean. More is bolder with skew.


def noise_sizes(
    residuals: Array,
    weights: Array,
    summaries: Array,
    columns: Array,
    knots: Array,
    rng: np.random.Generator,
) -> Array:
    """Each row's relative noise, by a gamma regression of the residuals' sizes on ramps."""
    sizes, count = np.abs(residuals), len(residuals)
    if np.ptp(sizes) < 1e-9:
        return np.ones(count)
    walk = Walk(
        columns=np.vstack([summaries, columns]),
        knots=np.vstack([tabulate_knots(summaries), knots]),
        targets=0,
        codings=np.ones((1, count)),
        start=constants(1),
        fixed=1,
        prior=Prior(np.full(2, ODDS), SCALES, SCALES),
        rng=rng,
    )
    sizes, logs = sizes / sizes.mean(), [np.zeros(count)]
    for greed in np.repeat([GREED, 0], ROUNDS):
        excess = np.minimum(sizes / np.exp(logs[-1]), LARGEST_RATIO) - 1
        precision = weights / max(excess.var(), LEAST_VARIANCE)
        walk.step(logs[-1] + excess, precision, MOVES, greed)
        logs.append(np.clip(walk.index[0], *LOG_RANGE))
    return np.exp(np.mean(logs[-ROUNDS:], axis=0))


def choose_clip(residuals: Array) -> float:
    """Huber's threshold of least variance, among those that leave the mean nearly where it is."""
    least, best = residuals.var(), np.inf
    for clip in np.quantile(np.abs(residuals), 1 - CLIPPED_SHARES):
        clipped, inside = np.clip(residuals, -clip, clip), np.mean(np.abs(residuals) < clip)
        moved = abs(clipped.mean() - residuals.mean())
        if inside < 0.5 or moved >= CLIP_BIAS * clipped.std() / np.sqrt(len(clipped)):
            break
        if clipped.var() / inside**2 < CLIP_GAIN * least:
            least, best = clipped.var() / inside**2, clip
    return float(best)
