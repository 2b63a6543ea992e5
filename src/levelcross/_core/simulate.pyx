# distutils: sources = csrc/simulate.c csrc/simulate_curve.c csrc/simulate_draws.c csrc/simulate_servers.c csrc/simulate_straight.c csrc/simulate_straight_avx2.c
"""The simulator's compiled loops. Each call does one block of draws, without the GIL. See csrc/simulate.h."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "simulate.h" nogil:
    enum: SIM_TERMS, SIM_GUIDE_SHIFT, SIM_BIN_SHIFT, SIM_BINS, SIM_LANES
    double SIM_TIE

    cpdef enum Entry "sim_entry":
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
        NEED_SPACE "SIM_NEED_SPACE"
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
        double arrivals, admitted, losses, found_empty, prompt, time, server_time, idle_time, offered_work, lost_work
        double found, found_squares, found_by_admitted, left_by_admitted, area, square_area

    ctypedef struct sim_bin:
        double count, marked, sum, squares, mark

    ctypedef struct sim_ends:
        double count, clock

    ctypedef struct sim_event:
        double gap, rise_time, found, left
        int32_t outcome, server

    ctypedef struct sim_instant:
        double high, low

    ctypedef struct sim_backlog:
        sim_instant since
        double level

    ctypedef struct sim_match:
        int64_t due, server

    ctypedef struct sim_job:
        double due
        sim_backlog backlog
        int64_t room

    ctypedef struct sim_servers:
        size_t count, turn, leaves
        int routing
        sim_backlog *backlogs
        sim_match *tree

    ctypedef struct sim_present:
        int64_t capacity
        int64_t *occupancy
        sim_job *heap
        size_t count, space

    ctypedef struct sim_bit_generator:
        uint64_t a, b, c, counter

    ctypedef struct sim_walker:
        int entry, by_hazard
        double speed, slowness, rate_when_empty, join_when_empty, top, gap_scale, work_scale
        double level, highest, time, horizon, prompt_level
        sim_flow fall, rise
        sim_curve hazard, join
        int (*admit)(void *, double, double, double *) noexcept nogil
        void *context
        const double *gaps
        const double *works
        const double *limits
        const double *routes
        const double *vacations
        sim_bit_generator *gap_stream
        sim_bit_generator *work_stream
        size_t limit_stride, next, vacation_count, next_vacation, log_size, logged
        sim_instant now
        sim_servers servers
        sim_present present
        int64_t bin_origin
        sim_bin *bins
        sim_ends *ends
        sim_event *log

    double sim_curve_value(const sim_curve *, double)
    double sim_curve_integral(const sim_curve *, double)
    double sim_curve_inverse(const sim_curve *, double)
    void sim_servers_prepare(sim_servers *)
    void sim_count_level(sim_bin *, int64_t, double, int)
    Status sim_walk(sim_walker *, size_t, sim_sums *)
    void sim_settle(sim_walker *, sim_sums *)
    void sim_walk_straight(sim_walker **, size_t, size_t, sim_sums **)
    void sim_walk_straight_avx2(sim_walker **, size_t, size_t, sim_sums **)


cdef extern from "simulate_draws.h" nogil:
    ctypedef struct sim_markov:
        size_t phases, phase
        const double *mean_stays
        const double *moves
        double elapsed

    void sim_random_words(sim_bit_generator *, uint64_t *, size_t)
    void sim_prepare_exponentials()
    void sim_exponentials(sim_bit_generator *, double *, size_t)
    size_t sim_markov_gaps(sim_markov *, sim_bit_generator *, double *, size_t)
    void sim_chain_states(const double *, size_t, size_t, sim_bit_generator *, int64_t *, size_t)


sim_prepare_exponentials()

TERMS = SIM_TERMS
GUIDE_SHIFT = SIM_GUIDE_SHIFT
BIN_SHIFT = SIM_BIN_SHIFT
BINS = SIM_BINS
LANES = SIM_LANES
TIE = SIM_TIE
#: In the order of sim_routing.
ROUTINGS = ("least-work", "random", "round-robin")


def _doubles(names):
    return [(name, np.float64) for name in names.split()]


SUMS = np.dtype(_doubles(
    "arrivals admitted losses found_empty prompt time server_time idle_time offered_work lost_work "
    "found found_squares found_by_admitted left_by_admitted area square_area"
))
BIN = np.dtype(_doubles("count marked sum squares mark"))
ENDS = np.dtype(_doubles("count clock"))
EVENT = np.dtype([*_doubles("gap rise_time found left"), ("outcome", np.int32), ("server", np.int32)])
BACKLOG = np.dtype([("since", _doubles("high low")), *_doubles("level")])
JOB = np.dtype([*_doubles("due"), ("backlog", BACKLOG), ("room", np.int64)])


def __getattr__(name):
    if name == "Rule":  # what the pickles of version 0.1 call it
        return globals()["Entry"]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


cdef class Curve:
    """A function of the level with its integral: a power law up to `floor`, and polynomial cells above."""

    cdef sim_curve c
    cdef object arrays

    def __init__(self, double floor, double height, double power, cells=None):
        cdef const double[::1] edges, totals
        cdef const double[:, ::1] terms
        cdef const int64_t[::1] guide
        cdef double mass = height * floor / (power + 1) if power > -1 else INFINITY
        self.c.floor = floor
        self.c.height = height
        self.c.power = power
        self.c.at_floor = mass
        if cells is not None:
            self.arrays = edges, totals, terms, guide = cells
            self.c.cells = terms.shape[0]
            self.c.edges = &edges[0]
            self.c.totals = &totals[0]
            self.c.terms = &terms[0, 0]
            self.c.guide = &guide[0]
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

    def chain_states(self, const double[:, ::1] steps, size_t state, int64_t[::1] out):
        """The next states of a chain. Row i of `steps` has the cumulative chances of the state after i."""
        with nogil:
            sim_chain_states(&steps[0, 0], steps.shape[0], state, &self.c, &out[0], out.shape[0])


cdef const double *first_of(const double[::1] draws, Py_ssize_t count) except NULL:
    if draws.shape[0] != count:
        raise ValueError("every arrival needs a gap and a work")
    return &draws[0]


cdef class Walker:
    """One path of the workload, with the tallies of what it has met. It must be given a state before it walks."""

    cdef sim_walker c
    cdef public object admit
    cdef object failure
    # These keep alive the memory that `c` points into.
    cdef object curves, draws, vacations, backlogs, tree, jobs, occupancy
    cdef readonly object bins, ends
    cdef size_t drawn
    # The batches that it is to fill, their sizes, and the first that is not full.
    cdef sim_sums[::1] batches
    cdef const int64_t[::1] sizes
    cdef Py_ssize_t batch

    def __init__(self, int entry, *, double speed, routing, int64_t capacity, double rate_when_empty,
                 double join_when_empty, double horizon, double prompt_level):
        self.c.entry = entry
        self.c.speed = speed
        self.c.slowness = 1 / speed if speed else 0
        self.c.servers.routing = ROUTINGS.index(routing)
        self.c.present.capacity = capacity
        self.c.rate_when_empty = rate_when_empty
        self.c.join_when_empty = join_when_empty
        self.c.horizon = horizon
        self.c.prompt_level = prompt_level
        self.c.admit = call_admit
        self.c.context = <void *>self

    @property
    def level(self):
        return self.c.level

    @property
    def highest(self):
        return self.c.highest

    @property
    def draws_left(self):
        return self.drawn - self.c.next

    @property
    def is_done(self):
        """Whether its batches are full."""
        return self.room_in_batch() == 0

    def get_state(self):
        """The level, the work clock, the turn of a round robin, the servers' backlogs and the jobs present."""
        now = self.c.now.high, self.c.now.low
        return self.c.level, now, self.c.servers.turn, self.backlogs.copy(), self.jobs[:self.c.present.count].copy()

    def set_state(self, double level, now, size_t turn, backlogs, jobs):
        self.c.level = self.c.highest = level
        self.c.now.high, self.c.now.low = now
        self.set_servers(turn, backlogs)
        self.occupancy = np.bincount(jobs["room"], minlength=len(backlogs)).astype(np.int64)
        cdef int64_t[::1] occupancy = self.occupancy
        self.c.present.occupancy = &occupancy[0]
        self.c.present.count = len(jobs)
        self.jobs = jobs
        self.make_space()

    cdef set_servers(self, size_t turn, backlogs):
        self.c.servers.count = len(backlogs)
        self.c.servers.leaves = 1 << (len(backlogs) - 1).bit_length()
        self.c.servers.turn = turn
        self.backlogs = np.array(backlogs, BACKLOG)
        self.tree = np.empty((2 * self.c.servers.leaves, 2), np.int64)
        cdef unsigned char[::1] memory = self.backlogs.view(np.uint8)
        cdef int64_t[:, ::1] tree = self.tree
        self.c.servers.backlogs = <sim_backlog *>&memory[0]
        self.c.servers.tree = <sim_match *>&tree[0, 0]
        sim_servers_prepare(&self.c.servers)

    def make_space(self):
        """Moves the jobs present to a heap of over twice their number."""
        jobs = np.empty(2 * self.c.present.count + 64, JOB)
        if self.c.present.count:
            jobs[:self.c.present.count] = self.jobs[:self.c.present.count]
        cdef unsigned char[::1] memory = jobs.view(np.uint8)
        self.jobs = jobs
        self.c.present.heap = <sim_job *>&memory[0]
        self.c.present.space = len(jobs)

    def set_curves(self, double top, fall, rise, Curve hazard, Curve join):
        self.curves = fall, rise, hazard, join
        self.c.top = top
        self.c.fall = as_flow(fall)
        self.c.by_hazard = hazard is not None
        if rise is not None:
            self.c.rise = as_flow(rise)
        if hazard is not None:
            self.c.hazard = hazard.c
        if join is not None:
            self.c.join = join.c

    def set_draws(self, Py_ssize_t count, gaps, double gap_scale, works, double work_scale, const double[::1] limits,
                  const double[::1] routes):
        """The draws for `count` arrivals. For the straight walk alone, `gaps` and `works` may each be a `Stream`."""
        if count < 1 or limits.shape[0] not in (1, count):
            raise ValueError("every arrival needs a limit")
        if ROUTINGS[self.c.servers.routing] == "random" and (routes is None or routes.shape[0] != count):
            raise ValueError("under random routing every arrival needs a route")
        self.draws = gaps, works, limits, routes
        self.drawn = self.c.next = 0
        self.c.gap_stream = &(<Stream>gaps).c if isinstance(gaps, Stream) else NULL
        self.c.work_stream = &(<Stream>works).c if isinstance(works, Stream) else NULL
        self.c.gaps = NULL if self.c.gap_stream else first_of(gaps, count)
        self.c.works = NULL if self.c.work_stream else first_of(works, count)
        self.c.limits = &limits[0]
        self.c.routes = NULL if routes is None else &routes[0]
        self.c.gap_scale = gap_scale
        self.c.work_scale = work_scale
        self.c.limit_stride = limits.shape[0] > 1
        self.drawn = count

    def drop_draws(self):
        self.drawn = self.c.next

    def set_vacations(self, const double[::1] vacations):
        self.vacations = vacations
        self.c.vacations = &vacations[0]
        self.c.vacation_count = vacations.shape[0]
        self.c.next_vacation = 0

    def set_batches(self, sim_sums[::1] batches, const int64_t[::1] sizes):
        """The sums that it is to fill next, with the number of arrivals for each. `highest` starts afresh."""
        if batches.shape[0] != sizes.shape[0]:
            raise ValueError("every batch needs a size")
        self.batches = batches
        self.sizes = sizes
        self.batch = 0
        self.c.highest = self.c.level

    def start_bins(self, int64_t origin, marks):
        """From here on it counts levels in new bins."""
        self.bins = np.zeros((3, SIM_BINS), BIN)
        self.bins["mark"] = marks
        self.ends = np.zeros((2, SIM_BINS), ENDS)
        cdef sim_bin[:, ::1] bins = self.bins
        cdef sim_ends[:, ::1] ends = self.ends
        self.c.bin_origin = origin
        self.c.bins = &bins[0, 0]
        self.c.ends = &ends[0, 0]

    def stop_bins(self):
        self.c.bins = NULL

    cdef size_t room_in_batch(self) noexcept nogil:
        """Moves on to the first batch that is not full, and returns the arrivals that it lacks: 0 if there is none."""
        cdef int64_t room
        while self.batch < self.sizes.shape[0]:
            room = self.sizes[self.batch] - <int64_t>self.batches[self.batch].arrivals
            if room > 0:
                return room
            self.batch += 1
        return 0

    cdef size_t steps_ahead(self) noexcept nogil:
        """The arrivals that it can take before its batch is full or its draws run out."""
        return min(self.room_in_batch(), self.drawn - self.c.next)

    def walk(self, sim_event[::1] log=None):
        """Fills its batches as far as the draws and the log go. Returns the status and the number of events logged."""
        cdef Status status = PAUSED
        cdef size_t stop
        if self.c.gap_stream or self.c.work_stream:
            raise ValueError("only the straight walk draws from a stream")
        self.c.log = NULL if log is None else &log[0]
        self.c.log_size = 0 if log is None else log.shape[0]
        self.c.logged = 0
        with nogil:
            while status == PAUSED and self.steps_ahead():
                stop = self.c.next + self.steps_ahead()
                status = sim_walk(&self.c, stop, &self.batches[self.batch])
                if self.c.next < stop:
                    break
        if status == FAILED:
            failure, self.failure = self.failure, None
            raise failure
        return status, self.c.logged

    def settle(self):
        """Adds to its last batch the time of each server since it was last offered a job."""
        sim_settle(&self.c, &self.batches[self.batches.shape[0] - 1])


def walk_straight(list walkers, bint avx2):
    """Takes up to `LANES` walkers of one model along together, until one of them is done or out of draws."""
    cdef size_t lanes = len(walkers), lane, count
    cdef void *objects[SIM_LANES]
    cdef sim_walker *paths[SIM_LANES]
    cdef sim_sums *sums[SIM_LANES]
    if not 0 < lanes <= SIM_LANES:
        raise ValueError(f"give from 1 to {SIM_LANES} walkers")
    for lane in range(lanes):
        objects[lane] = <void *><Walker?>walkers[lane]
        paths[lane] = &(<Walker>objects[lane]).c
    with nogil:
        while True:
            count = (<Walker>objects[0]).steps_ahead()
            for lane in range(1, lanes):
                count = min(count, (<Walker>objects[lane]).steps_ahead())
            if count == 0:
                break
            for lane in range(lanes):
                sums[lane] = &(<Walker>objects[lane]).batches[(<Walker>objects[lane]).batch]
            if avx2:
                sim_walk_straight_avx2(paths, lanes, count, sums)
            else:
                sim_walk_straight(paths, lanes, count, sums)


def count_levels(sim_bin[::1] table, int64_t origin, const double[::1] levels):
    """Adds levels, or any other values that are not negative, to one table of bins."""
    cdef Py_ssize_t i
    if table.shape[0] != SIM_BINS:
        raise ValueError(f"a table has {SIM_BINS} bins")
    with nogil:
        for i in range(levels.shape[0]):
            sim_count_level(&table[0], origin, levels[i], 1)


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
