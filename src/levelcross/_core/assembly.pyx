# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/pair.c csrc/blocks.c
"""The Galerkin blocks of a kernel that is made of tables. csrc/blocks.h says what they are."""

import numpy as np

cimport cython
from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport Table, check, set_factor, shared_rules

lc = shared_rules()


cdef extern from "blocks.h" nogil:
    ctypedef struct lc_assembler:
        lc_kernel *kernel
        int convolves
        double mirror
        lc_factor gain
    void lc_assembler_free(lc_assembler *)
    int lc_blocks_row(lc_assembler *, lc_span, const double *edges, Py_ssize_t count, double *blocks, int64_t *exponents)
    int lc_blocks_jump(lc_assembler *, lc_span, double start, double *terms, int64_t *exponent)
    int lc_blocks_first_that_counts(lc_assembler *, const double *edges, const double *log_flows, Py_ssize_t count,
                                    double length, Py_ssize_t *first)
    int lc_blocks_product(const lc_factor *, lc_span, double *product, double *above, int64_t *exponent)


cdef enum:
    # The value at an edge is at most this many bits above the block of its cell. It keeps an empty block's scale finite.
    MOST_BITS_ABOVE = 500


cdef inline double bits_above(int64_t exponent, int64_t unit) noexcept nogil:
    return lc_pow2(min(exponent - unit, MOST_BITS_ABOVE))


def factor_matrices(tuple parts, double lo, double hi):
    """For a product of numbers and at most two tables on one cell: two matrices, and their binary exponent.

    They take the terms of f to those of the product with f, and to those of its integral from x to `hi` over the width.
    """
    cdef lc_factor factor
    cdef int64_t exponent
    cdef int status
    set_factor(&factor, parts)
    matrices = np.empty((2, LC_TERMS, LC_TERMS))
    cdef double[:, :, ::1] out = matrices
    with nogil:
        status = lc_blocks_product(&factor, lc_span(lo, hi), &out[0, 0, 0], &out[1, 0, 0], &exponent)
    check(status)
    return matrices[0], matrices[1], exponent


@cython.final
cdef class Assembler:
    """The kernel `gain(x) * (table(x - y) - table(mirror - y))`. One thread at a time may use it.

    Args:
        convolves: If false, the first of the two terms is left out.
    """

    cdef lc_assembler native
    cdef object tables

    def __init__(self, Table table not None, tuple gain=(), double mirror=NAN, bint convolves=True):
        self.tables = table, gain
        self.native.kernel = &table.kernel
        self.native.mirror = mirror
        self.native.convolves = convolves
        set_factor(&self.native.gain, gain)

    def __dealloc__(self):
        lc_assembler_free(&self.native)

    def row(self, double lo, double hi, const double[::1] edges):
        """The blocks to [lo, hi] from the cells between these edges, as [cell, its term, term], and their exponents."""
        cdef Py_ssize_t count = max(len(edges) - 1, 0)
        cdef int status = LC_OK
        blocks, exponents = np.empty((count, LC_TERMS, LC_TERMS)), np.empty(count, np.int64)
        cdef double[:, :, ::1] out = blocks
        cdef int64_t[::1] powers = exponents
        if count:
            with nogil:
                status = lc_blocks_row(&self.native, lc_span(lo, hi), &edges[0], count, &out[0, 0, 0], &powers[0])
        check(status)
        return blocks, exponents

    def jump(self, double lo, double hi, double start):
        """The terms on [lo, hi] for one job that finds `start`, and their exponent."""
        cdef int64_t exponent
        terms = np.empty(LC_TERMS)
        cdef double[::1] out = terms
        check(lc_blocks_jump(&self.native, lc_span(lo, hi), start, &out[0], &exponent))
        return terms, exponent

    def upwinded_row(self, double lo, double hi, const double[::1] edges, double start):
        """`row` and then `jump`, each with one more term: the value at `lo`. A start of NaN gives no jump."""
        cdef Py_ssize_t count = max(len(edges) - 1, 0), n
        cdef int status = LC_OK, i
        cdef int64_t jump_exponent = 0, edge_exponent
        cdef double block[LC_TERMS * LC_TERMS]
        cdef double at_edge[LC_TERMS * LC_TERMS]
        cdef lc_span cell = lc_span(lo, hi), edge = lc_span(lo, lo)
        blocks, exponents = np.empty((count, LC_TERMS, LC_TERMS + 1)), np.empty(count, np.int64)
        jump = np.zeros(LC_TERMS + 1)
        cdef double[:, :, ::1] out = blocks
        cdef int64_t[::1] powers = exponents
        cdef double[::1] terms = jump
        with nogil:
            for n in range(count):
                status = (
                    lc_blocks_row(&self.native, cell, &edges[n], 1, block, &powers[n])
                    or lc_blocks_row(&self.native, edge, &edges[n], 1, at_edge, &edge_exponent)
                )
                if status:
                    break
                for i in range(LC_TERMS):
                    memcpy(&out[n, i, 0], block + i * LC_TERMS, LC_TERMS * sizeof(double))
                    out[n, i, LC_TERMS] = at_edge[i * LC_TERMS] * bits_above(edge_exponent, powers[n])
        check(status)
        if start == start:
            check(lc_blocks_jump(&self.native, cell, start, &terms[0], &jump_exponent))
            check(lc_blocks_jump(&self.native, edge, start, at_edge, &edge_exponent))
            terms[LC_TERMS] = at_edge[0] * bits_above(edge_exponent, jump_exponent)
        return blocks, exponents, jump, jump_exponent

    def first_that_counts(self, const double[::1] edges, const double[::1] log_flows, double length):
        """The lowest cell whose jobs matter at the last edge; -1 if even those that find the start do."""
        cdef Py_ssize_t first
        if not 0 < len(edges) == len(log_flows):
            raise ValueError("the start and each cell need one flow")
        check(lc_blocks_first_that_counts(&self.native, &edges[0], &log_flows[0], len(edges) - 1, length, &first))
        return first - 1

    def mesh(self, const double[::1] edges, double longest):
        """The whole kernel as plain numbers. Cells that are `longest` or more apart are taken not to meet.

        Returns:
            The blocks, as [source cell, target cell, target term, source term], and the terms on each cell for one job
            that finds the first edge.
        """
        cdef Py_ssize_t count = len(edges) - 1, target, source, first = 0
        cdef int status = LC_OK, i, j
        cdef int64_t exponent
        cdef double scale
        cdef lc_span cell
        blocks, jumps = np.zeros((count, count, LC_TERMS, LC_TERMS)), np.zeros((count, LC_TERMS))
        cdef double[:, :, :, ::1] out = blocks
        cdef double[:, ::1] terms = jumps
        cdef double[:, :, ::1] row = np.empty((count, LC_TERMS, LC_TERMS))
        cdef int64_t[::1] powers = np.empty(count, np.int64)
        with nogil:
            for target in range(count):
                cell = lc_span(edges[target], edges[target + 1])
                while first < target and cell.lo - edges[first + 1] >= longest:
                    first += 1
                status = lc_blocks_row(
                    &self.native, cell, &edges[first], target + 1 - first, &row[first, 0, 0], &powers[first]
                )
                if not status and cell.lo - edges[0] < longest:
                    status = lc_blocks_jump(&self.native, cell, edges[0], &terms[target, 0], &exponent)
                    for i in range(LC_TERMS):
                        terms[target, i] *= lc_pow2(exponent)
                if status:
                    break
                for source in range(first, target + 1):
                    scale = lc_pow2(powers[source])
                    for i in range(LC_TERMS):
                        for j in range(LC_TERMS):
                            out[source, target, i, j] = scale * row[source, j, i]
        check(status)
        return blocks, jumps
