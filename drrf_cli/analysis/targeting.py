"""The targeting curve (TOC) and the area under it (AUTOC), as scores.

Who is in the top fifth depends on the other rows that were drawn. So each score holds a row's
influence through the ranks as well as through its own value, which largely cancel where the
priorities are good.
"""

from collections.abc import Iterable

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import Score

CURVE_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# The effect at the edge of a top share is the mean score within this much of the ranking, on
# either side. An error in it enters the variance only by its square.
EDGE_WINDOW = 0.05


def targeting_scores(priorities: Array, scores: Array, weights: Array) -> Array:
    """A row of scores for the AUTOC, then one for each point of the curve.

    A set of tied rows spans [low, high] of the ranking from the top. Its weight is the mean over
    that span of -log(u) - 1, or of 1{u ≤ share} / share - 1.
    """
    ties = np.unique(-priorities, return_inverse=True)[1]
    shares = weights / weights.sum()
    scores, mass = scores - shares @ scores, np.bincount(ties, shares)
    if len(mass) == 1:
        return np.zeros((1 + len(CURVE_SHARES), len(scores)))
    means, high = np.bincount(ties, shares * scores) / mass, np.cumsum(mass)
    low = np.append(0, high[:-1])
    log_low, log_high = np.log(np.where(low > 0, low, high)), np.log(high)

    area = (low * log_low - high * log_high) / mass
    # One more row pushes all the later ties down the ranking, and widens its own.
    pushed = means * (log_low - log_high)
    through_ranks = pushed.sum() - np.cumsum(pushed) - means * (log_high + 1 + area)
    found = [area[ties] * scores + (through_ranks - mass @ through_ranks)[ties]]
    for share in CURVE_SHARES:
        near = np.diff(np.append(0, high).clip(share - EDGE_WINDOW, share + EDGE_WINDOW))
        point = np.clip(share - low, 0, mass) / mass / share - 1
        found.append(point[ties] * (scores - near @ means / near.sum()))
    return np.array(found)


def targeting_lines(terms: Array, rows: Score, level: float) -> list[Line]:
    """`terms` are from `targeting_scores`, and `rows` has their weights and clusters."""
    return lines_of_targeting(map(rows.of, terms), level)


def lines_of_targeting(scores: Iterable[Score], level: float) -> list[Line]:
    area, *points = (score.jackknife() for score in scores)
    lines = [area.one_sided("targeting", "autoc", level)]
    for share, point in zip(CURVE_SHARES, points, strict=True):
        lines.append(point.line("targeting_curve", f"top_{share * 100:.0f}_percent", level))
        lines[-1].p_value = np.nan
    return lines
