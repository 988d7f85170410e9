from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfcx

from drrf_cli.forest._walk import truncated_mean
from drrf_cli.forest.bins import MAX_BINS, fit_bins
from drrf_cli.forest.forest import LEAF, Forest, Trees, little_bag_variance, no_term
from drrf_cli.forest.growing import Bag, Recipe, Rules, grow_forests, honest_rules
from drrf_cli.forest.kernel import grow_kernels, join_kernels
from drrf_cli.forest.rows import Blocks, Rows, deal_folds, halve
from drrf_cli.workers.threads import Workers

PAPER = Rules(5, 0, tries=3, balance=0.3, random_share=0.2, resolution=MAX_BINS)


def random_rows(count=600, cluster=1, seed=0):
    rng = np.random.default_rng(seed)
    targets = rng.uniform(size=(3, count))
    bins = fit_bins(targets, np.zeros(3, int))
    labels = 3 * targets[0] + rng.normal(size=count)
    weights = rng.uniform(0.5, 2, count)
    return Rows(bins.encode(targets), bins.levels, labels, weights, np.arange(count) // cluster)


def grow(rows, rules=PAPER, count=1):
    roles = np.zeros((count, len(rows)), np.uint8)
    bag = Bag(rows, np.arange(len(rows)), np.random.default_rng(1))
    return bag.grow(count, rules, roles), roles, bag.intercept


def test_a_code_at_the_cut_goes_left():
    stump = Trees(
        np.int32([3]), np.int32([1, 1, 2]), np.uint16([0, 0, 0]), np.uint16([4, LEAF, LEAF]),
        np.array([0.0, 10, 20]), np.array([3.0, 1, 2]), np.zeros((1, 0), np.uint16), np.int32([0]),
    )  # fmt: skip
    forest = Forest(stump, no_term(1), np.array([0.5]), 0)
    assert forest.predict(np.uint16([[0, 4, 5, 900]])).tolist() == [10.5, 10.5, 20.5, 20.5]
    assert forest.base_value == pytest.approx(0.5 + 50 / 3)


def test_splits_ignore_the_fillers_labels_and_leaves_ignore_the_choosers():
    rows = random_rows()
    tree, (roles,), intercept = grow(rows)
    noise = np.random.default_rng(2).normal(size=len(rows))
    other, _, _ = grow(replace(rows, labels=np.where(roles == 1, rows.labels, noise)))
    np.testing.assert_array_equal(tree.cut, other.cut)
    np.testing.assert_array_equal(tree.column, other.column)
    leaves = tree.walker().leaves(rows.codes)[0]
    for leaf in np.flatnonzero(tree.cut == LEAF):
        inside = (leaves == leaf) & (roles == 2)
        mean = np.average(rows.labels[inside], weights=rows.weights[inside])
        assert tree.value[leaf] + intercept == pytest.approx(mean)


@pytest.mark.parametrize("seed", range(5))
def test_paper_trees_are_balanced_with_leaves_of_r_to_2r(seed):
    rows = replace(random_rows(seed=seed), weights=np.ones(600))
    tree, _, _ = grow(rows)
    inner = np.flatnonzero(tree.cut != LEAF)
    shares = tree.cover[tree.child[inner]] / tree.cover[inner]
    assert shares.min() >= 0.3 - 1e-9 and shares.max() <= 0.7 + 1e-9
    assert set(tree.cover[tree.cut == LEAF]) <= {5, 6, 7, 8, 9}


def test_every_column_is_sometimes_split_on_first():
    rows = random_rows()
    trees, _, _ = grow(replace(rows, labels=100.0 * rows.codes[0]), count=300)
    firsts = np.bincount(trees.column[np.cumsum(trees.sizes) - trees.sizes]) / 300
    assert firsts[0] > 0.75 and firsts[1:].min() > 0.2 / 3 / 2


def test_clusters_stay_whole_in_halves_folds_and_honest_sets():
    rows, rng = random_rows(cluster=10), np.random.default_rng(0)
    in_half = np.isin(np.arange(600), halve(rows.clusters, rows.cluster_count, rng)[0])
    for labels in (in_half, deal_folds(rows.clusters, 4, rng), *grow(rows, count=5)[1]):
        by_cluster = labels.reshape(60, 10)
        assert (by_cluster == by_cluster[:, :1]).all() and len(np.unique(labels)) > 1


def test_no_cut_falls_between_equal_values():
    targets = np.repeat([[1.0, 2.0, 2.0, 7.0]], 100, axis=1)
    bins = fit_bins(targets, np.zeros(1, int))
    assert bins.encode(np.array([[0, 1, 2, 4, 7, 99, np.nan]])).tolist() == [[0, 0, 1, 1, 2, 2, 1]]


def test_kernel_weights_sum_to_one_and_reproduce_the_forest():
    rows = random_rows()
    kernel = join_kernels(grow_kernels("", rows, PAPER, 4, 3, np.random.SeedSequence(0), Workers()))
    weights = kernel.weights(rows.codes)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    kernel.trees.value = kernel.members @ rows.labels
    forest = Forest(kernel.trees, no_term(4), np.zeros(4), 0)
    np.testing.assert_allclose(forest.predict(rows.codes), weights @ rows.labels)


def test_an_out_of_bag_effect_ignores_the_rows_own_label():
    rows, recipe = random_rows(), Recipe([honest_rules(10, 3)], 8, 2, np.random.SeedSequence(0))
    moved = replace(rows, labels=rows.labels + 1000 * (np.arange(600) == 7))
    before, after = (
        grow_forests("", Blocks.of(r, Workers()), recipe).left_out(r, Workers())[0].effect
        for r in (rows, moved)
    )
    assert before[7] == after[7] and not np.allclose(before, after)


def test_little_bag_variance_has_the_known_values_in_any_unit():
    between, noise = np.array([2, 1, 0.5, 0]), np.array([1, 1, 1, 0.0])
    for unit in (1, 1e-30, 1e30):
        variance = little_bag_variance(between * unit, noise * unit, 50) / unit
        np.testing.assert_allclose(variance, [1.007055, 0.159577, 0.064549, 0], atol=1e-6)


def test_truncated_mean_matches_erfcx_far_into_the_tail():
    t = np.linspace(-100, 8, 500)
    expected = t + np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
    np.testing.assert_allclose(truncated_mean(t, np.ones(500)), expected, rtol=1e-9)
