"""The local lines, the bias allowance and the checks of a cutoff, against plain calculations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drrf_cli.studies.cutoff.bandwidth import (
    BIAS_WEIGHT,
    CLEAR_WEIGHT,
    bias_allowance,
    bin_sides,
    choose_bandwidth,
    reach_of,
)
from drrf_cli.studies.cutoff.covariates import covariate_jumps, determined_columns, detrended
from drrf_cli.studies.cutoff.histograms import density_jump, find_heap
from drrf_cli.studies.cutoff.local_linear import Running, Window


def running_of(r, weights=None, clusters=None):
    weights = np.ones(len(r)) if weights is None else weights
    return Running(np.abs(r), r >= 0, weights, np.arange(len(r)) if clusters is None else clusters)


def plain_jump(r, y, weights, bandwidth):
    root = np.sqrt(weights * np.maximum(1 - np.abs(r) / bandwidth, 0))
    terms = np.column_stack([r >= 0, np.ones(len(r)), r, r * (r >= 0)])
    return np.linalg.lstsq(terms * root[:, None], y * root)[0][0]


def estimate(r, y):
    running = running_of(r)
    sides = bin_sides(running, y, reach_of(running))
    window = Window.of(running, choose_bandwidth(sides))
    allowance, near = bias_allowance(sides, window.bandwidth), y[window.index]
    return window.jump(near), np.sqrt(window.variance(near) + allowance**2), window.bandwidth


@pytest.mark.parametrize("size", [1, 6])
def test_the_jump_and_its_variance_are_least_squares_and_its_jackknife(size):
    rng = np.random.default_rng(size)
    r, weights, clusters = rng.uniform(-1, 1, 180), rng.uniform(1, 3, 180), np.arange(180) // size
    y = np.sin(3 * r) + (r >= 0) + rng.normal(size=180)
    window = Window.of(running_of(r, weights, clusters), 0.7)
    jump, near = plain_jump(r, y, weights, 0.7), y[window.index]
    assert_allclose(window.jump(near), jump)
    assert_allclose(np.average(window.scores(near), weights=window.rows.weights), jump)
    left_out = [plain_jump(r, y, weights * (clusters != c), 0.7) for c in np.unique(clusters)]
    assert_allclose(window.variance(near), np.sum((np.array(left_out) - jump) ** 2))


@pytest.mark.parametrize("values", [12, 4000])
def test_with_little_noise_the_allowance_is_the_bias(values):
    rng = np.random.default_rng(0)
    r = rng.choice(np.linspace(-1, 1, values), 6000)
    curve = np.where(r < 0, 3 * r**2, -(r**2))
    y = curve + rng.normal(size=len(r)) / 1000
    bias = plain_jump(r, curve, np.ones(len(r)), 0.6)
    assert bias > 0.1
    assert_allclose(bias_allowance(bin_sides(running_of(r), y, 1), 0.6), bias, rtol=0.05)


def test_the_bandwidth_is_the_textbook_optimum_for_a_dearer_bias():
    """For the triangular kernel, the least error is at 3.4375 (2σ² / (n f (m″₊ − m″₋)²))^(1/5)."""
    rng = np.random.default_rng(0)
    r = rng.uniform(-1, 1, 40_000)
    y = 5 * r * np.abs(r) + rng.normal(size=len(r)) / 2
    optimum = 3.4375 * (0.5 / (20_000 * 20**2)) ** 0.2
    assert_allclose(estimate(r, y)[2], optimum / (BIAS_WEIGHT + CLEAR_WEIGHT) ** 0.2, rtol=0.2)


def test_units_order_and_a_wild_distance_change_nothing():
    rng = np.random.default_rng(1)
    r = rng.normal(size=1000).round(2)
    y = np.sin(2 * r) + (r >= 0) + rng.normal(size=len(r))
    found, order = np.array(estimate(r, y)), np.argsort(y)
    assert_allclose(estimate(1e6 * r[order], 1e-5 * y[order] + 3), found * [1e-5, 1e-5, 1e6], 1e-5)
    assert_allclose(estimate(np.append(r, 1e12), np.append(y, 0)), found, rtol=0.05)


def test_intervals_cover_where_the_plain_difference_is_far_off():
    errors = []
    for rng in map(np.random.default_rng, range(100)):
        r = rng.uniform(-1, 1, 800)
        jump, error, _ = estimate(r, 2 * r + 2 * r * np.abs(r) + rng.normal(size=len(r)) / 2)
        errors.append(jump / error)
    assert abs(np.mean(errors)) < 0.45 and 0.7 < np.std(errors) < 1.15


@pytest.mark.parametrize("digits", [1, 9])
def test_the_density_test_sees_sorting_and_not_rounding(digits):
    rng = np.random.default_rng(0)
    r = rng.normal(0.4, 1, 20_000)
    sound = density_jump(running_of(r.round(digits)))
    assert sound.p_value > 0.05 and abs(sound.ratio - 1) < 0.15
    r = r[(r >= 0) | (rng.random(len(r)) < 0.5)]
    thinned = density_jump(running_of(np.floor(r * 10**digits) / 10**digits))
    assert thinned.p_value < 0.001 and abs(thinned.ratio - 2) < 0.4


def test_a_heap_is_of_clusters():
    r = np.append(np.random.default_rng(0).normal(size=500), np.zeros(30))
    assert find_heap(r, np.arange(530)) == (0, 30)
    assert find_heap(r, np.minimum(np.arange(530), 500)) is None
    assert find_heap(np.repeat(np.arange(-5.0, 5), 50), np.arange(500)) is None


def test_only_covariates_that_jump_are_found_to():
    rng = np.random.default_rng(0)
    r, noise = rng.uniform(-1, 1, 8000), rng.normal(size=(3, 8000))
    blank = np.where(rng.random(8000) < 0.1 + 0.4 * (r >= 0), np.nan, noise[2])
    level = rng.integers(2 + (r >= 0))
    columns = np.array(
        [noise[0], 9 * r * np.abs(r) + noise[1] / 9, noise[1] - (r >= 0), blank, level]
    )
    running = running_of(r)
    jumps = covariate_jumps(running, Window.of(running, 0.9), columns, np.array([0, 0, 0, 0, 3]))
    assert [jump.column for jump in jumps] == [2, 3, 4]
    assert_allclose(jumps[0].size, -1 / np.sqrt(1.25), atol=0.15)


def test_what_a_cluster_shares_does_not_follow_from_the_running_variable():
    rng, school = np.random.default_rng(0), np.arange(20_000) // 100
    r, wealth = rng.normal(size=(2, 200))[:, school]
    columns = np.array([wealth, 40 - r, r > 0])
    assert determined_columns(r, school, columns, np.array([0, 0, 2])) == [1, 2]


def test_the_trend_leaves_a_covariate_its_part():
    rng = np.random.default_rng(0)
    r = rng.uniform(-1, 1, 500)
    w = r + rng.normal(size=500) / 5
    assert_allclose(detrended(running_of(r), 2 * w + r**3 + (r >= 0), w[None]), 2 * w, atol=1e-6)
