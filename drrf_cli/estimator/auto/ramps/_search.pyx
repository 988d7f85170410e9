"""A random walk over sums of products, with their coefficients integrated out.

A product is one function of the treatment times up to three ramps, each in one column. Given
the products, the model is a ridge regression, so the evidence for adding, dropping or changing one
comes from the inverse of the Gram matrix and a single pass over the rows.
"""

import numpy as np

from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot, dgemv, dger

cdef enum:
    MAX_RAMPS = 3

cdef enum:
    LINE, HINGE, STEP, BEND

# A column clipped to [low, high], rescaled to rise from zero, less `anchor`.
ctypedef packed struct Ramp:
    int32_t column
    int32_t shape
    double low_rank
    double high_rank
    double low
    double high
    double anchor

ctypedef packed struct Product:
    int32_t coding  # Which function of the treatment; 0 is the constant.
    int32_t order
    double variance  # Of the coefficient's prior.
    Ramp ramps[MAX_RAMPS]

RAMP = np.dtype(
    [("column", "i4"), ("shape", "i4")]
    + [(name, "f8") for name in ("low_rank", "high_rank", "low", "high", "anchor")]
)
PRODUCT = np.dtype([("coding", "i4"), ("order", "i4"), ("variance", "f8"), ("ramps", RAMP, 3)])

# A ramp wider than this many deviations rises past 1, so that long tails do not flatten it.
cdef double UNIT_WIDTH = 2.5
# The chance of reusing a column or shape that the model has. Higher suits sparser problems.
cdef double REUSE = 0.6
# The prior odds of one more ramp in a product. Higher finds interactions sooner, true or not.
cdef double DEEPER = 0.4
# The chance that a ramp under the treatment is sought among the targets alone. Higher trusts
# that the user has named what modifies the effect.
cdef double TARGET_FIRST = 0.5
# The effective rows on which a product must rest. With fewer it could explain an outlier away.
cdef double LEAST_ROWS = 6
# A product must differ from the others' span by this share of its size, or rounding would decide.
cdef double DISTINCT = 1e-10
# Nor may it be zero but for rounding: its prior must allow this much, in units of the noise.
cdef double NEGLIGIBLE = 1e-3
# The share of moves that add a product. As many drop one, and the rest refine one.
cdef double BIRTHS = 0.15


cdef void multiply(const Ramp* ramp, const double* column, double* values, int count) noexcept nogil:
    """Clips with absolute values, since compilers vectorise those and not comparisons."""
    cdef double low = ramp.low, high = ramp.high, anchor = ramp.anchor, width = high - low, t
    cdef double slope = 0.5 / (width if ramp.shape == BEND else min(width, UNIT_WIDTH))
    cdef int i
    if ramp.shape == BEND:
        for i in range(count):
            t = (fabs(column[i] - low) - fabs(column[i] - high) + width) * slope
            values[i] *= t * t * (3 - 2 * t) - anchor
    else:
        for i in range(count):
            values[i] *= (fabs(column[i] - low) - fabs(column[i] - high) + width) * slope - anchor


cdef double fourth_powers(const double* values, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += (values[i] * values[i]) * (values[i] * values[i])
    return total


cdef void fill(
    const Product* product, const double[:, ::1] columns, const double* start, double* values
) noexcept nogil:
    cdef int j, count = columns.shape[1]
    memcpy(values, start, count * sizeof(double))
    for j in range(product.order):
        multiply(&product.ramps[j], &columns[product.ramps[j].column, 0], values, count)


cdef Product* as_products(products) except NULL:
    cdef unsigned char[::1] raw = products.view(np.uint8)
    return <Product*> &raw[0]


def evaluate(products, const double[:, ::1] columns):
    """Products × rows: each product of ramps, without its function of the treatment."""
    cdef Product* each = as_products(products)
    cdef double[:, ::1] values = np.empty((len(products), columns.shape[1]))
    cdef double[::1] ones = np.ones(columns.shape[1])
    cdef int k
    with nogil:
        for k in range(values.shape[0]):
            fill(each + k, columns, &ones[0], &values[k, 0])
    return np.asarray(values)


cdef class Search:
    """The products, of which the first `fixed` never change, and the regression on them."""

    cdef const double[:, ::1] columns, knots, codings
    cdef const double[::1] response, scales, odds
    cdef double[:, ::1] design, inverse
    cdef double[::1] coefs, values, overlaps, solved, residuals, evidence
    cdef Product* each
    cdef object store
    cdef int size, fixed, rows, room, targets
    cdef uint64_t state

    def __init__(self, *, columns, knots, int targets, products, int fixed, int room, seed):
        """`knots` holds each column's values at evenly spaced ranks. Targets are the first columns."""
        self.columns, self.knots, self.targets = columns, knots, targets
        self.rows, self.room, self.state = columns.shape[1], room, seed
        self.size, self.fixed = len(products), fixed
        self.store = np.zeros(room, PRODUCT)
        self.store[: self.size] = products
        self.each = as_products(self.store)
        self.design, self.inverse = np.empty((room, self.rows)), np.empty((room, room))
        self.coefs, self.overlaps, self.solved = np.zeros((3, room))
        self.values, self.residuals = np.empty((2, self.rows))
        self.evidence = np.empty(len(columns))

    @property
    def products(self):
        return self.store[: self.size]

    @property
    def regression(self):
        """The weighted design, and the posterior mean and covariance of the coefficients."""
        size = self.size
        inverse = np.asarray(self.inverse)[:size, :size]
        return np.asarray(self.design)[:size], np.asarray(self.coefs)[:size], inverse

    def pose(self, codings, response):
        """Set the regression. Both arguments are already divided by the noise's deviation."""
        cdef int k
        self.codings, self.response = codings, response
        with nogil:
            for k in range(self.size):
                self.fill(self.each + k, &self.design[k, 0])
        design, coefs, inverse = self.regression
        gram = design @ design.T
        gram.flat[:: self.size + 1] *= 1 + DISTINCT
        gram.flat[:: self.size + 1] += 1 / self.products["variance"]
        inverse[:] = np.linalg.inv(gram)
        inverse[:] = (inverse + inverse.T) / 2
        coefs[:] = inverse @ (design @ response)
        coefs += inverse @ (design @ response - gram @ coefs)

    def walk(self, int moves, double greed, const double[::1] scales, const double[::1] odds):
        """Try some moves, of which a share `greed` of births seek the column of most promise.

        `scales` and `odds` give the prior variance of a coefficient and the prior odds of one more
        product: first for products without the treatment, then for those with it.
        """
        cdef int move, group
        cdef double lot
        self.scales, self.odds = scales, odds
        with nogil:
            for move in range(moves):
                lot, group = self.uniform(), self.codings.shape[0] > 1 and self.uniform() < 0.5
                if lot < BIRTHS:
                    self.birth(group, self.uniform() < greed)
                elif lot < 2 * BIRTHS:
                    self.death(group)
                else:
                    self.change(group, self.uniform() < greed)

    cdef inline double uniform(self) noexcept nogil:
        """The SplitMix64 generator."""
        self.state += 0x9E3779B97F4A7C15ULL
        cdef uint64_t z = self.state
        z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
        z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
        return (((z ^ (z >> 31)) >> 11) + 0.5) / 9007199254740992.0

    cdef inline int below(self, int bound) noexcept nogil:
        return min(<int> (self.uniform() * bound), bound - 1)

    cdef inline void fill(self, const Product* product, double* values) noexcept nogil:
        fill(product, self.columns, &self.codings[product.coding, 0], values)

    cdef int count(self, int group) noexcept nogil:
        cdef int k, total = 0
        for k in range(self.fixed, self.size):
            total += (self.each[k].coding > 0) == group
        return total

    cdef int pick(self, int group) noexcept nogil:
        """A random product of the group, or -1 if it has none."""
        cdef int k, left = self.count(group)
        if left:
            left = self.below(left)
            for k in range(self.fixed, self.size):
                left -= (self.each[k].coding > 0) == group
                if left < 0:
                    return k
        return -1

    cdef const Ramp* example(self, int group) noexcept nogil:
        """Perhaps a ramp to take after: the more products there are, the likelier."""
        cdef int k
        if self.uniform() < 0.4:
            group = 0
        k = self.count(group)
        if self.uniform() * (k + 2) >= REUSE * k:
            return NULL
        k = self.pick(group)
        return &self.each[k].ramps[self.below(self.each[k].order)]

    cdef double knot(self, int column, double rank) noexcept nogil:
        cdef double place = min(max(rank, 0.0), 1.0) * (self.knots.shape[1] - 1)
        cdef int i = min(<int> place, self.knots.shape[1] - 2)
        return self.knots[column, i] + (place - i) * (self.knots[column, i + 1] - self.knots[column, i])

    cdef void place(self, Ramp* ramp) noexcept nogil:
        """Set the ends from their ranks. An anchor at the top follows the ramp's height."""
        ramp.low = self.knot(ramp.column, ramp.low_rank)
        ramp.high = max(self.knot(ramp.column, ramp.high_rank), ramp.low + 1e-7)
        if ramp.anchor >= 1 and ramp.shape == HINGE:
            ramp.anchor = max(1.0, (ramp.high - ramp.low) / UNIT_WIDTH)

    cdef void draw_shape(self, Ramp* ramp, int group) noexcept nogil:
        cdef const Ramp* example = self.example(group)
        cdef double first = self.uniform(), second = self.uniform(), width
        ramp.shape = example.shape if example else self.below(4)
        ramp.anchor = self.below(2)
        if ramp.shape == LINE:
            first, second = 0, 1
        elif ramp.shape == HINGE:
            second = 1 - ramp.anchor
        elif ramp.shape == STEP:
            second = first
        else:
            first, second = 1.4 * first - 0.2, 1.4 * second - 0.2
        ramp.low_rank, ramp.high_rank = min(first, second), max(first, second)
        self.place(ramp)
        if ramp.shape == LINE:
            width = min(ramp.high - ramp.low, UNIT_WIDTH)
            if self.uniform() < 0.6:
                ramp.anchor = -ramp.low / width
            else:
                ramp.anchor *= (ramp.high - ramp.low) / width

    cdef void draw_ramp(self, Ramp* ramp, int group) noexcept nogil:
        cdef const Ramp* example = self.example(group)
        cdef bint target = group and self.targets and self.uniform() < TARGET_FIRST
        cdef int choices = self.targets if target else self.columns.shape[0]
        ramp.column = example.column if example else self.below(choices)
        self.draw_shape(ramp, group)

    cdef int draw_coding(self, int group) noexcept nogil:
        cdef int k = self.pick(1) if group and self.uniform() < REUSE else -1
        if k >= 0:
            return self.each[k].coding
        return 1 + self.below(self.codings.shape[0] - 1) if group else 0

    cdef double draw_variance(self, int group) noexcept nogil:
        """From an inverse gamma law of shape one, which makes a coefficient Student's t of 2."""
        return self.scales[group] / -log(self.uniform())

    cdef void birth(self, int group, bint greedy) noexcept nogil:
        cdef Product new
        cdef double lot = self.uniform()
        cdef int parent = self.pick(group if lot < 0.3 else 1 - group) if lot < 0.4 else -1
        if self.size == self.room:
            return
        new.order = 0
        if parent >= 0:
            new = self.each[parent]
            if lot < 0.3 and (new.order == MAX_RAMPS or self.uniform() < 0.3):
                self.drop_ramp(&new)
        elif lot > 0.85:
            self.draw_ramp(&new.ramps[0], group)
            new.order = 1
        new.coding, new.variance = self.draw_coding(group), self.draw_variance(group)
        if parent < 0 or lot < 0.3:
            self.add_ramp(&new, group, greedy)
        self.offer(&new, -1, self.odds[group])

    cdef void add_ramp(self, Product* product, int group, bint greedy) noexcept nogil:
        cdef Ramp* ramp = &product.ramps[product.order]
        self.draw_ramp(ramp, group)
        if greedy:
            ramp.column = self.promising_column(product)
            self.draw_shape(ramp, group)
        product.order += 1

    cdef int promising_column(self, const Product* parent) noexcept nogil:
        """The column along which the residuals, times the parent, have the clearest slope."""
        cdef int one = 1, i, best = 0, count = self.columns.shape[0]
        cdef double plus = 1, minus = -1, zero = 0
        memcpy(&self.residuals[0], &self.response[0], self.rows * sizeof(double))
        dgemv("N", &self.rows, &self.size, &minus, &self.design[0, 0], &self.rows,
              &self.coefs[0], &one, &plus, &self.residuals[0], &one)
        self.fill(parent, &self.values[0])
        for i in range(self.rows):
            self.values[i] *= self.residuals[i]
        dgemv("T", &self.rows, &count, &plus, <double*> &self.columns[0, 0], &self.rows,
              &self.values[0], &one, &zero, &self.evidence[0], &one)
        for i in range(count):
            if fabs(self.evidence[i]) > fabs(self.evidence[best]) * (1 + 1e-6):
                best = i
        return best

    cdef void death(self, int group) noexcept nogil:
        cdef int k = self.pick(group)
        if k >= 0 and log(self.uniform() * self.odds[group]) < -self.support(k):
            self.remove(k)

    cdef void drop_ramp(self, Product* product) noexcept nogil:
        cdef int j = self.below(product.order)
        product.order -= 1
        product.ramps[j] = product.ramps[product.order]

    cdef void change(self, int group, bint greedy) noexcept nogil:
        cdef int k = self.pick(group), other
        if k < 0:
            return
        cdef Product new = self.each[k]
        cdef Ramp* ramp = &new.ramps[self.below(new.order)]
        cdef double lot = self.uniform(), odds = 1
        if lot < 0.35:
            if ramp.shape == LINE or not self.slide(ramp):
                return
        elif lot < 0.57:
            self.draw_shape(ramp, group)
        elif lot < 0.62:
            self.draw_ramp(ramp, group)
        elif lot < 0.76:
            if new.order == MAX_RAMPS:
                return
            self.add_ramp(&new, group, greedy)
            odds = DEEPER
        elif lot < 0.9:
            if new.order == 1:
                return
            self.drop_ramp(&new)
            odds = 1 / DEEPER
        else:
            if self.codings.shape[0] == 1:
                return
            other = self.uniform() < 0.6
            new.coding = self.draw_coding(other)
            if new.coding == self.each[k].coding:
                return
            if other != group:
                new.variance = self.draw_variance(other)
                odds = self.odds[other] / self.odds[group]
        self.offer(&new, k, odds)

    cdef bint slide(self, Ramp* ramp) noexcept nogil:
        """Move a ramp's ends, on any scale from the whole range to one row. False if off the edge."""
        cdef double shift = (self.uniform() - 0.5) * exp(-self.uniform() * log(self.rows / 8.0))
        cdef int ends = self.below(3) if ramp.shape == BEND else 2
        cdef double margin = 0.2 if ramp.shape == BEND else 0
        if ramp.shape == HINGE:
            ends = ramp.anchor > 0
        ramp.low_rank += shift * (ends != 1)
        ramp.high_rank += shift * (ends != 0)
        self.place(ramp)
        return -margin <= ramp.low_rank <= ramp.high_rank <= 1 + margin

    cdef inline double support(self, int k) noexcept nogil:
        """The log Bayes factor for keeping a product."""
        cdef double spread = max(self.inverse[k, k], 1e-300)
        return (log(spread / self.each[k].variance) + self.coefs[k] * self.coefs[k] / spread) / 2

    cdef double solve(self) noexcept nogil:
        """Regress the new values on the design, and return the squares that this explains."""
        cdef int one = 1
        cdef double plus = 1, zero = 0
        dgemv("T", &self.size, &self.size, &plus, &self.inverse[0, 0], &self.room,
              &self.overlaps[0], &one, &zero, &self.solved[0], &one)
        return ddot(&self.size, &self.overlaps[0], &one, &self.solved[0], &one)

    cdef void offer(self, const Product* new, int old, double odds) noexcept nogil:
        """Add a product, or put it in the place of an old one, by the Metropolis rule."""
        cdef int one = 1
        cdef double plus = 1, zero = 0, against = 0, bar = log(self.uniform() / odds)
        cdef double* values = &self.values[0]
        self.fill(new, values)
        cdef double size = ddot(&self.rows, values, &one, values, &one)
        if size * new.variance <= NEGLIGIBLE:
            return
        dgemv("T", &self.rows, &self.size, &plus, &self.design[0, 0], &self.rows,
              values, &one, &zero, &self.overlaps[0], &one)
        cdef double total = size * (1 + DISTINCT) + 1 / new.variance
        cdef double moment = ddot(&self.rows, values, &one, <double*> &self.response[0], &one)
        cdef double fresh = total - self.solve()
        cdef double pull = moment - ddot(&self.size, &self.overlaps[0], &one, &self.coefs[0], &one)
        if old >= 0:
            against = self.support(old)
            fresh += self.solved[old] * self.solved[old] / self.inverse[old, old]
            pull += self.solved[old] * self.coefs[old] / self.inverse[old, old]
        if fresh <= 100 * DISTINCT * size:
            return
        if bar >= (pull * pull / fresh - log(fresh * new.variance)) / 2 - against:
            return
        if size * size < LEAST_ROWS * fourth_powers(values, self.rows):
            return
        if old >= 0:
            self.remove(old)
            self.overlaps[old] = self.overlaps[self.size]
            self.solve()
        self.append(new, fresh, pull)

    cdef void update_inverse(self, double factor) noexcept nogil:
        cdef int one = 1
        dger(&self.size, &self.size, &factor, &self.solved[0], &one, &self.solved[0], &one,
             &self.inverse[0, 0], &self.room)

    cdef void append(self, const Product* new, double fresh, double pull) noexcept nogil:
        cdef int k, last = self.size
        self.update_inverse(1 / fresh)
        for k in range(last):
            self.inverse[k, last] = self.inverse[last, k] = -self.solved[k] / fresh
            self.coefs[k] -= self.solved[k] * pull / fresh
        self.inverse[last, last], self.coefs[last] = 1 / fresh, pull / fresh
        self.each[last] = new[0]
        memcpy(&self.design[last, 0], &self.values[0], self.rows * sizeof(double))
        self.size += 1

    cdef void remove(self, int old) noexcept nogil:
        """Take a product out of the regression, and move the last one to its place."""
        cdef int k, last = self.size - 1
        cdef double spread = self.inverse[old, old], coef = self.coefs[old]
        for k in range(self.size):
            self.solved[k] = self.inverse[old, k]
            self.coefs[k] -= self.solved[k] * coef / spread
        self.update_inverse(-1 / spread)
        self.size = last
        if old == last:
            return
        for k in range(last):
            self.inverse[old, k] = self.inverse[k, old] = self.inverse[last, k]
        self.inverse[old, old] = self.inverse[last, last]
        self.coefs[old], self.each[old] = self.coefs[last], self.each[last]
        memcpy(&self.design[old, 0], &self.design[last, 0], self.rows * sizeof(double))
