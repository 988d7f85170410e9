from libc.stdint cimport int32_t

cdef enum:
    MAX_RAMPS = 3

cdef enum:
    LINE, HINGE, STEP, BEND

# A column clipped to [low, high], rescaled to rise from zero, less `anchor`.
ctypedef packed struct Ramp:
    int32_t column
    int32_t shape
    double low_rank
    double high_rank
    double low
    double high
    double anchor

ctypedef packed struct Product:
    int32_t coding  # Which function of the treatment; 0 is the constant.
    int32_t order
    double variance  # Of the coefficient's prior.
    Ramp ramps[MAX_RAMPS]

cdef double run(const Ramp* ramp) noexcept nogil
cdef void fill(
    const Product* product, const double[:, ::1] columns, const double* start, double* values
) noexcept nogil
cdef Product* as_products(products) except NULL
