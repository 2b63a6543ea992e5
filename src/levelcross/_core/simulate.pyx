# distutils: sources = csrc/simulate.c csrc/simulate_curve.c csrc/simulate_draws.c csrc/simulate_straight.c
"""The simulator's compiled loops. Each call does one block of draws, without the GIL."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t


cdef extern from "simulate.h" nogil:
    enum: SIM_TERMS, SIM_GUIDE_SHIFT, SIM_BIN_SHIFT, SIM_BINS
    double SIM_TIE

    cpdef enum Rule "sim_rule":
        ALL "SIM_ALL"
        PARTIAL "SIM_PARTIAL"
        COMPLETE "SIM_COMPLETE"
        IMPATIENCE "SIM_IMPATIENCE"
        BALKING "SIM_BALKING"
        CALLBACK "SIM_CALLBACK"
        RISE "SIM_RISE"

    cpdef enum Outcome "sim_outcome":
        WHOLE "SIM_WHOLE"
        CUT "SIM_CUT"
        REFUSED "SIM_REFUSED"
        VACATION "SIM_VACATION"

    cpdef enum Status "sim_status":
        PAUSED "SIM_PAUSED"
        NEED_VACATIONS "SIM_NEED_VACATIONS"
        NEED_CURVES "SIM_NEED_CURVES"
        PAST_HORIZON "SIM_PAST_HORIZON"
        NO_ARRIVALS "SIM_NO_ARRIVALS"
        FAILED "SIM_FAILED"

    ctypedef struct sim_curve:
        double floor, height, power, at_floor, at_zero
        size_t cells
        const double *edges
        const double *totals
        const double *terms
        const int64_t *guide

    ctypedef struct sim_flow:
        sim_curve clock, area, square_area

    ctypedef struct sim_sums:
        double arrivals, admitted, losses, found_empty, time, idle_time, offered_work, lost_work
        double found, found_by_admitted, left_by_admitted, area, square_area

    ctypedef struct sim_bin:
        double count, marked, sum, squares, mark, unused

    ctypedef struct sim_ends:
        double count, clock

    ctypedef struct sim_event:
        double gap, rise_time, found, left, outcome

    ctypedef struct sim_walker:
        int rule, by_hazard
        double speed, rate_when_empty, join_when_empty, top, gap_scale, work_scale, level, highest, time, horizon
        sim_flow fall, rise
        sim_curve hazard, join
        int (*admit)(void *, double, double, double *) noexcept nogil
        void *context
        const double *gaps
        const double *works
        const double *limits
        const double *vacations
        size_t limit_stride, next, vacation_count, next_vacation, log_size, logged
        int64_t bin_origin
        sim_bin *bins
        sim_ends *ends
        sim_event *log

    double sim_curve_value(const sim_curve *, double)
    double sim_curve_integral(const sim_curve *, double)
    double sim_curve_inverse(const sim_curve *, double)
    Status sim_walk(sim_walker *, size_t, sim_sums *)
    void sim_walk_straight(sim_walker *, size_t, sim_sums *)


cdef extern from "simulate_draws.h" nogil:
    ctypedef struct sim_bit_generator:
        uint64_t a, b, c, counter

    ctypedef struct sim_markov:
        size_t phases, phase
        const double *mean_stays
        const double *moves
        double elapsed

    void sim_random_words(sim_bit_generator *, uint64_t *, size_t)
    void sim_prepare_exponentials()
    void sim_exponentials(sim_bit_generator *, double *, size_t)
    size_t sim_markov_gaps(sim_markov *, sim_bit_generator *, double *, size_t)


sim_prepare_exponentials()

TERMS = SIM_TERMS
GUIDE_SHIFT = SIM_GUIDE_SHIFT
BIN_SHIFT = SIM_BIN_SHIFT
BINS = SIM_BINS
TIE = SIM_TIE


def _record(names):
    return np.dtype([(name, np.float64) for name in names.split()])


SUMS = _record(
    "arrivals admitted losses found_empty time idle_time offered_work lost_work "
    "found found_by_admitted left_by_admitted area square_area"
)
BIN = _record("count marked sum squares mark unused")
ENDS = _record("count clock")
EVENT = _record("gap rise_time found left outcome")


cdef class Curve:
    """A function of the level with its integral: a power law up to `floor`, and polynomial cells above."""

    cdef sim_curve c
    cdef object arrays

    def __init__(self, double floor, double height, double power, cells=None):
        cdef const double[::1] edges, totals
        cdef const double[:, ::1] terms
        cdef const int64_t[::1] guide
        cdef double mass = height * floor / (power + 1) if power > -1 else INFINITY
        self.c.floor, self.c.height, self.c.power = floor, height, power
        self.c.at_floor = mass
        if cells is not None:
            self.arrays = edges, totals, terms, guide = cells
            self.c.cells = terms.shape[0]
            self.c.edges, self.c.totals, self.c.terms, self.c.guide = &edges[0], &totals[0], &terms[0, 0], &guide[0]
            self.c.at_floor = totals[0]
        self.c.at_zero = self.c.at_floor - mass

    def __reduce__(self):
        return Curve, (self.c.floor, self.c.height, self.c.power, self.arrays)

    cdef apply(self, double (*function)(const sim_curve *, double) noexcept nogil, points):
        result = np.array(points, dtype=np.float64, order="C")
        cdef double[::1] flat = result.reshape(-1)
        cdef Py_ssize_t i
        with nogil:
            for i in range(flat.shape[0]):
                flat[i] = function(&self.c, flat[i])
        return result

    def value(self, levels):
        return self.apply(sim_curve_value, levels)

    def integral(self, levels):
        return self.apply(sim_curve_integral, levels)

    def inverse(self, totals):
        return self.apply(sim_curve_inverse, totals)


cdef sim_flow as_flow(curves):
    cdef Curve clock, area, square_area
    clock, area, square_area = curves
    return sim_flow(clock.c, area.c, square_area.c)


cdef int call_admit(void *context, double level, double work, double *entered) noexcept with gil:
    cdef Walker walker = <Walker>context
    try:
        PyErr_CheckSignals()
        entered[0] = walker.admit(level, work)
    except BaseException as error:
        walker.failure = error
        return 1
    return 0


cdef class Walker:
    """One path of the workload, with the tallies of what it has met."""

    cdef sim_walker c
    cdef object admit, failure
    cdef object curves, draws, vacations  # these keep alive the memory that `c` points into
    cdef size_t drawn
    cdef readonly object bins, ends

    def __init__(self, int rule, double level, int64_t bin_origin, *, double speed=0, admit=None,
                 double rate_when_empty=0, double join_when_empty=0, double horizon=INFINITY):
        self.c.rule, self.c.level, self.c.highest, self.c.bin_origin = rule, level, level, bin_origin
        self.c.speed, self.c.horizon = speed, horizon
        self.c.rate_when_empty, self.c.join_when_empty = rate_when_empty, join_when_empty
        self.admit, self.c.admit, self.c.context = admit, call_admit, <void *>self
        self.bins, self.ends = np.zeros((3, SIM_BINS), BIN), np.zeros((2, SIM_BINS), ENDS)
        cdef sim_bin[:, ::1] bins = self.bins
        cdef sim_ends[:, ::1] ends = self.ends
        self.c.bins, self.c.ends = &bins[0, 0], &ends[0, 0]

    @property
    def level(self):
        return self.c.level

    @property
    def highest(self):
        return self.c.highest

    @property
    def draws_left(self):
        return self.drawn - self.c.next

    def set_curves(self, double top, fall, rise, Curve hazard, Curve join):
        self.curves = fall, rise, hazard, join
        self.c.top, self.c.fall, self.c.by_hazard = top, as_flow(fall), hazard is not None
        if rise is not None:
            self.c.rise = as_flow(rise)
        if hazard is not None:
            self.c.hazard = hazard.c
        if join is not None:
            self.c.join = join.c

    def set_draws(self, const double[::1] gaps, double gap_scale, const double[::1] works, double work_scale,
                  const double[::1] limits):
        if not 0 < gaps.shape[0] == works.shape[0] or limits.shape[0] not in (1, gaps.shape[0]):
            raise ValueError("every arrival needs a gap, a work and a limit")
        self.draws = gaps, works, limits
        self.c.gaps, self.c.works, self.c.limits = &gaps[0], &works[0], &limits[0]
        self.c.gap_scale, self.c.work_scale, self.c.limit_stride = gap_scale, work_scale, limits.shape[0] > 1
        self.c.next, self.drawn = 0, gaps.shape[0]

    def set_vacations(self, const double[::1] vacations):
        self.vacations = vacations
        self.c.vacations, self.c.vacation_count, self.c.next_vacation = &vacations[0], vacations.shape[0], 0

    def walk(self, sim_sums[::1] batches, const int64_t[::1] sizes, sim_event[::1] log=None):
        """Fills each batch up to its size, as far as the draws go. Returns the status and the events logged."""
        cdef Status status = PAUSED
        cdef Py_ssize_t batch
        cdef size_t stop
        cdef bint straight = self.c.speed > 0 and log is None
        self.c.log, self.c.log_size, self.c.logged = NULL, 0, 0
        if log is not None:
            self.c.log, self.c.log_size = &log[0], log.shape[0]
        with nogil:
            for batch in range(batches.shape[0]):
                stop = min(self.drawn, self.c.next + <size_t>(sizes[batch] - <int64_t>batches[batch].arrivals))
                if stop == self.c.next:
                    continue
                if straight:
                    sim_walk_straight(&self.c, stop, &batches[batch])
                else:
                    status = sim_walk(&self.c, stop, &batches[batch])
                if status != PAUSED or self.c.next < stop:
                    break
        if status == FAILED:
            failure, self.failure = self.failure, None
            raise failure
        return status, self.c.logged

    def forget(self):
        """Clears the tallies and keeps the path where it is."""
        self.bins.view(np.float64)[:] = 0
        self.ends.view(np.float64)[:] = 0
        self.c.highest = self.c.level


cdef class Stream:
    """Carries on the stream of a NumPy `SFC64` bit generator, which the caller must not use again."""

    cdef sim_bit_generator c

    def __init__(self, bit_generator):
        self.c.a, self.c.b, self.c.c, self.c.counter = bit_generator.state["state"]["state"].tolist()

    def words(self, uint64_t[::1] out):
        sim_random_words(&self.c, &out[0], out.shape[0])

    def exponentials(self, double[::1] out):
        with nogil:
            sim_exponentials(&self.c, &out[0], out.shape[0])


cdef class MarkovGaps:
    """The gaps of a Markov arrival process, which remembers its phase."""

    cdef sim_markov c
    cdef object arrays

    def __init__(self, const double[::1] mean_stays, const double[:, ::1] moves, size_t phase):
        self.arrays = mean_stays, moves
        self.c = sim_markov(mean_stays.shape[0], phase, &mean_stays[0], &moves[0, 0], 0)

    def fill(self, Stream stream, double[::1] out):
        """Makes as many moves as `out` is long, and returns the number of gaps that they gave."""
        cdef size_t count
        with nogil:
            count = sim_markov_gaps(&self.c, &stream.c, &out[0], out.shape[0])
        return count
