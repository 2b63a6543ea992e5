"""A steady state made from densities that were solved as a whole, and that are solved again to reach further."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.volterra import March
from levelcross._types import Array
from levelcross.analysis.steady.markov.sloan_crossings import IteratedPeakLaw, IteratedTimeLaw, SloanCrossings
from levelcross.analysis.steady.workload_laws import LevelLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.system import System
from levelcross.results.accuracy import GENERAL_RTOL, WORST_RTOL
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import Balance
from levelcross.solvers.march.measure import Measure
from levelcross.solvers.march.profile import Profile

T = TypeVar("T")

#: The low-order solution's distance is multiplied by this.
_SAFETY = 3.0
_ROUNDING = 2.0**-48
_MOST_REFINEMENTS = 24
#: Refinement stops at about this many seconds of work, counted and not timed.
_BUDGET = 3.0
#: A tail is super-exponential if it falls by this many e-folds in a job's length or a thousandth of its level,
#: and is left once it has fallen by so many more.
_SUPEREXPONENTIAL_EFOLDS, _NEGLIGIBLE = 8.0, 36.0


class Occupancy(NamedTuple):
    """Densities of the workload, each over its own atom at the start, or with vacations over the rate of those.

    Attributes:
        time: Over time.
        found: At arrivals.
        crossings: The rate of upcrossings, on the scale of `found`.
        start: The lowest level.
        idle_rate: What turns the scale of `found` into that of `time`.
    """

    time: Series
    found: Series
    crossings: Series
    start: float
    idle_rate: float


class Solved(Protocol):
    """A solution on one mesh.

    Attributes:
        occupancy: As far as it is known.
        end: Where the law ends, which may be beyond that.
        horizon: As for a `Profile`.
        regular: As for a `Profile`.
    """

    occupancy: Occupancy
    end: float
    horizon: float
    regular: bool

    def farther(self, level: float) -> Solved:
        """A solution that is known further out, if possible as far as this level."""

    def unseen_errors(self, lost: Scaled) -> Array:
        """For each cell, by what share these losses may be off though the low-order solution agrees."""

    def refined(self, uncertainties: Array | None, cell_budget: float) -> Solved | None:
        """A solution on a finer mesh, if the budget allows the work. `uncertainties` say which cells are to blame."""


class _Farther(Exception):
    """A question needs the solution up to this level."""

    def __init__(self, level: float) -> None:
        self.level = level


class _Finished:
    """Stands in for a march. It cannot advance, and asks the balance for a new solution."""

    def __init__(self, occupancy: Occupancy) -> None:
        self._crossings = occupancy.crossings
        self.front = float(self._crossings.edges[-1]) if len(self._crossings) else occupancy.start

    def solution(self, source: int, sloan: float) -> Series:
        return self._crossings

    def advance(self, to: float, cells: int = -1) -> None:
        raise _Farther(to)


class _Known(Profile):
    """The profile of a solution."""

    def __init__(self, system: System, solved: Solved, rtol: float) -> None:
        march, scale = cast(March, _Finished(solved.occupancy)), min(system.work.scale, solved.end or math.inf)
        start = solved.occupancy.start
        super().__init__(march, start, solved.end, scale, rtol, horizon=solved.horizon, regular=solved.regular)

    # A very light tail leaves a float's range within the stretch that an extrapolation needs. Its last cell is enough.

    @cached_property
    def _is_superexponential(self) -> bool:
        if self.is_complete or self.front < self.horizon or len(self.crossings) < 2:
            return False
        edges = self.crossings.edges[-3:].tolist()
        before, last = (self.crossings.integral(lo, hi).log - math.log(hi - lo) for lo, hi in pairwise(edges))
        return bool(
            (before - last) * max(self.scale, 1e-3 * self.front) > _SUPEREXPONENTIAL_EFOLDS * (edges[2] - edges[0]) / 2
        )

    def _log_rest(self, series: Series, power: int = 0) -> float:
        """A generous bound on an integral beyond the front of a super-exponential tail."""
        lo = float(self.crossings.edges[-2])
        return series.integral(lo, self.front, power).log + math.log(self.front / (self.front - lo))

    def has_faded(self) -> bool:
        return super().has_faded() or (
            self._is_superexponential and self._log_rest(self.crossings) < self.crossings.integral().log - UNDERFLOW
        )

    def integral(
        self, series: Series, lo: float = 0.0, power: int = 0, *, envelope: Series | None = None, cell_budget: float = 0
    ) -> Scaled | None:
        if not self._is_superexponential or (self.has_faded() and cell_budget < math.inf):
            return super().integral(series, lo, power, envelope=envelope, cell_budget=cell_budget)
        known = series.integral(lo, math.inf, power)
        if self._log_rest(series if envelope is None else envelope, power) > known.log - _NEGLIGIBLE:
            raise _Farther(max(lo, self.front))
        return known

    def beyond(self, series: Series) -> Scaled:
        return Scaled() if self._is_superexponential else super().beyond(series)

    # Below underflow the solution is followed only for a logarithm that was asked for.

    def reach(self, level: float, cell_budget: float = 0, enough: Callable[[], bool] | None = None) -> bool:
        return super().reach(level, cell_budget if cell_budget == math.inf else 0, enough)

    def extend(self, level: float, cell_budget: float = 0) -> float | None:
        return super().extend(level, cell_budget if cell_budget == math.inf else 0)


class _Given(Measure):
    """A measure with a density of its own."""

    def __init__(self, profile: Profile, atom: float, density: Series, system: System) -> None:
        super().__init__(profile, atom, ())
        self.density, self._work = density, system.work

    def moment(self, order: int) -> Scaled | None:
        if self.end == math.inf and self.profile.regular and self._work.moment(order + 1) == math.inf:
            return None
        return super().moment(order)


class _Measures:
    """The measures of one solution."""

    def __init__(self, system: System, solved: Solved, rtol: float) -> None:
        self.system, self.solved, self.profile = system, solved, _Known(system, solved, rtol)
        self.atom = 1.0 if system.vacation is None else 0.0
        self.time = _Given(self.profile, self.atom, solved.occupancy.time, system)
        self.found = _Given(self.profile, self.atom, solved.occupancy.found, system)
        self._laws: dict[str, LevelLaw] = {}

    @cached_property
    def lost(self) -> Scaled:
        return self.system.admission.lost(self.found, self.system.admission.kernel(self.profile.end))

    @cached_property
    def accepted(self) -> Measure:
        return self.system.admission.accepted(self.found)

    @cached_property
    def sloan(self) -> SloanCrossings:
        return SloanCrossings(self.system, self.found, self.accepted)

    def law(self, name: str) -> LevelLaw:
        if name not in self._laws:
            system, empty = self.system, 0.0 if self.profile.start else None
            if name == "over_time":
                law: LevelLaw = IteratedTimeLaw(self.time, system, self.sloan, self.solved.occupancy.idle_rate)
            elif name == "at_arrival":
                law = LevelLaw(self.found, "workload found by arrivals", 0.0, empty=empty)
            elif name == "admitted":
                law = LevelLaw(self.accepted, "workload found by admitted jobs", 0.0, empty=empty)
            else:
                law = IteratedPeakLaw(self.accepted, system, self.sloan)
            self._laws[name] = law
        return self._laws[name]


def settle(system: System, rtol: float, arrival_rate: float, solved: Solved) -> SeriesBalance:
    """The balance of a solution that is refined for as long as that brings the error down toward `rtol`."""
    first = SeriesBalance(system, rtol, arrival_rate, solved)
    return first.refined_until(lambda balance: balance.error)[0]


class SeriesBalance(Balance):
    """The steady state that a solution gives."""

    def __init__(self, system: System, rtol: float, arrival_rate: float, solved: Solved) -> None:
        self.system, self.rtol, self.arrival_rate, self.lock = system, rtol, arrival_rate, threading.RLock()
        self._measures = _Measures(system, solved, rtol)
        self._first_limit = float(system.admission.breakpoints()[0].min(initial=math.inf))
        self._finer: SeriesBalance | None = None
        self.loss, idle, admitted = self.ask(self._scalars)
        self.idle_probability = min(float(idle), 1.0)
        self.throughput = arrival_rate * min(max(float(admitted), 0.0), 1.0)
        # If the solution stopped short of the limit, all that is known is that the loss underflows.
        is_known = float(self.loss) or self._measures.profile.front >= self._first_limit
        lost = self.loss.error if is_known else 0.0
        distance = max(lost, idle.error if self.idle_probability else 0.0, admitted.error)
        self.error = self._error(distance) + _ROUNDING * (8 - (self.loss.log if self.loss else 0.0))
        self._uncertainties = self._measures.solved.unseen_errors(self._measures.lost)
        self._seen_error, self.error = self.error, self.error + float(self._uncertainties.sum())

    def _scalars(self, measures: _Measures) -> tuple[Scaled, Scaled, Scaled]:
        total = measures.found.total()
        admitted = self.system.admission.admitted(measures.found, measures.lost)
        idle = (0.0 if measures.profile.start else measures.atom) / measures.time.total()
        return measures.lost / total, idle, admitted / total

    def ask(self, question: Callable[[_Measures], T]) -> T:
        """The answer from a solution that reaches far enough to give it."""
        with self.lock:
            while True:
                try:
                    return question(self._measures)
                except _Farther as need:
                    level = need.level
                farther = _Measures(self.system, self._measures.solved.farther(level), self.rtol)
                if not farther.profile.front > self._measures.profile.front:
                    raise AccuracyError(f"the solution cannot be followed to level {level:g}; use simulate()")
                self._measures = farther

    def refined_until(self, error: Callable[[SeriesBalance], float]) -> tuple[SeriesBalance, float]:
        """The best of this balance and finer ones by some error, and that error."""
        best = latest = self
        least, stalls = error(self), 0
        for _ in range(_MOST_REFINEMENTS):
            if least <= self.rtol or stalls == 4 or (finer := latest._refined(least)) is None:
                break
            latest, found = finer, error(finer)
            stalls = 0 if found < 0.8 * least else stalls + 1
            if found < least or least != least:
                best, least = latest, found
        return best, least

    def _refined(self, error: float) -> SeriesBalance | None:
        """The next finer balance. It may cost more where the answer would be refused, or many digits were asked for."""
        if self._finer is None:
            to_blame = self.error > self.rtol and self.error > 1.2 * self._seen_error
            cell_budget = _BUDGET * (1 if error <= WORST_RTOL and self.rtol >= GENERAL_RTOL else 5)
            with suppress(AccuracyError):
                solved = self._measures.solved.refined(self._uncertainties if to_blame else None, cell_budget)
                if solved is not None:
                    self._finer = SeriesBalance(self.system, self.rtol, self.arrival_rate, solved)
        return self._finer

    def log_loss(self) -> float:
        def reach_limit(measures: _Measures) -> Solved:
            if self._first_limit < math.inf:
                measures.profile.reach(self._first_limit + self.system.work.span, math.inf)
            return measures.solved

        return settle(self.system, self.rtol, self.arrival_rate, self.ask(reach_limit)).loss.log

    def lost_work(self) -> Scaled:
        return self._best(SeriesBalance._lost_work)

    def mean_peak(self) -> Scaled:
        return self._best(SeriesBalance._mean_peak)

    def _best(self, measure: Callable[[SeriesBalance], Scaled]) -> Scaled:
        known: dict[int, Scaled] = {}

        def error(balance: SeriesBalance) -> float:
            value = known[id(balance)] = measure(balance)
            return self._error(value.error) if 0 < float(value) < math.inf else 0.0

        best, least = self.refined_until(error)
        value = known[id(best)]
        return value.widened(least - value.error) if least else value

    def _lost_work(self) -> Scaled:
        system, mean = self.system, self.system.work.mean()
        if not self.loss or mean == 0:
            return Scaled()
        if mean == math.inf:
            return Scaled(1.0) if self._measures.profile.end < math.inf else self.loss

        def fraction(measures: _Measures) -> Scaled:
            total = measures.found.total()
            if system.policy.rule() is not None:
                return system.admission.lost_work(measures.found, measures.lost) / total
            served = Measure(measures.profile, 0.0, ()).total() - (system.vacation.mean() if system.vacation else 0.0)
            lost = 1 - served / (total * mean)
            return lost.widened(_ROUNDING / abs(float(lost))) if lost else lost

        return self.ask(fraction)

    def _mean_peak(self) -> Scaled:
        mean = (
            self.ask(lambda measures: measures.law("after_arrival").scaled_moment(1)) if self.throughput else Scaled()
        )
        return Scaled(math.inf) if mean is None else mean

    def law(self, name: str) -> Distribution:
        if name in ("admitted", "after_arrival") and not self.throughput:
            return Certain(0.0, "workload, where no job is admitted")
        best, error = self.refined_until(lambda balance: max(balance.error, balance._law_error(name)))
        return _GrowingLaw(best, name, error)

    def _law_error(self, name: str) -> float:
        """The error of probabilities at single levels, against the chance of exceeding them."""

        def distance(measures: _Measures) -> float:
            measure, profile = measures.law(name)._measure, measures.profile
            edges, total = profile.crossings.edges, measure.total()
            if len(edges) < 2:
                return 0.0
            x = (edges[:-1, None] + np.diff(edges)[:, None] * np.array([0.09, 0.41, 0.77])).ravel()
            own, low_order = (measure.density.above(x, total, log=True, low_order=lane) for lane in (False, True))
            if isinstance(law := measures.law(name), IteratedTimeLaw):
                own, low_order = law.corrected(x, own), law.corrected(x, low_order, True)
            elif name == "after_arrival":
                own, low_order = (
                    np.logaddexp(logs, measures.sloan.log_crossings(x, total, lane))
                    for logs, lane in ((own, False), (low_order, True))
                )
            # Close to where it ends a law is held to what lies within a job's size of that.
            nearby = measure.density.above(x - profile.scale / 4, total, log=True) - 3
            base = np.maximum(np.maximum(own, nearby), -700.0)
            return float(abs(np.exp(own - base) - np.exp(np.minimum(low_order - base, 1.0))).max())

        return self._error(self.ask(distance)) / 2

    def _error(self, distance: float) -> float:
        profile = self._measures.profile
        return _SAFETY * distance + self.system.work.table_error(min(profile.end, profile.front))


class _GrowingLaw(Distribution):
    """A law of a balance, which is solved again when a question reaches beyond it."""

    def __init__(self, balance: SeriesBalance, name: str, error: float) -> None:
        self._balance, self._name, self.error = balance, name, error
        self.label = self._ask(lambda law: law.label)

    def _ask(self, question: Callable[[LevelLaw], T]) -> T:
        return self._balance.ask(lambda measures: question(measures.law(self._name)))

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    def support(self) -> tuple[float, float]:
        return self._ask(lambda law: law.support())

    @property
    def atoms(self) -> dict[float, float]:
        return self._ask(lambda law: law.atoms)

    def _scale(self) -> float:
        return self._ask(lambda law: law._scale())

    def _sf(self, x: Array) -> Array:
        return self._ask(lambda law: law._sf(x))

    def _cdf(self, x: Array) -> Array:
        return self._ask(lambda law: law._cdf(x))

    def _logsf(self, x: Array) -> Array:
        return self._ask(lambda law: law._logsf(x))

    def _pdf(self, x: Array) -> Array:
        return self._ask(lambda law: law._pdf(x))

    def _moment(self, order: int) -> float:
        return self._ask(lambda law: law._moment(order))

    def _variance(self) -> float:
        return self._ask(lambda law: law._variance())
