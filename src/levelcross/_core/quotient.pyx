# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/pair.c csrc/series.c
"""Sums and integrals of series, and one over another at many points, for a few nanoseconds a point."""

import numpy as np

from libc.math cimport NAN, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport Table, as_vector, check, shared_rules
from levelcross._core.scaled cimport Scaled
from levelcross._core.series cimport Series, new_series

lc = shared_rules()

cdef enum:
    BATCH = 64


def accumulated(Series series not None, Scaled initial not None, double factor, double end, bint downward=False):
    """`initial` plus `factor` times the integral up to each level, or with `downward` from each level to `end`.

    It has the cells of a real series that start below `end`, with their defects, and no low-order solution.
    """
    cdef Series result = new_series(2)
    cdef Py_ssize_t i, index, count = 0
    cdef const lc_cell *cell
    cdef lc_carry running = initial.carry
    cdef double width
    series.update()
    while count < series.series.count and lc_series_cell(series.series, count).span.lo < end:
        count += 1
    cdef double[:, ::1] terms = np.zeros((count + 1, 2 * LC_TERMS))
    cdef int64_t[::1] exponents = np.empty(count + 1, np.int64)
    for i in range(count):
        index = count - 1 - i if downward else i
        cell = lc_series_cell(series.series, index)
        width = factor * (cell.span.hi - cell.span.lo)
        exponents[index] = integrate(&terms[index, 0], cell, &running, width, downward)
        lc_carry_add(&running, cell.terms, 1, width, cell.exponent)
    for index in range(count):
        cell = lc_series_cell(series.series, index)
        check(lc_series_append(&result.own, cell.span, &terms[index, 0], exponents[index], cell.defect))
    return result


cdef int64_t integrate(double *out, const lc_cell *cell, const lc_carry *before, double width, bint downward) noexcept:
    """Sets the terms of `before` plus the integral from one end of the cell, and returns their exponent."""
    cdef int64_t own = cell.exponent + lc_exponent(width), exponent = max(own, before.exponent)
    cdef double half = 0 if lc_is_zero(own) else 0.5 * width * lc_pow2(-lc_exponent(width)) * lc_pow2(own - exponent)
    cdef double slope = -half if downward else half
    cdef int k
    for k in range(LC_TERMS):
        out[k] = slope * ((cell.terms[k - 1] / (2 * k - 1) if k else 0)
                          - (cell.terms[k + 1] / (2 * k + 3) if k + 1 < LC_TERMS else 0))
    out[0] += half * cell.terms[0] + before.lanes[0] * lc_pow2(before.exponent - exponent)
    return exponent


def projected(Table table not None, Series like not None, double factor):
    """A multiple of a table as a series on the cells of another, with no low-order solution."""
    cdef Series result = new_series(2)
    cdef const lc_cell *cell
    cdef double terms[2 * LC_TERMS]
    cdef int64_t exponent
    cdef Py_ssize_t index
    cdef int k
    memset(terms, 0, sizeof(terms))
    like.update()
    for index in range(like.series.count):
        cell = lc_series_cell(like.series, index)
        check(lc_table_moments(&table.table, cell.span.lo, cell.span.hi, 1, LC_TERMS, terms, &exponent))
        for k in range(LC_TERMS):
            terms[k] *= factor * (2 * k + 1)
        check(lc_series_append(&result.own, cell.span, terms, exponent, 0))
    return result


def added(Series first not None, Series second not None, double factor):
    """`first` plus `factor` times a series that begins with the same cells. It has no low-order solution.

    A defect counts the last terms of the sum, and the rounding of a sum that cancels, against its value at either end.
    """
    cdef Series result = new_series(2)
    cdef const lc_cell *a
    cdef const lc_cell *b
    cdef double terms[2 * LC_TERMS]
    cdef double[2] parity
    cdef double left, right, uncertainty, least
    cdef int64_t exponent
    cdef Py_ssize_t index
    cdef int k
    memset(terms, 0, sizeof(terms))
    first.update()
    second.update()
    for index in range(min(first.series.count, second.series.count)):
        a, b = lc_series_cell(first.series, index), lc_series_cell(second.series, index)
        exponent = max(a.exponent, b.exponent)
        left, right = lc_pow2(a.exponent - exponent), factor * lc_pow2(b.exponent - exponent)
        parity[0] = parity[1] = 0
        for k in range(LC_TERMS):
            terms[k] = left * a.terms[k] + right * b.terms[k]
            parity[k & 1] += terms[k]
        uncertainty = fabs(terms[LC_TERMS - 2]) + fabs(terms[LC_TERMS - 1]) + 1e-14 * fabs(right * b.terms[0])
        least = parity[0] - fabs(parity[1])
        uncertainty = uncertainty / least if least > 0 else 1 if uncertainty else 0
        check(lc_series_append(&result.own, a.span, terms, exponent, max(uncertainty, a.defect, b.defect)))
    return result


def quotient(Series top not None, Series bottom not None, x, double smooth):
    """The share that one real series is of another on the same cells, kept within [0, 1].

    It is NaN outside the cells of `bottom`, and in those where either defect exceeds `smooth`. Sorted points are the fastest.
    """
    cdef const double[::1] levels = as_vector(x)
    result = np.empty(len(levels))
    cdef double[::1] out = result
    cdef Py_ssize_t i = 0, index, count, total = len(levels)
    cdef const lc_cell *cell
    cdef double lo, hi, defect
    top.update()
    bottom.update()
    if top.series.count < bottom.series.count:
        raise ValueError("the series must have the same cells")
    while i < total:
        count = 0
        if bottom.series.count:
            index = lc_series_find(bottom.series, levels[i])
            cell = lc_series_cell(bottom.series, index)
            lo, hi, defect = cell.span.lo, cell.span.hi, max(cell.defect, lc_series_cell(top.series, index).defect)
            while defect <= smooth and count < min(BATCH, total - i) and lo <= levels[i + count] < hi:
                count += 1
        if count:
            divide(&out[i], &levels[i], <int>count, lc_series_cell(top.series, index), cell)
        else:
            out[i] = NAN
        i += max(count, 1)
    return result


cdef void divide(double *out, const double *x, int count, const lc_cell *top, const lc_cell *bottom) noexcept:
    cdef double[BATCH] points, above, below
    cdef double lo = bottom.span.lo, hi = bottom.span.hi, inverse = 1 / (hi - lo), share
    cdef int64_t exponent = max(-2000, min(2000, top.exponent - bottom.exponent))
    cdef double first = lc_pow2(exponent // 2), second = lc_pow2(exponent - exponent // 2)
    cdef int i, padded = (count + 15) & ~15
    for i in range(count):
        points[i] = ((x[i] - lo) - (hi - x[i])) * inverse
    memset(points + count, 0, (padded - count) * sizeof(double))
    lc.path.evaluate(above, points, padded, top.terms, LC_TERMS)
    lc.path.evaluate(below, points, padded, bottom.terms, LC_TERMS)
    for i in range(count):
        share = above[i] / below[i] * first * second
        out[i] = 0 if share < 0 else 1 if share > 1 else share
