# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/pair.c csrc/series.c
"""Real series that are made of other series, and grow with them: sums, and Sloan's iterates."""

cimport cython
from libc.math cimport fabs, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport Table, check, set_factor, shared_rules
from levelcross._core.series cimport Series

lc = shared_rules()

cdef extern from "legendre.h" nogil:
    void lc_to_weights(double *weights, const double *moments)

cdef enum:
    # The function and its low-order solution.
    LANES = 2
    BOTH = 32

# A cell's error is held against its lower end, but at most so many times below its higher end: it may end at zero.
cdef double STEEPEST = 1024


cdef void add_terms(lc_sum *total, const double *terms, double factor, int64_t exponent) noexcept nogil:
    """Adds both lanes, in the larger of the two units."""
    cdef double scale
    cdef int i
    if lc_is_zero(exponent) or factor == 0:
        return
    if exponent > total.exponent:
        scale = lc_pow2(total.exponent - exponent)
        for i in range(BOTH):
            total.terms[i] *= scale
        total.exponent = exponent
    scale = factor * lc_pow2(exponent - total.exponent)
    for i in range(BOTH):
        total.terms[i] += scale * terms[i]


cdef Series real_series(series):
    if (<Series?>series).series.lanes != LANES:
        raise ValueError("the series must be real")
    return <Series>series


@cython.final
cdef class SeriesSum(Series):
    """A sum of series on one mesh. Over part of a cell each answers for itself, so it may be rough there."""

    cdef tuple parts

    def __init__(self, parts):
        self.parts = tuple([real_series(part) for part in parts])
        self.own.lanes = LANES
        self.plain = -1

    cdef int update(self) except -1:
        cdef const lc_cell *cell = NULL
        cdef lc_sum total
        cdef Series part
        cdef Py_ssize_t count = min([len(part) for part in self.parts])
        while self.own.count < count:
            lc_sum_clear(&total)
            for part in self.parts:
                cell = lc_series_cell(part.series, self.own.count)
                add_terms(&total, cell.terms, 1, cell.exponent)
            check(lc_series_append(&self.own, cell.span, total.terms, total.exponent, 0))
        return 0

    cdef int terms_on(self, Py_ssize_t index, lc_span span, lc_sum *out) except -1:
        cdef lc_sum terms
        cdef Series part
        lc_sum_clear(out)
        for part in self.parts:
            lc_sum_clear(&terms)
            part.terms_on(index, span, &terms)
            add_terms(out, terms.terms, 1, terms.exponent)
        return 0


@cython.final
cdef class IteratedSeries(Series):
    """Crossings that are computed afresh, from the jobs that cause them, within cells whose polynomials fall short.

    Args:
        base: The polynomials.
        tolerance: A cell falls short if its defect is above this.
        kept_terms: Those from this one on, times `caution`, make a cell's defect.
        caution: See above.
        make_step: Gives a `SloanStep`. It is called when the first cell that falls short is read.
    """

    cdef Series base
    cdef object make_step, step
    cdef int kept_terms
    cdef double caution

    def __init__(self, base, double tolerance, int kept_terms, double caution, make_step):
        if not 0 <= kept_terms <= LC_TERMS:
            raise ValueError("kept_terms is out of range")
        self.base = real_series(base)
        self.own.lanes = LANES
        self.plain = tolerance
        self.kept_terms = kept_terms
        self.caution = caution
        self.make_step = make_step

    cdef int update(self) except -1:
        cdef const lc_cell *cell
        self.base.update()
        while self.own.count < self.base.series.count:
            cell = lc_series_cell(self.base.series, self.own.count)
            check(lc_series_append(&self.own, cell.span, cell.terms, cell.exponent, self.defect_of(cell.terms)))
        return 0

    cdef double defect_of(self, const double *terms) noexcept:
        cdef double upper = 0, lower = 0, tail = 0, least
        cdef int k
        for k in range(LC_TERMS):
            upper += terms[k]
            lower += -terms[k] if k % 2 else terms[k]
            if k >= self.kept_terms:
                tail += fabs(terms[k])
        least = max(min(fabs(lower), fabs(upper)), max(fabs(lower), fabs(upper)) / STEEPEST)
        return self.caution * tail / least if least else 0

    cdef int terms_on(self, Py_ssize_t index, lc_span part, lc_sum *out) except -1:
        if lc_series_cell(self.series, index).defect <= self.plain:
            return Series.terms_on(self, index, part, out)
        if self.step is None:
            self.step = self.make_step()
        cdef lc_sum jobs
        lc_sum_clear(&jobs)
        for table, mirror, first, flow in self.step.streams:
            real_series(flow).update()
            if index >= (<Series>flow).series.count:
                raise ValueError("the jobs are not known as far as the crossings")
            add_upcrossings(&jobs, <Table?>table, first, <Series>flow, part)
            if not isnan(mirror):
                subtract_refused(&jobs, <Table>table, mirror, first, <Series>flow, index, part)
        multiply(out, &jobs, tuple(self.step.gain), part)
        if self.step.vacation is not None:
            add_table(out, <Table?>self.step.vacation, 1, part, lc_series_cell(self.series, 0).span.lo)
        return 0


cdef inline int terms_of(lc_span part) noexcept:
    """A point has only its value."""
    return LC_TERMS if part.hi > part.lo else 1


cdef int add_table(lc_sum *total, Table table, double factor, lc_span part, double origin) except -1:
    """Adds a multiple of table(x - origin)."""
    cdef double terms[64]
    cdef int64_t exponent
    memset(terms, 0, sizeof(terms))
    check(lc_table_moments(&table.table, part.lo - origin, part.hi - origin, 1, terms_of(part), terms, &exponent))
    lc_to_terms(terms, 1)
    memcpy(terms + LC_TERMS, terms, LC_TERMS * sizeof(double))
    add_terms(total, terms, factor, exponent)
    return 0


cdef int add_upcrossings(lc_sum *total, Table table, double first, Series flow, lc_span part) except -1:
    """Those by the jobs that find the start, and by the others."""
    cdef lc_sum later
    if first:
        add_table(total, table, first, part, lc_series_cell(flow.series, 0).span.lo)
    lc_sum_clear(&later)
    check(lc_series_convolve(flow.series, &table.kernel, part, &later))
    lc_to_terms(later.terms, LANES)
    add_terms(total, later.terms, 1, later.exponent)
    return 0


cdef int subtract_refused(
    lc_sum *total, Table table, double limit, double first, Series flow, Py_ssize_t index, lc_span part
) except -1:
    """Takes off the jobs that find less than x and do not fit under the limit."""
    cdef double start = lc_series_cell(flow.series, 0).span.lo
    cdef const lc_cell *cell
    cdef lc_sum refused
    cdef lc_span span
    cdef Py_ssize_t earlier
    add_table(total, table, -first, lc_span(limit - start, limit - start), 0)
    for earlier in range(index + 1):
        cell = lc_series_cell(flow.series, earlier)
        span = lc_span(cell.span.lo, min(cell.span.hi, part.lo))
        if span.hi > span.lo:
            refused_on(&refused, table, limit, flow, earlier, span)
            memset(&refused.terms[1], 0, (LC_TERMS - 1) * sizeof(double))
            memset(&refused.terms[LC_TERMS + 1], 0, (LC_TERMS - 1) * sizeof(double))
            add_terms(total, refused.terms, span.lo - span.hi, refused.exponent)
    if part.hi > part.lo:
        refused_on(&refused, table, limit, flow, index, part)
        integrate(refused.terms)
        integrate(refused.terms + LC_TERMS)
        add_terms(total, refused.terms, (part.lo - part.hi) / 2, refused.exponent)
    return 0


cdef int refused_on(lc_sum *out, Table table, double limit, Series flow, Py_ssize_t index, lc_span span) except -1:
    """The terms of the flow times table(limit - y), on part of a cell."""
    cdef const lc_cell *cell = lc_series_cell(flow.series, index)
    cdef double moments[32]
    cdef double weights[32]
    cdef double terms[64]
    cdef int64_t exponent
    cdef int k
    check(lc_table_moments(&table.table, limit - span.hi, limit - span.lo, 1, LC_MOMENTS, moments, &exponent))
    for k in range(1, LC_MOMENTS, 2):
        moments[k] = -moments[k]
    lc_to_weights(weights, moments)
    lc_cell_restrict(cell, LANES, span, terms)
    lc_sum_clear(out)
    lc_multiply(out.terms, weights, terms, LANES)
    out.exponent = cell.exponent + exponent
    return 0


cdef void integrate(double *terms) noexcept nogil:
    """The integral from -1 of a Legendre series, in place and without its last term."""
    cdef double shares[17]
    cdef int k
    for k in range(LC_TERMS):
        shares[k] = terms[k] / (2 * k + 1)
    shares[LC_TERMS] = 0
    terms[0] = shares[0] - shares[1]
    for k in range(1, LC_TERMS):
        terms[k] = shares[k - 1] - shares[k + 1]


cdef int multiply(lc_sum *out, const lc_sum *terms, tuple factors, lc_span part) except -1:
    cdef lc_factor factor
    cdef double weights[32]
    cdef int64_t exponent
    cdef int i
    set_factor(&factor, factors)
    lc_sum_clear(out)
    if part.hi > part.lo and factor.tables[0] != NULL:
        check(lc_factor_weights(&factor, part, weights, &exponent))
        lc_multiply(out.terms, weights, terms.terms, LANES)
        out.exponent = terms.exponent + exponent
        return 0
    add_terms(out, terms.terms, factor.constant, terms.exponent)
    for i in range(2):
        if factor.tables[i] != NULL:
            check(lc_table_moments(factor.tables[i], part.lo, part.lo, 1, 1, weights, &exponent))
            out.terms[0] *= weights[0]
            out.terms[LC_TERMS] *= weights[0]
            out.exponent += exponent
    return 0
