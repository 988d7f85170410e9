"""Traversal: blocks of rows go through one tree at a time.

A code above a node's cut goes to `child + 1`, any other to `child`. A leaf is its own child
and has the largest cut, so a row that has arrived stays there and the walk needs no branch.
"""

import numpy as np

from libc.math cimport M_PI, erfc, exp, isfinite, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t

cdef enum:
    BLOCK = 512
    LANES = 8
    # A tree of up to this many nodes is swept, not walked. A sweep tests every row at every node,
    # but many rows with one vector instruction.
    SMALL_TREE = 31


cdef class Walker:
    def __init__(self, trees):
        self.roots = np.cumsum(trees.sizes, dtype=np.int64) - trees.sizes
        self.sizes = np.ascontiguousarray(trees.sizes, np.int32)
        self.child, self.column, self.cut = trees.child, trees.column, trees.cut
        self.value, self.cover = trees.value, trees.cover
        self.ranks, self.levels = trees.ranks, trees.levels

    cdef void load(
        self, const uint16_t[:, ::1] codes, Py_ssize_t start, int count, int tree,
        uint16_t* block, int stride,
    ) noexcept nogil:
        """Copy rows to the block for the first tree, and re-rank their categories for each."""
        cdef int column, i, offset = 0
        if tree > 0 and self.ranks.shape[1] == 0:
            return
        for column in range(codes.shape[0]):
            if self.levels[column]:
                for i in range(count if self.may_use(tree, column) else 0):
                    block[column * stride + i] = self.ranks[tree, offset + codes[column, start + i]]
                offset += self.levels[column]
            elif tree == 0:
                for i in range(count):
                    block[column * stride + i] = codes[column, start + i]

    cdef bint may_use(self, int tree, int column) noexcept nogil:
        cdef Py_ssize_t node
        if self.sizes[tree] > SMALL_TREE:
            return True
        for node in range(self.roots[tree], self.roots[tree] + self.sizes[tree]):
            if self.column[node] == column and self.cut[node] != LEAF:
                return True
        return False

    cdef void sweep(self, int tree, const uint16_t* block, int count, int32_t* leaves) noexcept nogil:
        """Parents come before their children, so one pass over the nodes moves every row down."""
        cdef uint16_t at[BLOCK]
        cdef const uint16_t* codes
        cdef uint16_t node, cut, step
        cdef Py_ssize_t root = self.roots[tree]
        cdef int i
        for i in range(count):
            at[i] = 0
        for node in range(self.sizes[tree]):
            cut, step = self.cut[root + node], self.child[root + node] - node
            if cut != LEAF:
                codes = block + <size_t> self.column[root + node] * BLOCK
                for i in range(count):
                    at[i] += <uint16_t> (step + (codes[i] > cut)) & <uint16_t> -(at[i] == node)
        for i in range(count):
            leaves[i] = at[i]

    cdef void descend(self, int tree, const uint16_t* block, int count, int32_t* leaves) noexcept nogil:
        if self.sizes[tree] <= SMALL_TREE:
            self.sweep(tree, block, count, leaves)
            return
        cdef const int32_t* child = &self.child[self.roots[tree]]
        cdef const uint16_t* column = &self.column[self.roots[tree]]
        cdef const uint16_t* cut = &self.cut[self.roots[tree]]
        cdef size_t at[LANES]
        cdef size_t node
        cdef int lane, arrived, i = 0
        while i < count:
            for lane in range(LANES):
                at[lane] = 0
            arrived = cut[0]
            while arrived != LEAF:
                arrived = LEAF
                for lane in range(LANES):
                    node = at[lane]
                    node = child[node] + (block[<size_t> column[node] * BLOCK + i + lane] > cut[node])
                    at[lane] = node
                    arrived &= cut[node]
            for lane in range(LANES):
                leaves[i + lane] = <int32_t> at[lane]
            i += LANES

    def leaves(self, const uint16_t[:, ::1] codes):
        """The node that each row reaches in each tree, numbered across the forest."""
        cdef int32_t[:, ::1] found = np.empty((self.roots.shape[0], codes.shape[1]), np.int32)
        cdef uint16_t[::1] block = np.zeros(codes.shape[0] * BLOCK, np.uint16)
        cdef int32_t leaves[BLOCK]
        cdef Py_ssize_t start = 0
        cdef int tree, i, count
        with nogil:
            while start < codes.shape[1]:
                count = min(BLOCK, codes.shape[1] - start)
                for tree in range(self.roots.shape[0]):
                    self.load(codes, start, count, tree, &block[0], BLOCK)
                    self.descend(tree, &block[0], count, leaves)
                    for i in range(count):
                        found[tree, start + i] = self.roots[tree] + leaves[i]
                start += count
        return np.asarray(found)

    def bag_values(self, const uint16_t[:, ::1] codes, int bags, int steps, bint spread, int shared=0):
        """Each bag's sum of boosting steps plus its mean honest tree, as bags by rows.

        The first `shared` trees belong to no one bag, and their sum is added to all.
        With `spread`, also the variance among a bag's honest trees, averaged over the bags.
        """
        cdef int per_bag = (self.roots.shape[0] - shared) // bags
        cdef int honest = per_bag - steps
        cdef double[:, ::1] totals = np.zeros((bags, codes.shape[1]))
        cdef double[::1] within = np.zeros(codes.shape[1])
        cdef uint16_t[::1] block = np.zeros(codes.shape[0] * BLOCK, np.uint16)
        cdef int32_t leaves[BLOCK]
        cdef double common[BLOCK]
        cdef double sums[BLOCK]
        cdef double squares[BLOCK]
        cdef const double* value
        cdef double* total
        cdef Py_ssize_t start = 0
        cdef int bag, tree, i, count
        with nogil:
            while start < codes.shape[1]:
                count = min(BLOCK, codes.shape[1] - start)
                for i in range(count):
                    common[i] = 0
                for tree in range(shared):
                    self.load(codes, start, count, tree, &block[0], BLOCK)
                    self.descend(tree, &block[0], count, leaves)
                    value = &self.value[self.roots[tree]]
                    for i in range(count):
                        common[i] += value[leaves[i]]
                for bag in range(bags):
                    total = &totals[bag, start]
                    for i in range(count):
                        total[i] = common[i]
                        sums[i] = squares[i] = 0
                    for tree in range(shared + bag * per_bag, shared + (bag + 1) * per_bag):
                        self.load(codes, start, count, tree, &block[0], BLOCK)
                        self.descend(tree, &block[0], count, leaves)
                        value = &self.value[self.roots[tree]]
                        if tree - shared - bag * per_bag < steps:
                            for i in range(count):
                                total[i] += value[leaves[i]]
                        else:
                            for i in range(count):
                                sums[i] += value[leaves[i]]
                                squares[i] += value[leaves[i]] * value[leaves[i]]
                    if honest:
                        for i in range(count):
                            sums[i] /= honest
                            total[i] += sums[i]
                    if honest and spread:
                        for i in range(count):
                            within[start + i] += (squares[i] / honest - sums[i] * sums[i]) / bags
                start += count
        return np.asarray(totals), np.maximum(within, 0)

    def depth(self):
        """The most nodes on any path, or 0 if some tree is not safe to walk."""
        cdef Py_ssize_t nodes = self.child.shape[0], root, end, node, left
        cdef uint8_t[::1] depth = np.zeros(nodes, np.uint8)
        cdef int tree, trees = self.roots.shape[0]
        for tree in range(trees):
            root = self.roots[tree]
            end = self.roots[tree + 1] if tree + 1 < trees else nodes
            if not 0 <= root < end <= nodes:
                return 0
            depth[root] = 1
            for node in range(root, end):
                left = root + self.child[node]
                if not 0 < depth[node] <= MAX_DEPTH or self.column[node] >= self.levels.shape[0]:
                    return 0
                if not (isfinite(self.value[node]) and 1e-100 < self.cover[node] < 1e100):
                    return 0
                if self.cut[node] == LEAF:
                    if left != node:
                        return 0
                    continue
                if not node < left < end - 1 or depth[left] or depth[left + 1]:
                    return 0
                if self.cover[node] != self.cover[left] + self.cover[left + 1]:
                    return 0
                depth[left] = depth[left + 1] = depth[node] + 1
        return int(np.max(depth))


def add_term(
    double[:, ::1] totals, const int32_t[:, ::1] knots, const double[:, ::1] shares,
    const double[:, ::1] heights,
):
    """Add to `totals` (bags by rows) each column's height, interpolated from knot to next knot."""
    cdef int bags = totals.shape[0], column, bag
    cdef double[::1] sums = np.empty(bags)
    cdef const double* height
    cdef double share
    cdef Py_ssize_t row
    with nogil:
        for row in range(totals.shape[1]):
            sums[:] = 0
            for column in range(knots.shape[0]):
                height = &heights[knots[column, row], 0]
                share = shares[column, row]
                if share > 0:
                    for bag in range(bags):
                        sums[bag] += height[bag] + share * (height[bags + bag] - height[bag])
                else:
                    for bag in range(bags):
                        sums[bag] += height[bag]
            for bag in range(bags):
                totals[bag, row] += sums[bag]


def count_below(const double[::1] edges, const double[::1] values, uint16_t[::1] counts):
    """NumPy's `searchsorted`, several times as fast: searches run in step, with no branch."""
    cdef Py_ssize_t at[LANES]
    cdef double sought[LANES]
    cdef Py_ssize_t start = 0, span, half, lane, last = values.shape[0] - 1
    counts[:] = 0
    with nogil:
        while start <= last and edges.shape[0]:
            for lane in range(LANES):
                at[lane], sought[lane] = 0, values[min(start + lane, last)]
            span = edges.shape[0]
            while span > 1:
                half = span // 2
                for lane in range(LANES):
                    at[lane] += half * (edges[at[lane] + half - 1] < sought[lane])
                span -= half
            for lane in range(LANES):
                counts[min(start + lane, last)] = at[lane] + (edges[at[lane]] < sought[lane])
            start += LANES


def truncated_mean(const double[::1] centre, const double[::1] spread):
    """The mean of Normal(centre, spread²) cut off at zero.

    This is SciPy's `erfcx` formula without SciPy, which is slow to import.
    """
    cdef double[::1] means = np.empty(centre.shape[0])
    cdef double t, tail
    cdef Py_ssize_t i
    cdef int term
    with nogil:
        for i in range(centre.shape[0]):
            if spread[i] <= 0:
                means[i] = max(centre[i], 0.0)
                continue
            t = centre[i] / spread[i]
            if t > -8:
                means[i] = spread[i] * (t + sqrt(2 / M_PI) * exp(-t * t / 2) / erfc(-t / sqrt(2.0)))
            else:  # The continued fraction of the Mills ratio, where the direct form cancels.
                tail = 0
                for term in range(30, 0, -1):
                    tail = term / (tail - t)
                means[i] = spread[i] * tail
    return np.asarray(means)
