from drrf_cli.estimator.auto.ramps._products cimport Product


cdef class Ridge:
    cdef const double[:, ::1] columns, codings
    cdef const double[::1] response
    cdef double[:, ::1] design, inverse
    cdef double[::1] coefs, values, overlaps, solved, residuals, evidence
    cdef Product* each
    cdef object store
    cdef int size, rows, room

    cdef void fill(self, const Product* product, double* values) noexcept nogil
    cdef int promising_column(self, const Product* parent) noexcept nogil
    cdef double support(self, int k) noexcept nogil
    cdef double solve(self) noexcept nogil
    cdef void offer(self, const Product* new, int old, double bar) noexcept nogil
    cdef void update_inverse(self, double factor) noexcept nogil
    cdef void append(self, const Product* new, double fresh, double slack) noexcept nogil
    cdef void remove(self, int old) noexcept nogil
