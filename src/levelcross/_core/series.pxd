from levelcross._core.native cimport lc_carry, lc_series, lc_span, lc_sum


cdef class Series:
    cdef lc_series own
    cdef lc_series *series  # `own`, or the cells of another object that this one keeps alive
    cdef lc_carry *running  # integrals before each cell, then after each cell
    cdef Py_ssize_t running_count
    cdef double plain  # within a cell whose defect is at most this, the cell's polynomial is the function

    cdef int update(self) except -1
    cdef int terms_on(self, Py_ssize_t index, lc_span part, lc_sum *out) except -1
    cdef int accumulate(self) except -1
    cdef int add_part(self, lc_carry *total, Py_ssize_t index, double lo, double hi) except -1
    cdef int measure(self, int kind, double x, object table, lc_carry *out) except -1
    cdef object tabulate(self, int kind, object x, object table, object unit, bint logs, bint low_order)


cdef Series new_series(int lanes)
