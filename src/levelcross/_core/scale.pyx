"""Scale functions of a Lévy process with drift c, Gaussian part σ and compound Poisson jumps downward.

With Π̄ the rate of jumps larger than x, the scale function W and its derivative V each solve an equation of their own,

    σ² W′ / 2 + c W = 1 + ∫ (Π̄(x − y) + q) W(y) dy,
    σ² V′ / 2 + c V = (Π̄(x) + q) W(0) + ∫ (Π̄(x − y) + q) V(y) dy,

so V keeps its digits where W has long since stopped changing.
"""

import numpy as np

from levelcross._core.volterra import March, Source

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, log, sqrt

from levelcross._core.native cimport LC_LN2, lc_carry
from levelcross._core.quadrature cimport as_vector
from levelcross._core.series cimport Series

VALUE, DERIVATIVE, INTEGRAL = range(3)

cdef enum:  # as `Series.measure` numbers them
    AT_POINT, UP_TO_POINT

#: A solution this close to its asymptote has reached it.
cdef double CLOSE = 2e-12
#: The most noise that a solution may have and still count as being on its asymptote.
cdef double NOISIEST = 1e-10
#: A value whose logarithm is below this is 0 as a float, with room for a constant factor.
cdef double LOG_NEGLIGIBLE = -760
#: Below this share of a typical length, a function that starts from 0 lacks relative accuracy as a polynomial.
cdef double NEAR_ZERO = 1e-2


@cython.final
cdef class ScaleSolver:
    """W, its derivative and its integral. Each equation is solved when first needed, as far as it is needed.

    Args:
        kernel: The table of the jumps' survival function; None if there are no jumps.
        length: A typical jump.
        mesh: The `MarchSettings`.
        breakpoints: Rough points and their weights.
        line: If q is 0 and W does not grow exponentially, the intercept and slope of its asymptote.
    """

    cdef object kernel, mesh, breakpoints, line
    cdef double drift, jump_rate, diffusion, q
    cdef readonly double length
    cdef list marches
    cdef double settled[2]
    cdef double gap[2]

    def __init__(self, kernel, double drift, double jump_rate, double sigma, double q, *, double length, mesh, breakpoints,
                 line=None):
        self.kernel, self.drift, self.jump_rate, self.q = kernel, drift, jump_rate, q
        self.diffusion = sigma * sigma / 2
        self.mesh, self.breakpoints, self.line = mesh, breakpoints, line
        # For W and for its derivative: the march, the level at which it met its asymptote, and how closely.
        self.marches = [None, None]
        self.settled[:] = [INFINITY, INFINITY]
        self.gap[:] = [INFINITY, INFINITY]
        # W rises from 0 in a layer whose width the Gaussian part sets.
        cdef double speed = fabs(drift) + sqrt(self.diffusion * (jump_rate + q))
        self.length = min(length, 4 * self.diffusion / speed) if self.diffusion and speed else length

    def march(self, bint derivative):
        """The march for W or for its derivative."""
        if self.marches[derivative] is None:
            if not derivative:
                source = Source(level=1.0)
            elif self.diffusion:
                source = Source(initial=1 / self.diffusion)
            else:
                source = Source(jump=self.jump_rate / self.drift, level=self.q / self.drift)
            self.marches[derivative] = self.march_from(source)
        return self.marches[derivative]

    def march_from(self, source):
        """A new march of the same equation, with any right side."""
        points, break_weights = self.breakpoints
        return March(
            self.kernel, (source,), length=self.length, tolerance=self.mesh.tolerance,
            kink_tolerance=self.mesh.kink_tolerance, weight=(self.jump_rate,), q=self.q, slope=self.diffusion,
            mass=self.drift, breakpoints=points, break_weights=break_weights,
        )

    def reach(self, bint derivative, double level):
        """The solution, solved up to this level or until it has met its asymptote."""
        march = self.march(derivative)
        solution = march.solution(0, self.mesh.sloan)
        if self.line is None:
            march.advance(level)
        while march.front < level and self.settled[derivative] == INFINITY:
            march.advance(min(level, max(16 * march.front, 64 * self.length)), 32 + len(solution) // 4)
            self.compare(derivative, solution, march.front)
        return solution

    cdef int compare(self, bint derivative, Series solution, double front) except -1:
        """Settles a solution that is on its asymptote at the front and well before it, so not by a chance crossing."""
        cdef double x, gap = 0, noise = CLOSE, goal
        for x in (front, 0.71 * front, 0.53 * front):
            value, goal = solution.at(x), self.log_line(derivative, x)
            if goal == -INFINITY:
                gap = max(gap, 0.0 if value.log < LOG_NEGLIGIBLE else INFINITY)
            else:
                gap, noise = max(gap, fabs(value.log - goal)), max(noise, min(value.error, NOISIEST))
        if gap <= noise:
            self.settled[derivative], self.gap[derivative] = front, gap
        return 0

    cdef double log_line(self, bint derivative, double x) except? -1:
        cdef double intercept = self.line[0], slope = self.line[1]
        if derivative or not slope:
            return log(slope if derivative else intercept)
        return log(x) + log(slope + intercept / x)

    def logs(self, int kind, x):
        """Logarithms of W, its derivative or its integral at positive levels, and their distance from the low-order solution."""
        cdef const double[::1] levels = as_vector(x)
        cdef Py_ssize_t i, count = len(levels)
        cdef bint derivative = kind == DERIVATIVE
        cdef int measure = UP_TO_POINT if kind == INTEGRAL else AT_POINT
        cdef double highest = 0, distance = 0, near = 0
        cdef Series solution, slopes = None
        cdef lc_carry found
        result = np.empty(count)
        cdef double[::1] out = result
        for i in range(count):
            highest = max(highest, levels[i])
        solution = self.reach(derivative, highest * (1 + 1e-9))
        if self.diffusion and kind == VALUE:  # W starts from 0, where only the integral of V has relative accuracy
            near = NEAR_ZERO * self.length
        for i in range(count):
            if i % 256 == 255:
                PyErr_CheckSignals()
            if levels[i] > self.settled[derivative]:
                out[i], distance = self.log_line(derivative, levels[i]), max(distance, self.gap[derivative])
                continue
            if levels[i] >= near:
                solution.measure(measure, levels[i], None, &found)
            else:
                slopes = self.reach(True, near) if slopes is None else slopes
                slopes.measure(UP_TO_POINT, levels[i], None, &found)
            out[i] = log(found.lanes[0]) + found.exponent * LC_LN2 if found.lanes[0] > 0 else -INFINITY
            if out[i] > LOG_NEGLIGIBLE and not (kind == INTEGRAL and levels[i] < NEAR_ZERO * self.length):
                distance = max(distance, fabs(found.lanes[1] / found.lanes[0] - 1))
        return result, distance + self.marches[derivative].worst
