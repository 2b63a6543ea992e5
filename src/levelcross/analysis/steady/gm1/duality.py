"""G/M/1 queues and dams, solved as their duals with Poisson arrivals (Perry, Stadje and Zacks, 2013).

Measure a level by its depth: the time that the dam takes to drain to it from the limit. Then a gap between arrivals
adds its own length to the depth, like a job; and exponential work takes depth away until the first point of a Poisson
process, like the wait for the next job. So the dam's peaks are the levels that the dual's jobs find, its troughs are
those that they leave, its losses end the dual's busy periods, and its idle time is the work that overshoots.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.analysis.steady.gm1.dam_laws import AtomAndExponential, PeakLevels, TimeLevels, TroughLevels
from levelcross.analysis.steady.poisson import PoissonBalance, refine
from levelcross.errors import AccuracyError, UnstableError
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.laws.base import Law
from levelcross.parts.policies import AcceptAll, Impatience, PartialRejection
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import LAW_LABELS, Balance
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.far_field import look_far
from levelcross.solvers.march.measure import Measure

#: In mean jobs: the first stand-in for a limit that is absent, and a limit so far that the loss may underflow.
_FIRST_TOP, _FAR = 48.0, 4000.0
#: In mean jobs. A depth is counted from the top, so beyond this the low levels have too few digits.
_HIGHEST_TOP = 1e12


def dam_limit(system: System) -> float | None:
    """The fixed level at which the policy cuts jobs, `inf` if it admits all of them, and None for any other rule."""
    admission = system.admission
    if not admission.is_built_in or (admission.join is not None and admission.join.constant != 1):
        return None
    limit = math.inf if admission.limit is None else admission.limit.constant
    return limit if limit == math.inf or admission.cuts_jobs else None


def has_poisson_dual(system: System) -> bool:
    """Whether this is a G/M/1 dam: renewal arrivals, exponential work, and partial rejection or no limit."""
    return (
        isinstance(system.arrivals, Renewal)
        and system.work.exponential_rate is not None
        and system.vacation is None
        and dam_limit(system) is not None
    )


def depth_clock(system: System, top: float) -> Clock:
    """The map between levels up to a finite, positive `top` and their depths below it."""
    return Clock(system.speed, system.work.mean(), top)


def dual_system(system: System, clock: Clock) -> System:
    """The dual of a G/M/1 dam whose limit is the clock's top: Poisson arrivals, unit speed and the gaps as work.

    A job that finds more than `clock.depth` leaves. The dual's busy periods, each started by one gap (which may be
    zero), last as long as the times between the dam's losses. Its overshoots of that depth are the dam's idle periods.
    """
    size = system.work.mean()
    if system.speed.constant is not None:
        rate = Rate(system.speed.constant / size, "arrivals")
    else:

        def reflected_speed_over_work(depth: Array) -> Array:
            return clock.rate_at(clock.inner_level(np.asarray(depth, dtype=float))) / size

        rate = Rate(reflected_speed_over_work, system.speed.name)
        rate.breaks = tuple(sorted({*clock.breaks, *_graded(clock, size)}))
    policy = Impatience(clock.depth) if clock.depth < math.inf else AcceptAll()
    return System(Poisson(rate), _gaps(system), policy, Rate(1.0, "speed"))


def _graded(clock: Clock, size: float) -> list[float]:
    """Depths that grade the mesh toward a top where the speed soars. One wide cell would miss the start."""
    step = min(size, clock.top / 8)
    first, last = clock.time([clock.top - step, step]).tolist()
    soars = last * step > 16 * first * clock.top > 0
    return (first * 4.0 ** np.arange(math.log(last / first, 4))).tolist() if soars else []


def solve_by_duality(system: System, rtol: float) -> Balance:
    """The steady state of a system for which `has_poisson_dual` holds."""
    limit = dam_limit(system)
    assert limit is not None
    if limit == 0:
        return _Closed(system)
    if limit <= _FAR * system.work.mean():
        return Dam(system, limit, rtol)
    return OpenDam(system, limit, rtol)


class Dam(Balance):
    """A G/M/1 dam with a finite, positive limit. Everything is counted over a cycle from one loss to the next.

    Attributes:
        dual: The solved dual. It is cut at the clock's depth, which changes nothing below that.
        peaks: The depths that the dam's arrivals leave.
        bottom_error: The relative error of the chances of being empty, which is less than that of a rare loss.
    """

    def __init__(self, system: System, top: float, rtol: float) -> None:
        self.system, self.top, self.rtol, self.gaps = system, top, rtol, _gaps(system)
        self.clock = clock = depth_clock(system, top)
        dual = dual_system(system, clock).replace(policy=PartialRejection(clock.depth))
        # Depths are counted from the top, so a speed that varies is read at rounded levels. No mesh removes that noise.
        rounding = 2 * UNIT_ROUNDOFF * top / system.work.mean() if system.speed.constant is None else 0.0
        aim = max(rtol / 2, rounding)
        self.dual = refine(PoissonBalance(dual, aim, start=self._start()).finish(), _cycle_error)
        self.lock = self.dual.lock
        self.peaks = Measure(self.dual.profile, 1.0, self.dual.equation.ratio)
        self.loss = 1 / self.peaks.total()
        idle = self.dual.lost_work()
        self.idle_probability = min(max(float(idle), 0.0), 1.0)
        self.arrival_rate = 1 / self.gaps.mean()
        self.throughput = self.arrival_rate * (1 - self.gaps.mass_at(0.0) * float(self.loss))
        self._own_error = clock.error + rounding + 8 * UNIT_ROUNDOFF * (8 - self.loss.log)
        distance = max(idle.error / 3 if self.idle_probability else 0.0, self.dual.loss.error)
        self.bottom_error = self._own_error + self.dual.error_of(distance)
        self.error = max(self.bottom_error, self._own_error + _cycle_error(self.dual))

    @property
    def log_beyond(self) -> float:
        """The logarithm of a rough bound on the chance of levels above the top, were there no limit."""
        return self.loss.log + math.log1p(self.top / self.system.work.mean())

    def lost_work(self) -> Scaled:
        return self.loss  # what a cut job loses is exponential too

    def mean_peak(self) -> Scaled:
        speed = self.system.speed.constant
        if speed is None:
            return super().mean_peak()
        refused = self.gaps.mass_at(0.0)
        heights = self.peaks.density.integral(power=1, centre=self.clock.depth) * -speed + (1 - refused) * self.top
        return (heights / (self.peaks.total() - refused)).widened(self.error)

    def law(self, name: str) -> Distribution:
        dual = self.dual.for_laws
        if name in ("at_arrival", "admitted") and dual.has_many_kinks:
            # A trough's chances sum the solution over a short stretch only, so less of its roughness cancels.
            dual = refine(dual, lambda finer: self._law(name, finer).error)
        return self._law(name, dual)

    def _law(self, name: str, dual: PoissonBalance) -> Distribution:
        peaks = self.peaks if dual is self.dual else Measure(dual.profile, 1.0, dual.equation.ratio)
        parts = peaks, self.clock, self.gaps, LAW_LABELS[name], max(self.error, dual.law_error + self._own_error)
        if name == "over_time":
            return TimeLevels(*parts, idle=self.idle_probability)
        if name == "after_arrival":
            return PeakLevels(*parts, size=self.system.work.mean())
        troughs = TroughLevels(*parts, size=self.system.work.mean(), admitted=name == "admitted")
        troughs.error = max(troughs.error, troughs.low_order_distance() if dual.has_many_kinks else 0.0)
        return troughs

    def _start(self) -> float | None:
        """A depth that is as good as zero, where the solver must not choose its own start.

        It would skip the depths that a far limit makes rare, and take a very high speed at the top for a singularity.
        """
        size = self.system.work.mean()
        job = size / self.system.speed.at(self.top)
        if self.top > UNDERFLOW * size or job < 1e-9 * self.gaps.scale:
            return 1e-30 * min(job, self.gaps.scale)
        return None


class OpenDam(Balance):
    """A G/M/1 dam with no limit or a far one, solved under a lower limit that is raised until it does not matter."""

    def __init__(self, system: System, limit: float, rtol: float) -> None:
        self.system, self.limit, self.rtol = system, limit, rtol
        self.lock = threading.RLock()
        self._size = size = system.work.mean()
        self._highest = limit if limit < math.inf else _HIGHEST_TOP * size
        overloaded_to = self._overloaded_to()
        self._dams = [Dam(system, min(self._highest, 1.25 * overloaded_to + _FIRST_TOP * size), rtol)]
        self.dam = dam = self.raised(lambda _: -UNDERFLOW if limit < math.inf else -4.0)
        self.loss, self.error = dam.loss, dam.error
        self.idle_probability, self.arrival_rate = dam.idle_probability, dam.arrival_rate
        self.throughput = dam.throughput
        if dam.top < limit:
            self.loss, self.throughput = Scaled(), dam.arrival_rate
            self.error = dam.bottom_error + math.exp(min(dam.log_beyond, 0.0))

    def raised(self, log_size: Callable[[Dam], float]) -> Dam:
        """The lowest dam whose limit is negligible beside a chance with this logarithm, or the best that can be had."""
        with self.lock:
            before, index = (0.0, 0.0), 0
            while True:
                dam = self._dams[index]
                # A higher top costs digits, so there is no gain once the limit does less harm than the solver.
                short = dam.log_beyond - log_size(dam) - math.log(max(self.rtol / 16, dam.bottom_error))
                if short <= 0 or dam.top >= self._highest:
                    return dam
                index += 1
                if index == len(self._dams):
                    self._dams.append(Dam(self.system, min(_next_top(dam, before, short), self._highest), self.rtol))
                before = dam.top, dam.loss.log

    def log_loss(self) -> float:
        if self.limit == math.inf:
            return -math.inf
        dam, speed = self.dam, self.system.speed.constant
        if dam.top < self.limit and speed is not None:
            return dam.loss.log - self._decay * (self.limit - dam.top)
        return self.raised(lambda _: -math.inf).loss.log

    def lost_work(self) -> Scaled:
        return self.loss

    def mean_peak(self) -> Scaled:
        if self.dam.top == self.limit or self.system.speed.constant is None:
            return self.dam.mean_peak()
        return Scaled(1 / self._decay).widened(self.error)

    def law(self, name: str) -> Distribution:
        if self.dam.top == self.limit:
            return self.dam.law(name)
        if self.limit < math.inf or self.system.speed.constant is None:
            return Deepening(self, name)
        # At constant speed the peaks are exponential, and so is any workload that is not zero.
        return AtomAndExponential(self.log_busy(name), self._decay, LAW_LABELS[name], self.error)

    def log_busy(self, name: str) -> float:
        """At constant speed, the logarithm of the chance that the level with this law is not zero."""
        assert self.system.speed.constant is not None
        if name == "after_arrival":
            return 0.0
        if name == "over_time":
            return math.log(self.arrival_rate * self._size / self.system.speed.constant)
        empty = self._decay * self._size
        return math.log1p(-empty) if empty < 0.5 else float(Deepening(self, name).logsf(0.0))

    @cached_property
    def _decay(self) -> float:
        """The rate at which the tail falls at constant speed: the chance of finding zero over the mean job."""
        return float(self.dam.dual.loss) / self._size

    def _overloaded_to(self) -> float:
        """The highest level at which more work comes than is done."""
        system, rate = self.system, 1 / _gaps(self.system).mean()
        load = rate * self._size / system.speed.constant if system.speed.constant is not None else None
        if self.limit < math.inf and load is not None:
            return self.limit if load >= 1 else 0.0
        if self.limit < math.inf:
            far = look_far(system.replace(policy=AcceptAll()), Rate(rate, "arrivals"), end=self.limit)
            return min(far.overloaded_to, self.limit)
        if load is None:
            far = look_far(system.replace(policy=AcceptAll()), Rate(rate, "arrivals"))
            self._highest = min(self._highest, far.defined_to)
            if far.overloaded_to < math.inf:
                if far.overloaded_to > self._highest:
                    raise AccuracyError(f"the load exceeds 1 up to level {far.overloaded_to:.3g}; set a limit")
                return far.overloaded_to
        elif load < 1 - 4e-16:
            return 0.0
        cause = f"tends to {far.load:.6g} at high levels" if load is None else f"is {load:.6g}"
        raise UnstableError(
            f"there is no steady state: the load {cause}, and must be below 1; "
            "lower the arrivals, raise the speed, or set a limit such as PartialRejection(limit)"
        )


class Deepening(Distribution):
    """A law of a dam with no limit or a far one, taken from a dam whose limit is high enough for each question."""

    def __init__(self, balance: OpenDam, name: str) -> None:
        self._balance, self._name = balance, name
        self._laws: dict[Dam, Distribution] = {}
        self._body = self._law(balance.dam)
        self.label, self.error = self._body.label, max(self._body.error, balance.error)

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._body.cdf(x))

    def support(self) -> tuple[float, float]:
        return 0.0, self._balance.limit

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: mass} if (mass := self._body.atoms.get(0.0)) else {}

    def _scale(self) -> float:
        return 4 * self._balance.system.work.mean()

    def _law(self, dam: Dam) -> Distribution:
        if dam not in self._laws:
            self._laws[dam] = dam.law(self._name)
        return self._laws[dam]

    def _resolving(self, log_size: Callable[[Dam], float], what: str) -> Distribution:
        """The law under a limit whose effect is negligible beside a quantity of this size."""
        balance = self._balance
        dam = balance.raised(log_size)
        if dam.top == balance.limit:
            return self._law(dam)
        error = math.exp(min(dam.log_beyond - log_size(dam), 0.0)) + dam.error
        tolerance = accuracy.Tolerance(max(balance.rtol, 2 * self.error))
        return tolerance.judge(self._law(dam), error, f"{what} of the {self.label}", "set a limit, or use simulate()")

    def _up_to(self, x: Array, least: float) -> Distribution:
        """The law, right up to the highest of these levels or to where its logarithm falls below `least`."""
        return self._resolving(lambda dam: max(float(self._law(dam).logsf(x.max())), least), "the tail")

    def _logsf(self, x: Array) -> Array:
        return np.asarray(self._up_to(x, -math.inf).logsf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._up_to(x, -UNDERFLOW).sf(x))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._up_to(x, -UNDERFLOW).pdf(x))

    def _for_moment(self, order: int) -> Distribution | None:
        """The law under a limit that leaves this moment alone; None if it is infinite."""
        seen: dict[float, tuple[float, float]] = {}

        def log_size(dam: Dam) -> float:
            if dam.top not in seen:
                moment = self._law(dam).moment(order)
                seen[dam.top] = dam.log_beyond + order * math.log(dam.top), math.log(moment) if moment else -math.inf
            return max(seen[dam.top][1] - order * math.log(dam.top), -UNDERFLOW)

        try:
            return self._resolving(log_size, "a moment")
        except AccuracyError:
            # A tail like a power: the moment is infinite if each higher limit adds no less than the one before.
            tails = [tail for tail, _ in seen.values()]
            if len(tails) > 1 and tails[-1] > tails[-2] - 1e-3:
                return None
            raise

    def _moment(self, order: int) -> float:
        law = self._for_moment(order)
        return math.inf if law is None else law.moment(order)

    def _variance(self) -> float:
        law = self._for_moment(2)
        return math.inf if law is None else law.var()


class _Closed(Balance):
    """A limit of zero."""

    def __init__(self, system: System) -> None:
        self.loss, self.idle_probability, self.throughput, self.error = Scaled(1.0), 1.0, 0.0, 0.0
        self.arrival_rate = 1 / _gaps(system).mean()

    def lost_work(self) -> Scaled:
        return self.loss

    def law(self, name: str) -> Distribution:
        return Certain(0.0, LAW_LABELS[name])


def _next_top(dam: Dam, before: tuple[float, float], short: float) -> float:
    """A limit at which the loss should be `short` powers of e lower, from its slope since an earlier top and loss."""
    earlier_top, earlier_log_loss = before
    slope = (earlier_log_loss - dam.loss.log) / (dam.top - earlier_top)
    step = 1.1 * (short + 2) / slope if slope > 0 and short < math.inf else 3 * dam.top
    # A tail that steepens would make a long step overshoot, into depths that are slow to solve.
    longest = (30 if short < 100 else 2) * dam.top
    return dam.top + min(max(step, dam.top / 2), longest)


def _cycle_error(dual: PoissonBalance) -> float:
    """The dual's error, with that of its arrivals in a cycle: it needs only ratios, but the dam's loss needs those."""
    return max(dual.error, dual.error_of(dual.found.total().error))


def _gaps(system: System) -> Law:
    assert isinstance(system.arrivals, Renewal)
    return system.arrivals.law
