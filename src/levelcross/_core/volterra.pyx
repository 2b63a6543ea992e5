# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/pair.c csrc/series.c csrc/cell.c csrc/march.c
"""The Volterra solver. csrc/volterra.h states the equation and the method."""

import numpy as np

from levelcross.errors import AccuracyError

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport Table, as_vector, check, data_of, set_factor, shared_rules
from levelcross._core.series cimport Series, new_series

lc = shared_rules()

MAX_CELLS = 100_000
#: Work is counted in blocks applied and quadrature rules summed, of which some four million take a second.
MAX_WORK = 16_000_000

#: A call of a Python kernel counts as this much work.
cdef int64_t python_call_work = 6000
#: Cells between two looks for Ctrl-C.
cdef Py_ssize_t cells_at_once = 32
cdef Py_ssize_t max_cells = MAX_CELLS
cdef int64_t max_work = MAX_WORK


@cython.final
cdef class Source:
    """A right side: `jump * kernel(x, start) + level + factor * table(x - shift)`.

    `initial` is the solution's value at the start, which only an equation with a slope needs.
    """

    cdef readonly double jump, level, factor, shift, initial
    cdef readonly Table table

    def __init__(self, *, double jump=0, double level=0, Table table=None, double factor=1, double shift=0,
                 double initial=0):
        self.jump, self.level, self.table, self.factor, self.shift = jump, level, table, factor, shift
        self.initial = initial


cdef int call_extra(void *context, lc_span span, double *blocks, lc_sum *histories) except -1 with gil:
    cdef March march = <March>context
    cdef int s, i, lanes = 2 * march.march.parts
    PyErr_CheckSignals()
    march.march.kernel.pairs += python_call_work
    flows = (new_series(lanes),) + march.flows[:march.march.source_count - 1] if march.march.chained else march.flows
    own, earlier, exponents, march.march.extra_noise = march.extra(span.lo, span.hi, flows)
    cdef const double[::1] matrices = as_vector(np.swapaxes(own, 1, 2).reshape(2 * LC_BLOCK))
    cdef const double[::1] terms = as_vector(np.reshape(earlier, march.march.source_count * lanes * LC_TERMS))
    for i in range(2 * LC_BLOCK):
        blocks[i] = matrices[i]
    for s in range(march.march.source_count):
        lc_sum_clear(&histories[s])
        for i in range(lanes * LC_TERMS):
            histories[s].terms[i] = terms[s * lanes * LC_TERMS + i]
            histories[s].bulk = max(histories[s].bulk, fabs(histories[s].terms[i]))
        if histories[s].bulk > 0:
            histories[s].exponent = exponents[s]
    return 0


@cython.final
@cython.no_gc_clear
cdef class March:
    """Solves, for several sources on one adaptive mesh,

        slope f' + mass f = source + ∫ [gain(x) (kernel(x − y) − kernel(mirror − y)) + extra(x, y)] weight(y) f(y) dy
                                   + q ∫ killing(y) f(y) dy,

    with both integrals from `start` to x. One thread at a time may use a march and its tables.

    Args:
        gain, weight, killing: Products, as tuples of numbers and at most two tables.
        extra: `extra(lo, hi, flows)` gives, for that cell: its own blocks `[solution or low-order solution, i, j]`; the terms
            `[source, lane, i]` due to the earlier cells and each source's jump; an exponent for each source; and the
            relative error of its quadrature.
        length: The shortest length that matters, such as a typical job or the whole range.
        tolerance: For the last terms of a cell, relative to its smallest value.
        kink_tolerance: The same for a cell with jumps or kinks inside, if that is to be looser.
        narrow_tolerance: The same for a smooth cell only a few jobs wide, if only totals are wanted.
        breakpoints, break_weights: Sorted points where the solution may be rough, and how rough. A weight of infinity forces an edge.
        chained: Gives Picard's iterates: the kernel acts on the previous source's solution instead of its own.
    """

    cdef lc_march march
    cdef tuple solutions, held
    cdef readonly tuple flows
    cdef object extra

    def __init__(self, Table kernel, tuple sources not None, *, double length, double tolerance, tuple weight=(),
                 tuple gain=(), double mirror=NAN, double complex q=0, tuple killing=(), double start=0,
                 double slope=0, double mass=1, extra=None, breakpoints=(), break_weights=(), double step=0,
                 bint chained=False, double kink_tolerance=0, double narrow_tolerance=0):
        cdef lc_march *m = &self.march
        cdef Source source
        cdef lc_source *target
        cdef int s
        if not sources or len(breakpoints) != len(break_weights) or not 0 < length < INFINITY:
            raise ValueError("a march needs a source, a weight for each breakpoint and a positive length")
        if len(breakpoints):
            breakpoints, break_weights = as_vector(breakpoints), as_vector(break_weights)
            m.breakpoints = data_of(breakpoints)
            m.break_weights = data_of(break_weights)
            m.breakpoint_count = len(breakpoints)
        self.held = (kernel, sources, weight, gain, killing, breakpoints, break_weights)
        self.extra = extra
        m.start = start
        m.slope = slope
        m.mass = mass
        m.mirror = NAN if kernel is None else mirror
        m.q[0], m.q[1] = q.real, q.imag
        m.parts = 2 if q.imag else 1
        m.tolerance = tolerance
        m.length = length
        m.step = step
        m.kink_tolerance = max(kink_tolerance, tolerance)
        m.narrow_tolerance = max(narrow_tolerance, tolerance)
        if kernel is not None:
            m.kernel.table = &kernel.table
        if extra is not None:
            m.extra, m.extra_context = <lc_extra>call_extra, <void *>self
        set_factor(&m.gain, gain)
        set_factor(&m.weight, weight)
        set_factor(&m.killing, killing)
        m.source_count, m.chained = <int>len(sources), chained
        m.sources = <lc_source *>calloc(m.source_count, sizeof(lc_source) + sizeof(lc_sum))
        if m.sources == NULL:
            raise MemoryError
        m.histories = <lc_sum *>(m.sources + m.source_count)
        self.solutions = tuple([new_series(2 * m.parts) for s in range(m.source_count)])
        self.flows = tuple([new_series(2 * m.parts) for s in range(m.source_count)])
        for s in range(m.source_count):
            source, target = <Source?>sources[s], &m.sources[s]
            target.jump, target.level, target.factor, target.shift = source.jump, source.level, source.factor, source.shift
            target.table = NULL if source.table is None else &source.table.table
            target.solution, target.flow = (<Series>self.solutions[s]).series, (<Series>self.flows[s]).series
            target.edge.lanes[0] = target.edge.lanes[m.parts] = source.initial
            target.edge.exponent = 0 if source.initial else LC_ZERO
        check(lc_march_begin(m))

    def __dealloc__(self):
        lc_kernel_free(&self.march.kernel)
        free(self.march.sources)

    def advance(self, double to, Py_ssize_t cells=-1):
        """Marches until the front is at `to`, or `cells` more cells have been added. The GIL is released."""
        cdef int status, batch
        cdef Py_ssize_t left = cells if cells >= 0 else 2 * max_cells
        while self.march.front < to and left > 0:
            if is_spent(&self.march):
                raise AccuracyError(
                    f"the solver stopped at level {self.march.front:.6g} of {to:.6g}, at its cap of {MAX_CELLS:,} cells "
                    "or a few seconds of work; lower the limit, or use asymptotics() or simulate()"
                )
            batch = <int>min(left, cells_at_once)
            with nogil:
                status = lc_march_advance(&self.march, to, batch)
            check(status)
            PyErr_CheckSignals()
            left -= batch
        return self

    def solution(self, int source=0, double sloan=2e-9):
        """The solution for one source, which grows as the march goes on.

        Within a cell whose defect exceeds `sloan`, values and partial integrals come from one more pass through the
        equation, which is slower and restores the jumps and kinks that the polynomial misses.
        """
        cdef Solution view = Solution.__new__(Solution)
        if not 0 <= source < self.march.source_count:
            raise IndexError(source)
        view.owner, view.source, view.series = self, source, self.march.sources[source].solution
        view.plain = sloan if self.extra is None and self.march.slope == 0 and not self.march.chained else INFINITY
        return view

    @property
    def front(self):
        """How far the solution reaches."""
        return self.march.front

    @property
    def worst(self):
        """The error that the low-order solution hides: of cells that could not be narrowed, and of wide, steep ones."""
        return self.march.worst

    @property
    def roughest(self):
        """The largest error on a cell with jumps or kinks inside. A total is off by less than its square."""
        return self.march.roughest

    @property
    def effort(self):
        """Cells kept, cells tried, and work done."""
        return self.march.sources[0].solution.count, self.march.attempts, self.march.kernel.pairs


cdef inline bint is_spent(const lc_march *march) noexcept nogil:
    return march.sources[0].solution.count >= max_cells or march.kernel.pairs > max_work


@cython.final
cdef class Solution(Series):
    """A view of one solution of a march."""

    cdef March owner
    cdef int source

    cdef int terms_on(self, Py_ssize_t index, lc_span part, lc_sum *out) except -1:
        if lc_series_cell(self.series, index).defect <= self.plain:
            return Series.terms_on(self, index, part, out)
        return check(lc_cell_iterate(&self.owner.march, self.source, part, out))
