"""The first mesh of a forward sweep. Edges are round binary numbers, so that cells share blocks."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.solvers.cutting import NARROWEST, graded, power_below
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.forward import PhaseSweep, RiccatiSweep

MAX_CELLS = 4000
#: Above this level the products of levels and rates overflow.
_HIGHEST_LEVEL = 1e290
#: No step is shorter than this share of its level, which leaves room to cut the cell a few times.
_SHORTEST_STEP = 10 * NARROWEST
#: A planned edge less than this share of a step beyond the next one takes its place, which avoids a sliver.
_SHORTEST_STEP_SHARE = 0.3
#: Only so many of the highest jumps get a boundary layer. With more, each is small.
_MOST_LAYERS = 16
#: A layer's cells reach over this share of the way to the next jump below.
_LAYER_REACH = 0.6

#: The most e-folds by which the crossings may change within a cell of a first mesh. The sweep's damping of the
#: fast modes must outdo that, and it is at least 4.2 e-folds a cell unless the phases last for thousands of jobs.
_STEEPEST_FALL, _STEEPEST_RISE = 4.2, 3.8
#: A cell's *strain* is its change as a share of that. The step doubles below the first, and halves above the second.
_LOW_STRAIN, _HIGH_STRAIN = 0.5, 1.1
#: In typical jobs, the narrowest cell in which the crossings fall, and the narrowest in which they rise. Where they
#: drop to zero no width will do, and refinement is left to find the place.
_NARROWEST_FALL, _NARROWEST_RISE = 2.0**-8, 2.0**-30
#: A cell that is refused shrinks to at most this share, or half of that if its polynomial is not even positive.
_SHRINKING = 0.7
#: The step doubles only after a cell of nearly half its length, and while it is below this share of the way so far.
_NEARLY_HALF, _LONGEST_STEP = 0.45, 0.75
#: A mesh is given up once so many cells have advanced by less than the second number of jobs, and have changed the
#: crossings by less than half an e-fold each.
_STUCK_CELLS, _STUCK_JOBS = 48, 1 / 16
#: In a cell of this many jobs, work comes almost as a fluid.
_FLUID_JOBS = 32.0
#: The tail has begun after so many e-folds.
_TAIL_EFOLDS = 12.0


def forced_edges(equation: Equation, upto: float) -> Array:
    """The levels at which the policy or a rate is known to jump, with the end if it is finite."""
    system, admission = equation.system, equation.admission
    edges = [*system.speed.breaks, *equation.rate.breaks, *system.policy.breaks, equation.end]
    if admission.join is not None:
        edges += admission.join.breaks
    for levels, weights in (equation.breakpoints, admission.breakpoints()):
        edges += levels[weights == math.inf].tolist()
    return np.array(sorted({edge for edge in edges if equation.start < edge <= upto and edge < math.inf}), float)


def with_layers(forced: Array, start: float, thickness: Callable[[float], float]) -> Array:
    """These edges, and below each some cells that are graded down to the thickness of its boundary layer."""
    edges = forced.tolist()
    for below, edge in list(zip([start, *edges], edges, strict=False))[-_MOST_LAYERS:]:
        if edge > below:
            edges += graded(edge, -thickness(edge), _LAYER_REACH * (below - edge))
    return np.array(sorted(set(edges)), float)


def next_edge(sweep: RiccatiSweep, step: float, planned: Array) -> float:
    """The edge about a step beyond the front, or a planned one before that. Raises if the sweep cannot go there."""
    lo, equation = sweep.edges[-1], sweep.kernel.equation
    if len(sweep.edges) > MAX_CELLS or lo >= _HIGHEST_LEVEL:
        raise AccuracyError(f"the workload spreads beyond level {lo:g}, too far to follow; use simulate()")
    if lo >= equation.defined_to:
        equation.fail_beyond_definition()
        raise AccuracyError(f"a rate is not defined beyond level {lo:g}, which the workload reaches")
    if lo:
        step = max(step, power_below(_SHORTEST_STEP * lo))
    hi = (math.floor(lo / step + 0.5) + 1) * step
    index = planned.searchsorted(lo, "right")
    if index < len(planned) and planned[index] < hi + _SHORTEST_STEP_SHARE * step:
        hi = float(planned[index])
    hi = min(hi, equation.defined_to)
    equation.check_speed(hi)
    return hi


class SpuriousMode(AccuracyError):
    """A false mode has outlived the solution, and makes every cell look too wide, however narrow."""


class MeshBuilder:
    """Chooses the cells of a first mesh: as wide as the change in the crossings allows.

    Args:
        sweep: It is moved on from where it stands.
        planned: Sorted levels that must be edges.
        forced: Those of them at which the solution starts afresh, with narrow cells.
        care: How many times less than usual the crossings may fall in a cell.

    Attributes:
        log_crossings: The logarithm of the crossings in the last cell.
        depth_at_break: The `depth` at the last forced edge.
    """

    def __init__(self, sweep: PhaseSweep, planned: Array, forced: Array, care: float = 1.0) -> None:
        self._sweep = sweep
        self._equation = sweep.kernel.equation
        self._planned = planned
        self._forced = set(forced.tolist())
        self._care = care
        self._last_width = sweep.edges[-1] - sweep.edges[-2] if len(sweep.edges) > 1 else 0.0
        self._step = power_below(self._last_width or self._equation.length)
        self._log_peak = sweep.log_peak
        self._recent: deque[tuple[float, float]] = deque(maxlen=_STUCK_CELLS)
        self.log_crossings = sweep.log_unit
        self.depth_at_break = math.inf

    @property
    def front(self) -> float:
        """The last edge."""
        return self._sweep.edges[-1]

    @property
    def depth(self) -> float:
        """By how many e-folds the crossings have fallen from their peak."""
        return self._log_peak - self.log_crossings if self.log_crossings > -math.inf else math.inf

    def can_go_on(self) -> bool:
        """Whether there is anything beyond the front to solve for."""
        return self.front < min(self._equation.defined_to, _HIGHEST_LEVEL) and self.depth < math.inf

    def add_cell(self) -> None:
        """Moves the front."""
        lo = self.front
        hi, log_mean, strain = self._widest_cell()
        self._check_progress(hi, log_mean)
        width = hi - lo
        if self._care > 1 and width > _FLUID_JOBS * self._equation.length and self.depth > _TAIL_EFOLDS:
            # What piles up at the dam's top adds to a cell's mean, so only equal cells show a gentle fall.
            strain = self._care * strain if math.isclose(width, self._last_width) else max(strain, _LOW_STRAIN)
        self._sweep.accept()
        self.log_crossings = log_mean
        self._log_peak = max(self._log_peak, log_mean)
        self._last_width = width
        self._choose_step(strain)

    def _widest_cell(self) -> tuple[float, float, float]:
        """Tries narrower cells until one will do. Gives its edge, the logarithm of its mean, and the strain so far."""
        sweep, lo = self._sweep, self.front
        while True:
            hi = next_edge(sweep, self._step, self._planned)
            mean, slope = sweep.attempt(hi)
            log_mean = sweep.log_unit + math.log(abs(mean)) if mean else -math.inf
            within = _efolds(mean, slope)
            between = self._efolds_since_last(log_mean if mean > 0 else -math.inf, hi - lo, within)
            # The sweep ends in a dam, whose top spoils the later terms, and where bursts pile up. So a rise within
            # the cell counts only if its mean has risen as well.
            strain = within / _STEEPEST_FALL if slope <= 0 else min(within, between) / _STEEPEST_RISE
            narrowest = self._equation.length * (_NARROWEST_FALL if slope < 0 else _NARROWEST_RISE)
            if strain <= 1 or hi - lo <= max(narrowest, _SHORTEST_STEP * hi):
                break
            shrinking = _SHRINKING if strain < math.inf else _SHRINKING / 2
            self._step = min(self._step / 2, power_below(shrinking * (hi - lo)))
        if mean:
            strain = between / (_STEEPEST_RISE if log_mean > self.log_crossings else _STEEPEST_FALL)
        return hi, log_mean, strain

    def _efolds_since_last(self, log_mean: float, width: float, within: float) -> float:
        """The change within a cell, judged by the change from the middle of the last cell to its own."""
        if not self._last_width:
            return within
        if log_mean == -math.inf:
            return math.inf
        return 2 * abs(log_mean - self.log_crossings) / (1 + self._last_width / width)

    def _choose_step(self, strain: float) -> None:
        equation = self._equation
        if self.front in self._forced:
            self._step = min(self._step, power_below(equation.length))
            self.depth_at_break = self.depth
        elif _HIGH_STRAIN < strain < math.inf:
            if self._step > _NARROWEST_FALL * equation.length:
                self._step /= 2
        elif strain < _LOW_STRAIN:
            was_used = self._last_width >= _NEARLY_HALF * self._step
            if was_used and self._step <= _LONGEST_STEP * (self.front - equation.start):
                self._step *= 2

    def _check_progress(self, hi: float, log_mean: float) -> None:
        self._recent.append((hi, log_mean))
        if len(self._recent) < _STUCK_CELLS:
            return
        lo, log_before = self._recent[0]
        if hi - lo < _STUCK_JOBS * self._equation.length and abs(log_mean - log_before) < _STUCK_CELLS / 2:
            raise SpuriousMode(f"the solution loses all its digits at level {lo:g}; use simulate()")


def _efolds(mean: float, slope: float) -> float:
    """By how many e-folds an exponential with these first two terms changes.

    This is Cohen's (1991) approximation to the inverse Langevin function.
    """
    if not abs(slope) < 3 * mean:
        return math.inf if mean or slope else 0.0
    tilt = abs(slope) / (3 * mean)
    return 2 * tilt * (3 - tilt**2) / (1 - tilt**2)
