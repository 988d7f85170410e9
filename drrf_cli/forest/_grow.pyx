"""Tree growth on binned targets.

A tree has two sets of rows: "splitting rows", whose labels pick the splits, and "estimation rows",
whose labels give the leaves their values. In an honest tree they share no cluster. In boosting
every row is an estimation row.
"""

import numpy as np

from libc.stdint cimport int32_t, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memset

cdef enum:
    LEAF = 65535
    SPLITTING = 1
    ESTIMATION = 2

# A level's mean is shrunk as if by this many average rows. Fewer lets rare levels rank by luck.
cdef double LEVEL_PRIOR_ROWS = 5

ctypedef struct Bucket:
    double total
    double weight
    int splitting_rows
    int estimation_rows

ctypedef struct Split:
    double gain
    int imbalance
    int column
    int cut

ctypedef struct Level:
    double mean
    uint64_t draw
    int code


cdef class Labels:
    """The value that splits try to separate. A subclass may recompute it at every node."""

    def __init__(self, values):
        self.values = np.array(values, dtype=np.float64)

    cdef void refresh(self, const int* rows, int count) noexcept nogil:
        pass


cdef int compare_levels(const void* first, const void* second) noexcept nogil:
    cdef const Level* a = <const Level*> first
    cdef const Level* b = <const Level*> second
    if a.mean != b.mean:
        return -1 if a.mean < b.mean else 1
    return -1 if a.draw < b.draw else 1


cdef int partition(int* rows, int count, const uint16_t* column, int cut, int* spare) noexcept nogil:
    """Move rows at or below the cut to the front, keeping their order, and count them."""
    cdef int i, row, goes_right, left = 0, right = 0
    for i in range(count):
        row = rows[i]
        goes_right = column[row] > cut
        rows[left] = row
        spare[right] = row
        left += 1 - goes_right
        right += goes_right
    for i in range(right):
        rows[left + i] = spare[i]
    return left


cdef class Grower:
    """Grows trees, one at a time, on rows that are sorted by cluster."""

    cdef const uint16_t[:, ::1] codes
    cdef uint16_t[:, ::1] ordered  # The codes, with each category replaced by its rank.
    cdef const int32_t[::1] levels
    cdef const int32_t[::1] cluster_starts
    cdef const double[::1] weights
    cdef Labels labels
    cdef uint64_t state

    cdef int min_leaf, min_splitting, max_depth, tries, resolution
    cdef double balance, random_share, rate

    cdef int[::1] splitting_rows, estimation_rows, spare, columns, every_column
    cdef uint8_t[::1] bucket_bytes, level_bytes

    cdef int size
    cdef int32_t[::1] child
    cdef uint16_t[::1] column, cut
    cdef double[::1] value, cover

    def __init__(self, codes, levels, cluster_starts, Labels labels, weights, seed):
        rows = codes.shape[1]
        self.codes = codes
        self.ordered = codes.copy()
        self.levels = levels
        self.cluster_starts = cluster_starts
        self.labels = labels
        self.weights = weights
        self.state = seed
        self.splitting_rows = np.empty(rows + 1, np.intc)
        self.estimation_rows = np.empty(rows + 1, np.intc)
        self.spare = np.empty(rows + 1, np.intc)
        self.every_column = np.arange(codes.shape[0], dtype=np.intc)
        self.bucket_bytes = np.empty((LEAF + 2) * sizeof(Bucket), np.uint8)
        self.level_bytes = np.empty((np.max(levels) + 1) * sizeof(Level), np.uint8)

    def grow(self, int trees, rules, double rate=0, uint8_t[:, ::1] roles=None):
        """Grow honest trees or, with a learning rate, boosting steps that reduce the labels.

        `roles`, if given, receives 1 for each tree's splitting rows and 2 for its estimation rows.
        """
        self.min_leaf = rules.min_leaf
        self.min_splitting = rules.min_splitting
        self.max_depth = rules.max_depth
        self.tries = rules.tries
        self.columns = np.array(rules.columns, np.intc) if rules.columns else self.every_column
        self.resolution = rules.resolution
        self.balance = rules.balance
        self.random_share = rules.random_share
        self.rate = rate
        leaves = min(self.codes.shape[1] // rules.min_leaf + 1, 1 << min(rules.max_depth, 30))
        arrays = [
            np.empty(2 * leaves * trees, dtype)
            for dtype in (np.int32, np.uint16, np.uint16, np.float64, np.float64)
        ]
        self.child, self.column, self.cut, self.value, self.cover = arrays
        cdef int32_t[::1] sizes = np.empty(trees, np.int32)
        cdef uint16_t[:, ::1] ranks = np.empty((trees, np.sum(self.levels) + 1), np.uint16)
        cdef double share = rules.share
        cdef bint record = roles is not None
        cdef int tree, i, root, splitting, estimating
        self.size = 0
        with nogil:
            for tree in range(trees):
                self.draw_rows(share, &splitting, &estimating)
                if record:
                    for i in range(splitting):
                        roles[tree, self.splitting_rows[i]] = SPLITTING
                    for i in range(estimating):
                        roles[tree, self.estimation_rows[i]] = ESTIMATION
                self.rank_levels(splitting, &ranks[tree, 0])
                root = self.size
                self.size += 1
                self.grow_node(root, root, 0, &self.splitting_rows[0], splitting, &self.estimation_rows[0], estimating)
                sizes[tree] = self.size - root
        nodes = [array[: self.size].copy() for array in arrays]
        used_ranks = np.asarray(ranks)[:, : ranks.shape[1] - 1].copy()
        return np.asarray(sizes), *nodes, used_ranks, np.asarray(self.levels)

    cdef inline uint64_t random_bits(self) noexcept nogil:
        """The SplitMix64 generator."""
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t z = self.state
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
        return z ^ (z >> 31)

    cdef inline int below(self, int bound) noexcept nogil:
        return <int> (((self.random_bits() >> 32) * <uint64_t> bound) >> 32)

    cdef void draw_rows(self, double share, int* splitting, int* estimating) noexcept nogil:
        """Deal whole clusters to the two sets by selection sampling, which keeps rows in order."""
        cdef int clusters = self.cluster_starts.shape[0] - 1
        cdef int to_estimate = max(1, <int> (share * clusters / 2))
        cdef int to_split = min(to_estimate, clusters - to_estimate)
        cdef int cluster, row, draw, chooses, fills, chosen = 0, filled = 0
        cdef bint boosting = self.rate > 0
        cdef int* splitting_rows = &self.splitting_rows[0]
        cdef int* estimation_rows = &self.estimation_rows[0]
        if boosting:
            to_split, to_estimate = max(1, <int> (share * clusters)), 0
        for cluster in range(clusters):
            draw = self.below(clusters - cluster)
            chooses = draw < to_split
            fills = (draw < to_split + to_estimate) - chooses
            to_split -= chooses
            to_estimate -= fills
            for row in range(self.cluster_starts[cluster], self.cluster_starts[cluster + 1]):
                splitting_rows[chosen] = row
                estimation_rows[filled] = row
                chosen += chooses
                filled += fills | boosting
        splitting[0], estimating[0] = chosen, filled

    cdef void rank_levels(self, int splitting, uint16_t* ranks) noexcept nogil:
        """Order each category's levels by their splitting rows' mean label."""
        cdef Bucket* buckets = <Bucket*> &self.bucket_bytes[0]
        cdef Level* order = <Level*> &self.level_bytes[0]
        cdef int column, count, i, row
        cdef double total, weight, mean
        cdef bint fresh = False
        for column in range(self.codes.shape[0]):
            count = self.levels[column]
            if count == 0:
                continue
            if not fresh:
                self.labels.refresh(&self.splitting_rows[0], splitting)
                fresh = True
            memset(buckets, 0, count * sizeof(Bucket))
            total = weight = 0
            for i in range(splitting):
                row = self.splitting_rows[i]
                buckets[self.codes[column, row]].total += self.weights[row] * self.labels.values[row]
                buckets[self.codes[column, row]].weight += self.weights[row]
                total += self.weights[row] * self.labels.values[row]
                weight += self.weights[row]
            for i in range(count):
                mean = 0
                if buckets[i].weight > 0:
                    mean = buckets[i].total - buckets[i].weight * total / weight
                    mean /= buckets[i].weight + LEVEL_PRIOR_ROWS * weight / splitting
                order[i] = Level(mean, self.random_bits(), i)
            qsort(order, count, sizeof(Level), compare_levels)
            for i in range(count):
                ranks[order[i].code] = i
            for row in range(self.codes.shape[1]):
                self.ordered[column, row] = ranks[self.codes[column, row]]
            ranks += count

    cdef void grow_node(
        self, int root, int node, int depth, int* splitting_rows, int splitting, int* estimation_rows, int estimating
    ) noexcept nogil:
        cdef Split best = Split(-1, 0, -1, 0)
        cdef int least = max(self.min_leaf, <int> (self.balance * estimating + 0.999999))
        cdef int count = self.columns.shape[0]
        cdef int i, pick, tries, left, left_splitting, left_estimating
        if depth < self.max_depth and estimating >= 2 * least and splitting >= 2 * self.min_splitting:
            self.labels.refresh(splitting_rows, splitting)
            tries = 1 if self.below(1000) < 1000 * self.random_share else self.tries
            for i in range(count):
                if i >= tries and best.column >= 0:
                    break
                pick = i + self.below(count - i)
                self.columns[i], self.columns[pick] = self.columns[pick], self.columns[i]
                self.try_column(self.columns[i], least, splitting_rows, splitting, estimation_rows, estimating, &best)
        if best.column < 0:
            self.fill_leaf(root, node, estimation_rows, estimating)
            return
        cdef const uint16_t* codes = &self.ordered[best.column, 0]
        left_splitting = partition(splitting_rows, splitting, codes, best.cut, &self.spare[0])
        left_estimating = partition(estimation_rows, estimating, codes, best.cut, &self.spare[0])
        left = self.size
        self.size += 2
        self.grow_node(root, left, depth + 1, splitting_rows, left_splitting, estimation_rows, left_estimating)
        self.grow_node(
            root, left + 1, depth + 1,
            splitting_rows + left_splitting, splitting - left_splitting,
            estimation_rows + left_estimating, estimating - left_estimating,
        )
        self.child[node] = left - root
        self.column[node] = best.column
        self.cut[node] = best.cut
        self.value[node] = 0
        self.cover[node] = self.cover[left] + self.cover[left + 1]

    cdef void fill_leaf(self, int root, int node, const int* estimation_rows, int estimating) noexcept nogil:
        cdef double total = 0, weight = 0, value
        cdef int i
        for i in range(estimating):
            total += self.weights[estimation_rows[i]] * self.labels.values[estimation_rows[i]]
            weight += self.weights[estimation_rows[i]]
        value = total / weight
        if self.rate > 0:
            value *= self.rate
            for i in range(estimating):
                self.labels.values[estimation_rows[i]] -= value
        self.child[node] = node - root
        self.column[node] = 0
        self.cut[node] = LEAF
        self.value[node] = value
        self.cover[node] = weight

    cdef void try_column(
        self, int column, int least,
        const int* splitting_rows, int splitting, const int* estimation_rows, int estimating, Split* best,
    ) noexcept nogil:
        """Scan a histogram of the node's own range, so that cuts get finer as nodes narrow."""
        cdef const uint16_t* codes = &self.ordered[column, 0]
        cdef const double* labels = &self.labels.values[0]
        cdef const double* weights = &self.weights[0]
        cdef Bucket* buckets = <Bucket*> &self.bucket_bytes[0]
        cdef int* gathered = &self.spare[0]
        cdef int i, row, code, low = LEAF, high = 0, shift = 0
        for i in range(estimating):
            code = codes[estimation_rows[i]]
            gathered[i] = code
            low = min(low, code)
            high = max(high, code)
        if low == high:
            return
        while (high - low) >> shift >= self.resolution:
            shift += 1
        low -= self.below(1 << shift)  # Trees cut at different places, so their mean is smooth.
        cdef int last = (high - low) >> shift
        memset(buckets, 0, (last + 1) * sizeof(Bucket))
        for i in range(estimating):
            buckets[(gathered[i] - low) >> shift].estimation_rows += 1
        cdef Bucket* bucket
        cdef double total = 0, weight = 0
        for i in range(splitting):
            row = splitting_rows[i]
            bucket = buckets + min(max(codes[row] - low, 0) >> shift, last)
            bucket.total += weights[row] * labels[row]
            bucket.weight += weights[row]
            bucket.splitting_rows += 1
        for i in range(last + 1):
            total += buckets[i].total
            weight += buckets[i].weight

        cdef Bucket left = Bucket(0, 0, 0, 0)
        cdef double gain, mean = total / weight if splitting else 0
        cdef int imbalance
        for i in range(last):
            left.total += buckets[i].total - mean * buckets[i].weight
            left.weight += buckets[i].weight
            left.splitting_rows += buckets[i].splitting_rows
            left.estimation_rows += buckets[i].estimation_rows
            if estimating - left.estimation_rows < least or splitting - left.splitting_rows < self.min_splitting:
                break
            if left.estimation_rows < least or left.splitting_rows < self.min_splitting:
                continue
            gain = 0
            if 0 < left.splitting_rows < splitting and left.weight < weight:
                gain = left.total * left.total / (left.weight * (weight - left.weight))
            imbalance = abs(2 * left.estimation_rows - estimating)
            # Gains that differ only by rounding are ties, which go to the more even split.
            if gain > best.gain * (1 + 1e-9) or (
                gain >= best.gain * (1 - 1e-9) and imbalance < best.imbalance
            ):
                best[0] = Split(gain, imbalance, column, low + ((i + 1) << shift) - 1)
