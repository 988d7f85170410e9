"""Products of ramps, and their values at rows.

A product is one function of the treatment times up to three ramps, each in one column. By where its
ends lie, a ramp is a line, a hinge or a step; a bend is one with rounded corners.
"""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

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


cdef void multiply(const Ramp* ramp, const double* column, double* values, int count) noexcept nogil:
    """Clips with absolute values, since compilers vectorise those and not comparisons."""
    cdef double low = ramp.low, high = ramp.high, anchor = ramp.anchor, width = high - low, t
    cdef double slope = 0.5 / run(ramp)
    cdef int i
    if ramp.shape == BEND:
        for i in range(count):
            t = (fabs(column[i] - low) - fabs(column[i] - high) + width) * slope
            values[i] *= t * t * (3 - 2 * t) - anchor
    else:
        for i in range(count):
            values[i] *= (fabs(column[i] - low) - fabs(column[i] - high) + width) * slope - anchor


cdef void fill(
    const Product* product, const double[:, ::1] columns, const double* start, double* values
) noexcept nogil:
    cdef int j, count = columns.shape[1]
    memcpy(values, start, count * sizeof(double))
    for j in range(product.order):
        multiply(&product.ramps[j], &columns[product.ramps[j].column, 0], values, count)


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
