"""The steady state that a solution with phases gives, refined until its error meets the tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.steady.markov.lattice_burst_error import unseen_errors
from levelcross.analysis.steady.markov.phase_crossings import PhaseCrossings, PhaseMeasures
from levelcross.analysis.steady.workload_laws import LevelLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.results.accuracy import GENERAL_RTOL, WORST_RTOL
from levelcross.results.distribution import Distribution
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
#: Where in each cell a law is held against its low-order solution: away from the zeros of the last terms.
_PROBES = np.array([0.09, 0.41, 0.77])
#: Close to where it ends, a law is held to the mass within this share of a job's size, less so many e-folds.
_NEAR_END_JOBS, _NEAR_END_EFOLDS = 0.25, 3.0
#: Tails with a lower logarithm are subnormal, and have few digits in any case.
_LOWEST_LOG = -700.0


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

    def law_for_levels(self, name: str) -> Distribution:
        """A law from a mesh that is fine enough for its values at single levels."""
        best, error = self.refined_until(lambda balance: max(balance.error, balance._law_error(name)))
        return best._measures.law(name, error)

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

    def _law_error(self, name: str) -> float:
        """The error of probabilities at single levels, against the chance of exceeding them."""
        measures, crossings = self._measures, self._crossings.crossings
        measure = {"over_time": measures.time, "at_arrival": measures.found}.get(name) or measures.accepted
        total, edges = measure.total(), crossings.edges
        if len(edges) < 2:
            return self._error_of(0.0)
        levels = (edges[:-1, None] + np.diff(edges)[:, None] * _PROBES).ravel()

        def log_tails(low_order: bool) -> Array:
            logs: Array = measure.density.above(levels, total, log=True, low_order=low_order)
            if name == "after_arrival":
                return np.logaddexp(logs, crossings.values(levels, total, log=True, low_order=low_order))
            return logs

        own, low_order = log_tails(False), log_tails(True)
        nearby = measure.density.above(levels - _NEAR_END_JOBS * self._crossings.scale, total, log=True)
        base = np.maximum(np.maximum(own, nearby - _NEAR_END_EFOLDS), _LOWEST_LOG)
        distance = abs(np.exp(own - base) - np.exp(np.minimum(low_order - base, 1.0))).max()
        # The largest of many distances needs less safety than a single one.
        return self._error_of(float(distance)) / 2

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
        return self._ask(lambda law: float(law.error))

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    @cached_property
    def _for_levels(self) -> Distribution:
        return self._balance.law_for_levels(self._name)

    def _ask(self, question: Callable[[Any], T]) -> T:
        with self._lock:
            return question(self._for_levels)

    def _error_at(self, x: Array, *, upper: bool) -> float:
        return self._ask(lambda law: float(law._error_at(x, upper=upper)))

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
