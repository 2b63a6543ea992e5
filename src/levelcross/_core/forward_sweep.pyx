# distutils: sources = csrc/dense.c csrc/dense_avx.c csrc/batch_lu.c csrc/batch_lu_avx.c
"""The arithmetic of the forward sweep. solvers/two_boundary/forward.py states the method, and drives it.

An elimination holds the solutions below the front as a family that is linear in the parameters (1, influx). For each
cell it keeps three things:

    terms   of the downcrossings, in the parameters at the cell's upper edge;
    flows   the terms of the rate of jobs, likewise;
    step    the parameters at its lower edge, likewise.

The upcrossings by jobs from earlier cells are summed as by Horner's rule: the sum so far takes a cell's step, and then
gains that cell's jobs. So nothing that has been stored is ever rewritten.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, ldexp
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t, uintptr_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

from levelcross._core.native cimport LC_TERMS, lc_vector_path
from levelcross._core.quadrature cimport shared_rules


cdef extern from "dense.h" nogil:
    enum: LC_BATCH, LC_PANEL
    ctypedef struct lc_batch:
        double re[8]
        double im[8]
    ctypedef struct lc_batch_pivots:
        pass
    ctypedef struct lc_batch_path:
        void (*factor)(lc_batch *, int, lc_batch_pivots *) noexcept nogil
        void (*solve)(const lc_batch *, int, const lc_batch_pivots *, lc_batch *) noexcept nogil
        void (*accumulate)(lc_batch *, int, const double *, int, const lc_batch *, int) noexcept nogil
        void (*pencil)(lc_batch *, const double *, const double *, const lc_batch *, int) noexcept nogil
        void (*add_multiple)(lc_batch *, const lc_batch *, const lc_batch *, int) noexcept nogil
        void (*scale)(lc_batch *, const lc_batch *, int) noexcept nogil
    const lc_batch_path *lc_batch_path_for(const lc_vector_path *path)
    ctypedef void (*lc_dense_product)(
        double *, ptrdiff_t, const double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t, int, int, int, double
    ) noexcept nogil
    lc_dense_product lc_dense_product_for(const lc_batch_path *path)
    ptrdiff_t lc_dense_stride(int size)
    void lc_dense_factor(lc_dense_product product, double *matrix, int size, int *pivots, double *scratch)
    void lc_dense_solve(lc_dense_product product, const double *matrix, int size, const int *pivots, double *sides, int count)
    double lc_pow2(int64_t exponent)

cdef enum:
    CACHE_LINE = 64
    # A block's scale is cut off here, short of overflow: it then multiplies a flow that is zero.
    HIGHEST_POWER = 1000

# What is left of the start's jobs is dropped below this, since subnormal products are slow.
cdef double SMALLEST_JOBS = 1e-280


@cython.final
cdef class Numbers:
    """Doubles that start as zero, at the start of a cache line."""

    cdef void *block
    cdef double *data

    def __cinit__(self, size_t count):
        self.block = calloc(count * sizeof(double) + CACHE_LINE, 1)
        if self.block == NULL:
            raise MemoryError
        self.data = <double *>((<uintptr_t>self.block + CACHE_LINE - 1) & ~<uintptr_t>(CACHE_LINE - 1))

    def __dealloc__(self):
        free(self.block)


cdef Numbers copied(values, Py_ssize_t count):
    cdef const double[::1] flat = np.ascontiguousarray(values, float).ravel()
    cdef Numbers numbers = Numbers(count)
    if flat.shape[0] != count:
        raise ValueError(f"expected {count} numbers, not {flat.shape[0]}")
    if count:
        memcpy(numbers.data, &flat[0], count * sizeof(double))
    return numbers


cdef const double[:, ::1] cell_matrix(matrix):
    cdef const double[:, ::1] view = np.ascontiguousarray(matrix)
    if view.shape[0] != LC_TERMS or view.shape[1] != LC_TERMS:
        raise ValueError("a cell's matrices have a row and a column for each term")
    return view


cdef inline double power_of_two(int64_t exponent) noexcept nogil:
    return lc_pow2(min(exponent, HIGHEST_POWER))


cdef inline void clear(void *numbers, size_t count) noexcept nogil:
    memset(numbers, 0, count * sizeof(double))


cdef inline void drop_tiny(double *numbers, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if fabs(numbers[i]) < SMALLEST_JOBS:
            numbers[i] = 0


cdef inline double last_integral(const double *remaining, const double *time, int count, int term) noexcept nogil:
    """The time above x has one term more than fits. It is folded into the last, so that its lower end stays right."""
    return remaining[(count - 1) * LC_TERMS + term] + time[(count - 1) * LC_TERMS + term] / (4 * count - 2)


ctypedef struct stored_cell:
    double *terms
    double *flows
    double *step
    int64_t flow_exponent


@cython.final
cdef class History:
    """A `Row` of blocks, checked and ready to be read without the GIL."""

    cdef const double[:, :, ::1] blocks
    cdef const int64_t[::1] exponents
    cdef const double[::1] jump
    cdef int64_t jump_exponent
    cdef Py_ssize_t first
    cdef int width

    def __init__(self, row):
        self.blocks = np.ascontiguousarray(row.blocks)
        self.exponents = np.ascontiguousarray(row.exponents)
        self.jump = np.ascontiguousarray(row.jump)
        self.jump_exponent = row.jump_exponent
        self.first = row.first
        self.width = <int>self.jump.shape[0]
        if self.width not in (LC_TERMS, LC_TERMS + 1) or self.first < 0:
            raise ValueError("a row has a number for each term, and perhaps one for the lower edge")
        if self.blocks.shape[1] != LC_TERMS or self.blocks.shape[2] != self.width:
            raise ValueError("a row's blocks do not fit its jump")
        if self.exponents.shape[0] != self.blocks.shape[0]:
            raise ValueError("a row needs an exponent for each block")


cdef class Elimination:
    """The cells so far, and one on trial. A subclass gives the arithmetic.

    Attributes:
        count: The terms of the solution on each cell.
    """

    cdef readonly int count
    cdef Py_ssize_t cells, terms_size, flows_size, step_size
    cdef stored_cell *stored
    cdef list owners
    cdef bint has_trial
    cdef double noise

    def __dealloc__(self):
        free(self.stored)

    cdef int set_up(self, int count, double noise) except -1:
        if not 4 <= count <= LC_TERMS:
            raise ValueError(f"count must be from 4 to {LC_TERMS}")
        self.count = count
        self.noise = noise
        self.owners = []
        return 0

    cdef stored_cell *trial(self) except NULL:
        """The place for the next cell."""
        cdef Numbers owner
        cdef stored_cell *stored
        if len(self.owners) == self.cells:
            owner = Numbers(self.terms_size + self.flows_size + self.step_size)
            stored = <stored_cell *>realloc(self.stored, (self.cells + 1) * sizeof(stored_cell))
            if stored == NULL:
                raise MemoryError
            self.stored = stored
            self.owners.append(owner)
            stored[self.cells].terms = owner.data
            stored[self.cells].flows = owner.data + self.terms_size
            stored[self.cells].step = owner.data + self.terms_size + self.flows_size
        self.has_trial = True
        return &self.stored[self.cells]

    cdef stored_cell *tried(self) except NULL:
        if not self.has_trial:
            raise ValueError("no cell has been tried")
        return &self.stored[self.cells]

    cdef stored_cell *last(self) except NULL:
        if not self.cells:
            raise ValueError("no cell has been added")
        return &self.stored[self.cells - 1]

    cdef int check(self, History history) except -1:
        if history.first + history.blocks.shape[0] != self.cells:
            raise ValueError("a row must reach the front")
        return 0


include "forward_phases.pxi"
include "forward_discounts.pxi"
