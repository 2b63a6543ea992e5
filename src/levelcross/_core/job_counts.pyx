"""Chains of a count and a phase in which the count falls one step at a time, and sums of Poisson chances.

Nothing here subtracts, so every share keeps its relative accuracy (Grassmann, Taksar and Heyman, 1985).
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, exp, fabs, frexp, ldexp, lgamma, log, log1p
from libc.stdint cimport int64_t

#: Terms below this are dropped, since subnormal products are slow.
cdef double LEAST_TERM = 1e-305
#: A term below this share of a sum adds nothing to it, even if ten thousand like it are dropped.
cdef double OUTWEIGHED = 1e-20
#: From this count on, three terms of Stirling's series are exact to rounding.
cdef Py_ssize_t STIRLING_FROM = 40
#: Multiplications between two looks at Ctrl-C.
cdef double WORK_BETWEEN_SIGNALS = 1e7


cdef void divide(double *ratio, double *stay, double *exits, Py_ssize_t m) noexcept nogil:
    """Multiplies `ratio` by the time spent in each phase, under the moves `stay` and until an exit. Spoils both."""
    cdef Py_ssize_t i, j, k
    cdef double total, share
    for k in range(m):
        # Phase k is taken out. Its diagonal then holds its total rate of leaving.
        total = exits[k]
        for j in range(k + 1, m):
            total += stay[k * m + j]
        stay[k * m + k] = total
        for i in range(k + 1, m):
            share = stay[i * m + k] / total
            exits[i] += share * exits[k]
            for j in range(k + 1, m):
                stay[i * m + j] += share * stay[k * m + j]
        for i in range(m):
            share = ratio[i * m + k] / total
            for j in range(k + 1, m):
                ratio[i * m + j] += share * stay[k * m + j]
    for i in range(m):
        for k in range(m - 1, -1, -1):
            total = ratio[i * m + k]
            for j in range(k + 1, m):
                total += ratio[i * m + j] * stay[j * m + k]
            ratio[i * m + k] = total / stay[k * m + k]


cdef void renew(double *blocks, const double *direct, const double *ratio, double *spare, Py_ssize_t count,
                Py_ssize_t m) noexcept nogil:
    """Replaces each of `count` blocks by the direct one plus `ratio` times itself."""
    cdef Py_ssize_t block, i, j, k, size = m * m
    cdef double factor = ratio[0]
    if m == 1:
        for block in range(count):
            blocks[block] = direct[block] + factor * blocks[block]
        return
    for block in range(count):
        for i in range(size):
            spare[i] = direct[block * size + i]
        for i in range(m):
            for k in range(m):
                factor = ratio[i * m + k]
                for j in range(m):
                    spare[i * m + j] += factor * blocks[block * size + k * m + j]
        for i in range(size):
            blocks[block * size + i] = spare[i]


cdef double row_sum(const double *row, Py_ssize_t count, Py_ssize_t m) noexcept nogil:
    """The sum of one row through `count` blocks."""
    cdef Py_ssize_t block = 0, j
    cdef double a = 0, b = 0, c = 0, d = 0
    while m == 1 and block + 4 <= count:  # four sums run side by side
        a += row[block]
        b += row[block + 1]
        c += row[block + 2]
        d += row[block + 3]
        block += 4
    for block in range(block, count):
        for j in range(m):
            a += row[block * m * m + j]
    return (a + b) + (c + d)


def eliminate(const double[:, :, ::1] first, const double[:, :, ::1] later, const double[:, ::1] down,
              const double[::1] factors):
    """Takes the counts out of a chain from the bottom up. The highest count is `len(factors)`.

    Args:
        first: Block j holds the rates or chances from count 0 to count j.
        later: As many blocks, from any other count n to n + j. What would pass the highest count stops there.
        down: The block from count n + 1 to n is this one times `factors[n]`.

    Returns:
        For each count n but the highest, the matrix that turns the shares of count n + 1 into those of n. The last
        matrix holds the moves between the phases of the highest count, when only that count is watched.
    """
    cdef Py_ssize_t top = len(factors), band = first.shape[0], m = first.shape[1], size = m * m
    cdef Py_ssize_t n, i, j, last
    cdef double work = 0
    result = np.zeros((top + 1, m, m))
    result[:min(band, top)] = first[:min(band, top)]
    result[top] = np.asarray(first)[top:].sum(axis=0)
    # Block n and those above it hold the moves from count n, in the chain that is watched at n and above.
    cdef double[:, :, ::1] blocks = result
    cdef double[:, :, ::1] at_least = np.cumsum(np.asarray(later)[::-1], axis=0)[::-1].copy()
    cdef double[:, ::1] stay = np.empty((m, m))
    cdef double[::1] exits = np.empty(m), spare = np.empty(size)
    with nogil:
        for n in range(top):
            last = min(n + band, top)
            for i in range(m):
                exits[i] = row_sum(&blocks[n + 1, i, 0], last - n, m)
                for j in range(m):
                    stay[i, j] = blocks[n, i, j]
                    blocks[n, i, j] = factors[n] * down[i, j]
            divide(&blocks[n, 0, 0], &stay[0, 0], &exits[0], m)
            renew(&blocks[n + 1, 0, 0], &later[0, 0, 0], &blocks[n, 0, 0], &spare[0], last - n - (last == top), m)
            if last == top:
                renew(&blocks[top, 0, 0], &at_least[top - n - 1, 0, 0], &blocks[n, 0, 0], &spare[0], 1, m)
            work += <double>(last - n) * size * m
            if work > WORK_BETWEEN_SIGNALS:
                work = 0
                with gil:
                    PyErr_CheckSignals()
    return result


def descend(const double[:, :, ::1] ratios, const double[::1] highest):
    """The shares of each count and phase from those of the highest count: a row, and a power of two, for each."""
    cdef Py_ssize_t top = ratios.shape[0], m = highest.shape[0], n, i, j
    rows, powers = np.zeros((top + 1, m)), np.zeros(top + 1, np.int64)
    rows[top] = highest
    cdef double[:, ::1] shares = rows
    cdef int64_t[::1] exponents = powers
    cdef double total
    cdef int shift
    with nogil:
        for n in range(top - 1, -1, -1):
            total = 0
            for j in range(m):
                for i in range(m):
                    shares[n, j] += shares[n + 1, i] * ratios[n, i, j]
                total += shares[n, j]
            frexp(total, &shift)
            exponents[n] = exponents[n + 1] + shift
            for j in range(m):
                shares[n, j] = ldexp(shares[n, j], -shift)
    return rows, powers


cdef double log_poisson(Py_ssize_t count, double mean) noexcept nogil:
    """In a form that keeps its digits for large counts (Loader, 2000)."""
    cdef double n = count
    cdef double excess = (mean - n) / n, square = n * n
    if count < STIRLING_FROM:
        return (n * log(mean) if count else 0) - mean - lgamma(n + 1)
    cdef double log_ratio = log1p(excess) if fabs(excess) < 0.5 else log(mean / n)
    cdef double correction = (1.0 / 12 - (1.0 / 360 - 1 / (1260 * square)) / square) / n
    return n * (log_ratio - excess) - log(2 * M_PI * n) / 2 - correction


def poisson_sums(const double[::1] means, const double[::1] weights, Py_ssize_t counts):
    """For each count below `counts`, the sum of its Poisson chances under these rising means, with these weights.

    Each mean's chances are followed outward from their peak. They fall ever further behind those of the means that
    they move toward, so those are summed first, and a mean is dropped once it adds nothing to them.
    """
    parts = np.zeros((2, counts))
    cdef double[::1] below = parts[0], above = parts[1], inverses = 1 / np.arange(1.0, counts + 1)
    cdef double[::1] highest = np.empty(means.shape[0])
    cdef Py_ssize_t node, n
    cdef double mean, inverse, term
    with nogil:
        for node in range(means.shape[0]):
            mean = means[node]
            inverse = 1 / mean
            n = <Py_ssize_t>min(mean, counts - 1)
            term = highest[node] = weights[node] * exp(log_poisson(n, mean))
            while n > 0 and term > LEAST_TERM and term > OUTWEIGHED * below[n]:
                term *= n * inverse
                n -= 1
                below[n] += term
        for node in range(means.shape[0] - 1, -1, -1):
            mean = means[node]
            n = <Py_ssize_t>min(mean, counts - 1)
            term = highest[node]
            while n < counts and term > LEAST_TERM and term > OUTWEIGHED * above[n]:
                above[n] += term
                term *= mean * inverses[n]
                n += 1
    return parts[0] + parts[1]


def log_poisson_chances(Py_ssize_t count, const double[::1] means):
    """The logarithm of the chance of this count, under each mean."""
    return np.array([log_poisson(count, means[i]) for i in range(means.shape[0])])


def log_poisson_tails(Py_ssize_t count, const double[::1] means, bint at_least):
    """The logarithm of the chance of a lower count than this, or else of at least this, under each finite mean.

    The tail that lies away from the mean is summed outward, and the other is its complement.
    """
    result = np.empty(means.shape[0])
    cdef double[::1] logs = result
    cdef Py_ssize_t i, n
    cdef double mean, term, total
    cdef bint upward
    with nogil:
        for i in range(means.shape[0]):
            mean = means[i]
            upward = mean < count
            n = count if upward else count - 1
            logs[i] = log_poisson(n, mean)
            term = total = 1
            while term > OUTWEIGHED * total:
                term *= mean / (n + 1) if upward else n / mean
                n += 1 if upward else -1
                total += term
            logs[i] += log(total)
            if upward != at_least:
                logs[i] = log1p(-exp(logs[i]))
    return result
