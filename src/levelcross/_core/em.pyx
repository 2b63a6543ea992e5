# distutils: sources = csrc/em.c
"""The expectation step that fits Markov arrivals to gaps."""

from cpython.exc cimport PyErr_CheckSignals

import numpy as np


cdef extern from "em.h" nogil:
    int LC_EM_MAX_STATES

    ctypedef struct lc_em_model:
        int states
        const double *offset
        const double *power
        const double *rate
        const double *transitions

    ctypedef struct lc_em_data:
        size_t count
        const double *gaps
        const double *log_gaps
        const double *sizes

    ctypedef struct lc_em_totals:
        double *moves
        double *visits
        double *time
        double *log_time
        double *first
        double *last

    double lc_em_expect(const lc_em_model *, const lc_em_data *, const double *, double *, lc_em_totals *)


def expect(const double[::1] gaps, const double[::1] log_gaps, const double[:, ::1] terms,
           const double[:, ::1] transitions, const double[::1] initial, const double[::1] sizes=None,
           Py_ssize_t segment=65536):
    cdef Py_ssize_t count = gaps.shape[0], states = initial.shape[0], start = 0, length
    if not (count == log_gaps.shape[0] > 0 and 0 < states <= LC_EM_MAX_STATES and segment > 0 and terms.shape[0] == 3
            and terms.shape[1] == transitions.shape[0] == transitions.shape[1] == states
            and (sizes is None or sizes.shape[0] == count)):
        raise ValueError("the shapes of the gaps and of the model do not agree")
    moves, sums, ends = np.zeros((states, states)), np.zeros((3, states)), np.empty((2, states))
    cdef double[:, ::1] moves_view = moves, sums_view = sums, ends_view = ends
    cdef double[::1] scratch = np.empty(2 * min(count, segment) * states)
    cdef lc_em_model model = lc_em_model(<int>states, &terms[0, 0], &terms[1, 0], &terms[2, 0], &transitions[0, 0])
    cdef lc_em_totals totals = lc_em_totals(
        &moves_view[0, 0], &sums_view[0, 0], &sums_view[1, 0], &sums_view[2, 0], &ends_view[0, 0], &ends_view[1, 0]
    )
    cdef lc_em_data data
    cdef const double[::1] before = initial
    cdef double log_likelihood = 0
    while start < count:
        length = min(segment, count - start)
        data = lc_em_data(length, &gaps[start], &log_gaps[start], NULL)
        if sizes is not None:
            data.sizes = &sizes[start]
        with nogil:
            log_likelihood += lc_em_expect(&model, &data, &before[0], &scratch[0], &totals)
        if start == 0:
            first = ends[0].copy()
        else:
            moves += np.outer(before, ends[0])
        before = ends[1].copy()
        start += length
        PyErr_CheckSignals()
    moves += np.outer(before, first)
    return log_likelihood, moves, sums
