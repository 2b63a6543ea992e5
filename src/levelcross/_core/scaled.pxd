from libc.stdint cimport int64_t

from levelcross._core.native cimport lc_carry


cdef class Scaled:
    cdef lc_carry carry  # real and imaginary parts of the value, then of its low-order solution


cdef Scaled from_lanes(const double *lanes, int count, int64_t exponent)
