"""The steady state under renewal arrivals: the choice of a route, and refinement until the error is met."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross.analysis.steady.measures import extrapolate_log_loss
from levelcross.analysis.steady.renewal.enumeration import solve_by_listing
from levelcross.analysis.steady.renewal.lattice_chain import solve_on_lattice, walk_spacing
from levelcross.analysis.steady.renewal.lindley import AlwaysEmpty, Lindley
from levelcross.analysis.steady.renewal.mesh_solution import Layout
from levelcross.analysis.steady.renewal.renewal_laws import RenewalLaw
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate, sketch
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import LAW_LABELS, Balance
from levelcross.solvers.refining import StopRule, refine

#: A domain is first trusted to this many powers of e below the loss, and for a moment to at most the second number.
_FIRST_DEPTH, _GREATEST_DEPTH = 24.0, 1000.0
#: Atoms make the error fall irregularly, and a coarse mesh's low-order solution may lie close by chance.
_STOP = StopRule(most_stalls=3, progress=0.5, allowance=4.0)
#: From this share of the most cells on, one more mesh costs as much as all before it.
_DEAR = 0.35


def solve_renewal(system: System, rtol: float) -> Balance:
    """The steady state of a queue with renewal arrivals and a constant speed."""
    walk = Lindley(system)
    if walk.ceiling == 0:
        return AlwaysEmpty(walk)
    walk.check_stability()
    return RenewalBalance(walk, rtol)


def first_solution(walk: Lindley, rtol: float, depth: float = _FIRST_DEPTH, reach: float = 0.0) -> RenewalSolution:
    """Exact if the laws are discrete and the levels that they reach few enough, else on a first mesh."""
    tail_estimate = sketch(walk, depth, reach)
    if exact := solve_on_lattice(walk, tail_estimate) or solve_by_listing(walk, tail_estimate, rtol):
        return exact
    if (moved := _between_ties(walk, tail_estimate)) is not None:
        walk, tail_estimate = moved, sketch(moved, depth, reach)
    return Layout(walk, tail_estimate, rtol).solve()


def _between_ties(walk: Lindley, tail_estimate: TailEstimate) -> Lindley | None:
    """On a lattice, the same queue with its limit halfway between two points, where spread atoms fall fairly."""
    if not (walk.is_discrete and walk.cutter is None and walk.limit < math.inf):
        return None
    if not (grain := walk_spacing(walk, tail_estimate.levels[-1])):
        return None
    return walk.with_limit(grain * (math.floor(walk.limit / grain * (1 + TIE)) + 0.5))


def settle(
    solution: RenewalSolution, measure: Callable[[RenewalSolution], float], rtol: float, name: str | None = None
) -> tuple[RenewalSolution, float]:
    """Refines for as long as that brings an error down toward `rtol`. Returns the best solution and its error."""

    def is_hopeless(latest: RenewalSolution, least: float, gain: float) -> bool:
        """The last doublings of the mesh are spared if even the fourth order of convergence would fall short."""
        return latest.effort > _DEAR and least * latest.effort**4 > rtol and gain > 0.1

    return refine(solution, lambda latest, _: latest.refined(name), measure, rtol, _STOP, is_hopeless)


class RenewalBalance(Balance):
    """Solves at once for the scalar measures, and further on demand for all else."""

    def __init__(self, walk: Lindley, rtol: float) -> None:
        self.walk, self.rtol, self.lock = walk, rtol, threading.RLock()
        solution, self.error = settle(first_solution(walk, rtol), lambda solution: solution.error(), rtol)
        self.solution = self._for_means = self._for_laws = self._widest = solution
        self._moments: dict[tuple[str, int, float], Scaled] = {}
        self.loss, admitted, idle = solution.totals
        self.idle_probability = min(max(float(idle), 0.0), 1.0)
        self.arrival_rate = walk.rate
        self.throughput = walk.rate * min(max(float(admitted), 0.0), 1.0)

    def log_loss(self) -> float:
        walk, near = self.walk, self.solution.tail_estimate.trusted
        if not near < walk.limit < math.inf or walk.never_waits:
            return self.loss.log
        # The domain stops far short of the limit. Three limits within reach give the slope, in whole steps of a
        # lattice, on which the loss is a staircase.
        period = self.solution.period or 1e-9 * near
        step = period * max(round(2 * near / period), 1)
        steps_beyond = math.floor(walk.limit / step) - 4
        last = walk.limit - steps_beyond * step if steps_beyond < 1e9 else 4 * step
        logs = [solve_renewal(walk.with_limit(last - back * step).system, self.rtol).loss.log for back in (2, 1, 0)]
        return extrapolate_log_loss(logs, steps_beyond, walk.limit, walk.work, self.rtol)

    def lost_work(self) -> Scaled:
        solution = self._fine_for(lambda solution: solution.lost_work)
        return solution.with_error(solution.lost_work)

    def mean_peak(self) -> Scaled:
        return self.moment("after_arrival", 1) if self.solution.totals.admitted else Scaled()

    def law(self, name: str) -> Distribution:
        if name in ("admitted", "after_arrival") and not self.solution.totals.admitted:
            return Certain(0.0, "workload, where no job is admitted")
        if name in ("at_arrival", "admitted") and self.walk.never_waits:
            return Certain(0.0, LAW_LABELS["at_arrival"])
        return RenewalLaw(self, name)

    def for_law(self, name: str) -> tuple[RenewalSolution, float]:
        """A solution that is fine enough for a law, and that law's error."""
        self._for_laws, error = self._settled_for(name, self._for_laws)
        return self._for_laws, error

    def reaching(self, name: str, level: float) -> RenewalSolution:
        """A solution that is trusted at least as far as a level, unless the tail underflows first."""
        if self._widest.tail_estimate.trusted < level and not self._widest.is_exhausted:
            self._widest = first_solution(self.walk, self.rtol, reach=1.25 * level)
        self._widest = self._settled_for(name, self._widest)[0]
        return self._widest

    def _settled_for(self, name: str, start: RenewalSolution) -> tuple[RenewalSolution, float]:
        if start.is_spent:
            return start, start.law_error(name)
        best, error = settle(start, lambda solution: solution.law_error(name), self.rtol, name)
        best.is_spent = error > self.rtol
        return best, error

    def _fine_for(self, value: Callable[[RenewalSolution], Scaled]) -> RenewalSolution:
        """A solution on the first domain that is fine enough for a mean."""
        if self.error <= self.rtol:  # else refinement has been tried in vain
            self._for_means = settle(self._for_means, lambda finer: finer.error_of(value(finer)), self.rtol)[0]
        return self._for_means

    def moment(self, name: str, order: int, centre: float = 0.0) -> Scaled:
        """A moment of a law about a centre, with its error."""
        if (name, order, centre) not in self._moments:
            self._moments[name, order, centre] = self._closed_moment(name, order, centre)
        return self._moments[name, order, centre]

    def _closed_moment(self, name: str, order: int, centre: float) -> Scaled:
        """The domain is deepened until what lies beyond it is known well enough."""
        if not self.walk.has_moment(name, order):
            return Scaled(math.inf)

        def moment(solution: RenewalSolution) -> Scaled:
            return solution.moment(name, order, centre)[0]

        depth = _FIRST_DEPTH
        solution = self._fine_for(moment)
        value, uncertainty = solution.moment(name, order, centre)
        while uncertainty > self.rtol / 4 and not solution.is_exhausted and depth < _GREATEST_DEPTH:
            depth *= 2.5
            deeper = first_solution(self.walk, self.rtol, depth)
            solution = settle(deeper, lambda finer: finer.error_of(moment(finer)), self.rtol, name)[0]
            value, uncertainty = solution.moment(name, order, centre)
        # The low-order solution may agree on one value by chance, but hardly on the totals as well.
        return solution.with_error(value).widened(min(uncertainty, 1.0) + solution.error() / 4)
