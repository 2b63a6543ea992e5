"""The steady state that a solution with phases gives, refined until its error meets the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array, Function
from levelcross.analysis.steady.markov.lattice_burst_error import unseen_errors
from levelcross.analysis.steady.markov.level_errors import TailDistances
from levelcross.analysis.steady.markov.phase_crossings import PhaseCrossings, PhaseMeasures
from levelcross.analysis.steady.workload_laws import LevelLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.results.accuracy import GENERAL_RTOL, WORST_RTOL
from levelcross.results.distribution import Distribution
from levelcross.results.expectation import Means, mean_by_parts
from levelcross.results.judged import Forwarded
from levelcross.results.stationary import Balance
from levelcross.solvers.refining import SAFETY, StopRule, refine

T = TypeVar("T")

#: With bursts the error falls irregularly, so a few steps may pass without progress.
_STOP = StopRule(most_stalls=4, progress=0.8, most_steps=24)
#: The rounding of a sweep, for a loss near one and for each e-fold by which it is smaller.
_SWEEP_ROUNDING, _ROUNDING_PER_EFOLD = 256 * UNIT_ROUNDOFF, 32 * UNIT_ROUNDOFF
#: The operations that all sweeps for one answer may take; and those where it would otherwise be refused, or where more
#: than the default digits were asked for.
_BUDGET, _LARGE_BUDGET = 2e10, 1e11
#: The errors that the low-order solution cannot see choose the cells to cut once they are this share of the others.
_UNSEEN_TO_BLAME = 0.2
#: The largest of a whole law's many distances needs only this share of the safety that a few need.
_WHOLE_LAW_SAFETY = 0.5


def settle(first: PhaseBalance) -> PhaseBalance:
    """The best of this balance and finer ones."""
    return first.refined_until(lambda balance: balance.error)[0]


class PhaseBalance(Balance):
    """The steady state on one mesh."""

    def __init__(self, crossings: PhaseCrossings) -> None:
        self._crossings, self.lock = crossings, crossings.lock
        self._problem = problem = crossings.solution.problem
        self._measures = measures = PhaseMeasures(crossings)
        self._finer: PhaseBalance | None = None
        self._laws: dict[str, Distribution] = {}
        self._distances: dict[tuple[str, bool, float], TailDistances] = {}
        arrivals = measures.found.total()
        idle_time = Scaled() if measures.vacations else 1 / measures.start_rate
        time = measures.time.total() - measures.time.atom + idle_time
        idle = Scaled() if crossings.start else idle_time / time
        admitted = measures.admitted / arrivals
        offered = arrivals / time
        self.loss = measures.loss
        self.idle_probability = min(float(idle), 1.0)
        rate = problem.equation.rate.constant
        if problem.idle_moves is not None:
            rate = None
        self.arrival_rate = float(offered) if rate is None else rate
        self.throughput = self.arrival_rate * min(max(float(admitted), 0.0), 1.0)

        distances = [admitted.error]
        # If the solution stopped short of the limit, all that is known is that the loss underflows.
        if float(self.loss) or crossings.front >= problem.equation.first_break():
            distances.append(self.loss.error)
        if self.idle_probability:
            distances.append(idle.error)
        if rate is None:
            distances.append(offered.error)
        efolds = -self.loss.log if self.loss else 0.0
        self._seen_error = self._error_of(max(distances)) + _SWEEP_ROUNDING + _ROUNDING_PER_EFOLD * efolds
        self._unseen = unseen_errors(crossings.solution, measures.found_by_state, measures.lost)
        self._unseen += problem.quadrature_error / max(len(self._unseen), 1)
        self.error = self._seen_error + float(self._unseen.sum())

    @property
    def idle_phases(self) -> Array:
        """The share of time at level zero in each phase of the arrivals, with an error relative to their sum."""
        chain = self._problem.chain
        shares = np.bincount(chain.arrival_phases, self._crossings.solution.start_phases, chain.arrival_phase_count)
        return np.asarray(self.idle_probability * shares / shares.sum())

    def refined_until(self, error: Callable[[PhaseBalance], float]) -> tuple[PhaseBalance, float]:
        """The best of this balance and finer ones by some error, and that error."""
        return refine(self, PhaseBalance._refined, error, self._problem.rtol, _STOP)

    def log_loss(self) -> float:
        limit = self._problem.equation.first_break()
        if limit < math.inf:
            self._crossings.reach(limit + self._problem.system.work.span, math.inf)
        return settle(PhaseBalance(self._crossings)).loss.log

    def lost_work(self) -> Scaled:
        return self._accurate(PhaseMeasures.lost_work)

    def mean_peak(self) -> Scaled:
        return self._accurate(PhaseMeasures.mean_peak)

    def law(self, name: str) -> Distribution:
        if name in ("admitted", "after_arrival") and not self.throughput:
            return self._measures.law(name, 0.0)
        return PhaseLaw(self, name, self._measures.law(name, 0.0).label)

    def law_on_mesh(self, name: str) -> Distribution:
        """A law as this mesh gives it, with the error of the totals."""
        if name not in self._laws:
            self._laws[name] = self._measures.law(name, self.error)
        return self._laws[name]

    def level_error(self, name: str, x: Array | None = None, upper: bool = True) -> float:
        """The error of a law's upper or lower tail at these levels, or else at all levels."""
        law = self.law_on_mesh(name)
        if x is not None and upper:
            law.sf(x.max())  # which takes the mesh that far
        key = name, upper, self._crossings.front
        if key not in self._distances:
            self._distances[key] = TailDistances(self._measures, name, upper)
        distances = self._distances[key]
        distance = _WHOLE_LAW_SAFETY * float(distances.by_cell.max())
        if x is not None:
            distance = max(min(distance, distances.around(x)), distances.near_end(x, law.support()[upper]))
        return max(self._error_of(distance), self.error)

    def moment(self, name: str, order: int) -> Scaled:
        """A moment of a law, with its error."""

        def measure(measures: PhaseMeasures) -> Scaled:
            law = measures.law(name, 0.0)
            assert isinstance(law, LevelLaw)
            moment = law.scaled_moment(order)
            return Scaled(math.inf) if moment is None else moment

        return self._accurate(measure)

    def _refined(self, least_error: float) -> PhaseBalance | None:
        """The balance on the next finer mesh. It shares its tables with this one, and so its lock."""
        if self._finer is not None:
            return self._finer
        rtol, solution = self._problem.rtol, self._crossings.solution
        is_unseen_to_blame = self.error > max(rtol, (1 + _UNSEEN_TO_BLAME) * self._seen_error)
        budget = _BUDGET if least_error <= WORST_RTOL and rtol >= GENERAL_RTOL else _LARGE_BUDGET
        with suppress(AccuracyError):
            finer = solution.refined(self._unseen if is_unseen_to_blame else None, budget)
            if finer is not None:
                crossings = PhaseCrossings(finer)
                crossings.lock = self._crossings.lock
                self._finer = PhaseBalance(crossings)
        return self._finer

    def _accurate(self, measure: Callable[[PhaseMeasures], Scaled]) -> Scaled:
        """A further measure, from a finer mesh if this one does not do for it."""
        values: dict[PhaseBalance, Scaled] = {}

        def error(balance: PhaseBalance) -> float:
            value = values[balance] = measure(balance._measures)
            return self._error_of(value.error) if 0 < float(value) < math.inf else 0.0

        best, least = self.refined_until(error)
        return values[best].widened(least - values[best].error) if least else values[best]

    def _error_of(self, distance: float) -> float:
        """The error of a quantity whose low-order solution is this far away."""
        reach = min(self._crossings.end, self._crossings.front)
        return SAFETY * distance + self._problem.system.work.table_error(reach)


class PhaseLaw(Forwarded):
    """A law whose mesh is refined only as far as each question needs. Moments need far less than single levels."""

    def __init__(self, balance: PhaseBalance, name: str, label: str) -> None:
        self._balance = balance
        self._name = name
        self._moments: dict[int, Scaled] = {}
        self.label = label

    @property
    def error(self) -> float:  # type: ignore[override]
        with self._lock:
            return self._whole[1]

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    @cached_property
    def _whole(self) -> tuple[Distribution, float]:
        """The law on a mesh that will do at every level, and its error."""
        best, error = self._balance.refined_until(lambda balance: balance.level_error(self._name))
        return best.law_on_mesh(self._name), error

    def _fine_at(self, x: Array) -> PhaseBalance:
        """The first mesh that will do at these levels. It serves both tails, so that they sum to one."""

        def error(balance: PhaseBalance) -> float:
            return max(balance.level_error(self._name, x, upper) for upper in (True, False))

        return self._balance.refined_until(error)[0]

    def _law_at(self, x: Array) -> Distribution:
        return self._fine_at(x).law_on_mesh(self._name)

    def _ask(self, question: Callable[[Any], T]) -> T:
        with self._lock:
            return question(self._whole[0])

    def support(self) -> tuple[float, float]:
        with self._lock:
            return self._balance.law_on_mesh(self._name).support()

    def _scale(self) -> float:
        with self._lock:
            return self._balance.law_on_mesh(self._name)._scale()

    def _sf(self, x: Array) -> Array:
        return self._law_at(x).sf(x)

    def _logsf(self, x: Array) -> Array:
        return self._law_at(x).logsf(x)

    def _cdf(self, x: Array) -> Array:
        return self._law_at(x).cdf(x)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """The first mesh says roughly where they lie, so the search itself refines nothing."""
        with self._lock:
            first = self._balance.law_on_mesh(self._name)
            found = np.array(first._quantiles(below, above))
            sought = np.isfinite(found) & (below > 0) & (above > 0)
            law = self._law_at(found[sought]) if sought.any() else first
            return found[()] if law is first else law._quantiles(below, above)

    def _means(self, function: Function) -> Means:
        return mean_by_parts(self._whole[0], function, self._scale(), self._integration_rtol)

    def _error_at(self, x: Array, *, upper: bool) -> float:
        with self._lock:
            best = self._fine_at(x)
            law = best.law_on_mesh(self._name)
            return best.level_error(self._name, x, upper) * law._error_at(x, upper=upper) / law.error

    def _scaled_moment(self, order: int) -> Scaled:
        with self._lock:
            if order not in self._moments:
                self._moments[order] = self._balance.moment(self._name, order)
            return self._moments[order]

    def _moment(self, order: int) -> float:
        return float(self._scaled_moment(order))

    def _moment_error(self, order: int) -> float:
        moment = self._scaled_moment(order)
        return max(self._balance.error, moment.error if 0 < float(moment) < math.inf else 0.0)
