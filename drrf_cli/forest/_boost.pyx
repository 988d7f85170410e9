"""Gradient boosting on columns of small codes, with no GIL held.

A tree grows by splitting its best leaf next. Only the smaller child's histogram is counted: the
other is its parent's less that one.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memset

cdef enum:
    CODES = 64

# Four singles, so that one vector instruction adds a row. They only choose splits.
ctypedef struct Sums:
    float total
    float weight
    float rows
    float unused

ctypedef struct Leaf:
    int node
    int start
    int stop
    int histogram
    int column
    int cut
    double gain

cdef double RIDGE = 1  # In rows of average weight. It keeps a light leaf's value small.


cdef class BoostedTrees:
    """Nodes lie end to end. A code above a node's cut goes to `child + 1`; a leaf's child is 0."""

    cdef const uint8_t[:, ::1] codes
    cdef const double[::1] weights
    cdef double[::1] residuals, value
    cdef int32_t[::1] order, spare, roots, child, column, cut
    cdef float[:, ::1] histograms
    cdef uint8_t[::1] leaf_bytes
    cdef int most_leaves, min_leaf, size
    cdef double rate, level
    cdef readonly int trees

    def __init__(self, codes, response, weights, int rounds, int leaves, int min_leaf, double rate):
        """`codes` is rows × columns, each under 64. There is room for `rounds` trees."""
        if codes.size and codes.max() >= CODES:
            raise ValueError("A code is too large for the histograms.")
        self.codes, self.weights = codes, weights
        self.level = np.average(response, weights=weights)
        self.residuals = response - self.level
        self.most_leaves, self.min_leaf, self.rate = leaves, min_leaf, rate
        self.order, self.spare = np.empty((2, len(codes) + 1), np.int32)
        self.roots = np.zeros(rounds, np.int32)
        self.child, self.column, self.cut = np.zeros((3, 2 * leaves * rounds), np.int32)
        self.value = np.zeros(2 * leaves * rounds)
        self.histograms = np.empty((leaves, 4 * CODES * codes.shape[1]), np.float32)
        self.leaf_bytes = np.empty(leaves * sizeof(Leaf), np.uint8)

    def fit(
        self, const uint8_t[:, ::1] codes, const double[::1] response, const double[::1] weights,
        int patience, double tolerance,
    ):
        """Add trees until `patience` in a row fail to lower these other rows' error by enough."""
        cdef double[::1] misses = np.subtract(response, self.level)
        cdef double[::1] errors = np.empty(self.roots.shape[0] + 1)
        cdef double mass = np.sum(weights), error
        cdef int i
        cdef bint gaining = True
        errors[0] = np.average(np.square(misses), weights=weights)
        with nogil:
            while gaining and self.trees < self.roots.shape[0]:
                self.grow()
                error = 0
                for i in range(codes.shape[0]):
                    misses[i] -= self.value_at(self.trees - 1, &codes[i, 0])
                    error += weights[i] * misses[i] * misses[i]
                errors[self.trees] = error / mass
                if self.trees >= patience:
                    gaining = False
                    for i in range(patience):
                        gaining |= errors[self.trees - i] < errors[self.trees - patience] - tolerance

    def predict(self, const uint8_t[:, ::1] codes):
        cdef double[::1] values = np.full(codes.shape[0], self.level)
        cdef int tree, i
        with nogil:
            for tree in range(self.trees):
                for i in range(codes.shape[0]):
                    values[i] += self.value_at(tree, &codes[i, 0])
        return np.asarray(values)

    cdef inline double value_at(self, int tree, const uint8_t* row) noexcept nogil:
        cdef int node = self.roots[tree]
        while self.child[node]:
            node = self.child[node] + (row[self.column[node]] > self.cut[node])
        return self.value[node]

    cdef void grow(self) noexcept nogil:
        cdef Leaf* leaves = <Leaf*> &self.leaf_bytes[0]
        cdef int i, best, count = 1
        for i in range(self.codes.shape[0]):
            self.order[i] = i
        leaves[0] = Leaf(self.size, 0, self.codes.shape[0], 0, 0, 0, 0)
        self.roots[self.trees] = self.size
        self.trees += 1
        self.size += 1
        self.count(leaves)
        self.find_split(leaves)
        while count < self.most_leaves:
            best = 0
            for i in range(count):
                if leaves[i].gain > leaves[best].gain:
                    best = i
            if leaves[best].gain <= 0:
                break
            count += 1
            self.split(leaves + best, leaves + count - 1, count)
        for i in range(count):
            self.fill(leaves + i)

    cdef void split(self, Leaf* left, Leaf* right, int count) noexcept nogil:
        """The parent becomes its left child, and the tree then has `count` leaves."""
        cdef int i, row, above, middle = left.start, moved = 0
        for i in range(left.start, left.stop):
            row = self.order[i]
            above = self.codes[row, left.column] > left.cut
            self.order[middle] = self.spare[moved] = row
            middle += 1 - above
            moved += above
        for i in range(moved):
            self.order[middle + i] = self.spare[i]
        self.child[left.node] = self.size
        self.column[left.node], self.cut[left.node] = left.column, left.cut
        right[0] = Leaf(self.size + 1, middle, left.stop, left.histogram, 0, 0, 0)
        left[0] = Leaf(self.size, left.start, middle, left.histogram, 0, 0, 0)
        self.size += 2
        if count == self.most_leaves:
            return
        cdef float* whole = &self.histograms[left.histogram, 0]
        cdef const float* part = &self.histograms[count - 1, 0]
        cdef Leaf* smaller = right if moved < middle - left.start else left
        smaller.histogram = count - 1
        self.count(smaller)
        for i in range(self.histograms.shape[1]):
            whole[i] -= part[i]
        self.find_split(left)
        self.find_split(right)

    cdef void count(self, const Leaf* leaf) noexcept nogil:
        cdef Sums* histogram = <Sums*> &self.histograms[leaf.histogram, 0]
        cdef Sums* sums
        cdef const uint8_t* codes
        cdef Py_ssize_t column, columns = self.codes.shape[1]
        cdef int i, row
        cdef float total, weight
        memset(histogram, 0, columns * CODES * sizeof(Sums))
        for i in range(leaf.start, leaf.stop):
            row = self.order[i]
            codes = &self.codes[row, 0]
            total, weight = <float> (self.weights[row] * self.residuals[row]), <float> self.weights[row]
            for column in range(columns):
                sums = histogram + column * CODES + codes[column]
                sums.total += total
                sums.weight += weight
                sums.rows += 1
                sums.unused += 1

    cdef void find_split(self, Leaf* leaf) noexcept nogil:
        cdef const Sums* sums = <Sums*> &self.histograms[leaf.histogram, 0]
        cdef int column, cut, most = leaf.stop - leaf.start - self.min_leaf
        cdef double total = 0, weight = 0, left, mass, other, rows, squares
        if most < self.min_leaf:
            return
        for cut in range(CODES):
            total += sums[cut].total
            weight += sums[cut].weight
        cdef double unsplit = total * total / (weight + RIDGE), best = unsplit
        for column in range(self.codes.shape[1]):
            left, mass, rows = 0, RIDGE, 0
            for cut in range(CODES):
                left += sums[cut].total
                mass += sums[cut].weight
                rows += sums[cut].rows
                if rows > most:
                    break
                other = weight + 2 * RIDGE - mass
                squares = left * left * other + (total - left) * (total - left) * mass
                if squares > best * mass * other and rows >= self.min_leaf and sums[cut].rows:
                    best = squares / (mass * other)
                    leaf.column, leaf.cut, leaf.gain = column, cut, best - unsplit
            sums += CODES

    cdef void fill(self, const Leaf* leaf) noexcept nogil:
        cdef double total = 0, weight = RIDGE
        cdef int i
        for i in range(leaf.start, leaf.stop):
            total += self.weights[self.order[i]] * self.residuals[self.order[i]]
            weight += self.weights[self.order[i]]
        self.value[leaf.node] = self.rate * total / weight
        for i in range(leaf.start, leaf.stop):
            self.residuals[self.order[i]] -= self.value[leaf.node]
