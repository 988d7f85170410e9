"""A ridge regression, kept solved as features come and go.

With the coefficients integrated out, the evidence for adding, dropping or changing a feature comes
from the inverse of the Gram matrix and a single pass over the rows.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport ddot, dgemv, dger

# A feature must differ from the others' span by this share of its size, or rounding would decide.
cdef double DISTINCT = 1e-10
# Nor may it be zero but for rounding: its prior must allow this much, in units of the noise.
cdef double NEGLIGIBLE = 1e-3


cdef class Ridge:
    """There is room for `room` features, of which the first `size` are in use.

    All values are already divided by the noise's deviation. A candidate is put in `values`.
    """

    def __init__(self, int rows, int room):
        self.rows, self.size, self.room = rows, 0, room
        self.design, (self.gram, self.inverse) = np.empty((room, rows)), np.empty((2, room, room))
        self.coefs, self.moments, self.variances, self.lengths = np.zeros((4, room))
        self.overlaps, self.solved, self.misfit = np.zeros((3, room))
        self.values = np.empty(rows)

    @property
    def regression(self):
        """The design, and the posterior mean and covariance of the coefficients."""
        size = self.size
        inverse = np.asarray(self.inverse)[:size, :size]
        return np.asarray(self.design)[:size], np.asarray(self.coefs)[:size], inverse

    def pose(self, variances, response, known_coefs=None):
        """Start afresh on the features in `design`, whose coefficients have these variances."""
        self.size, self.response = len(variances), response
        design, coefs, inverse = self.regression
        gram = design @ design.T
        np.asarray(self.variances)[: self.size] = variances
        np.asarray(self.lengths)[: self.size] = np.sqrt(gram.diagonal())
        gram.flat[:: self.size + 1] = gram.diagonal() * (1 + DISTINCT) + 1 / variances
        np.asarray(self.gram)[: self.size, : self.size] = gram
        inverse[:] = np.linalg.inv(gram)
        inverse[:] = (inverse + inverse.T) / 2
        moments = np.asarray(self.moments)[: self.size]
        moments[:] = design @ response if known_coefs is None else gram @ known_coefs
        coefs[:] = inverse @ moments
        self.refine(&self.coefs[0], &self.moments[0])

    cdef void find_residuals(self, double* residuals) noexcept nogil:
        cdef int one = 1
        cdef double plus = 1, minus = -1
        memcpy(residuals, &self.response[0], self.rows * sizeof(double))
        dgemv("N", &self.rows, &self.size, &minus, &self.design[0, 0], &self.rows,
              &self.coefs[0], &one, &plus, residuals, &one)

    cdef double support(self, int k) noexcept nogil:
        """The log Bayes factor for keeping a feature."""
        cdef double spread = max(self.inverse[k, k], 1e-300)
        return (log(spread / self.variances[k]) + self.coefs[k] * self.coefs[k] / spread) / 2

    cdef void times(self, double* matrix, double factor, double* vector, double* result) noexcept nogil:
        """Add `factor` × matrix × vector to the result."""
        cdef int one = 1
        cdef double plus = 1
        dgemv("T", &self.size, &self.size, &factor, matrix, &self.room, vector, &one, &plus, result, &one)

    cdef void refine(self, double* solution, const double* wanted) noexcept nogil:
        """Correct a solution for the inverse's rounding, which matters where noise is slight."""
        memcpy(&self.misfit[0], wanted, self.size * sizeof(double))
        self.times(&self.gram[0, 0], -1, solution, &self.misfit[0])
        self.times(&self.inverse[0, 0], 1, &self.misfit[0], solution)

    cdef double solve(self) noexcept nogil:
        """Regress the candidate on the design, and return the squares that this explains."""
        cdef int one = 1
        memset(&self.solved[0], 0, self.size * sizeof(double))
        self.times(&self.inverse[0, 0], 1, &self.overlaps[0], &self.solved[0])
        self.refine(&self.solved[0], &self.overlaps[0])
        return ddot(&self.size, &self.overlaps[0], &one, &self.solved[0], &one)

    cdef double weigh(self, double variance, int old, double pull) noexcept nogil:
        """The log Bayes factor for adding the candidate, in the place of `old` unless that is -1.

        `pull` is added to the candidate's inner product with the response.
        """
        cdef int one = 1
        cdef double plus = 1, zero = 0, against = 0
        cdef double* values = &self.values[0]
        self.squares = ddot(&self.rows, values, &one, values, &one)
        dgemv("T", &self.rows, &self.size, &plus, &self.design[0, 0], &self.rows,
              values, &one, &zero, &self.overlaps[0], &one)
        self.total = self.squares * (1 + DISTINCT) + 1 / variance
        self.moment = pull + ddot(&self.rows, values, &one, <double*> &self.response[0], &one)
        self.fresh = self.total - self.solve()
        self.slack = self.moment - ddot(&self.size, &self.overlaps[0], &one, &self.coefs[0], &one)
        if old >= 0:
            against = self.support(old)
            self.fresh += self.solved[old] * self.solved[old] / self.inverse[old, old]
            self.slack += self.solved[old] * self.coefs[old] / self.inverse[old, old]
        self.fresh = max(self.fresh, DISTINCT * self.squares)
        if self.squares * variance <= NEGLIGIBLE:
            self.squares = 0
        return (self.slack * self.slack / self.fresh - log(self.fresh * variance)) / 2 - against

    cdef bint is_distinct(self) noexcept nogil:
        """Whether the candidate that was last weighed adds more than rounding error."""
        return self.squares > 0 and self.fresh > 100 * DISTINCT * self.squares

    cdef void update_inverse(self, double factor) noexcept nogil:
        cdef int one = 1
        dger(&self.size, &self.size, &factor, &self.solved[0], &one, &self.solved[0], &one,
             &self.inverse[0, 0], &self.room)

    cdef void take(self, double variance, int old) noexcept nogil:
        """Append the candidate that was last weighed, once `old` is removed."""
        if old >= 0:
            self.remove(old)
            self.overlaps[old] = self.overlaps[self.size]
            self.fresh = max(self.total - self.solve(), DISTINCT * self.squares)
        cdef int k, last = self.size
        self.update_inverse(1 / self.fresh)
        for k in range(last):
            self.inverse[k, last] = self.inverse[last, k] = -self.solved[k] / self.fresh
            self.gram[k, last] = self.gram[last, k] = self.overlaps[k]
            self.coefs[k] -= self.solved[k] * self.slack / self.fresh
        self.gram[last, last], self.moments[last] = self.total, self.moment
        self.inverse[last, last], self.coefs[last] = 1 / self.fresh, self.slack / self.fresh
        self.variances[last], self.lengths[last] = variance, sqrt(self.squares)
        memcpy(&self.design[last, 0], &self.values[0], self.rows * sizeof(double))
        self.size += 1
        self.refine(&self.coefs[0], &self.moments[0])

    cdef void remove(self, int old) noexcept nogil:
        """Take a feature out of the regression, and move the last one to its place."""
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
            self.gram[old, k] = self.gram[k, old] = self.gram[last, k]
        self.inverse[old, old], self.gram[old, old] = self.inverse[last, last], self.gram[last, last]
        self.coefs[old], self.variances[old] = self.coefs[last], self.variances[last]
        self.lengths[old], self.moments[old] = self.lengths[last], self.moments[last]
        memcpy(&self.design[old, 0], &self.design[last, 0], self.rows * sizeof(double))
