from levelcross._core.native cimport lc_factor, lc_family, lc_kernel, lc_rules, lc_table


cdef class Table:
    cdef lc_table table
    cdef lc_kernel kernel
    cdef lc_family family
    cdef object function, breaks, steps
    cdef Table addend


cdef lc_rules *shared_rules() noexcept
cdef lc_family make_family(str name, double shape, double loc, double scale, bint lower) except *
cdef int check(int status) except -1
cdef int set_factor(lc_factor *factor, tuple parts) except -1
cdef const double *data_of(object array) noexcept
cdef object as_vector(object values)
