from libc.stdint cimport int32_t, int64_t, uint16_t

cdef enum:
    LEAF = 65535
    MAX_DEPTH = 64

cdef class Walker:
    cdef const int64_t[::1] roots
    cdef const int32_t[::1] sizes, child, levels
    cdef const uint16_t[::1] column, cut
    cdef const double[::1] value, cover
    cdef const uint16_t[:, ::1] ranks
    cdef void load(
        self, const uint16_t[:, ::1] codes, Py_ssize_t start, int count, int tree,
        uint16_t* block, int stride,
    ) noexcept nogil
    cdef bint may_use(self, int tree, int column) noexcept nogil
    cdef void sweep(self, int tree, const uint16_t* block, int count, int32_t* leaves) noexcept nogil
    cdef void descend(self, int tree, const uint16_t* block, int count, int32_t* leaves) noexcept nogil
