"""A ridge regression on products, kept solved as they come and go.

With the coefficients integrated out, the evidence for adding, dropping or changing a product comes
from the inverse of the Gram matrix and a single pass over the rows.
"""

import numpy as np

from libc.math cimport fabs, log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot, dgemv, dger

from drrf_cli.estimator.auto.ramps._products cimport as_products, fill

# The effective rows on which a product must rest. With fewer it could explain an outlier away.
cdef double LEAST_ROWS = 6
# A product must differ from the others' span by this share of its size, or rounding would decide.
cdef double DISTINCT = 1e-10
# Nor may it be zero but for rounding: its prior must allow this much, in units of the noise.
cdef double NEGLIGIBLE = 1e-3


cdef double fourth_powers(const double* values, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += (values[i] * values[i]) * (values[i] * values[i])
    return total


cdef class Ridge:
    """There is room for `room` products, of which the first `size` are in use."""

    def __init__(self, columns, products, int room):
        self.columns, self.rows = columns, columns.shape[1]
        self.size, self.room = len(products), room
        self.store = np.zeros(room, products.dtype)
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

    cdef void fill(self, const Product* product, double* values) noexcept nogil:
        fill(product, self.columns, &self.codings[product.coding, 0], values)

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

    cdef double support(self, int k) noexcept nogil:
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

    cdef void offer(self, const Product* new, int old, double bar) noexcept nogil:
        """Add a product, or put it in an old one's place, if the log Bayes factor passes `bar`."""
        cdef int one = 1
        cdef double plus = 1, zero = 0, against = 0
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
        cdef double slack = moment - ddot(&self.size, &self.overlaps[0], &one, &self.coefs[0], &one)
        if old >= 0:
            against = self.support(old)
            fresh += self.solved[old] * self.solved[old] / self.inverse[old, old]
            slack += self.solved[old] * self.coefs[old] / self.inverse[old, old]
        if fresh <= 100 * DISTINCT * size:
            return
        if bar >= (slack * slack / fresh - log(fresh * new.variance)) / 2 - against:
            return
        if size * size < LEAST_ROWS * fourth_powers(values, self.rows):
            return
        if old >= 0:
            self.remove(old)
            self.overlaps[old] = self.overlaps[self.size]
            self.solve()
        self.append(new, fresh, slack)

    cdef void update_inverse(self, double factor) noexcept nogil:
        cdef int one = 1
        dger(&self.size, &self.size, &factor, &self.solved[0], &one, &self.solved[0], &one,
             &self.inverse[0, 0], &self.room)

    cdef void append(self, const Product* new, double fresh, double slack) noexcept nogil:
        cdef int k, last = self.size
        self.update_inverse(1 / fresh)
        for k in range(last):
            self.inverse[k, last] = self.inverse[last, k] = -self.solved[k] / fresh
            self.coefs[k] -= self.solved[k] * slack / fresh
        self.inverse[last, last], self.coefs[last] = 1 / fresh, slack / fresh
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
