"""The steady state under renewal arrivals: the choice of a route, and refinement until the error is met."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross.analysis.steady.renewal.enumeration import solve_by_listing
from levelcross.analysis.steady.renewal.lattice_chain import solve_on_lattice, walk_spacing
from levelcross.analysis.steady.renewal.lindley import AlwaysEmpty, Lindley
from levelcross.analysis.steady.renewal.mesh_solution import Layout
from levelcross.analysis.steady.renewal.renewal_laws import RenewalLaw
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate, sketch
from levelcross.errors import AccuracyError
from levelcross.parts.policies import Limited
from levelcross.parts.system import System
from levelcross.results.accuracy import Tolerance
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import Balance

#: A domain is first trusted to this many powers of e below the loss.
_DEPTH = 24.0
#: Refinement ends after this many steps in a row that have not halved the error.
_MOST_STALLS = 3
_DEAR = 0.35


def solve_renewal(system: System, rtol: float) -> Balance:
    """The steady state of a queue with renewal arrivals and a constant speed."""
    walk = Lindley(system)
    if walk.ceiling == 0:
        return AlwaysEmpty(walk)
    walk.check_stability()
    return RenewalBalance(walk, rtol)


def first_solution(walk: Lindley, rtol: float, depth: float = _DEPTH, reach: float = 0.0) -> RenewalSolution:
    """Exact if the laws are discrete and the levels that they reach few enough, else on a first mesh."""
    tail_estimate = sketch(walk, depth, reach)
    if exact := solve_on_lattice(walk, tail_estimate) or solve_by_listing(walk, tail_estimate, rtol):
        return exact
    if (moved := _between_ties(walk, tail_estimate)) is not None:
        walk, tail_estimate = moved, sketch(moved, depth, reach)
    return Layout(walk, tail_estimate, rtol).solve()


def _between_ties(walk: Lindley, tail_estimate: TailEstimate) -> Lindley | None:
    """On a lattice, the same queue with its limit halfway between two points, where spread atoms fall fairly."""
    if not (walk.is_discrete and walk.cutter is None and isinstance(walk.policy, Limited) and walk.limit < math.inf):
        return None
    if not (grain := walk_spacing(walk, tail_estimate.levels[-1])):
        return None
    limit = grain * (math.floor(walk.limit / grain * (1 + TIE)) + 0.5)
    return Lindley(walk.system.replace(policy=walk.policy.replace(limit=limit)))


def settle(
    solution: RenewalSolution, measure: Callable[[RenewalSolution], float], rtol: float, name: str | None = None
) -> tuple[RenewalSolution, float]:
    """Refines for as long as that brings an error down toward `rtol`. Returns the best solution and its error."""
    best, least, stalls = solution, measure(solution), 0
    while not least <= rtol and stalls < _MOST_STALLS and (finer := solution.refined(name)) is not None:
        solution, error = finer, measure(finer)
        gain = error / least
        stalls = 0 if gain < 0.5 else stalls + 1
        # A finer mesh is the better one even if a coarser one's low-order solution happened to lie closer.
        if error <= 4 * least or not least < math.inf:
            best, least = solution, error
        # The last doublings of the mesh cost the most. They are spared if even a lucky rate would fall short.
        if solution.effort > _DEAR and least * solution.effort**4 > rtol and gain > 0.1:
            break
    return best, least


class RenewalBalance(Balance):
    """Solves at once for the scalar measures, and further on demand for the laws."""

    def __init__(self, walk: Lindley, rtol: float) -> None:
        self.walk, self.rtol, self.lock = walk, rtol, threading.RLock()
        solution = settle(first_solution(walk, rtol), self._error, rtol)[0]
        self.solution = self._for_laws = self._widest = solution
        self.loss, admitted, idle = solution.totals
        self.idle_probability = min(max(float(idle), 0.0), 1.0)
        self.arrival_rate = walk.rate
        self.throughput = walk.rate * min(max(float(admitted), 0.0), 1.0)
        self.error = solution.error()

    @staticmethod
    def _error(solution: RenewalSolution) -> float:
        mean = solution.moment("after_arrival", 1)[0]
        return max(solution.error(), solution.error_of(solution.lost_work), solution.error_of(mean))

    def log_loss(self) -> float:
        walk, policy, near = self.walk, self.walk.policy, self.solution.tail_estimate.trusted
        if not (isinstance(policy, Limited) and near < walk.limit < math.inf) or walk.never_waits:
            return self.loss.log
        # The domain stops far short of the limit. Out there the loss falls exponentially, if it is seen to already.
        period = self.solution.period or 1e-9 * near
        step = period * max(round(2 * near / period), 1)
        count = math.floor(walk.limit / step) - 4
        logs = [
            solve_renewal(walk.system.replace(policy=policy.replace(limit=limit)), self.rtol).loss.log
            for limit in (walk.limit - (count + k) * step if count < 1e9 else (4 - k) * step for k in range(3))
        ]
        estimate, error = logs[0] + (logs[0] - logs[1]) * count, abs((logs[0] - logs[1]) / (logs[1] - logs[2]) - 1)
        if not (error <= self.rtol and walk.work.logsf(walk.limit) < estimate):
            raise AccuracyError(
                f"the loss underflows at limit {walk.limit:g}, and its logarithm is out of reach; try a lower limit",
                estimate,
                error,
            )
        return estimate

    def lost_work(self) -> Scaled:
        return self.solution.with_error(self.solution.lost_work)

    def mean_peak(self) -> Scaled:
        return self._moment("after_arrival", 1, self.solution) if self.solution.totals.admitted else Scaled()

    def law(self, name: str) -> Distribution:
        if name in ("admitted", "after_arrival") and not self.solution.totals.admitted:
            return Certain(0.0, "workload, where no job is admitted")
        if name in ("at_arrival", "admitted") and self.walk.never_waits:
            return Certain(0.0, "workload found by arrivals")
        return RenewalLaw(self, name)

    def for_law(self, name: str) -> tuple[RenewalSolution, float]:
        """A solution that is fine enough for a law, and that law's error."""
        self._for_laws, error = self._settled_for(name, self._for_laws)
        return self._for_laws, error

    def reaching(self, name: str, level: float) -> RenewalSolution:
        """A solution that is trusted at least as far as a level, unless the tail underflows first."""
        if self._widest.tail_estimate.trusted < level and not self._widest.is_exhausted:
            self._widest = first_solution(self.walk, self.rtol, reach=1.25 * level)
        self._widest, error = self._settled_for(name, self._widest)
        tolerance = Tolerance(max(self.rtol, 3 * self._for_laws.law_error(name)))
        return tolerance.judge(self._widest, error, f"the tail as far as {level:g}")

    def _settled_for(self, name: str, start: RenewalSolution) -> tuple[RenewalSolution, float]:
        if start.is_spent:
            return start, start.law_error(name)
        best, error = settle(start, lambda solution: solution.law_error(name), self.rtol, name)
        best.is_spent = error > self.rtol
        return best, error

    def moment(self, name: str, order: int, solution: RenewalSolution) -> Scaled:
        """A moment of a law, with a warning if its tail could not be closed."""
        value = self._moment(name, order, solution)
        tolerance = Tolerance(
            max(self.rtol, 3 * solution.error(), 3 * solution.law_error(name) if value.error > self.rtol else 0)
        )
        return tolerance.judge(value, value.error if float(value) < math.inf else 0.0, f"moment {order}")

    def _moment(self, name: str, order: int, solution: RenewalSolution) -> Scaled:
        """The domain is deepened until what lies beyond it is known well enough."""
        depth = _DEPTH
        value, uncertainty = solution.moment(name, order)
        while uncertainty > self.rtol / 4 and not solution.is_exhausted and depth < 1000:
            depth *= 2.5

            def error(solution: RenewalSolution) -> float:
                return solution.error_of(solution.moment(name, order)[0])

            solution = settle(first_solution(self.walk, self.rtol, depth), error, self.rtol, name)[0]
            value, uncertainty = solution.moment(name, order)
        return solution.with_error(value).widened(min(uncertainty, 1.0)) if float(value) < math.inf else value
