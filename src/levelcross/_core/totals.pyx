# distutils: sources = csrc/legendre.c csrc/vector_portable.c csrc/vector_avx2.c csrc/table.c csrc/moments.c csrc/families.c csrc/pair.c csrc/series.c csrc/cell.c csrc/march.c csrc/march_totals.c
"""The scalar measures of plain queues, set up and solved in C. csrc/march_totals.h says which queues those are."""

cimport cython
from libc.stdlib cimport free, malloc

from levelcross._core.native cimport *
from levelcross._core.quadrature cimport check, make_family, set_factor, shared_rules

cdef extern from "march_totals.h" nogil:
    enum: LC_CUTS_JOBS, LC_REFUSES_MISFITS, LC_BY_LEVEL
    ctypedef struct lc_plain_queue:
        lc_family work
        double typical_work, limit, idle_rate, tolerance, narrow_tolerance, first_step
        int policy, varying_arrivals
        lc_factor ratio, inverse_speed
    ctypedef struct lc_plain_totals:
        int is_solved
        double loss, idle, arrival_rate, admitted, distance, roughest, worst
    int lc_solve_plain(const lc_plain_queue *, lc_plain_totals *)

lc = shared_rules()

CUTS_JOBS, REFUSES_MISFITS, BY_LEVEL = LC_CUTS_JOBS, LC_REFUSES_MISFITS, LC_BY_LEVEL


@cython.final
@cython.no_gc_clear
cdef class PlainQueue:
    """One queue, and once it is solved its measures, if `is_solved`.

    Args:
        family: The work's name, shape and scale. Its law starts at zero and has no end.
        ratio: The arrival rate over the speed, as a tuple of numbers and at most two tables.
        inverse_speed: Likewise, and only if the arrival rate varies.
    """

    cdef lc_plain_queue queue
    cdef lc_plain_totals totals
    cdef tuple ratio, inverse_speed

    def __init__(self, tuple family not None, double typical_work, int policy, double limit, double idle_rate,
                 tuple ratio not None, double tolerance, double narrow_tolerance, tuple inverse_speed=None,
                 double first_step=0):
        cdef lc_plain_queue *queue = &self.queue
        name, shape, scale = family
        self.ratio, self.inverse_speed = ratio, inverse_speed
        set_factor(&queue.ratio, ratio)
        set_factor(&queue.inverse_speed, inverse_speed or ())
        if not (typical_work > 0 and limit > 0 and idle_rate > 0) or (policy == LC_BY_LEVEL and calls_python(queue)):
            raise ValueError("a plain queue needs positive sizes, and constant rates if it admits by level")
        queue.work = make_family(name, shape, 0, scale, False)
        queue.typical_work = typical_work
        queue.policy = policy
        queue.limit = limit
        queue.idle_rate = idle_rate
        queue.varying_arrivals = inverse_speed is not None
        queue.tolerance = tolerance
        queue.narrow_tolerance = narrow_tolerance
        queue.first_step = first_step

    def solve(self):
        """Solves it with the GIL released. Only the failure of a rate's function is raised."""
        cdef int status
        with nogil:
            status = lc_solve_plain(&self.queue, &self.totals)
        if status == LC_CALLBACK_FAILED:
            check(status)

    @property
    def is_solved(self):
        return bool(self.totals.is_solved)

    @property
    def measures(self):
        """The loss, the idle probability, the arrival rate, and the share of arrivals that is admitted."""
        return self.totals.loss, self.totals.idle, self.totals.arrival_rate, self.totals.admitted

    @property
    def errors(self):
        """The distance from the low-order solution, and the march's `roughest` and `worst`."""
        return self.totals.distance, self.totals.roughest, self.totals.worst


cdef inline bint calls_python(const lc_plain_queue *queue) noexcept nogil:
    return queue.ratio.tables[0] != NULL or queue.inverse_speed.tables[0] != NULL


def solve_together(list queues not None):
    """Solves many queues with constant rates under one release of the GIL, so that threads seldom wait for it."""
    cdef tuple held = tuple(queues)
    cdef Py_ssize_t i, count = len(held)
    cdef PlainQueue queue
    cdef void **pointers = <void **>malloc((count + 1) * sizeof(void *))
    if pointers == NULL:
        raise MemoryError
    try:
        for i in range(count):
            queue = held[i]
            if queue is None or calls_python(&queue.queue):
                raise ValueError("only queues with constant rates are solved together")
            pointers[i] = <void *>queue
        with nogil:
            for i in range(count):
                lc_solve_plain(&(<PlainQueue>pointers[i]).queue, &(<PlainQueue>pointers[i]).totals)
    finally:
        free(pointers)
