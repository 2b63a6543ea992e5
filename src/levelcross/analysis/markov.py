"""The steady state of a queue whose arrivals are driven by a hidden Markov chain of phases."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis import meshes
from levelcross.analysis.balance import Balance
from levelcross.analysis.cell_kernel import CellKernel
from levelcross.analysis.cycle import cycle_profile
from levelcross.analysis.dynamics import Dynamics
from levelcross.analysis.profile import UNDERFLOW
from levelcross.analysis.resonance import unseen_errors
from levelcross.analysis.series_balance import Occupancy, settle
from levelcross.analysis.system import System
from levelcross.analysis.two_point import Coupling, Solution, Sweep
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.parts.arrivals import MarkovArrivals, Poisson
from levelcross.parts.legendre import basis
from levelcross.parts.rates import Rate

MAX_CELLS = 4000
#: A mesh is not refined if its cells, times those that each one's jobs can reach, times the phases, exceed this.
_MOST_WORK = 4e6
#: The most e-folds by which the crossings may change within a cell of a first mesh.
_STEEPEST = 5.0
#: A cell counts as known once an influx at the front changes it by less than this.
_SETTLED = 1e-13
_PROBES = basis(np.linspace(-0.9, 0.9, 7))


def solve_markov(system: System, rtol: float) -> Balance:
    """The steady state of a system with `MarkovArrivals`."""
    assert isinstance(system.arrivals, MarkovArrivals)
    problem = _Problem(system, rtol)
    return settle(system, rtol, system.arrivals.mean_rate, problem.explore())


class _Phases:
    """The phases that recur, in coordinates that make the conservation of flow exact.

    The first unknown is a multiple of the stationary law and the others sum to zero. The first equation is the sum of
    them all. The generator's first row and column are then zero, and rounding cannot feed the constant mode.
    """

    def __init__(self, arrivals: MarkovArrivals, vacations: bool) -> None:
        kept = np.flatnonzero(arrivals.stationary > 0)
        kept = kept[np.argsort(-arrivals.stationary[kept], kind="stable")]
        shares, arriving = arrivals.stationary[kept], arrivals.arriving[np.ix_(kept, kept)]
        generator = arrivals.silent[np.ix_(kept, kept)] + arriving
        np.fill_diagonal(generator, 0.0)
        leaving = generator.sum(axis=1)
        np.fill_diagonal(generator, -leaving)

        size = len(kept)
        self.unknowns = np.vstack([shares, np.eye(size)[1:] - np.eye(size)[0]])
        busiest = int(np.argmax(shares * leaving))
        equations = np.column_stack([np.ones(size), np.delete(np.eye(size), busiest, axis=1)])
        mass, jobs, mixing = (self.unknowns @ part @ equations for part in (np.eye(size), arriving, generator))
        mass[:, 0], mixing[0], mixing[:, 0] = np.eye(size)[0], 0.0, 0.0
        # The parameters at the start are the chances of being idle, or the rates at which vacations begin.
        first, influx = (mass, 0 * mixing) if vacations else (jobs, -mixing)
        self.coupling = Coupling(mass, jobs, mixing[None], first[None], influx[None, :, 1:])
        self.arriving, self.rates = arriving, jobs[:, 0]
        #: The rate at which anything happens in each phase.
        self.events = leaving + np.diag(arriving)


class _Problem:
    """What all the meshes for one system share.

    Args:
        system: With Markov arrivals.
        rtol: The accuracy aimed at.
        start: A level below which the workload is too rare to matter.
    """

    def __init__(self, system: System, rtol: float, start: float | None = None) -> None:
        assert isinstance(system.arrivals, MarkovArrivals)
        self.system, self.rtol = system, rtol
        self.phases = _Phases(system.arrivals, system.vacation is not None)
        even = system.replace(arrivals=Poisson(Rate(system.arrivals.mean_rate, "arrivals")))
        self.dynamics = dynamics = Dynamics(even, start=start)
        if dynamics.floor.level:
            raise UnsupportedError("Markov arrivals need a speed that does not vanish at level 0; use simulate()")
        # Stability and the extent of the law depend on the mean rate alone.
        self.outline = cycle_profile(dynamics, dynamics.march((Source(jump=1.0),), rtol), rtol)
        self.kernel = CellKernel(dynamics, dynamics.pace, system.vacation.table() if system.vacation else None)
        self.forced = meshes.forced_edges(dynamics, self.outline.end)

    def sweep(self) -> Sweep:
        return Sweep(self.kernel, self.phases.coupling, scaled=True)

    def planned_edges(self) -> Array:
        """Below each jump the fast phases make a boundary layer, as thin as the work done between their events."""
        edges, below = self.forced.tolist(), self.dynamics.start
        for edge in self.forced[-16:].tolist():
            if edge < self.outline.end or edge <= self.dynamics.first_break():
                layer = 8 * self.system.speed.at(edge) / self.phases.events.max()
                edges += meshes.graded(edge, -min(layer, self.dynamics.length), 0.6 * (below - edge))
            below = edge
        return np.unique(edges)

    def explore(self, known: Array | None = None, level: float | None = None, deep: bool = False) -> _Mesh:
        """Solves on some edges and beyond them, choosing cells until the end or until the rest does not count."""
        sweep, end = self.sweep(), self.outline.end
        if known is not None:
            sweep.follow(known[1:])
        walk = _Walk(self, sweep)
        fewest = 1.5 * len(sweep.edges)
        while walk.front < end:
            walk.add_cell()
            if walk.has_faded() and not deep:
                break
            if level is None and end == math.inf and walk.has_covered():
                break
            if level is not None and walk.front >= level and len(sweep.edges) >= fewest:
                break
            if level is None and (start := walk.higher_start()) is not None:
                return _Problem(self.system, self.rtol, start).explore()
        front, transfer = walk.front, np.eye(len(self.phases.rates) - 1)
        while walk.front < end and abs(transfer).max(initial=0.0) > _SETTLED and walk.can_go_on():
            walk.add_cell()
            transfer = transfer @ sweep.transfer[0]
        return _Mesh(self, sweep.finish(), end if walk.front >= end else front)


class _Walk:
    """Chooses the cells of a first mesh: as wide as the change in the total rate of crossings allows."""

    def __init__(self, problem: _Problem, sweep: Sweep) -> None:
        self._problem, self._sweep, self._planned = problem, sweep, problem.planned_edges()
        dynamics, edges = problem.dynamics, sweep.edges
        self._length, self._start = dynamics.length, dynamics.start
        self._step = meshes.power_below(edges[-1] - edges[-2] if len(edges) > 1 else self._length)
        #: Logarithms of the crossings: in the last cell, and the highest so far.
        self._last = self._peak = sweep.log_unit if len(edges) > 1 else -math.inf
        self._peak = max(self._peak, sweep.log_peak)

    @property
    def front(self) -> float:
        return self._sweep.edges[-1]

    def can_go_on(self) -> bool:
        return self.front < min(self._problem.dynamics.defined_to, 1e290) and self._last > -math.inf

    def add_cell(self) -> None:
        sweep, lo, dynamics = self._sweep, self.front, self._problem.dynamics
        if len(sweep.edges) > MAX_CELLS:
            raise AccuracyError(f"the solution needs over {MAX_CELLS:,} cells beyond level {lo:g}; use simulate()")
        if lo >= dynamics.defined_to:
            dynamics.fail_beyond_definition()
            raise AccuracyError(f"a rate is not defined beyond level {lo:g}, which the workload reaches")
        while True:
            hi = self._next_edge()
            dynamics.check_speed(hi)
            values = _PROBES @ sweep.attempt(hi)[:, 0, 0, 0]
            low, high = values.min(), abs(values).max()
            change = 0.0 if high == 0 else math.log(high / low) if low > 0 else math.inf
            if change <= _STEEPEST or hi - lo <= self._narrowest(low, values):
                break
            self._step = meshes.power_below((hi - lo) * (0.7 if change < math.inf else 0.35))
        self._last = sweep.log_unit + math.log(high) if high else -math.inf
        self._peak = max(self._peak, self._last)
        sweep.accept()
        if hi in self._problem.forced:
            self._step = min(self._step, meshes.power_below(self._length))
        elif change < _STEEPEST / 2 and hi - lo >= 0.75 * self._step and self._step <= 0.75 * (hi - self._start):
            self._step *= 2

    def _narrowest(self, low: float, values: Array) -> float:
        """Where the crossings drop to zero no width will do, and refinement is left to find the place."""
        return max(self._length / (64 if low <= 0 and values[0] > values[-1] else 2**30), 1e-12 * self.front)

    def _next_edge(self) -> float:
        lo, step = self.front, self._step
        hi = (math.floor(lo / step + 0.5) + 1) * step
        index = int(np.searchsorted(self._planned, lo, "right"))
        if index < len(self._planned) and self._planned[index] < hi + 0.3 * step:
            hi = float(self._planned[index])
        return min(hi, self._problem.dynamics.defined_to)

    def _depth(self) -> float:
        """How many e-folds the crossings have fallen; zero while they may yet rise."""
        return self._peak - self._last if self.front >= self._problem.outline.horizon else 0.0

    def has_faded(self) -> bool:
        return self._depth() > UNDERFLOW + 30 + math.log(4 + self.front / self._length) or self._last == -math.inf

    def has_covered(self) -> bool:
        """Whether the tail can be closed from here, for the mean as well."""
        forced, reach = self._problem.forced, self.front / self._length
        if len(forced) and self.front < 1.1 * forced[-1] + 8 * self._length:
            return False
        return self._depth() > 30 + 2 * math.log(1 + reach) or (self._depth() > 0 and reach > 1e13)

    def higher_start(self) -> float | None:
        """In overload under a distant limit, a level below which the workload is as good as never found."""
        problem = self._problem
        if self._start or not problem.outline.regular or problem.system.vacation is not None:
            return None
        limit, risen = problem.dynamics.first_break(), self._last - math.log(problem.phases.rates[0])
        return limit - self.front if risen > 1.1 * UNDERFLOW and 2 * self.front < limit < math.inf else None


class _Mesh:
    """The solution on one mesh. Cells beyond `front` only keep the overflow at the last edge away from the others."""

    def __init__(self, problem: _Problem, solution: Solution, front: float) -> None:
        self._problem, self._solution, self._front = problem, solution, front
        self.end, self.horizon, self.regular = problem.outline.end, problem.outline.horizon, problem.outline.regular
        self._count = count = int(np.searchsorted(solution.edges, front, "right")) - 1
        edges, exponents = solution.edges[: count + 1], solution.exponents[:count]
        terms, rates = solution.terms[:count, :, :, 0], problem.phases.rates
        if not np.isfinite(terms).all():
            raise AccuracyError("the computation overflowed: the rates are too far apart; use simulate()")
        if count and not terms[-1, 0, :, 0].any():
            self.end = front
        # Without vacations the first parameter, which is 1, is the chance of being idle.
        at_start = np.ones(2) if problem.system.vacation else solution.start[:, 0] @ rates
        self.occupancy = Occupancy(
            Series(edges, terms[..., 0], exponents).times(*problem.dynamics.pace),
            Series(edges, terms @ rates / at_start[:, None], exponents).times(*problem.dynamics.pace),
            Series(edges, terms[..., 0] / at_start[:, None], exponents),
            problem.dynamics.start,
        )

    def farther(self, level: float) -> _Mesh:
        edges, logs = self._solution.edges[: self._count + 1], self._solution.exponents[: self._count] * math.log(2)
        deep = bool(len(logs)) and logs.max() - logs[-1] > UNDERFLOW
        if deep and (level - edges[-1]) / (edges[-1] - edges[-2]) > 2 * MAX_CELLS:
            raise AccuracyError(f"level {level:g} lies so far below underflow that its logarithm is out of reach")
        return self._problem.explore(edges, level, deep)

    def unseen_errors(self, lost: Scaled) -> Array:
        problem, phases = self._problem, self._problem.phases
        after = np.maximum(self._solution.start[0, 0] @ phases.unknowns, 0.0) @ phases.arriving
        chances = after / after.sum() * phases.arriving.sum(axis=1) / phases.events
        rates = phases.events / problem.system.speed.at(problem.dynamics.length)

        def haste(spacing: Array) -> Array:
            events = np.outer(spacing, rates)
            return np.asarray(events / (6 + events) @ chances)

        return unseen_errors(problem.system, self.occupancy.found, lost, haste)

    def refined(self, doubts: Array | None) -> _Mesh | None:
        problem, edges = self._problem, self._solution.edges
        errors, terms = self._errors()
        if not errors.max(initial=0.0) > 1e-14:
            return None
        marked = errors > min(errors.max() / 8, max(errors.max() / 1000, problem.rtol / 10))
        if doubts is not None:
            ordered = np.sort(doubts)
            marked = doubts >= ordered[np.argmax(ordered.cumsum() > min(doubts.sum() / 2, problem.rtol / 4))]
        finer = meshes.split(edges, marked, terms, problem.dynamics.hints)
        if doubts is not None:
            finer = meshes.halve(finer, doubts[np.searchsorted(edges[: len(doubts)], finer[:-1], "right") - 1] > problem.rtol / 3)
        reached = np.arange(len(finer)) - np.searchsorted(finer, finer - problem.system.work.span)
        work = (reached + 20).sum() * (len(problem.phases.rates) + 4)
        if len(finer) == len(edges) or len(finer) > MAX_CELLS or work > _MOST_WORK:
            return None
        return _Mesh(problem, problem.sweep().follow(finer[1:]).finish(), self._front)

    def _errors(self) -> tuple[Array, Array]:
        """For each cell, the size of its last terms against the mass around it; and its roughest phase's terms."""
        problem, solution, count = self._problem, self._solution, self._count
        terms = solution.terms[:count, 0, :, 0] @ problem.phases.unknowns
        edges, events = solution.edges[: count + 1], problem.phases.events
        # A phase counts by the time spent in it and by how much happens in it.
        weights = np.stack([np.ones(len(events)), events], axis=1)
        means = np.maximum(abs(terms[:, 0]) @ weights, 1e-300)
        tails = abs(terms[:, -2:]).sum(axis=1)
        errors = (tails @ weights / means).max(axis=1, initial=0.0)
        roughest = (tails * (weights / means[:, None]).max(axis=2)).argmax(axis=1)
        logs = np.log(means[:, 1]) + np.log(np.diff(edges)) + solution.exponents[:count] * math.log(2)
        return errors * _shares(edges, logs, problem.dynamics.length), terms[np.arange(count), :, roughest]


def _shares(edges: Array, log_masses: Array, length: float) -> Array:
    """Each cell's share of the mass within a length of it, on whichever side has less."""
    index = np.arange(len(log_masses))
    below = np.searchsorted(edges, edges[1:] - length, "left")
    above = np.searchsorted(edges, edges[:-1] + length, "right") - 1
    shares = np.ones(len(index))
    for cell in np.flatnonzero(np.diff(edges) < length).tolist():
        sides = []
        if edges[cell + 1] - length >= edges[0]:
            sides.append(log_masses[max(below[cell] - 1, 0) : cell + 1])
        if edges[cell] + length <= edges[-1]:
            sides.append(log_masses[cell : above[cell] + 1])
        around = min(float(np.logaddexp.reduce(side)) for side in sides or [log_masses])
        shares[cell] = math.exp(log_masses[cell] - around)
    return shares
