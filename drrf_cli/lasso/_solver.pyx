"""Minimise v'Gv - 2b'v + Σ penalty_j |v_j|.

Coordinate descent finds the support. Newton steps on that support then finish the job, which
descent alone does slowly when features are correlated, as spline terms are.
"""

import numpy as np

from libc.math cimport copysign, fabs, sqrt
from scipy.linalg.cython_blas cimport daxpy, drot
from scipy.linalg.cython_lapack cimport dposv, dpotrs

cdef enum:
    MAX_NEWTON = 1000  # The largest support that gets Newton steps.


cdef class Solver:
    """Work space for problems of one size. `slack` holds b - Gv."""

    def __init__(self, int size):
        self.size = size
        self.slack = np.empty(size)
        self.step = np.empty(size)
        self.active = np.empty(size, np.intc)
        self.factor = np.empty(min(size, MAX_NEWTON) ** 2)

    def solve(
        self, const double[:, ::1] gram, const double[::1] linear_term, const double[::1] penalty,
        double[::1] coef, double tolerance=1e-12, int max_sweeps=1000,
    ):
        """Improve `coef` in place, and return whether it converged."""
        cdef bint converged
        with nogil:
            converged = self.run(&gram[0, 0], &linear_term[0], &penalty[0], &coef[0], tolerance, max_sweeps)
        return converged

    cdef bint run(
        self, const double* gram, const double* linear_term, const double* penalty, double* coef,
        double tolerance, int max_sweeps,
    ) noexcept nogil:
        cdef Py_ssize_t size = self.size
        cdef int j, support, waited = 0
        cdef double start, scale = 0
        for j in range(size):
            self.slack[j] = linear_term[j]
            if gram[j * size + j] > 0:
                scale = max(scale, linear_term[j] * linear_term[j] / gram[j * size + j])
        for j in range(size):
            if coef[j] != 0:
                start, coef[j] = coef[j], 0
                if scale > 0 and gram[j * size + j] > 0:
                    self.move(gram, coef, j, start)
        for _ in range(max_sweeps):
            if self.sweep(gram, penalty, coef) <= tolerance * scale:
                return True
            support = self.find_support(coef)
            waited += 1
            # Factorise once the sweeps since the last time have cost about as much.
            if support <= MAX_NEWTON and waited >= 3 + support * support / (8 * size):
                waited = 0
                self.newton(gram, penalty, coef)
        return False

    cdef void move(self, const double* gram, double* coef, int j, double change) noexcept nogil:
        cdef int one = 1
        cdef double opposite = -change
        coef[j] += change
        daxpy(&self.size, &opposite, <double*> gram + <Py_ssize_t> j * self.size, &one, &self.slack[0], &one)

    cdef double sweep(self, const double* gram, const double* penalty, double* coef) noexcept nogil:
        """Update each coordinate once, and return the largest gain in the objective."""
        cdef double curvature, target, change, largest = 0
        cdef Py_ssize_t j
        for j in range(self.size):
            curvature = gram[j * self.size + j]
            if curvature <= 0:
                continue
            target = self.slack[j] + curvature * coef[j]
            change = copysign(max(fabs(target) - penalty[j] / 2, 0.0), target) / curvature - coef[j]
            if change != 0:
                self.move(gram, coef, j, change)
                largest = max(largest, curvature * change * change)
        return largest

    cdef int find_support(self, const double* coef) noexcept nogil:
        """List the nonzero coefficients in `active`, with their slack in `step`."""
        cdef int j, count = 0
        for j in range(self.size):
            if coef[j] != 0:
                self.active[count], self.step[count] = j, self.slack[j]
                count += 1
        return count

    cdef bint solve_support(self, const double* gram, int count, double jitter) noexcept nogil:
        """Divide `step` by the support's Gram matrix. The jitter keeps collinear features solvable."""
        cdef int one = 1, failed, a, b
        if not 0 < count <= MAX_NEWTON:
            return False
        for a in range(count):
            for b in range(a, count):
                self.factor[a * count + b] = gram[<Py_ssize_t> self.active[a] * self.size + self.active[b]]
            self.factor[a * count + a] *= 1 + jitter
        dposv("L", &count, &one, &self.factor[0], &count, &self.step[0], &count, &failed)
        return not failed

    cdef int relax(self, const double* gram, const double* coef, double* refit) noexcept nogil:
        """After `run`, refit its support with no penalty, and return the support's size."""
        cdef int a, count = self.find_support(coef)
        for a in range(self.size):
            refit[a] = coef[a]
        if self.solve_support(gram, count, 1e-7):
            for a in range(count):
                refit[self.active[a]] += self.step[a]
        return count

    def relaxed(self, const double[:, ::1] gram, const double[::1] coef):
        """After `solve`, least squares on the support of its solution."""
        cdef double[::1] refit = np.empty(self.size)
        with nogil:
            self.relax(&gram[0, 0], &coef[0], &refit[0])
        return np.asarray(refit)

    cdef void newton(self, const double* gram, const double* penalty, double* coef) noexcept nogil:
        """Go to the optimum for the current signs. A coefficient that hits zero stays there."""
        cdef int count = self.find_support(coef), one = 1, a, j, blocker, failed
        cdef double reach
        for a in range(count):
            self.step[a] -= copysign(penalty[self.active[a]] / 2, coef[self.active[a]])
        if not self.solve_support(gram, count, 1e-9):
            return
        for _ in range(count):
            reach, blocker = 1, -1
            for a in range(count):
                j = self.active[a]
                if penalty[j] > 0 and coef[j] * (coef[j] + reach * self.step[a]) < 0:
                    reach, blocker = -coef[j] / self.step[a], a
            for a in range(count):
                j = self.active[a]
                if coef[j] != 0:
                    self.move(gram, coef, j, -coef[j] if a == blocker else reach * self.step[a])
            if blocker < 0:
                return
            self.drop_from_factor(count, blocker)
            for a in range(count):
                j = self.active[a]
                self.step[a] = self.slack[j] - copysign(penalty[j] / 2, coef[j]) if coef[j] else 0
            dpotrs("L", &count, &one, &self.factor[0], &count, &self.step[0], &count, &failed)

    cdef void drop_from_factor(self, int count, int dropped) noexcept nogil:
        """Rotate one row of Cholesky's factor into the later ones, which is cheaper than a new one."""
        cdef double* row = &self.factor[dropped * count]
        cdef double* later
        cdef double length, cosine, sine
        cdef int a, rest, one = 1
        for a in range(dropped):
            self.factor[a * count + dropped] = 0
        row[dropped] = 1
        for a in range(dropped + 1, count):
            later, rest = &self.factor[a * count + a], count - a
            length = sqrt(later[0] * later[0] + row[a] * row[a])
            cosine, sine = later[0] / length, row[a] / length
            drot(&rest, later, &one, row + a, &one, &cosine, &sine)
            row[a] = 0
