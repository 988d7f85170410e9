"""The Gram matrix of a sparse design, at a cost in the square of each row's entries."""

import numpy as np


def sparse_gram(design, const double[::1] weights):
    """Dᵀ diag(weights) D as a dense matrix, for a SciPy array of compressed rows."""
    cdef const long long[::1] starts = design.indptr.astype(np.int64, copy=False)
    cdef const int[::1] places = design.indices.astype(np.int32, copy=False)
    cdef const double[::1] entries = design.data
    half = np.zeros((design.shape[1], design.shape[1]))
    cdef double[:, ::1] sums = half
    cdef Py_ssize_t row, first, second
    cdef double scaled
    cdef double* line
    with nogil:
        for row in range(weights.shape[0]):
            for first in range(starts[row], starts[row + 1]):
                scaled, line = weights[row] * entries[first], &sums[places[first], 0]
                line[places[first]] += scaled * entries[first] / 2
                for second in range(first + 1, starts[row + 1]):
                    line[places[second]] += scaled * entries[second]
    return half + half.T
