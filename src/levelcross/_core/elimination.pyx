# distutils: sources = csrc/batch_lu.c csrc/batch_lu_avx.c csrc/backward.c
"""The backward elimination of a period's cells. csrc/backward.h says how it works."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from levelcross._core.native cimport LC_TERMS, lc_vector_path
from levelcross._core.quadrature cimport shared_rules


cdef extern from "backward.h" nogil:
    enum: LC_BATCH
    ctypedef struct lc_batch:
        double re[8]
        double im[8]
    ctypedef struct lc_batch_pivots:
        pass
    ctypedef struct lc_batch_path:
        void (*accumulate)(lc_batch *, int, const double *, int, const lc_batch *, int) noexcept nogil
    ctypedef struct lc_extent:
        int rows, columns
    ctypedef struct lc_period:
        int cells, terms, rewards
        const double *jumps
        const double *time
        const double *ending
        const double *reward
        const lc_extent *extents
    ctypedef struct lc_backward:
        lc_batch *channels
        lc_batch *top
        lc_batch *falls
        lc_batch *factors
        lc_batch_pivots *pivots
        int keeps_factors
    const lc_batch_path *lc_batch_path_for(const lc_vector_path *)
    lc_extent lc_block_extent(const double *block, int most_rows, int most_columns)
    lc_batch *lc_batch_aligned(void *)
    void lc_backward_eliminate(const lc_batch_path *, const lc_period *, const lc_batch *q, lc_backward *)
    void lc_backward_transposed(const lc_batch_path *, const lc_period *, const lc_backward *, lc_batch *sides)

cdef enum:
    WEIGHTS = 4  # the vector loops take rows four at a time

BATCH = LC_BATCH


cdef void unpack(const lc_batch *batches, int step, double[:, :, ::1] out, Py_ssize_t first) noexcept nogil:
    """Writes every `step`-th batch into a row of `out`, which is [row, q, real or imaginary], from q number `first`."""
    cdef Py_ssize_t row, lane
    for row in range(out.shape[0]):
        for lane in range(min(<Py_ssize_t>LC_BATCH, out.shape[1] - first)):
            out[row, first + lane, 0] = batches[row * step].re[lane]
            out[row, first + lane, 1] = batches[row * step].im[lane]


cdef void pack(lc_batch *batches, const double[:, :, ::1] numbers, Py_ssize_t first) noexcept nogil:
    """The reverse. Lanes that are left over repeat the last q, so that they hold nothing slow or singular."""
    cdef Py_ssize_t row, lane
    for row in range(numbers.shape[0]):
        for lane in range(LC_BATCH):
            batches[row].re[lane] = numbers[row, min(first + lane, numbers.shape[1] - 1), 0]
            batches[row].im[lane] = numbers[row, min(first + lane, numbers.shape[1] - 1), 1]


cdef object as_pairs(object numbers):
    """A view of a contiguous complex array as [row, q, real or imaginary]."""
    return numbers.view(float).reshape(-1, numbers.shape[numbers.ndim - 1], 2)


@cython.final
cdef class BackwardElimination:
    """Eliminates all the cells, for each q.

    Args:
        jumps: As [source cell, target cell, target term, source term], with all 16 terms.
        time: As [cell, term, unknown]. It says how many terms are used: a multiple of four.
        ending: Likewise.
        rewards: As [reward, cell, term].
        weights: Up to four sums that are wanted over the unknowns, as [sum, cell, term].
        q: A vector.
        keeps_unknowns: Whether to fill in `channels` and `falls`.

    Attributes:
        sums: As [sum, channel, q].
        top: The value at the top, as [channel, q].
        descents: The chance of falling through each cell, as [cell, q].
        channels: The unknowns, as [channel, cell, term, q].
        falls: Each cell's unknowns for the chance of falling to its own lower edge, as [cell, term, q].
    """

    cdef readonly object sums, top, descents, channels, falls
    cdef lc_period period
    cdef lc_backward state
    cdef const lc_batch_path *path
    cdef void *memory
    cdef object arrays

    def __init__(self, jumps, time, ending, rewards, weights, q, bint keeps_unknowns):
        self.describe(jumps, time, ending, rewards)
        cdef int cells = self.period.cells, terms = self.period.terms, count = self.period.rewards + 1
        self.allocate(keeps_unknowns and len(q) <= LC_BATCH)
        padded = np.zeros((cells, terms, WEIGHTS))
        for index, weight in enumerate(weights):
            padded[:, :, index] = weight
        sums = np.empty((count, WEIGHTS, len(q)), complex)
        self.top = np.empty((count, len(q)), complex)
        self.descents = np.empty((cells, len(q)), complex)
        if keeps_unknowns:
            self.channels = np.empty((count, cells, terms, len(q)), complex)
            self.falls = np.empty((cells, terms, len(q)), complex)
        self.sweep(as_pairs(np.ascontiguousarray(q, complex)), padded, as_pairs(sums))
        self.sums = sums.swapaxes(0, 1)[: len(weights)]
        self.descents += 1

    def __dealloc__(self):
        free(self.memory)

    cdef int describe(self, jumps, time, ending, rewards) except -1:
        self.arrays = [np.ascontiguousarray(array, float) for array in (jumps, time, ending, rewards)]
        cdef const double[:, :, :, ::1] blocks = self.arrays[0]
        cdef const double[:, :, ::1] times = self.arrays[1], endings = self.arrays[2], given = self.arrays[3]
        cdef int cells = times.shape[0], terms = times.shape[1], source, target
        if not (
            cells and 0 < terms <= LC_TERMS and terms % 4 == 0
            and jumps.shape == (cells, cells, LC_TERMS, LC_TERMS)
            and time.shape == ending.shape == (cells, terms, terms + 1)
            and rewards.shape[1:] == (cells, terms)
        ):
            raise ValueError("the arrays of a period must agree in their cells and terms")
        self.arrays.append(np.zeros((cells, cells, 2), np.intc))
        cdef int[:, :, ::1] pairs = self.arrays[4]
        cdef lc_extent *extents = <lc_extent *>&pairs[0, 0, 0]
        with nogil:
            for source in range(cells):
                for target in range(source + 1, cells):
                    extents[source * cells + target] = lc_block_extent(&blocks[source, target, 0, 0], terms, terms)
        self.period = lc_period(
            cells, terms, given.shape[0], &blocks[0, 0, 0, 0], &times[0, 0, 0], &endings[0, 0, 0], &given[0, 0, 0], extents
        )
        self.path = lc_batch_path_for(shared_rules().path)
        return 0

    cdef int allocate(self, bint keeps_factors) except -1:
        cdef size_t terms = self.period.terms, size = self.period.cells * terms, count = self.period.rewards + 1
        cdef size_t slots = self.period.cells if keeps_factors else 1
        cdef size_t batches = count * size + count + size + slots * terms * terms
        self.memory = malloc((batches + 1) * sizeof(lc_batch) + slots * sizeof(lc_batch_pivots))
        if self.memory == NULL:
            raise MemoryError
        self.state.channels = lc_batch_aligned(self.memory)
        self.state.top = self.state.channels + count * size
        self.state.falls = self.state.top + count
        self.state.factors = self.state.falls + size
        self.state.pivots = <lc_batch_pivots *>(self.state.channels + batches)
        self.state.keeps_factors = keeps_factors
        return 0

    cdef int sweep(self, const double[:, :, ::1] q, const double[:, :, ::1] weights, double[:, :, ::1] sums) except -1:
        cdef int size = self.period.cells * self.period.terms, channel
        cdef double[:, :, ::1] top = as_pairs(self.top), descents = as_pairs(self.descents)
        cdef lc_batch rates
        cdef lc_batch totals[WEIGHTS]
        cdef Py_ssize_t first
        for first in range(0, q.shape[1], LC_BATCH):
            with nogil:
                pack(&rates, q, first)
                lc_backward_eliminate(self.path, &self.period, &rates, &self.state)
                unpack(self.state.top, 1, top, first)
                unpack(self.state.falls, self.period.terms, descents, first)
                for channel in range(self.period.rewards + 1):
                    memset(totals, 0, sizeof(totals))
                    self.path.accumulate(totals, WEIGHTS, &weights[0, 0, 0], WEIGHTS, self.state.channels + channel * size, size)
                    unpack(totals, 1, sums[channel * WEIGHTS : (channel + 1) * WEIGHTS], first)
            if self.channels is not None:
                unpack(self.state.channels, 1, as_pairs(self.channels), first)
                unpack(self.state.falls, 1, as_pairs(self.falls), first)
            PyErr_CheckSignals()
        return 0

    def solve_transposed(self, sides):
        """The downcrossings for these sources, both as [cell, term, q]. It needs the unknowns of at most `BATCH` q."""
        if not self.state.keeps_factors or sides.shape != self.falls.shape:
            raise ValueError("the transposed solve needs the kept unknowns of one batch, and sources of their shape")
        found = np.array(sides, complex, order="C")
        cdef double[:, :, ::1] pairs = as_pairs(found)
        cdef lc_batch *batches = self.state.channels  # they have been copied out
        with nogil:
            pack(batches, pairs, 0)
            lc_backward_transposed(self.path, &self.period, &self.state, batches)
            unpack(batches, 1, pairs, 0)
        return found
