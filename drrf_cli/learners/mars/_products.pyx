"""Products of ramps, and their values at rows.

A product is one function of the treatment times up to three ramps, each in one column. By where its
ends lie, a ramp is a line, a hinge or a step; a bend is one with rounded corners.
"""

import numpy as np

from libc.string cimport memcpy

# In C, so that it can be compiled twice where the loader picks by processor. Both give the same bits.
cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    __attribute__((target_clones("avx2", "default")))
    #endif
    static void times_ramp(
        const double* start, const double* column, double* values, int count,
        double low, double high, double slope, double anchor, int rounded
    ) {
        for (int i = 0; i < count; i++) {
            double t = column[i] > low ? column[i] : low;
            t = ((t < high ? t : high) - low) * slope;
            values[i] = start[i] * ((rounded ? t * t * (3 - 2 * t) : t) - anchor);
        }
    }
    """
    void times_ramp(
        const double* start, const double* column, double* values, int count,
        double low, double high, double slope, double anchor, bint rounded,
    ) noexcept nogil

RAMP = np.dtype(
    [("column", "i4"), ("shape", "i4")]
    + [(name, "f8") for name in ("low_rank", "high_rank", "low", "high", "anchor")]
)
PRODUCT = np.dtype([("coding", "i4"), ("order", "i4"), ("variance", "f8"), ("ramps", RAMP, 3)])

# A ramp wider than this many deviations rises past 1, so that long tails do not flatten it.
cdef double UNIT_WIDTH = 2.5


cdef double run(const Ramp* ramp) noexcept nogil:
    """How far the column goes while the ramp rises by one."""
    cdef double width = ramp.high - ramp.low
    return width if ramp.shape == BEND else min(width, UNIT_WIDTH)


cdef void fill(
    const Product* product, const double[:, ::1] columns, const double* start, double* values
) noexcept nogil:
    cdef int j, count = columns.shape[1]
    cdef const Ramp* ramp
    if not product.order:
        memcpy(values, start, count * sizeof(double))
    for j in range(product.order):
        ramp = &product.ramps[j]
        times_ramp(
            start, &columns[ramp.column, 0], values, count,
            ramp.low, ramp.high, 1 / run(ramp), ramp.anchor, ramp.shape == BEND,
        )
        start = values


cdef Product* as_products(products) except NULL:
    cdef unsigned char[::1] raw = products.view(np.uint8)
    return <Product*> &raw[0]


def evaluate(products, const double[:, ::1] columns):
    """Products × rows: each product of ramps, without its function of the treatment."""
    cdef Product* each = as_products(products)
    cdef double[:, ::1] values = np.empty((len(products), columns.shape[1]))
    cdef double[::1] ones = np.ones(columns.shape[1])
    cdef int k
    with nogil:
        for k in range(values.shape[0]):
            fill(each + k, columns, &ones[0], &values[k, 0])
    return np.asarray(values)
