"""A forest's kernel: how much each training row counts at a query."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drrf_cli.arrays import Array
from drrf_cli.forest._grow import Labels
from drrf_cli.forest.forest import Trees, join_trees
from drrf_cli.forest.growing import Bag, Rules
from drrf_cli.forest.rows import Rows, halve
from drrf_cli.seeds import child_seed
from drrf_cli.workers.threads import Workers

ESTIMATION = 2


@dataclass
class Kernel:
    """Trees, and for each of their nodes the share that each training row has in it."""

    trees: Trees
    members: sparse.csr_array
    outside: Array  # The rows that none of the trees could draw.

    def visits(self, codes: Array) -> sparse.csr_array:
        """Return queries × nodes, with 1 / trees at each leaf that a query reaches."""
        leaves = self.trees.walker().leaves(codes).T
        entries = np.full(leaves.size, 1 / len(self.trees))
        starts = np.arange(len(leaves) + 1) * len(self.trees)
        shape = (len(leaves), len(self.trees.child))
        return sparse.csr_array((entries, leaves.ravel(), starts), shape=shape)

    def weights(self, codes: Array) -> sparse.csr_array:
        """Return queries × training rows. Each query's weights sum to one."""
        return self.visits(codes) @ self.members


def kernel_pair(
    pair: int,
    rows: Rows,
    rules: Rules,
    bag_size: int,
    relabel: Callable[[Array], Labels] | None,
    seed: np.random.SeedSequence,
) -> list[Kernel]:
    rng = np.random.default_rng(child_seed(seed, pair))
    bags = []
    halves = halve(rows.clusters, rows.cluster_count, rng)
    for index, outside in (halves, halves[::-1]):
        bag = Bag(rows, index, rng, relabel=relabel)
        roles = np.zeros((bag_size, len(index)), np.uint8)
        trees = bag.grow(bag_size, rules, roles)
        fills = roles == ESTIMATION
        leaves, members = trees.walker().leaves(bag.rows.codes)[fills], index[fills.nonzero()[1]]
        shares = rows.weights[members] / trees.cover[leaves]
        places = (leaves, members.astype(np.int32))
        matrix = sparse.csr_array((shares, places), (len(trees.child), len(rows)))
        bags.append(Kernel(trees, matrix, outside))
    return bags


def grow_kernels(
    stage: str,
    rows: Rows,
    rules: Rules,
    bags: int,
    bag_size: int,
    seed: np.random.SeedSequence,
    workers: Workers,
    relabel: Callable[[Array], Labels] | None = None,
) -> list[Kernel]:
    """Grow one kernel for each bag. Bags 2k and 2k + 1 are grown on complementary halves."""
    results = workers.map(
        stage, kernel_pair, range(bags // 2), rows, rules, bag_size, relabel, seed
    )
    return [bag for pair in results for bag in pair]


def join_kernels(bags: list[Kernel]) -> Kernel:
    members = sparse.vstack([bag.members for bag in bags], format="csr")
    return Kernel(join_trees([bag.trees for bag in bags]), members, np.empty(0, int))
