"""The stationary law of a banded Markov chain, without a subtraction (Grassmann, Taksar and Heyman, 1985)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport frexp, ldexp
from libc.stdint cimport int64_t


cdef double censor(double[:, ::1] band, Py_ssize_t below, Py_ssize_t state) noexcept nogil:
    """Takes the highest state out of the chain, and returns its chance of moving down."""
    cdef Py_ssize_t above = band.shape[1] - 1 - below, reach = min(below, state), i, j
    cdef double *falls = &band[state, below - reach]
    cdef double *row
    cdef double down = 0, chance
    for j in range(reach):
        down += falls[j]
    if down == 0:
        return 0
    for j in range(reach):
        falls[j] = falls[j] / down if falls[j] > 1e-150 * down else 0  # subnormal products are slow
    for i in range(max(state - above, 0), state):
        chance = band[i, below + state - i]
        if chance:
            row = &band[i, below + state - reach - i]
            for j in range(reach):
                row[j] += chance * falls[j]
    return down


def stationary(double[:, ::1] band, Py_ssize_t below):
    """The stationary masses, up to a factor, as mantissas and binary exponents. Each has a small relative error.

    Args:
        band: `band[i, below + k]` is the chance of moving from i to i + k. It is overwritten. The chain has one
            closed class, and no state outside it has a row of zeros above that class's lowest state.
        below: The longest move down.
    """
    cdef Py_ssize_t count = band.shape[0], above = band.shape[1] - 1 - below, lowest = 0, state, i
    if not 0 <= below < band.shape[1]:
        raise ValueError("below must be a column of the band")
    mantissas, exponents = np.zeros(count), np.zeros(count, np.int64)
    cdef double[::1] masses = mantissas, downs = np.empty(count)
    cdef int64_t[::1] powers = exponents
    cdef int64_t top
    cdef double inflow, term
    cdef int shift
    for state in range(count - 1, -1, -1):
        with nogil:
            downs[state] = censor(band, below, state)
        PyErr_CheckSignals()
        if downs[state] == 0:
            lowest = state
            break
    masses[lowest] = 1
    with nogil:
        for state in range(lowest + 1, count):
            inflow, top = 0, 0
            for i in range(max(state - above, lowest), state):
                term = masses[i] * band[i, below + state - i]
                if term == 0:
                    continue
                if inflow == 0 or powers[i] > top:
                    inflow, top = ldexp(inflow, <int>max(min(top - powers[i], 0), -2000)), powers[i]
                inflow += ldexp(term, <int>max(powers[i] - top, -2000))
            masses[state] = frexp(inflow / downs[state], &shift)
            powers[state] = top + shift if inflow else powers[state - 1]
    return mantissas, exponents
