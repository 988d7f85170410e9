"""Taking some rows and columns of a matrix at once, which NumPy does only through a copy of all."""

import numpy as np

from cython cimport floating


def gather(
    const float[:, ::1] left, const float[:, ::1] right, rows, columns, floating[:, ::1] values
):
    """Fill `values` from the two matrices side by side. The indices are not checked."""
    cdef const Py_ssize_t[::1] down = np.ascontiguousarray(rows, np.intp)
    cdef const Py_ssize_t[::1] across = np.ascontiguousarray(columns, np.intp)
    cdef Py_ssize_t i, j, row, column, width = left.shape[1]
    with nogil:
        for i in range(down.shape[0]):
            row = down[i]
            for j in range(across.shape[0]):
                column = across[j]
                values[i, j] = left[row, column] if column < width else right[row, column - width]
