from drrf_cli.learners.mars._products cimport Product
from drrf_cli.learners.mars._ridge cimport Ridge


cdef class State:
    cdef const double[:, ::1] columns, codings
    cdef double[::1] residuals, first_residuals, evidence, sketch_weights
    cdef Py_ssize_t[::1] sketch_rows
    cdef Ridge exact, sketch
    cdef Product* each
    cdef object store
    cdef int size, rows, room
    cdef bint is_sketched

    cdef void fill(self, const Product* product, double* values) noexcept nogil
    cdef int promising_column(self, const Product* parent) noexcept nogil
    cdef double weigh_roughly(self, double variance, int old) noexcept nogil
    cdef void offer(self, const Product* new, int old, double bar) noexcept nogil
    cdef void remove(self, int old) noexcept nogil
