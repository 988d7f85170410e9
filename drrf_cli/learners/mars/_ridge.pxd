cdef class Ridge:
    cdef const double[::1] response
    cdef double[:, ::1] design, gram, inverse
    cdef double[::1] coefs, moments, variances, lengths, values, overlaps, solved, misfit
    cdef double squares, total, moment, fresh, slack
    cdef int size, rows, room

    cdef double support(self, int k) noexcept nogil
    cdef void times(self, double* matrix, double factor, double* vector, double* result) noexcept nogil
    cdef void refine(self, double* solution, const double* wanted) noexcept nogil
    cdef double solve(self) noexcept nogil
    cdef double weigh(self, double variance, int old, double pull) noexcept nogil
    cdef bint is_distinct(self) noexcept nogil
    cdef void update_inverse(self, double factor) noexcept nogil
    cdef void take(self, double variance, int old) noexcept nogil
    cdef void remove(self, int old) noexcept nogil
    cdef void find_residuals(self, double* residuals) noexcept nogil
