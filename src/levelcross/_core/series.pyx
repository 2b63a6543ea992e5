# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/pair.c csrc/series.c
"""Piecewise Legendre series: what the solver returns, and what laws are made of."""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, isnan, ldexp, log, pow
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport Table, as_vector, check, set_factor, shared_rules
from levelcross._core.scaled cimport Scaled, from_lanes

lc = shared_rules()

cdef enum:
    VALUE, BELOW, ABOVE, SLOPE, CONVOLUTION


cdef inline void clear(lc_carry *carry) noexcept nogil:
    memset(carry, 0, sizeof(lc_carry))
    carry.exponent = LC_ZERO


cdef inline void add_mean(lc_carry *total, const double *terms, int lanes, double factor, int64_t exponent) noexcept nogil:
    cdef double means[4]
    cdef int lane
    for lane in range(lanes):
        means[lane] = terms[lane * LC_TERMS]
    lc_carry_add(total, means, lanes, factor, exponent)


cdef double clenshaw(const double *terms, double t) noexcept nogil:
    cdef double now = terms[LC_TERMS - 1], old = 0
    cdef int k
    for k in range(LC_TERMS - 2, -1, -1):
        now, old = terms[k] + (1 - lc.ahead[k + 1]) * old + lc.ahead[k] * t * now, now
    return now


cdef Series new_series(int lanes):
    cdef Series series = Series.__new__(Series)
    series.own.lanes = lanes
    return series


cdef class Series:
    """A real or complex function, with its low-order solution, as 16 Legendre terms and a binary exponent on each cell.

    It is zero outside its cells. Methods that take an array of points divide by `unit`, a real Scaled, give logarithms
    with `log`, and use the low-order solution with `low_order`.

    Args:
        edges: The ends of the cells, in order.
        terms: Shape (cells, lanes, 16). The lanes are the function and its low-order solution, each as real and imaginary part if
            it is complex.
        exponents: One for each cell.
    """

    def __cinit__(self):
        self.series, self.plain = &self.own, INFINITY

    def __init__(self, edges, terms, exponents=None):
        cdef const double[::1] ends = as_vector(edges)
        cdef const double[:, :, ::1] values = np.ascontiguousarray(terms, float)
        cdef const int64_t[::1] powers = np.ascontiguousarray(np.zeros(len(terms)) if exponents is None else exponents, np.int64)
        cdef Py_ssize_t i, count = values.shape[0]
        if values.shape[1] not in (2, 4) or values.shape[2] != LC_TERMS or not len(ends) - 1 == len(powers) == count:
            raise ValueError("a series needs terms of shape (cells, 2 or 4, 16), with its edges and exponents")
        self.own.lanes = <int>values.shape[1]
        for i in range(count):
            check(lc_series_append(&self.own, lc_span(ends[i], ends[i + 1]), &values[i, 0, 0], powers[i], 0))

    def __dealloc__(self):
        lc_series_free(&self.own)
        free(self.running)

    cdef int update(self) except -1:
        """Catches up with whatever this series is derived from."""
        return 0

    cdef int terms_on(self, Py_ssize_t index, lc_span part, lc_sum *out) except -1:
        """The terms over part of a cell. For a point, only the first term of each lane is set."""
        cdef const lc_cell *cell = lc_series_cell(self.series, index)
        cdef double t
        cdef int lane
        out.exponent = cell.exponent
        if part.hi > part.lo:
            lc_cell_restrict(cell, self.series.lanes, part, out.terms)
            return 0
        t = ((part.lo - cell.span.lo) - (cell.span.hi - part.lo)) / (cell.span.hi - cell.span.lo)
        for lane in range(self.series.lanes):
            out.terms[lane * LC_TERMS] = clenshaw(cell.terms + lane * LC_TERMS, t)
        return 0

    cdef int add_part(self, lc_carry *total, Py_ssize_t index, double lo, double hi) except -1:
        cdef const lc_cell *cell = lc_series_cell(self.series, index)
        cdef lc_sum part
        if lo <= cell.span.lo and hi >= cell.span.hi:
            add_mean(total, cell.terms, self.series.lanes, cell.span.hi - cell.span.lo, cell.exponent)
            return 0
        lo, hi = max(lo, cell.span.lo), min(hi, cell.span.hi)
        if hi > lo:
            self.terms_on(index, lc_span(lo, hi), &part)
            add_mean(total, part.terms, self.series.lanes, hi - lo, part.exponent)
        return 0

    cdef int accumulate(self) except -1:
        cdef Py_ssize_t i, count = self.series.count
        if self.running_count == count:
            return 0
        cdef lc_carry *running = <lc_carry *>realloc(self.running, 2 * count * sizeof(lc_carry))
        if running == NULL:
            raise MemoryError
        self.running, self.running_count = running, count
        clear(&running[0])
        clear(&running[2 * count - 1])
        for i in range(1, count):
            running[i] = running[i - 1]
            self.add_part(&running[i], i - 1, -INFINITY, INFINITY)
            running[2 * count - 1 - i] = running[2 * count - i]
            self.add_part(&running[2 * count - 1 - i], count - i, -INFINITY, INFINITY)
        return 0

    cdef int measure(self, int kind, double x, object table, lc_carry *out) except -1:
        cdef Py_ssize_t index
        cdef lc_sum part
        cdef const lc_cell *cell
        cdef int lanes = self.series.lanes
        clear(out)
        if self.series.count == 0:
            return 0
        if kind == CONVOLUTION:
            lc_sum_clear(&part)
            check(lc_series_convolve(self.series, &(<Table>table).kernel, lc_span(x, x), &part))
            add_mean(out, part.terms, lanes, 1, part.exponent)
            return 0
        index = lc_series_find(self.series, x)
        cell = lc_series_cell(self.series, index)
        if kind == BELOW:
            self.accumulate()
            out[0] = self.running[index]
            return self.add_part(out, index, -INFINITY, x)
        if kind == ABOVE:
            self.accumulate()
            out[0] = self.running[self.series.count + index]
            return self.add_part(out, index, x, INFINITY)
        if not cell.span.lo <= x <= cell.span.hi:
            return 0
        if kind == VALUE:
            self.terms_on(index, lc_span(x, x), &part)
            add_mean(out, part.terms, lanes, 1, part.exponent)
        else:
            add_slope(out, cell, lanes, x)
        return 0

    cdef object tabulate(self, int kind, object x, object table, object unit, bint logs, bint low_order):
        points = np.asarray(x, float)
        cdef const double[::1] levels = as_vector(points.reshape(-1))
        cdef int part, parts = self.series.lanes // 2
        result = np.empty((len(levels), parts))
        cdef double[:, ::1] out = result
        cdef lc_carry divisor = (Scaled(1.0) if unit is None else <Scaled?>unit).carry, found
        cdef double value, inverse = 1 / divisor.lanes[2 * low_order]
        cdef int64_t exponent
        cdef Py_ssize_t i, done = 0
        if logs and parts == 2:
            raise ValueError("logarithms need a real series")
        self.update()
        for i in range(len(levels)):
            if i < done:
                continue
            PyErr_CheckSignals()
            if kind == VALUE and parts == 1 and not logs:
                done = i + lc_series_values(self.series, low_order, self.plain, inverse, -divisor.exponent, &levels[i],
                                            min(len(levels) - i, 1 << 20), &out[i, 0])
                if i < done:
                    continue
            if isnan(levels[i]):
                out[i, 0] = out[i, parts - 1] = NAN
                continue
            self.measure(kind, levels[i], table, &found)
            exponent = found.exponent - divisor.exponent
            for part in range(parts):
                value = found.lanes[parts * low_order + part] * inverse
                if logs:
                    out[i, part] = log(value) + exponent * LC_LN2 if value > 0 else -INFINITY
                elif -1000 < exponent < 1000:
                    out[i, part] = value * lc_pow2(exponent)
                else:
                    out[i, part] = ldexp(value, <int>max(-3000, min(3000, exponent)))
        return (result.view(complex) if parts == 2 else result).reshape(points.shape)

    def __len__(self):
        self.update()
        return self.series.count

    @property
    def edges(self):
        """The ends of the cells."""
        cdef Py_ssize_t i, count = len(self)
        ends = [lc_series_cell(self.series, i).span.hi for i in range(count)]
        return np.array([lc_series_cell(self.series, 0).span.lo] + ends if count else [], float)

    @property
    def defects(self):
        """For each cell, the size of its last terms relative to its smallest value."""
        cdef Py_ssize_t i
        return np.array([lc_series_cell(self.series, i).defect for i in range(len(self))], float)

    def terms(self):
        """The terms, of shape (cells, lanes, 16), and each cell's exponent."""
        cdef Py_ssize_t i, count = len(self)
        terms, exponents = np.empty((count, self.series.lanes, LC_TERMS)), np.empty(count, np.int64)
        cdef double[:, :, ::1] out = terms
        cdef int64_t[::1] powers = exponents
        for i in range(count):
            memcpy(&out[i, 0, 0], lc_series_cell(self.series, i).terms, self.series.lanes * LC_TERMS * sizeof(double))
            powers[i] = lc_series_cell(self.series, i).exponent
        return terms, exponents

    def at(self, double x):
        """The value at a point, as a Scaled. At an edge it is the value just above."""
        cdef lc_carry found
        self.update()
        self.measure(VALUE, x, None, &found)
        return from_lanes(found.lanes, self.series.lanes, found.exponent)

    def convolution_at(self, Table table not None, double x):
        """The integral of table(x - y) times this series at y, as a Scaled."""
        cdef lc_carry found
        self.update()
        self.measure(CONVOLUTION, x, table, &found)
        return from_lanes(found.lanes, self.series.lanes, found.exponent)

    def integral(self, double lo=-INFINITY, double hi=INFINITY, int power=0, double centre=0):
        """The integral of (x - centre)**power times the series, as a Scaled."""
        cdef lc_carry total
        cdef const lc_cell *cell
        cdef Py_ssize_t index
        clear(&total)
        self.update()
        for index in range(lc_series_find(self.series, lo), self.series.count):
            cell = lc_series_cell(self.series, index)
            if cell.span.lo >= hi:
                break
            if power == 0:
                self.add_part(&total, index, lo, hi)
            elif cell.span.hi > lo:
                add_power(self, &total, index, lc_span(max(lo, cell.span.lo), min(hi, cell.span.hi)), power, centre)
        return from_lanes(total.lanes, self.series.lanes, total.exponent)

    def values(self, x, unit=None, *, bint log=False, bint low_order=False):
        """The values at these points."""
        return self.tabulate(VALUE, x, None, unit, log, low_order)

    def slopes(self, x, unit=None, *, bint low_order=False):
        """The derivatives of the cells' polynomials."""
        return self.tabulate(SLOPE, x, None, unit, False, low_order)

    def below(self, x, unit=None, *, bint log=False, bint low_order=False):
        """The integrals up to these points."""
        return self.tabulate(BELOW, x, None, unit, log, low_order)

    def above(self, x, unit=None, *, bint log=False, bint low_order=False):
        """The integrals from these points to the last edge, summed from the right."""
        return self.tabulate(ABOVE, x, None, unit, log, low_order)

    def convolution(self, Table table not None, x, unit=None, *, bint log=False, bint low_order=False):
        """`convolution_at` for an array of points."""
        return self.tabulate(CONVOLUTION, x, table, unit, log, low_order)

    def project(self, Table table not None, lo, hi):
        """The terms of the convolution with a table on each interval, of shape (n, lanes, 16), and their exponents."""
        cdef const double[::1] starts = as_vector(lo), ends = as_vector(hi)
        cdef Py_ssize_t i, count = min(len(starts), len(ends))
        cdef int lanes = self.series.lanes
        cdef lc_sum part
        terms, exponents = np.empty((count, lanes, LC_TERMS)), np.empty(count, np.int64)
        cdef double[:, :, ::1] out = terms
        cdef int64_t[::1] powers = exponents
        self.update()
        for i in range(count):
            lc_sum_clear(&part)
            check(lc_series_convolve(self.series, &table.kernel, lc_span(starts[i], ends[i]), &part))
            lc_to_terms(part.terms, lanes)
            memcpy(&out[i, 0, 0], part.terms, lanes * LC_TERMS * sizeof(double))
            powers[i] = part.exponent
            PyErr_CheckSignals()
        return terms, exponents

    def extend(self, Series other not None):
        """Appends, in place, what another series has beyond the last edge of this one. Products with this one follow."""
        cdef const lc_cell *cell
        cdef lc_sum part
        cdef lc_span span
        cdef Py_ssize_t index, count = self.series.count
        if type(self) is not Series or other is self or other.series.lanes != self.series.lanes:
            raise ValueError("only a plain series can be extended, and by another with as many lanes")
        cdef double front = lc_series_cell(self.series, count - 1).span.hi if count else -INFINITY
        for index in range(len(other)):
            cell = lc_series_cell(other.series, index)
            span = lc_span(max(cell.span.lo, front), cell.span.hi)
            if cell.span.lo >= front:
                check(lc_series_append(self.series, span, cell.terms, cell.exponent, cell.defect))
            elif cell.span.hi > front:
                other.terms_on(index, span, &part)
                check(lc_series_append(self.series, span, part.terms, part.exponent, cell.defect))

    def times(self, *factors):
        """The product with numbers and at most two tables. It grows when this series does."""
        cdef Product product = Product.__new__(Product)
        product.base, product.parts, product.own.lanes = self, factors, self.series.lanes
        set_factor(&product.factor, factors)
        product.plain = self.plain if product.factor.tables[0] == NULL else -1
        return product


cdef void add_slope(lc_carry *total, const lc_cell *cell, int lanes, double x) noexcept:
    cdef double width = cell.span.hi - cell.span.lo
    cdef double slopes[4]
    cdef double terms[16]
    cdef double running[2]
    cdef int lane, k
    for lane in range(lanes):
        running[0] = running[1] = terms[LC_TERMS - 1] = 0
        for k in range(LC_TERMS - 2, -1, -1):
            running[k & 1] += cell.terms[lane * LC_TERMS + k + 1]
            terms[k] = (2 * k + 1) * running[k & 1]
        slopes[lane] = clenshaw(terms, ((x - cell.span.lo) - (cell.span.hi - x)) / width)
    lc_carry_add(total, slopes, lanes, 2 / width, cell.exponent)


cdef int add_power(Series series, lc_carry *total, Py_ssize_t index, lc_span span, int power, double centre) except -1:
    cdef const lc_cell *cell = lc_series_cell(series.series, index)
    cdef const double *terms = cell.terms
    cdef int64_t exponent = cell.exponent, unit = lc_exponent(max(abs(span.lo - centre), abs(span.hi - centre)))
    cdef double weights[32]
    cdef double means[4]
    cdef double offset
    cdef lc_sum part
    cdef int n
    if span.lo > cell.span.lo or span.hi < cell.span.hi:
        series.terms_on(index, span, &part)
        terms, exponent = part.terms, part.exponent
    for n in range(LC_MOMENTS):
        offset = (span.lo - centre + (span.hi - span.lo) / 2 * (1 + lc.nodes[n])) * lc_pow2(-unit)
        weights[n] = lc.weights[n] * (offset if power == 1 else pow(offset, power))
    lc_weighted_means(means, weights, terms, series.series.lanes)
    lc_carry_add(total, means, series.series.lanes, span.hi - span.lo, exponent + unit * power)
    return 0


@cython.final
cdef class Product(Series):
    """A series times a factor. Over part of a cell the factor is applied afresh, so it may be rough there."""

    cdef Series base
    cdef tuple parts
    cdef lc_factor factor

    cdef int multiply(self, lc_span span, const double *terms, int64_t exponent, lc_sum *out) except -1:
        cdef double weights[32]
        cdef double value = self.factor.constant
        cdef int64_t shift
        cdef int i, count = self.own.lanes * LC_TERMS
        lc_sum_clear(out)
        out.exponent = exponent
        if lc_is_zero(exponent):
            return 0
        if self.factor.tables[0] != NULL and span.hi > span.lo:
            check(lc_factor_weights(&self.factor, span, weights, &shift))
            lc_multiply(out.terms, weights, terms, self.own.lanes)
            out.exponent += shift
            return 0
        for i in range(2):
            if self.factor.tables[i] != NULL:
                check(lc_table_moments(self.factor.tables[i], span.lo, span.lo, 1, 1, weights, &shift))
                value *= weights[0]
                out.exponent += shift
        for i in range(0, count, 1 if span.hi > span.lo else LC_TERMS):
            out.terms[i] = value * terms[i]
        return 0

    cdef int update(self) except -1:
        cdef const lc_cell *cell
        cdef lc_sum product
        self.base.update()
        while self.own.count < self.base.series.count:
            cell = lc_series_cell(self.base.series, self.own.count)
            self.multiply(cell.span, cell.terms, cell.exponent, &product)
            check(lc_series_append(&self.own, cell.span, product.terms, product.exponent, cell.defect))
        return 0

    cdef int terms_on(self, Py_ssize_t index, lc_span part, lc_sum *out) except -1:
        cdef lc_sum plain
        self.base.terms_on(index, part, &plain)
        return self.multiply(part, plain.terms, plain.exponent, out)
