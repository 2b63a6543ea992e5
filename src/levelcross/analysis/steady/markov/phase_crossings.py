"""The crossings of a solution with phases, and the measures that follow from them."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from levelcross._core.derived_series import IteratedSeries, SeriesSum
from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.steady.markov.exploration import farther_solution
from levelcross.analysis.steady.markov.phase_problem import PhaseProblem
from levelcross.analysis.steady.markov.phase_solution import PhaseSolution
from levelcross.analysis.steady.measures import SteadyMeasures
from levelcross.analysis.steady.workload_laws import LevelLaw, PeakLaw
from levelcross.errors import AccuracyError
from levelcross.parts.laws.builtin import Mixture
from levelcross.solvers.equation import Factor
from levelcross.solvers.march.crossings import Crossings
from levelcross.solvers.march.measure import Measure

#: A cell gets Sloan's step once the terms that its low-order solution lacks are above rtol divided by this. Values
#: near a jump are off by many times those terms.
_SLOAN_CAUTION = 100.0


class SloanStep(NamedTuple):
    """One more exact step from the levels that arrivals find (Sloan, 1976).

    It gives the crossings of single levels, with the jumps and singular points of the work's law that a cell's
    polynomial misses, and with an error of higher order.

    Attributes:
        streams: For each state: the kernel's table and mirror, the jobs let in at the start, and the later flow.
        gain: The kernel's.
        vacation: Its survival function.
    """

    streams: list[tuple[Table, float, float, Series]]
    gain: Factor
    vacation: Table | None


class PhaseCrossings(Crossings):
    """The crossings, for each job that finds the start or for each vacation.

    Attributes:
        solution: The one that reaches furthest.
        flows: For each state of the work, the density of the levels that its jobs find.
        flow: Their sum.
    """

    solves_again = True

    def __init__(self, solution: PhaseSolution) -> None:
        self.solution = solution
        problem, extent = solution.problem, solution.problem.extent
        rates = problem.chain.rates
        #: Sums of the unknowns, each with its series.
        self._sums: list[tuple[Array, Series]] = []
        crossings = self._growing(np.eye(len(rates))[0])
        self.flows = [self._growing(state).times(*problem.pace) for state in rates.T]
        self.flow = self.flows[0] if len(self.flows) == 1 else self._growing(rates.sum(axis=1)).times(*problem.pace)
        kernel = problem.equation.kernel
        if kernel.table is not None and kernel.extra is None:
            step = partial(_sloan_step, problem, solution.start_jobs, self.flows)
            crossings = IteratedSeries(crossings, 2 * problem.rtol, problem.terms[1], _SLOAN_CAUTION, step)
        scale = min(problem.system.work.scale, solution.end or math.inf)
        super().__init__(
            crossings, extent.start, solution.end, scale, problem.rtol, horizon=extent.horizon, regular=extent.regular
        )
        self.defined_to = extent.defined_to
        self.jumps = extent.jumps

    @property
    def front(self) -> float:
        return self.solution.front

    def step(self, toward: float, cells: int) -> None:
        farther = farther_solution(self.solution, toward)
        if not farther.front > self.front:
            raise AccuracyError(f"the solution cannot be followed to level {toward:g}; use simulate()")
        self.solution = farther
        self.end = farther.end
        for weights, series in self._sums:
            series.extend(farther.series(weights))

    def _growing(self, weights: Array) -> Series:
        series = self.solution.series(weights)
        self._sums.append((weights, series))
        return series


def _sloan_step(problem: PhaseProblem, start_jobs: Array, flows: list[Series]) -> SloanStep:
    streams = []
    for equation, first, flow in zip(problem.state_equations, start_jobs.tolist(), flows, strict=True):
        # A table of its own, since this one is read at exactly zero.
        kernel = equation.admission.kernel(equation.defined_to)
        assert kernel.table is not None
        equation.system.work.exact_at_zero(kernel.table, limit=float(np.fmin(kernel.mirror, math.inf)))
        joins = 1.0 if kernel.joins is None else kernel.joins(equation.start)
        streams.append((kernel.table, kernel.mirror, first * joins, flow.times(*kernel.weight)))
    vacation = problem.system.vacation
    table = None if vacation is None else vacation.exact_at_zero(vacation.table())
    return SloanStep(streams, problem.equation.kernel.gain, table)


class PhaseMeasures(SteadyMeasures):
    """The measures of such crossings. What depends on the work is summed over its states.

    Attributes:
        found_by_state: The levels that the jobs of each state find.
        lost_by_state: How many of them are not admitted in full.
    """

    def __init__(self, crossings: PhaseCrossings) -> None:
        self._crossings = crossings
        solution, problem = crossings.solution, crossings.solution.problem
        self._equations = problem.state_equations
        vacations = float(problem.system.vacation is not None)
        found = Measure(crossings, 1 - vacations, density=crossings.flow)
        self.found_by_state = [found]
        if len(self._equations) > 1:
            pairs = zip(solution.start_jobs.tolist(), crossings.flows, strict=True)
            self.found_by_state = [Measure(crossings, atom, density=flow) for atom, flow in pairs]
        #: How many arrivals find the start in a unit of time there, or 1 with vacations.
        self.start_rate = Scaled(*solution.start_rates.tolist()) * (1.0 if vacations else problem.idle_pace)
        idle_time = 0.0 if vacations else float(1 / self.start_rate)
        time = partial(Measure, crossings, idle_time, problem.equation.inverse_speed)
        super().__init__(problem.equation.system, found, time, vacations=vacations)

    def count_lost(self) -> Scaled:
        pairs = zip(self._equations, self.found_by_state, strict=True)
        self.lost_by_state = [equation.admission.lost(found, equation.kernel) for equation, found in pairs]
        return sum(self.lost_by_state, Scaled())

    def count_admitted(self) -> Scaled:
        states = zip(self._equations, self.found_by_state, self.lost_by_state, strict=True)
        return sum((equation.admission.admitted(found, lost) for equation, found, lost in states), Scaled())

    def count_lost_work(self) -> Scaled:
        total = Scaled()
        for equation, found, lost in zip(self._equations, self.found_by_state, self.lost_by_state, strict=True):
            if mean := equation.system.work.mean():
                total += equation.admission.lost_work(found, lost) * (mean / self.system.work.mean())
        return total

    def keep_accepted(self) -> Measure:
        if len(self._equations) == 1 or self.admission.is_by_level or self.admission.cuts_jobs:
            return super().keep_accepted()
        parts = self._accepted_by_state()
        density = SeriesSum([part.density for part in parts])
        return Measure(self.profile, sum(part.atom for part in parts), density=density)

    def _accepted_by_state(self) -> list[Measure]:
        pairs = zip(self._equations, self.found_by_state, strict=True)
        return [equation.admission.accepted(found) for equation, found in pairs]

    def peak_law(self, error: float) -> LevelLaw:
        """Its atoms come from the jobs that find the start, whose states are not those of the long run."""
        solution = self._crossings.solution
        system, by_law = self.system, None
        if len(self._equations) > 1:
            by_law = list(zip(self._accepted_by_state(), (own.admission for own in self._equations), strict=True))
        if len(self._equations) > 1 and not self.vacations:
            # Every state keeps some weight, since the law's support is that of them all.
            weights = np.maximum(solution.start_jobs, np.finfo(float).tiny)
            system = system.replace(work=Mixture(solution.problem.chain.laws, weights))
        return PeakLaw(self.accepted, system, 1 - self.vacations, self.vacations, self.emptying, error, by_law)
