"""The loop along a path of penalties. Local lassos are many and tiny, so it runs without the GIL."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport uint8_t

from drrf_cli.lasso._solver cimport Solver

# The path ends this many levels past its best, once the support has also grown by this multiple
# and this many features. Going on longer seldom finds a second dip, and is the slowest part.
cdef int PATIENCE = 3, SLACK = 25
cdef double RICH = 1.5


def walk_path(
    const double[:, ::1] gram, const double[::1] linear_term,
    const double[:, ::1] held_gram, const double[::1] held_linear_term,
    const double[::1] unit, const double[::1] levels, const double[::1] relaxations, double most,
):
    """Returns the arrays of a `Path`. It stops at a support of `most`, or when plainly too rich."""
    cdef int size = len(linear_term), count = len(levels)
    cdef double[:, :, ::1] coefs = np.zeros((count, 2, size))
    cdef double[:, ::1] losses = np.zeros((count, len(relaxations)))
    cdef uint8_t[::1] failed = np.zeros(count, np.uint8)
    cdef double[::1] coef = np.zeros(size), penalty = np.empty(size), blend = np.empty(size)
    cdef Solver solver = Solver(size)
    cdef int[::1] active = solver.active
    cdef int step, last = 0, support, a, b, r, best_step = 0, best_support = 0
    cdef double row, best = INFINITY
    with nogil:
        for step in range(count):
            last = step
            for a in range(size):
                penalty[a] = levels[step] * unit[a]
            failed[step] = not solver.run(&gram[0, 0], &linear_term[0], &penalty[0], &coef[0], 1e-12, 1000)
            coefs[step, 0, :] = coef
            support = solver.relax(&gram[0, 0], &coef[0], &coefs[step, 1, 0])
            for r in range(relaxations.shape[0]):
                for a in range(support):
                    blend[a] = coef[active[a]] + relaxations[r] * (coefs[step, 1, active[a]] - coef[active[a]])
                for a in range(support):
                    row = -2 * held_linear_term[active[a]]
                    for b in range(support):
                        row += held_gram[active[a], active[b]] * blend[b]
                    losses[step, r] += row * blend[a]
                if losses[step, r] < best:
                    best, best_step, best_support = losses[step, r], step, support
            if support >= most or (step >= best_step + PATIENCE and support >= RICH * best_support + SLACK):
                break
    solved = np.minimum(np.arange(count), last)
    return np.asarray(coefs)[solved], np.asarray(losses)[solved], np.asarray(failed)[solved]
