"""The steady state of a queue whose arrivals are driven by a hidden Markov chain of phases."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis.steady.markov.lattice_burst_error import unseen_errors
from levelcross.analysis.steady.markov.series_balance import Occupancy, settle
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.arrivals import MarkovArrivals, Poisson, Renewal
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results.stationary import Balance
from levelcross.solvers.equation import Equation
from levelcross.solvers.march.cycle import cycle_profile
from levelcross.solvers.two_boundary import forward_mesh
from levelcross.solvers.two_boundary.blocks import CellKernel
from levelcross.solvers.two_boundary.forward import Coupling, ForwardSweep

#: A cell counts as known once an influx at the front changes it by less than this.
_SETTLED = 1e-13
_MOST_CARE = 9.0


def solve_markov(system: System, rtol: float) -> Balance:
    """The steady state of a system with `MarkovArrivals`, or with renewal arrivals that have that form."""
    if isinstance(system.arrivals, Renewal):
        system = system.replace(arrivals=system.arrivals._as_markov())
    assert isinstance(system.arrivals, MarkovArrivals)
    problem = _MarkovProblem(system, rtol)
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
        bursts = (jobs[0, 1:] - jobs[0, 0] * mass[0, 1:]) @ np.linalg.solve(mixing[1:, 1:], jobs[1:, 0])
        self.coupling = Coupling(mass, jobs, mixing[None], first[None], influx[None, :, 1:], abs(float(bursts)))
        self.arriving, self.rates = arriving, jobs[:, 0]
        #: The rate at which anything happens in each phase.
        self.events = leaving + np.diag(arriving)


class _MarkovProblem:
    """What all the meshes for one system share.

    Args:
        system: With Markov arrivals.
        rtol: The accuracy aimed at.
        start: A level below which the workload is too rare to matter.
        care: As for a `Walk`.
    """

    def __init__(self, system: System, rtol: float, start: float | None = None, care: float = 1.0) -> None:
        assert isinstance(system.arrivals, MarkovArrivals)
        self.system, self.rtol, self._start, self._care = system, rtol, start, care
        self.phases = _Phases(system.arrivals, system.vacation is not None)
        even = system.replace(arrivals=Poisson(Rate(system.arrivals.mean_rate, "arrivals")))
        self.equation = equation = Equation(even, start=start)
        if equation.floor.level:
            raise UnsupportedError("Markov arrivals need a speed that does not vanish at level 0; use simulate()")
        # Stability and the extent of the law depend on the mean rate alone.
        self.mean_rate_profile = cycle_profile(equation, equation.march((Source(jump=1.0),), rtol), rtol)
        self.kernel = CellKernel(equation, equation.inverse_speed, system.vacation.table() if system.vacation else None)
        self.forced = forward_mesh.forced_edges(equation, self.mean_rate_profile.end)

    def sweep(self) -> ForwardSweep:
        return ForwardSweep(self.kernel, self.phases.coupling, scaled=True)

    def planned_edges(self) -> Array:
        """Below each jump the fast phases make a boundary layer, as thin as the work done between their events."""
        edges, below = self.forced.tolist(), self.equation.start
        for edge in self.forced[-16:].tolist():
            if edge < self.mean_rate_profile.end or edge <= self.equation.first_break():
                layer = 8 * self.system.speed.at(edge) / self.phases.events.max()
                edges += forward_mesh.graded(edge, -min(layer, self.equation.length), 0.6 * (below - edge))
            below = edge
        return np.unique(edges)

    def explore(self, known: Array | None = None, level: float | None = None, deep: bool = False) -> _PhaseSolution:
        """Solves on some edges and beyond them, choosing cells until the end or until the rest does not count."""
        try:
            return self._explore(known, level, deep)
        except forward_mesh.SpuriousMode:
            # Slow phases leave a false mode that each wide cell damps only a little. More cells damp it more.
            if self._care >= _MOST_CARE:
                raise
        mesh = _MarkovProblem(self.system, self.rtol, self._start, 3 * self._care).explore()
        while known is not None and level is not None and mesh.front <= known[-1] < mesh.end:
            mesh = mesh.farther(level)
        return mesh

    def _explore(self, known: Array | None, level: float | None, deep: bool) -> _PhaseSolution:
        sweep, end, horizon = self.sweep(), self.mean_rate_profile.end, self.mean_rate_profile.horizon
        if known is not None:
            sweep.follow(known[1:])
        walk = forward_mesh.MeshBuilder(sweep, self.planned_edges(), self.forced, self._care)
        before = len(sweep.edges)
        while walk.front < end:
            walk.add_cell()
            depth = walk.depth if walk.front >= horizon or walk.depth == math.inf else 0.0
            reach = walk.front / self.equation.length
            if depth == math.inf or (depth > UNDERFLOW + 30 + math.log(4 + reach) and not deep):
                break
            if level is not None:
                if len(sweep.edges) >= (1.25 if walk.front >= level else 2) * before + 2:
                    break
            elif (end == math.inf or self.mean_rate_profile.dwindles) and self._can_close(walk, depth):
                break
            elif (start := self._higher_start(walk)) is not None:
                return _MarkovProblem(self.system, self.rtol, start, self._care).explore()
        front, transfer = walk.front, np.eye(len(self.phases.rates) - 1)
        while walk.front < end and abs(transfer).max(initial=0.0) > _SETTLED and walk.can_go_on():
            walk.add_cell()
            transfer = transfer @ sweep.transfer[0, :, 1:]
        if level is None and (start := self.equation.start) and (rise := sweep.log_peak - self._log_rate) < UNDERFLOW:
            # Close to the limit fewer jobs are admitted, so the crossings rose more slowly than they did near zero.
            limit, stretch = self.equation.first_break(), math.sqrt(1.3 * UNDERFLOW / max(rise, 1.0))
            return _MarkovProblem(
                self.system, self.rtol, max(limit - stretch * (limit - start), 0.0), self._care
            ).explore()
        return _PhaseSolution(self, sweep, end if walk.front >= end else front)

    @property
    def _log_rate(self) -> float:
        return math.log(self.phases.rates[0])

    def _can_close(self, walk: forward_mesh.MeshBuilder, depth: float) -> bool:
        """Whether a tail that has fallen by so many e-folds can be closed, for the mean as well."""
        breaks, reach = self.forced[self.forced < self.mean_rate_profile.end], walk.front / self.equation.length
        if len(breaks) and reach < 1.1 * breaks[-1] / self.equation.length + 8:
            return walk.front > breaks[-1] and depth > walk.depth_at_break + 60
        return depth > 30 + 2 * math.log(1 + reach) or (depth > 0 and reach > 1e13)

    def _higher_start(self, walk: forward_mesh.MeshBuilder) -> float | None:
        """In overload under a distant limit, a level below which the workload is as good as never found."""
        if self._start is not None or not self.mean_rate_profile.regular or self.system.vacation is not None:
            return None
        if walk.log_crossings - self._log_rate < 1.1 * UNDERFLOW:
            return None
        limit = self.equation.first_break()
        return limit - walk.front if 2 * walk.front < limit < math.inf else None


class _PhaseSolution:
    """The solution on one mesh. Cells beyond `front` only keep the overflow at the last edge away from the others."""

    def __init__(self, problem: _MarkovProblem, sweep: ForwardSweep, front: float, spent: float = 0.0) -> None:
        self._problem, self.front, self._pairs = problem, front, sweep.pairs
        self._solution = solution = sweep.finish()
        self._spent = spent + self._cost(len(solution.edges))
        self.end, self.horizon, self.regular = (
            problem.mean_rate_profile.end,
            problem.mean_rate_profile.horizon,
            problem.mean_rate_profile.regular,
        )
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
            Series(edges, terms[..., 0], exponents).times(*problem.equation.inverse_speed),
            Series(edges, terms @ rates / at_start[:, None], exponents).times(*problem.equation.inverse_speed),
            Series(edges, terms[..., 0] / at_start[:, None], exponents),
            problem.equation.start,
            float(at_start[0]),
        )

    def farther(self, level: float) -> _PhaseSolution:
        edges, logs = self._solution.edges[: self._count + 1], self._solution.exponents[: self._count] * math.log(2)
        deep = bool(len(logs)) and logs.max() - logs[-1] > UNDERFLOW
        if deep and (level - edges[-1]) / (edges[-1] - edges[-2]) > 2 * forward_mesh.MAX_CELLS:
            raise AccuracyError(f"level {level:g} lies so far below underflow that its logarithm is out of reach")
        return self._problem.explore(edges, level, deep)

    def unseen_errors(self, lost: Scaled) -> Array:
        problem, phases = self._problem, self._problem.phases
        after = np.maximum(self._solution.start[0, 0] @ phases.unknowns, 0.0) @ phases.arriving
        chances = after / after.sum() * phases.arriving.sum(axis=1) / phases.events
        rates = phases.events / problem.system.speed.at(problem.equation.length)

        def haste(spacing: Array) -> Array:
            events = np.outer(spacing, rates)
            return np.asarray(events / (8 + 1.5 * events) @ chances)

        errors = unseen_errors(problem.system, self.occupancy.found, lost, haste)
        return errors + problem.kernel.uncertainty / max(len(errors), 1)

    def _cost(self, cells: int) -> float:
        """About how many seconds a sweep takes on this mesh cut into so many cells, on a typical machine."""
        phases, growth = len(self._problem.phases.rates), cells / len(self._solution.edges)
        return cells * (4e-4 + 7e-7 * phases**3) + self._pairs * growth**2 * (1e-5 + 8e-8 * phases**2)

    def refined(self, uncertainties: Array | None, budget: float) -> _PhaseSolution | None:
        problem, edges = self._problem, self._solution.edges
        errors, terms = self._errors()
        if not errors.max(initial=0.0) > 1e-14:
            return None
        marked = errors > min(errors.max() / 8, max(errors.max() / 1000, problem.rtol / 10))
        if uncertainties is not None:
            ordered = np.sort(uncertainties)
            marked = (
                uncertainties >= ordered[np.argmax(ordered.cumsum() > min(uncertainties.sum() / 2, problem.rtol / 4))]
            )
        finer = forward_mesh.split(edges, marked, terms, problem.kernel.breakpoints)
        if uncertainties is not None:
            finer = forward_mesh.halve(
                finer,
                uncertainties[np.searchsorted(edges[: len(uncertainties)], finer[:-1], "right") - 1] > problem.rtol / 3,
            )
        if not len(edges) < len(finer) <= forward_mesh.MAX_CELLS or self._spent + self._cost(len(finer)) > budget:
            return None
        problem.kernel.forget(finer)
        return _PhaseSolution(problem, problem.sweep().follow(finer[1:]), self.front, self._spent)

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
        return errors * _shares(edges, logs, problem.equation.length), terms[np.arange(count), :, roughest]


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
