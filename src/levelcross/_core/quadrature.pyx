# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/families.c csrc/pair.c
"""Tables: functions of one variable, resolved adaptively and integrated exactly against Legendre polynomials."""

import os

import numpy as np

from levelcross.errors import AccuracyError, ModelError

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, lgamma, log, pow
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from levelcross._core.native cimport *
from levelcross._core.scaled cimport from_lanes

cnp.import_array()

TERMS = LC_TERMS
LOW_ORDER_TERMS = LC_LOW_ORDER_TERMS
MAX_PIECES = LC_MAX_PIECES
SCAN_STEP, SCAN_SHARE, SCAN_REACH = LC_SCAN_STEP, LC_SCAN_SHARE, LC_SCAN_REACH
FALLING, ANY_SHAPE, RISING = -1, 0, 1

cdef dict FAMILIES = {
    "gamma": LC_GAMMA, "lognorm": LC_LOGNORMAL, "weibull_min": LC_WEIBULL, "lomax": LC_LOMAX, "uniform": LC_UNIFORM
}

lc = lc_make_rules()
if lc == NULL:
    raise MemoryError


cdef lc_rules *shared_rules() noexcept:
    return lc


def vector_paths():
    """The sets of inner loops that this processor can run, slowest first."""
    return ("portable",) if lc_avx2_path() == NULL else ("portable", "avx2")


def vector_path():
    """The set of inner loops in use."""
    return lc.path.name.decode()


def set_vector_path(name):
    """Forces a set of inner loops, for tests and benchmarks."""
    if name not in vector_paths():
        raise ModelError(f"vector path {name!r} is not available here; choose from {', '.join(vector_paths())}")
    lc.path = &lc_portable_path if name == "portable" else lc_avx2_path()


if os.environ.get("LEVELCROSS_VECTOR_PATH"):
    set_vector_path(os.environ["LEVELCROSS_VECTOR_PATH"])


cdef int check(int status) except -1:
    if status == LC_OK:
        return 0
    if status == LC_CALLBACK_FAILED:
        return -1  # the callback's exception is still set
    if status == LC_NO_MEMORY:
        raise MemoryError
    if status == LC_TABLE_FULL:
        raise AccuracyError(
            f"a law or rate is too rough to resolve in {LC_MAX_PIECES} pieces; "
            "give any jumps with Piecewise or Empirical, set a limit if a rate oscillates for ever, or use simulate()"
        )
    raise AccuracyError("the computation overflowed: a law or rate is not finite, or its scale is extreme; use simulate()")


cdef object as_vector(object values):
    return cnp.PyArray_FROMANY(values, cnp.NPY_DOUBLE, 1, 1, cnp.NPY_ARRAY_IN_ARRAY)


cdef const double *data_of(object array) noexcept:
    return <const double *>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef int set_factor(lc_factor *factor, tuple parts) except -1:
    """Fills a factor from numbers and at most two tables, which the caller keeps alive."""
    cdef int count = 0
    factor.constant = 1
    factor.tables[0] = factor.tables[1] = NULL
    for part in parts:
        if not isinstance(part, Table):
            factor.constant *= <double>part
        elif count == 2:
            raise ValueError("a factor holds at most two tables")
        else:
            factor.tables[count] = &(<Table>part).table
            count += 1
    return 0


cdef int call_function(void *context, double *points, Py_ssize_t count) except -1 with gil:
    cdef cnp.npy_intp size = count
    PyErr_CheckSignals()
    levels = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(<void *>data_of(levels), points, count * sizeof(double))
    values = as_vector((<Table>context).function(levels))
    if len(values) != count:
        raise ValueError(f"a tabulated function gave {len(values)} values for {count} points")
    memcpy(points, data_of(values), count * sizeof(double))
    return 0


def extremes(values):
    """The least and the greatest of an array's values; NaN if any is NaN. Faster than NumPy's two calls when short."""
    flat = cnp.PyArray_FROMANY(values, cnp.NPY_DOUBLE, 0, 0, cnp.NPY_ARRAY_IN_ARRAY)
    cdef const double *data = data_of(flat)
    cdef double low = INFINITY, high = -INFINITY
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(<cnp.ndarray>flat)):
        if data[i] != data[i]:
            return data[i], data[i]
        low, high = min(low, data[i]), max(high, data[i])
    return low, high


cdef lc_family make_family(str name, double shape, double loc, double scale, bint lower) except *:
    return lc_family(FAMILIES[name], lower, shape, loc, scale, lgamma(shape))


def family_logs(str name, double shape, double loc, double scale, x, bint lower=False):
    """The logarithm of a compiled family's survival function, or with `lower` its distribution function."""
    cdef lc_family family = make_family(name, shape, loc, scale, lower)
    values = np.array(x, float, order="C")
    lc_sample_family(&family, <double *>data_of(values), values.size)
    return values


cdef void list_leaves(const lc_piece *piece, double lo, double hi, list edges):
    if piece == NULL or piece.hi <= lo or piece.lo >= hi:
        return
    if piece.state == LC_SPLIT:
        list_leaves(piece.left, lo, hi, edges)
        list_leaves(piece.right, lo, hi, edges)
    elif piece.hi < hi:
        edges.append(piece.hi)


@cython.final
@cython.no_gc_clear
cdef class Table:
    """A function on [start, end], zero elsewhere. It refines itself on use, so one thread at a time may use it.

    Args:
        function: Vectorised. It is called in batches, and only between `start` and `end`.
        scale: A typical length over which it changes.
        reach: How far it will surely be needed.
        breaks: Sorted points where it is known to be rough. Others are found.
        shape: FALLING or RISING lets negligible stretches go unresolved.
        logarithmic: The function gives logarithms, so the table can go below 1e-308.
        absolute: The function's own error, if that is not relative to its size.
    """

    def __init__(self, function, double scale, *, double start=0, double end=INFINITY, double reach=0, breaks=(),
                 int shape=0, bint logarithmic=False, double absolute=0):
        self.function = function
        self.table.sampler = <lc_sampler>call_function
        self.table.context = <void *>self
        self.table.logarithmic, self.table.batched, self.table.absolute = logarithmic, True, absolute
        set_domain(self, start, end, reach, scale, shape, breaks)

    def __dealloc__(self):
        lc_kernel_free(&self.kernel)
        lc_table_free(&self.table)

    @staticmethod
    def of_family(str name, double shape, double loc, double scale, double typical, double reach, bint lower=False):
        """The survival function of a compiled family, or with `lower` its distribution function."""
        cdef Table table = Table.__new__(Table)
        table.family = make_family(name, shape, loc, scale, lower)
        table.table.sampler = lc_sample_family
        table.table.context = &table.family
        table.table.logarithmic = True
        breaks = (loc, loc + scale) if name == "uniform" else (loc,) if loc else ()
        end = loc + scale if name == "uniform" and not lower else INFINITY
        set_domain(table, 0, end, reach, typical, 1 if lower else -1, breaks)
        return table

    @staticmethod
    def of_steps(jumps, values, int shape=0):
        """The right-continuous step function that is `values[0]` from zero and `values[i + 1]` from `jumps[i]`."""
        cdef Table table = Table.__new__(Table)
        table.steps = as_vector(values)
        if len(table.steps) != len(jumps) + 1:
            raise ValueError("steps need one value more than they have jumps")
        table.table.steps = data_of(table.steps)
        set_domain(table, 0, INFINITY, 0, 1, shape, jumps)
        return table

    def scanning(self):
        """Makes a new table sample at least as densely as SCAN_STEP, SCAN_SHARE and SCAN_REACH say (csrc/table.h)."""
        self.table.scans = True
        return self

    def resolving(self, double length):
        """Makes a new table keep its relative accuracy down to this distance from where it rises from zero.

        Otherwise one polynomial may serve from there on, which is enough only for integrals over the whole of it.
        """
        self.table.finest = length
        if self.addend is not None:
            self.addend.resolving(length)
        return self

    def plus(self, Table other not None):
        """Adds a table of the same shape to this one, in place."""
        if self.addend is None:
            self.addend = other
            self.table.addend = &other.table
        else:
            self.addend.plus(other)
        return self

    @property
    def noise(self):
        """The largest relative error accepted so far because the function itself is noisy."""
        return self.table.noise + (0 if self.addend is None else self.addend.noise)

    @property
    def rough(self):
        """The jumps and kinks that refinement has found so far."""
        points = [self.table.rough[2 * i] for i in range(self.table.rough_count)]
        return sorted(points if self.addend is None else points + self.addend.rough)

    def edges(self, double lo, double hi):
        """The ends of the pieces that an integral over [lo, hi] uses."""
        cdef list edges = [lo, hi]
        self.integral(lo, hi)
        list_leaves(self.table.root, lo, hi, edges)
        return np.unique(edges if self.addend is None else np.append(edges, self.addend.edges(lo, hi)))

    def at(self, double x):
        """The value at a point, as a Scaled."""
        cdef double value[2]
        cdef int64_t exponent
        check(lc_table_moments(&self.table, x, x, 1, 1, value, &exponent))
        value[1] = value[0]
        return from_lanes(value, 2, exponent)

    def integral(self, double lo, double hi, int power=0):
        """The integral of x**power times the function, as a Scaled."""
        cdef lc_factor factor = lc_factor(hi - lo, [&self.table, NULL])
        cdef double weights[32]
        cdef double total[2]
        cdef int64_t exponent, unit = lc_exponent(hi)
        cdef int n
        total[0] = total[1] = 0
        if hi <= lo:
            return from_lanes(total, 2, 0)
        check(lc_factor_weights(&factor, lc_span(lo, hi), weights, &exponent))
        for n in range(LC_MOMENTS):
            total[0] += weights[n] * pow((lo + (hi - lo) / 2 * (1 + lc.nodes[n])) * lc_pow2(-unit), power)
        total[1] = total[0]
        return from_lanes(total, 2, exponent + unit * power)

    def moments(self, lo, hi, int count=LC_MOMENTS):
        """Means of the function times P_0, ..., P_(count-1) over each interval; with `lo == hi`, its value.

        Returns:
            An array with a row for each interval, and the binary exponent of each row.
        """
        cdef const double[::1] starts = as_vector(lo), ends = as_vector(hi)
        cdef Py_ssize_t i
        if not 0 < count <= LC_MOMENTS or len(starts) != len(ends):
            raise ValueError("moments need intervals with two ends, and at most 32 terms")
        means, exponents = np.empty((len(starts), count)), np.empty(len(starts), np.int64)
        cdef double[:, ::1] out = means
        cdef int64_t[::1] powers = exponents
        for i in range(len(starts)):
            check(lc_table_moments(&self.table, starts[i], ends[i], 1, count, &out[i, 0], &powers[i]))
            PyErr_CheckSignals()
        return means, exponents

    def log_means(self, lo, hi):
        """Logarithms of the mean over each interval; with `lo == hi`, of the value."""
        means, exponents = self.moments(lo, hi, 1)
        cdef double[:, ::1] out = means
        cdef int64_t[::1] powers = exponents
        cdef Py_ssize_t i
        for i in range(len(powers)):
            out[i, 0] = log(out[i, 0]) + powers[i] * LC_LN2 if out[i, 0] > 0 else -INFINITY
        return means[:, 0]

    def blocks(self, target_lo, target_hi, source_lo, source_hi):
        """Galerkin blocks of the convolution with this table, one for each pair of cells, which may overlap.

        `block[n, i, j] * 2**exponent[n]` is term i, on target n, of the convolution with P_j on source n.
        """
        cdef const double[::1] a = as_vector(target_lo), b = as_vector(target_hi)
        cdef const double[::1] c = as_vector(source_lo), d = as_vector(source_hi)
        cdef Py_ssize_t n, count = len(a)
        cdef int status = LC_OK
        if not len(b) == len(c) == len(d) == count:
            raise ValueError("blocks need as many sources as targets")
        blocks, exponents = np.empty((count, LC_TERMS, LC_TERMS)), np.empty(count, np.int64)
        cdef double[:, :, ::1] out = blocks
        cdef int64_t[::1] powers = exponents
        cdef Py_ssize_t first
        for first in range(0, count, 4096):
            with nogil:
                for n in range(first, min(first + 4096, count)):
                    status = lc_pair_block(&self.kernel, lc_span(a[n], b[n]), lc_span(c[n], d[n]), &out[n, 0, 0], &powers[n])
                    if status:
                        break
                    lc_to_terms(&out[n, 0, 0], LC_TERMS)
            check(status)
            PyErr_CheckSignals()
        return blocks.transpose(0, 2, 1), exponents


cdef int set_domain(Table self, double start, double end, double reach, double scale, int shape, object breaks) except -1:
    if not (0 <= start < end and 0 < scale < INFINITY):
        raise ValueError(f"a table needs 0 <= start < end and a positive scale, not {start}, {end} and {scale}")
    self.kernel.table = &self.table
    lc_table_set_domain(&self.table, start, end, reach, scale, shape)
    if len(breaks):
        self.breaks = as_vector(breaks)
        self.table.breaks, self.table.break_count = data_of(self.breaks), len(self.breaks)
    return 0
