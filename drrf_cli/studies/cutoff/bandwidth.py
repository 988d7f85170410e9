"""How far lines miss a curved mean at the cutoff, and the bandwidth that this calls for.

Each side's mean is a free parabola plus a random curve, whose second derivative wanders as a
Brownian motion of unknown roughness. The posterior then gives the expected square of the bias at
any bandwidth, from the estimator's exact weights. It needs no pilot bandwidth and no limit, so it
holds for a running variable with few values too.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre
from scipy.special import softmax

from drrf_cli.arrays import Array
from drrf_cli.studies.cutoff.local_linear import Running, boundary_weights, triangular

BINS = 80  # On a side. More change nothing but the time.
GRADING = 1.5  # Their edges are at this power of even quantiles: finest next to the cutoff.
# Rows past this many upper quartiles of the distance are left out. A long tail says nothing of
# the curve at the cutoff, and one wild value would set the scale.
REACH = 3
LEAST_REACHED = 12  # Values, and clusters, on each side that has so many.
NOISE_DEGREE = 5  # Of the polynomial whose residuals are taken as noise.
NOISE_CELLS, NOISE_SHARE = 60, 0.2  # The noise is averaged over so many neighbours, or this share.
LEAST_NOISE = 0.02  # Of the mean. A stretch of equal outcomes would otherwise count as exact.

KNOTS = 20
# Roughness falls as (distance + NEAR × the median distance) to the power -DECAY. Without that, a
# smooth tail would vouch for the stretch by the cutoff. With more, bandwidths chase the noise.
NEAR, DECAY = 0.6, 2.5
# The roughnesses that are equally likely, as multiples of the least that the data could show. None
# is lower, because a curve that is just too faint to see still biases a wide window.
ROUGHNESS = np.logspace(0, 8, 41)
# The bandwidth of least error leaves a bias of half the standard deviation. So the squared bias
# counts for more than the variance, and that part of it which passes so many of its own
# variances for much more. This gives up a few per cent of error, for a bias under a third.
BIAS_WEIGHT, CLEAR_WEIGHT, CLEAR_VARIANCES = 1.2, 2.5, 3
CANDIDATES = 80
LEAST_UNITS = 10  # Rows, or clusters, within the bandwidth on each side.


@dataclass
class Binned:
    """One side, from the cutoff outward."""

    distance: Array
    weight: Array
    mean: Array
    variance: Array  # Of the mean.
    units: Array  # How many clusters, or rows, have been met up to and including the bin.


def reach_of(running: Running, bandwidth: float | None = None, most: float = np.inf) -> float:
    """Find how far out rows say something of the curves at the cutoff: at most so many
    bandwidths."""
    distances = [running.distance[side] for side in running.sides]
    reach = REACH * max(np.quantile(distance, 0.75) for distance in distances)
    if bandwidth:
        reach = np.clip(reach, bandwidth, most * bandwidth)
    for side, distance in zip(running.sides, distances, strict=True):
        order = np.argsort(distance, kind="stable")
        firsts = np.unique(running.clusters[side[order]], return_index=True)[1]
        for nearest in (np.unique(distance), np.sort(distance[order[firsts]])):
            reach = max(reach, nearest[:LEAST_REACHED][-1])
    return float(min(reach, running.distance.max()))


def bin_numbers(distance: Array) -> Array:
    """Bin the distances. A value is never split, and few values have a bin each."""
    edges = np.unique(distance)
    if len(edges) > BINS:
        places = (np.arange(BINS) / BINS) ** GRADING
        edges = np.union1d(np.quantile(distance, places, method="lower"), edges[:3])
    return np.searchsorted(edges, distance, "right") - 1


def _bin_side(rows: Running, values: Array) -> Binned:
    bins = bin_numbers(rows.distance)
    weight = np.bincount(bins, rows.weights)
    distance, mean = (np.bincount(bins, rows.weights * v) / weight for v in (rows.distance, values))

    # A cell is the part of a cluster that lies in one bin, so that its rows' shared noise counts.
    keys, cells = np.unique(bins * len(rows) + rows.clusters, return_inverse=True)
    owners, clusters = np.divmod(keys, len(rows))
    degree = min(NOISE_DEGREE, len(mean) - 1, max(len(keys) // 4, 1))
    curve = Legendre.fit(distance, mean, degree, w=np.sqrt(weight), full=True)[0]
    residuals = values - curve(np.minimum(rows.distance, distance[-1]))
    squares = np.bincount(cells, rows.weights * residuals) ** 2
    sizes = np.bincount(cells, rows.weights) ** 2
    noise, size = np.bincount(owners, squares), np.bincount(owners, sizes)
    middles = np.cumsum(np.bincount(owners)) - np.bincount(owners) / 2
    near = np.abs(middles[:, None] - middles) <= max(NOISE_CELLS, NOISE_SHARE * len(keys)) / 2
    local = np.maximum(near @ noise / (near @ size), LEAST_NOISE * noise.sum() / size.sum())
    local *= len(keys) / max(len(keys) - degree - 1, 1)

    firsts = owners[np.unique(clusters, return_index=True)[1]]
    units = np.cumsum(np.bincount(firsts, minlength=len(mean)))
    return Binned(distance, weight, mean, local * size / weight**2, units)


def bin_sides(running: Running, values: Array, reach: float) -> list[Binned]:
    """Bin the side below and the side above, as far as `reach`."""
    within = (side[running.distance[side] <= reach] for side in running.sides)
    sides = [_bin_side(running.take(side), values[side]) for side in within]
    pooled = np.mean([side.variance @ side.weight / len(side.mean) for side in sides])
    for side in sides:  # One may have no noise at all, as when nobody there is treated.
        least = max(LEAST_NOISE**2 * pooled, 1e-16 * np.var(values), 1e-100)
        side.variance = np.maximum(side.variance, least / side.weight)
    return sides


@dataclass
class Errors:
    """The jump and its errors, at each of some bandwidths."""

    jump: Array
    variance: Array
    bias: Array  # Its posterior mean,
    squared_bias: Array  # and that of its square.


@dataclass
class _Bias:
    """One side's bias at each bandwidth: a parabola's, and that of each independent wiggle."""

    parabola: Array
    parabola_variance: Array
    wiggles: Array  # Bandwidths × wiggles.
    clarity: Array  # How plainly the data would show each wiggle.
    seen: Array  # What they do show of it, in units of the noise.

    def given(self, spreads: Array) -> tuple[Array, Array, Array]:
        """Return, for each spread of the wiggles, its log likelihood and the bias's mean and
        variance."""
        prior = spreads[:, None] ** 2
        total = 1 + prior * self.clarity**2
        likelihood = -np.sum(np.log(total) + self.seen**2 / total, axis=1) / 2
        mean = self.parabola + (prior * self.clarity * self.seen / total) @ self.wiggles.T
        return likelihood, mean, self.parabola_variance + (prior / total) @ self.wiggles.T**2


def _side_bias(side: Binned, weights: Array, scale: float) -> _Bias:
    place, noise = side.distance[:, None] / scale, np.sqrt(side.variance)
    ends = np.unique(np.linspace(0, len(place) - 1, KNOTS + 1).astype(np.intp)[1:])
    edges = np.append(0, place[ends, 0])
    knots = (edges[1:] + edges[:-1]) / 2
    bends = np.maximum(place - knots, 0) ** 2 * np.sqrt(np.diff(edges) / (knots + NEAR) ** DECAY)

    # The parabola takes what it can of the means and of each bend. The rest shows the roughness.
    basis, triangle = np.linalg.qr(place ** np.arange(3) / noise[:, None])
    by_parabola = weights @ place**2 * basis[:, 2] / triangle[2, 2]
    both = np.column_stack([side.mean - side.mean[0], bends]) / noise[:, None]
    rest = both - basis @ (basis.T @ both)
    left, clarity, right = np.linalg.svd(rest[:, 1:], full_matrices=False)
    clarity[len(place) - 3 :] = 0
    return _Bias(
        parabola=by_parabola @ both[:, 0],
        parabola_variance=np.sum(by_parabola**2, axis=1),
        wiggles=(weights @ bends - by_parabola @ both[:, 1:]) @ right.T,
        clarity=clarity,
        seen=left.T @ rest[:, 0],
    )


def errors_at(sides: list[Binned], bandwidths: Array) -> Errors:
    """Estimate the jump's errors. The two sides share their roughness, but not their curves."""
    weights = [
        boundary_weights(
            side.distance, side.weight * triangular(side.distance, bandwidths[:, None])
        )
        for side in sides
    ]
    distance, weight = np.hstack([(side.distance, side.weight) for side in sides])
    scale = float(
        np.quantile(distance, 0.5, weights=weight * (distance > 0), method="inverted_cdf")
    )
    biases = [_side_bias(side, w, scale) for side, w in zip(sides, weights, strict=True)]
    clarity = np.sqrt(np.mean([bias.clarity[0] ** 2 for bias in biases]))
    spreads = ROUGHNESS / clarity if clarity else np.zeros(1)
    likelihoods, means, variances = zip(*(bias.given(spreads) for bias in biases), strict=True)
    posterior, gaps = softmax(sum(likelihoods)), means[1] - means[0]
    return Errors(
        jump=weights[1] @ sides[1].mean - weights[0] @ sides[0].mean,
        variance=weights[0] ** 2 @ sides[0].variance + weights[1] ** 2 @ sides[1].variance,
        bias=posterior @ gaps,
        squared_bias=posterior @ (gaps**2 + sum(variances)),
    )


def bias_allowance(sides: list[Binned], bandwidth: float) -> float:
    """Return the root of the bias's expected square."""
    return float(np.sqrt(errors_at(sides, np.array([bandwidth])).squared_bias[0]))


def choose_bandwidth(sides: list[Binned]) -> float:
    """Choose the bandwidth of least expected error, among those that leave enough on each side."""
    last = [max(int(np.searchsorted(side.units, LEAST_UNITS)), 1) for side in sides]
    beyond = [np.append(side.distance, 2 * side.distance[-1] - side.distance[-2]) for side in sides]
    least = max(d[min(k + 1, len(d) - 1)] for d, k in zip(beyond, last, strict=True))
    candidates = np.geomspace(least, max(d[-1] for d in beyond), CANDIDATES)
    errors = errors_at(sides, candidates)
    clear = errors.bias**2 - CLEAR_VARIANCES * (errors.squared_bias - errors.bias**2)
    costs = BIAS_WEIGHT * errors.squared_bias + CLEAR_WEIGHT * np.maximum(clear, 0)
    return float(candidates[np.argmin(errors.variance + costs)])
