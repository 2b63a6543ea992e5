"""Meshes for a sweep: a first one, and finer ones. Edges are round binary numbers, so that cells share blocks."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.forward import ForwardSweep

MAX_CELLS = 4000
#: The most e-folds by which the crossings may change within a cell of a first mesh. The sweep's damping of the
#: fast modes must outdo that, and it is at least 4.2 e-folds a cell unless the phases last for thousands of jobs.
_STEEPEST_FALL, _STEEPEST_RISE = 4.2, 3.8
#: A walk is given up once so many cells have changed neither the level nor the crossings.
_STUCK = 48
#: In a cell of this many jobs, work comes almost as a fluid.
_FLUID = 32.0
#: The tail has begun after so many e-folds.
_TAIL = 12.0
_SIGNS = (-1.0) ** np.arange(TERMS)


def power_below(x: float) -> float:
    """The largest power of two that is at most x."""
    return math.ldexp(0.5, math.frexp(x)[1])


def rounded(x: float, slack: float) -> float:
    """A round number within `slack` of x."""
    unit = power_below(2 * slack)
    return round(x / unit) * unit


def forced_edges(equation: Equation, upto: float) -> Array:
    """The levels at which the policy or a rate is known to jump, with the end if it is finite."""
    system, (points, break_weights) = equation.system, equation.breakpoints
    rule = system.policy.rule()
    joins = rule.join.breaks if rule is not None and rule.join is not None else ()
    breaks, sizes = system.admission.breakpoints()
    known = [*system.speed.breaks, *equation.rate.breaks, *joins, *system.policy.breaks, equation.end]
    edges = np.unique(np.concatenate([points[break_weights == math.inf], breaks[sizes == math.inf], known]))
    return edges[(edges > equation.start) & (edges <= upto) & (edges < math.inf)]


def graded(edge: float, narrowest: float, widest: float, ratio: float = 4.0) -> list[float]:
    """Edges at growing distances from this one: above it, or below it if the two distances are negative."""
    distance = math.copysign(max(abs(narrowest), 1e-12 * edge), narrowest)
    edges = []
    while abs(distance) < abs(widest):
        edges.append(rounded(edge + distance, abs(distance) / 3))
        distance *= ratio
    return edges


class SpuriousMode(AccuracyError):
    """A false mode has outlived the solution, and makes every cell look too wide, however narrow."""


class MeshBuilder:
    """Chooses the cells of a first mesh: as wide as the change in the upcrossings allows.

    Args:
        sweep: It is moved on from where it stands.
        planned: Sorted levels that must be edges.
        forced: Those of them at which the solution starts afresh, with narrow cells.
        care: How many times less than usual the upcrossings may fall in a cell.

    Attributes:
        log_crossings: The logarithm of the upcrossings in the last cell.
        depth_at_break: The `depth` at the last forced edge.
    """

    def __init__(self, sweep: ForwardSweep, planned: Array, forced: Array, care: float = 1.0) -> None:
        self._sweep, self._planned, self._forced, self._dynamics = sweep, planned, forced, sweep.kernel.equation
        edges = sweep.edges
        self._step = power_below(edges[-1] - edges[-2] if len(edges) > 1 else self._dynamics.length)
        self.log_crossings, self._peak = sweep.log_unit, sweep.log_peak
        self._width = edges[-1] - edges[-2] if len(edges) > 1 else 0.0
        self.depth_at_break, self._care = math.inf, care
        self._recent: deque[tuple[float, float]] = deque(maxlen=_STUCK)

    @property
    def front(self) -> float:
        """The last edge."""
        return self._sweep.edges[-1]

    @property
    def depth(self) -> float:
        """By how many e-folds the upcrossings have fallen from their peak."""
        return self._peak - self.log_crossings if self.log_crossings > -math.inf else math.inf

    def can_go_on(self) -> bool:
        """Whether there is anything beyond the front to solve for."""
        return self.front < min(self._dynamics.defined_to, 1e290) and self.depth < math.inf

    def add_cell(self) -> None:
        """Moves the front."""
        sweep, lo, equation = self._sweep, self.front, self._dynamics
        while True:
            hi = next_edge(sweep, self._step, self._planned)
            mean, slope = sweep.attempt(hi)[:2].tolist()
            logs = sweep.log_unit + math.log(abs(mean)) if mean else -math.inf
            # The sweep ends in a dam, whose top spoils the later terms, and where bursts pile up. So a rise within
            # the cell counts only if its mean has risen as well.
            within, between = _change(mean, slope), abs(logs - self.log_crossings) if mean > 0 else math.inf
            between = 2 * between / (1 + self._width / (hi - lo)) if self._width else within
            excess = within / _STEEPEST_FALL if slope <= 0 else min(within, between) / _STEEPEST_RISE
            # Where the crossings drop to zero no width will do, and refinement is left to find the place.
            if excess <= 1 or hi - lo <= max(equation.length / (256 if slope < 0 else 2**30), 1e-12 * hi):
                break
            self._step = min(self._step / 2, power_below((hi - lo) * (0.7 if excess < math.inf else 0.35)))
        self._check_progress(hi, logs)
        if mean:
            excess = between / (_STEEPEST_RISE if logs > self.log_crossings else _STEEPEST_FALL)
        if self._care > 1 and hi - lo > _FLUID * equation.length and self.depth > _TAIL:
            # What piles up at the dam's top adds to a cell's mean, so only equal cells show a gentle fall.
            excess = self._care * excess if math.isclose(hi - lo, self._width) else max(excess, 0.5)
        self.log_crossings, self._peak, self._width = logs, max(self._peak, logs), hi - lo
        sweep.accept()
        if hi in self._forced:
            self._step, self.depth_at_break = min(self._step, power_below(equation.length)), self.depth
        elif 1.1 < excess < math.inf and self._step > equation.length / 256:
            self._step /= 2
        elif excess < 0.5 and hi - lo >= 0.45 * self._step and self._step <= 0.75 * (hi - equation.start):
            self._step *= 2

    def _check_progress(self, hi: float, logs: float) -> None:
        self._recent.append((hi, logs))
        lo, before = self._recent[0]
        if len(self._recent) == _STUCK and hi - lo < self._dynamics.length / 16 and abs(logs - before) < _STUCK / 2:
            raise SpuriousMode(f"the solution loses all its digits at level {lo:g}; use simulate()")


def _change(mean: float, slope: float) -> float:
    """By how many e-folds an exponential with these first two terms changes: Cohen's inverse Langevin function."""
    if not abs(slope) < 3 * mean:
        return math.inf if mean or slope else 0.0
    tilt = abs(slope) / (3 * mean)
    return 2 * tilt * (3 - tilt**2) / (1 - tilt**2)


def next_edge(sweep: ForwardSweep, step: float, planned: Array) -> float:
    """The edge about a step beyond the front, or a planned one before that. Raises if the sweep cannot go there."""
    lo, equation = sweep.edges[-1], sweep.kernel.equation
    if len(sweep.edges) > MAX_CELLS or lo >= 1e290:
        raise AccuracyError(f"the workload spreads beyond level {lo:g}, too far to follow; use simulate()")
    if lo >= equation.defined_to:
        equation.fail_beyond_definition()
        raise AccuracyError(f"a rate is not defined beyond level {lo:g}, which the workload reaches")
    step = max(step, power_below(1e-12 * lo)) if lo else step
    hi = (math.floor(lo / step + 0.5) + 1) * step
    index = int(np.searchsorted(planned, lo, "right"))
    if index < len(planned) and planned[index] < hi + 0.3 * step:
        hi = float(planned[index])
    hi = min(hi, equation.defined_to)
    equation.check_speed(hi)
    return hi


def split(edges: Array, marked: NDArray[Any], terms: Array, breakpoints: tuple[Array, Array]) -> Array:
    """The mesh with some cells cut: at a breakpoint, toward an end if their terms point to it, or in the middle."""
    cuts = []
    for index in np.flatnonzero(marked).tolist():
        lo, hi = float(edges[index]), float(edges[index + 1])
        if hi - lo > 1e-13 * hi:
            cuts += _cuts(lo, hi, terms[index], breakpoints)
    return np.union1d(edges, cuts)


def halve(edges: Array, marked: NDArray[Any]) -> Array:
    """The mesh with some cells cut near their middle."""
    cells = zip(edges[:-1][marked].tolist(), edges[1:][marked].tolist(), strict=True)
    return np.union1d(edges, [rounded((lo + hi) / 2, (hi - lo) / 5) for lo, hi in cells if hi - lo > 1e-13 * hi])


def _cuts(lo: float, hi: float, terms: Array, breakpoints: tuple[Array, Array]) -> list[float]:
    width = hi - lo
    first, last = np.searchsorted(breakpoints[0], [lo + 1e-13 * hi + 1e-6 * width, hi - 1e-13 * hi - 1e-6 * width])
    if last > first:
        points, break_weights = breakpoints[0][first:last], np.minimum(breakpoints[1][first:last], 1.0)
        scores = break_weights * (0.1 + (points - lo) * (hi - points) / width**2)
        best = float(points[scores.argmax()])
        if scores.max() > 0.2 * scores.sum():
            return [best] if abs(best - lo - width / 2) < 0.4 * width else [best, rounded(lo + width / 2, width / 5)]
    late = terms[TERMS // 2 :]
    if abs(late[-1]) > 2e-3 * abs(late[0]):
        for edge, signs, side in ((hi, 1.0, -1), (lo, _SIGNS[TERMS // 2 :], 1)):
            if abs(np.sign(late * signs).sum()) == len(late):
                depth = 256 if abs(late[-1]) > 0.1 * abs(late[0]) else 16
                return [x for x in graded(edge, side * width / depth, side * width / 2) if lo < x < hi]
    return [rounded(lo + width / 2, width / 5)]
