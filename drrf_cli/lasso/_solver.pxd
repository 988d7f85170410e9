cdef class Solver:
    cdef int size
    cdef double[::1] slack, step, factor
    cdef int[::1] active
    cdef bint run(
        self, const double* gram, const double* linear_term, const double* penalty, double* coef,
        double tolerance, int max_sweeps,
    ) noexcept nogil
    cdef double sweep(self, const double* gram, const double* penalty, double* coef) noexcept nogil
    cdef int find_support(self, const double* coef) noexcept nogil
    cdef bint solve_support(self, const double* gram, int count, double jitter) noexcept nogil
    cdef int relax(self, const double* gram, const double* coef, double* refit) noexcept nogil
    cdef void drop_from_factor(self, int count, int dropped) noexcept nogil
    cdef void newton(self, const double* gram, const double* penalty, double* coef) noexcept nogil
    cdef void move(self, const double* gram, double* coef, int j, double change) noexcept nogil
