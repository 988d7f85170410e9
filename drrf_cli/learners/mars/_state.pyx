"""A chain's products, and the regression on them, to which changes are offered.

Most offers fail, and an exact test costs rows × products. So each is first tried on a sketch: the
same regression with its Gram matrix from a sample of rows, and its gradient still from all of them.
The sketch can only refuse. What it lets through is tested exactly.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport ddot, dgemv

from drrf_cli.learners.mars._products cimport as_products, fill

# The effective rows on which a product must rest. With fewer it could explain an outlier away.
cdef double LEAST_ROWS = 6
# A larger sketch wrongly refuses less, and saves less. It pays only if it is a small part of all.
cdef int SKETCH_ROWS = 400, LEAST_SKETCHED_ROWS = 1200
cdef double SKETCH_MARGIN = 0.3  # In log Bayes factors. Offers that fail by less go on.


cdef double fourth_powers(const double* values, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += (values[i] * values[i]) * (values[i] * values[i])
    return total


def sample_rows(Ridge ridge, int count):
    """Rows with their weights, drawn by how much of each feature they hold.

    So a rare arm, a far dose and a small subgroup are all in the sketch.
    """
    cdef double[::1] shares = np.zeros(ridge.rows), weights = np.empty(count)
    cdef Py_ssize_t[::1] rows = np.empty(count, np.intp)
    cdef double unit, spacing = 0, reached
    cdef int i, k
    with nogil:
        for k in range(ridge.size):
            unit = 1 / max(ridge.lengths[k] * ridge.lengths[k], 1e-200)
            for i in range(ridge.rows):
                shares[i] += ridge.design[k, i] * ridge.design[k, i] * unit
        for i in range(ridge.rows):
            spacing += shares[i] / count
        i, reached = 0, shares[0]
        for k in range(count):
            while reached < (k + 0.5) * spacing and i < ridge.rows - 1:
                i += 1
                reached += shares[i]
            rows[k], weights[k] = i, sqrt(spacing / shares[i])
    return np.asarray(rows), np.asarray(weights)


cdef class State:
    """There is room for `room` products, of which the first `size` are in use."""

    def __init__(self, columns, products, int room):
        self.columns, self.rows = columns, columns.shape[1]
        self.size, self.room = len(products), room
        self.store = np.zeros(room, products.dtype)
        self.store[: self.size] = products
        self.each = as_products(self.store)
        self.exact, self.sketch = Ridge(self.rows, room), Ridge(SKETCH_ROWS, room)
        self.is_sketched = self.rows >= LEAST_SKETCHED_ROWS
        self.residuals, self.first_residuals = np.empty((2, self.rows))
        self.evidence = np.empty(len(columns))

    @property
    def products(self):
        return self.store[: self.size]

    @property
    def regression(self):
        """The weighted design, and the posterior mean and covariance of the coefficients."""
        return self.exact.regression

    def pose(self, codings, response):
        """Set the regression. Both arguments are already divided by the noise's deviation."""
        cdef int k
        self.codings = codings
        with nogil:
            for k in range(self.size):
                self.fill(self.each + k, &self.exact.design[k, 0])
        self.exact.pose(self.products["variance"], response)
        if self.is_sketched:
            self.pose_sketch()

    def pose_sketch(self):
        """Its response is the present fit, and `first_residuals` bring in the rest."""
        design, coefs, _ = self.regression
        with nogil:
            self.exact.find_residuals(&self.first_residuals[0])
        rows, weights = sample_rows(self.exact, SKETCH_ROWS)
        self.sketch_rows, self.sketch_weights = rows, weights
        sampled = np.asarray(self.sketch.design)[: self.size]
        sampled[:] = design.take(rows, axis=1) * weights
        self.sketch.pose(self.products["variance"], coefs @ sampled, coefs)

    cdef void fill(self, const Product* product, double* values) noexcept nogil:
        fill(product, self.columns, &self.codings[product.coding, 0], values)

    cdef int promising_column(self, const Product* parent) noexcept nogil:
        """The column along which the residuals, times the parent, have the clearest slope."""
        cdef int one = 1, i, best = 0, count = self.columns.shape[0]
        cdef double plus = 1, zero = 0
        cdef double* values = &self.exact.values[0]
        self.exact.find_residuals(&self.residuals[0])
        self.fill(parent, values)
        for i in range(self.rows):
            values[i] *= self.residuals[i]
        dgemv("T", &self.rows, &count, &plus, <double*> &self.columns[0, 0], &self.rows,
              values, &one, &zero, &self.evidence[0], &one)
        for i in range(count):
            if fabs(self.evidence[i]) > fabs(self.evidence[best]) * (1 + 1e-6):
                best = i
        return best

    cdef double weigh_roughly(self, double variance, int old) noexcept nogil:
        cdef int one = 1, i
        cdef double* values = &self.exact.values[0]
        for i in range(SKETCH_ROWS):
            self.sketch.values[i] = values[self.sketch_rows[i]] * self.sketch_weights[i]
        cdef double pull = ddot(&self.rows, values, &one, &self.first_residuals[0], &one)
        return self.sketch.weigh(variance, old, pull)

    cdef void offer(self, const Product* new, int old, double bar) noexcept nogil:
        """Add a product, or put it in an old one's place, if the log Bayes factor passes `bar`."""
        cdef double* values = &self.exact.values[0]
        self.fill(new, values)
        if self.is_sketched and self.weigh_roughly(new.variance, old) < bar - SKETCH_MARGIN:
            return
        if not (self.exact.weigh(new.variance, old, 0) > bar and self.exact.is_distinct()):
            return
        if self.exact.squares ** 2 < LEAST_ROWS * fourth_powers(values, self.rows):
            return
        self.exact.take(new.variance, old)
        if self.is_sketched:
            self.sketch.take(new.variance, old)
        if old >= 0:
            self.each[old] = self.each[self.size - 1]
        self.size = self.exact.size
        self.each[self.size - 1] = new[0]

    cdef void remove(self, int old) noexcept nogil:
        self.exact.remove(old)
        if self.is_sketched:
            self.sketch.remove(old)
        self.size -= 1
        self.each[old] = self.each[self.size]
