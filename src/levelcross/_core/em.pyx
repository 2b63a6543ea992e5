# distutils: sources = csrc/em.c
"""The loops that fit hidden Markov chains to the gaps and the work of a trace."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport exp
from libc.stdint cimport uint16_t

import numpy as np


cdef extern from "em.h" nogil:
    enum: LC_EM_MAX_STATES

    ctypedef struct lc_em_model:
        int width
        const double *densities
        const double *transitions

    ctypedef struct lc_em_data:
        size_t count
        const uint16_t *symbols
        const double *weights

    ctypedef struct lc_em_totals:
        double *moves
        double *emitted
        double *first
        double *last

    double lc_em_expect(const lc_em_model *, const lc_em_data *, const double *, double *, lc_em_totals *, int)

# A state this far below the likeliest, in log density, gets no weight, which keeps slow subnormal numbers away.
cdef double NEGLIGIBLE_LOG_DENSITY = -60


cdef class Symbols:
    cdef const uint16_t[::1] symbols
    cdef const double[::1] counts
    cdef Py_ssize_t segment

    def __init__(self, symbols, Py_ssize_t segment=8192):
        if len(symbols) == 0 or segment < 1:
            raise ValueError("there must be a symbol, and a segment must hold one")
        own = np.array(symbols, np.uint16)
        self.symbols = own
        self.counts = np.bincount(own).astype(float)
        self.segment = segment

    def expect(self, const double[:, :] log_densities, const double[:, :] transitions, const double[:] initial,
               const double[::1] weights=None, bint vectorised=True):
        cdef Py_ssize_t count = self.symbols.shape[0], kinds = self.counts.shape[0], states = initial.shape[0]
        if not (0 < states <= LC_EM_MAX_STATES and log_densities.shape[0] == kinds
                and log_densities.shape[1] == transitions.shape[0] == transitions.shape[1] == states
                and (weights is None or weights.shape[0] == count)):
            raise ValueError("the shapes of the symbols and of the model do not agree")
        cdef int width = 2 if states <= 2 else 4 if states <= 4 else LC_EM_MAX_STATES
        cdef Py_ssize_t i, j, start = 0

        # The model, padded to the width, with each symbol's densities divided by their largest.
        cdef double[:, ::1] densities = np.zeros((kinds, width))
        cdef double padded[LC_EM_MAX_STATES * LC_EM_MAX_STATES]
        cdef double before[LC_EM_MAX_STATES]
        cdef double top, log_likelihood = 0
        for i in range(kinds):
            top = log_densities[i, 0]
            for j in range(states):
                top = max(top, log_densities[i, j])
            log_likelihood += top * self.counts[i]
            for j in range(states):
                if log_densities[i, j] - top > NEGLIGIBLE_LOG_DENSITY:
                    densities[i, j] = exp(log_densities[i, j] - top)
        for i in range(width):
            before[i] = initial[i] if i < states else 0
            for j in range(width):
                padded[i * width + j] = transitions[i, j] if i < states and j < states else 0
        cdef lc_em_model model = lc_em_model(width, &densities[0, 0], &padded[0])

        moves, emitted = np.zeros((width, width)), np.zeros((kinds, width))
        cdef double[:, ::1] moves_view = moves, emitted_view = emitted
        cdef double[::1] scratch = np.empty(min(count, self.segment) * (width + 1))
        cdef double first[LC_EM_MAX_STATES]
        cdef double last[LC_EM_MAX_STATES]
        cdef double very_first[LC_EM_MAX_STATES]
        cdef lc_em_totals totals = lc_em_totals(&moves_view[0, 0], &emitted_view[0, 0], &first[0], &last[0])
        cdef lc_em_data data
        while start < count:
            data = lc_em_data(min(self.segment, count - start), &self.symbols[start], NULL)
            if weights is not None:
                data.weights = &weights[start]
            with nogil:
                log_likelihood += lc_em_expect(&model, &data, before, &scratch[0], &totals, vectorised)
            if start == 0:
                very_first = first
            else:
                add_step(moves_view, before, first)
            before = last
            start += data.count
            PyErr_CheckSignals()
        add_step(moves_view, before, very_first)
        return log_likelihood, moves[:states, :states], emitted[:, :states]


cdef void add_step(double[:, ::1] moves, const double *source, const double *destination) noexcept:
    cdef Py_ssize_t i, j
    for i in range(moves.shape[0]):
        for j in range(moves.shape[0]):
            moves[i, j] += source[i] * destination[j]


def neighbour_sums(const double[::1] values, double decay):
    cdef Py_ssize_t n, count = values.shape[0]
    sums = np.zeros(count)
    cdef double[::1] view = sums
    cdef double earlier = 0, later = 0
    with nogil:
        for n in range(count):
            view[n] += earlier
            earlier = decay * earlier + values[n]
            view[count - 1 - n] += later
            later = decay * later + values[count - 1 - n]
    return sums
