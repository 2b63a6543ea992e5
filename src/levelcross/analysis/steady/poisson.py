"""The steady state of a queue with Poisson arrivals, from the expected crossings of each level in a cycle."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.volterra import MAX_WORK, Source
from levelcross._lazy import cached_property
from levelcross.analysis.steady.workload_laws import LevelLaw, PeakLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.arrivals import Poisson
from levelcross.parts.policies import Limited
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import Balance
from levelcross.solvers.equation import Equation
from levelcross.solvers.march import lattice_error
from levelcross.solvers.march.cycle import cycle_profile
from levelcross.solvers.march.measure import Measure

#: The low-order solution's distance is multiplied by this. Rough solutions converge irregularly, and get the second.
_SAFETY, _MANY_KINKS_SAFETY = 3.0, 6.0
_ROUNDING = 2.0**-50
#: Totals have about twice the digits of the polynomials that they sum, so a first try can use wider cells.
QUICK = -1
_MOST_EFFORT = 5
_NO_ARRIVALS = Poisson(Rate(0.0, "arrivals"))
_FROM_EMPTY = (Source(jump=1.0),)


def solve_poisson(system: System, rtol: float, prepared: PoissonBalance | None = None) -> PoissonBalance:
    """The balance, to `rtol` if refinement can bring it there."""
    first = (prepared or PoissonBalance(system, rtol, QUICK)).finish()
    return first if first.error <= rtol else refine(first, lambda balance: balance.error)


def refine(first: PoissonBalance, error: Callable[[PoissonBalance], float]) -> PoissonBalance:
    """Refines until the error meets the tolerance or stops falling. A rough solution's falls irregularly."""
    best = latest = first
    while not error(best) <= first.rtol and (finer := latest.refined()) is not None:
        stalled = not error(finer) < 0.5 * error(latest) and not finer.has_many_kinks
        best, latest = finer if error(finer) < error(best) else best, finer
        if stalled:
            break
    return best


def _has_many_kinks(system: System, equation: Equation) -> bool:
    """Whether the solution has too many kinks for the mesh to put an edge on each."""
    few = 2 if equation.kernel.extra is None else 12  # with an extra kernel, cells cannot be Sloan-iterated
    for law in (system.work, system.vacation):
        if law is not None and len(law.atoms.masses) + len(law.breaks) // 8 > few:
            return True
    rule = system.policy.rule()
    return rule is not None and rule.limit is not None and rule.limit.has_many_atoms


class PoissonBalance(Balance):
    """Building one only sets up its march, so that many can be advanced together; `finish` does the rest.

    Args:
        system: With Poisson arrivals.
        rtol: The accuracy aimed at.
        effort: How many times the mesh has been refined beyond what `rtol` suggests for values at single levels.
        start: A level below which the workload is too rare to matter.
        on_lattice: Whether every point of the job sizes' lattice is an edge.
    """

    def __init__(
        self, system: System, rtol: float, effort: int = 0, start: float | None = None, *, on_lattice: bool = False
    ) -> None:
        self._on_lattice = on_lattice
        self.system, self.rtol, self.effort, self._start = system, rtol, effort, start
        equation = Equation(system, start=start, steady=True)
        self._emptying = emptying = 0.0 if start else equation.empty_share
        self._idle_rate = equation.idle_rate if emptying else math.inf
        if self._idle_rate == 0 and system.vacation is None:  # once empty, always empty
            equation = Equation(system.replace(arrivals=_NO_ARRIVALS, speed=Rate(1.0, "speed")))
            self._emptying = 1.0
        self.equation = equation
        self._jump, self._vacations, sources = 1.0, 0.0, _FROM_EMPTY
        if system.vacation is not None and emptying:
            self._jump, self._vacations = 1 - emptying, emptying
            sources = (Source(jump=self._jump, table=system.vacation.table(), factor=emptying),)
        self.has_many_kinks = _has_many_kinks(system, equation)
        root, refinements = math.sqrt(rtol), max(effort, 0)
        march = equation.march(
            sources,
            max(min(rtol, 1e-6) * 0.03**refinements, 1e-14),
            kink_tolerance=0.6 * root * 0.25**refinements if self.has_many_kinks else 0.0,
            edges=lattice_error.lattice_edges(system.work, equation.end) if on_lattice else None,
            narrow_tolerance=min(root, 1e-4) / 3 if effort == QUICK and not self.has_many_kinks else 0.0,
        )
        self.profile = cycle_profile(equation, march, rtol)
        self.lock = self.profile.lock

    def finish(self) -> PoissonBalance:
        """Marches, and computes the measures that every caller wants."""
        if (higher := self._from_higher_start()) is not None:
            return higher
        system, equation, profile = self.system, self.equation, self.profile
        self._found = found = Measure(profile, self._jump, equation.ratio)
        if profile.start and not self._vacations:
            found.empty = self._emptying
        arrivals = found.total()
        rate = equation.rate.constant
        self._idle_time = self._emptying / self._idle_rate if self._idle_rate and not self._vacations else 0.0
        if not arrivals:  # nothing arrives during the vacations; a job that did would see the time average
            self._found = found = self._time
        if rate:
            time = arrivals / rate
        elif self._idle_rate == 0 and not self._vacations:
            time, arrivals, self._idle_time = Scaled(1.0), Scaled(), 1.0
        else:
            time = self._time.total()
        lost = system.admission.lost(found, equation.kernel)
        self._is_underflow = not profile.is_complete and not float(lost / found.total())
        if self._is_underflow:
            lost = Scaled()  # the march stopped where everything underflows, so this is not the loss's true size
        self._admitted = system.admission.admitted(found, lost)
        self._lost, self.loss = lost, lost / found.total()
        idle, offered, admitted = self._idle_time / time, arrivals / time, self._admitted / found.total()
        self.idle_probability = min(float(idle), 1.0)
        self.arrival_rate = float(offered) if rate is None else rate
        self.throughput = self.arrival_rate * min(max(float(admitted), 0.0), 1.0)
        distance = max(self.loss.error, idle.error if self.idle_probability else 0.0, offered.error, admitted.error)
        if self.has_many_kinks:
            distance = max(distance, self._nearby_distance())
        self.error = self._error(distance) + _ROUNDING * (8 - (5 * self.loss.log if self.loss else 0.0))
        if self.has_many_kinks:
            self.error += self._ripple(equation.first_break())
        return self

    def refined(self) -> PoissonBalance | None:
        """The same on a finer mesh; None if that is beyond the solver's caps."""
        if self.has_many_kinks and (exact := self._without_ripple(self.equation.first_break())) is not None:
            return exact
        if self.has_many_kinks and 3 * self.profile.march.effort[2] > MAX_WORK:
            return None  # twice the cells would only run into the cap
        return self._at_effort(max(self.effort, 0) + 1) if self.effort < _MOST_EFFORT else None

    def _ripple(self, level: float) -> float:
        """The relative error of the upcrossings of a level that comes from job sizes on a lattice."""
        work, table, profile = self.system.work, self.equation.kernel.table, self.profile
        if self._on_lattice or table is None or not profile.start < level <= profile.front or work.spacing is None:
            return 0.0
        low = min(work.scale, level)
        ratio = float(self._found.density.integral(0.0, low) / (profile.crossings.integral(0.0, low) or Scaled(1.0)))
        crossings = self._found.convolution_so_far(table, level)
        return float(lattice_error.ripple(work, ratio, level) * self._jump / crossings) if crossings else 0.0

    def _without_ripple(self, level: float) -> PoissonBalance | None:
        """The same with an edge at every lattice point, if the ripple at this level calls for it and that can be."""
        if (
            self._ripple(level) < self.rtol / 2
            or lattice_error.lattice_edges(self.system.work, self.profile.end) is None
        ):
            return None
        return self._at_effort(max(self.effort, 0), on_lattice=True)

    def _at_effort(self, effort: int, on_lattice: bool = False) -> PoissonBalance | None:
        try:
            return PoissonBalance(
                self.system, self.rtol, effort, self._start, on_lattice=on_lattice or self._on_lattice
            ).finish()
        except AccuracyError:
            return None

    def log_loss(self) -> float:
        policy, profile = self.system.policy, self.profile
        if not self._is_underflow or not profile.crossings.at(profile.front):
            return self.loss.log
        limit, near = self.equation.first_break(), profile.front / 8
        if not (profile.regular and isinstance(policy, Limited) and limit > 16 * profile.front):
            profile.follows_underflow = True
            try:
                return (self.system.admission.lost(self._found, self.equation.kernel) / self._found.total()).log
            finally:
                profile.follows_underflow = False
        # The march stopped far short of the limit. Out there the loss falls exponentially, if it is seen to already.
        logs = [
            solve_poisson(self.system.replace(policy=policy.replace(limit=k * near)), self.rtol).loss.log
            for k in (1, 2, 3)
        ]
        estimate = logs[2] + (logs[2] - logs[1]) * (limit / near - 3)
        error = abs((logs[2] - logs[1]) / (logs[1] - logs[0]) - 1)
        if not (error <= self.rtol and self.system.work.logsf(limit) < estimate):
            raise AccuracyError(
                f"the loss underflows at limit {limit:g}, and its logarithm is out of reach; see asymptotics()",
                estimate,
                error,
            )
        return estimate

    def lost_work(self) -> Scaled:
        return self._accurate(PoissonBalance._lost_work)

    def mean_peak(self) -> Scaled:
        return self._accurate(PoissonBalance._mean_peak)

    def _accurate(self, measure: Callable[[PoissonBalance], Scaled]) -> Scaled:
        """A further measure, from a finer mesh if this one does not do for it."""
        value = measure(self)
        if value.error <= max(self.rtol, 2 * self.error) or not 0 < float(value) < math.inf:
            return value
        return measure(refine(self, lambda balance: measure(balance).error))

    def _lost_work(self) -> Scaled:
        system, found = self.system, self._found
        mean = system.work.mean()
        if not self._lost or mean == 0:
            return Scaled()
        if mean == math.inf:
            return Scaled(1.0) if self.profile.end < math.inf else self.loss
        if system.policy.rule() is None or (
            self.profile.is_complete and float(self.loss) > 1e-3 and not self._vacations
        ):
            served = self._served()
            fraction = 1 - served / (found.total() * mean)
            fraction = fraction.widened(16 * _ROUNDING / abs(float(fraction))) if fraction else fraction
            if system.policy.rule() is None or self._error(fraction.error) < max(self.error, 1e-3 * self.rtol):
                return self._with_error(fraction)
        return self._with_error(system.admission.lost_work(found, self._lost) / found.total())

    def _served(self) -> Scaled:
        total = Measure(self.profile, 0.0, ()).total()
        return total - self._vacations * self.system.vacation.mean() if self.system.vacation else total

    def _mean_peak(self) -> Scaled:
        if not self._admitted:
            return Scaled()
        mean = self._peaks(0.0).scaled_moment(1)
        return Scaled(math.inf) if mean is None else self._with_error(mean)

    def law(self, name: str) -> Distribution:
        best = self._for_laws or self
        error, floor = best._law_error, best.equation.floor
        if name == "over_time":
            empty = best._idle_time if best._time.atom else 0.0
            return LevelLaw(best._time, "workload", error, floor, empty)
        if name == "at_arrival":
            return LevelLaw(
                best._found,
                "workload found by arrivals",
                error,
                floor,
                None if not best._start and not best._vacations else 0.0,
            )
        if not best._admitted:
            return Certain(0.0, "workload, where no job is admitted")
        if name == "admitted":
            return LevelLaw(
                best._accepted,
                "workload found by admitted jobs",
                error,
                floor,
                best._accepted.empty if best.profile.start or best._vacations else None,
            )
        level = min(2 * self.system.work.scale, best.profile.front)
        best = best._without_ripple(level) or best
        return best._peaks(error + best._ripple(level))

    def _peaks(self, error: float) -> PeakLaw:
        return PeakLaw(self._accepted, self.system, self._jump, self._vacations, self._emptying, error)

    @cached_property
    def _accepted(self) -> Measure:
        return self.system.admission.accepted(self._found)

    @cached_property
    def _time(self) -> Measure:
        """Time at each level in a cycle. A visit below the start lasts until the next arrival."""
        if self._idle_rate == 0 and not self._vacations:
            return Measure(self.profile, 1.0, (0.0,))
        lingering = 1 - self._emptying
        below = lingering / self.equation.rate.at(self.profile.start) if lingering else 0.0
        return Measure(self.profile, self._idle_time + below, self.equation.inverse_speed)

    def _nearby_distance(self) -> float:
        """With many kinks the low-order solution can agree by chance at the limit, but hardly at several near it."""
        table, profile, limit = self.equation.kernel.table, self.profile, self.equation.first_break()
        if table is None or not self.loss or not profile.start < limit <= profile.front:
            return 0.0
        if self.equation.kernel.extra is not None or (profile.front > limit and profile.march.flows[0].integral(limit)):
            return 0.0
        flow, step = profile.march.flows[0], min(profile.scale, limit - profile.start)
        nearby = (limit + share * step for share in (0.037, 0.083, 0.149))
        return max((flow.convolution_at(table, x) + table.at(x - profile.start) * self._jump).error for x in nearby)

    def _error(self, distance: float) -> float:
        """The error of a quantity whose low-order solution is this far away."""
        floor, system = self.equation.floor, self.system
        march = self.profile.march
        error = (
            (_MANY_KINKS_SAFETY if self.has_many_kinks else _SAFETY) * distance + 0.1 * march.roughest**2 + march.worst
        )
        if floor.level:
            error += floor.error * min(1.0, (1 + floor.strength) * float(self._found.atom / self._found.total()))
        if system.work.family is None:
            error += system.work.table_error(min(self.equation.first_break(), self.profile.front))
        return error

    def _with_error(self, value: Scaled) -> Scaled:
        return value.widened(self._error(value.error) - value.error)

    @cached_property
    def _law_error(self) -> float:
        """The error of probabilities at single levels, which converge more slowly than the totals."""
        profile = self.profile
        profile.reach(profile.start + 2 * self.system.work.span)
        defects, edges, density = profile.crossings.defects, profile.crossings.edges, self._found.density
        iterated = np.flatnonzero(defects > 2 * self.rtol)
        error = max(self.error, defects[defects <= 2 * self.rtol].max(initial=0.0) / 4)
        if len(iterated):
            cells = iterated[np.linspace(0, len(iterated) - 1, min(len(iterated), 12)).astype(int)]
            x, total = edges[cells] + 0.41 * np.diff(edges)[cells], self._found.total()
            own, low_order = (density.below(x, total, low_order=low_order) for low_order in (False, True))
            below = own + float(self._found.atom / total)
            sides = np.maximum(np.minimum(below, 1 - below), 1e-4)
            error = max(error, self._error(float((abs(own - low_order) / sides).max())) / 2)
        return float(error)

    @cached_property
    def _for_laws(self) -> PoissonBalance | None:
        """A finer solution, if the laws need one."""
        best = (self._at_effort(0) if self.effort == QUICK and not self.has_many_kinks else None) or self
        if best.error <= self.rtol:
            best = refine(best, lambda balance: balance._law_error)
        return None if best is self else best

    def _from_higher_start(self) -> PoissonBalance | None:
        """In overload under a distant limit, the balance from a level below which the workload is never found."""
        profile, limit = self.profile, self.equation.first_break()
        if self._start or not profile.regular or limit == math.inf or self.system.vacation is not None:
            return None
        profile.step(limit, 400)
        if profile.march.front > limit / 2 or profile.crossings.at(profile.front).log < 1.1 * UNDERFLOW:
            return None
        edges = profile.crossings.edges
        distance = float(edges[np.argmax(profile.crossings.values(edges, log=True) > 1.1 * UNDERFLOW)])
        while distance < limit / 2:  # near the limit, where fewer jobs fit, the crossings may rise more slowly
            higher = PoissonBalance(self.system, self.rtol, self.effort, limit - distance).finish()
            if higher._found.total().log > UNDERFLOW:
                return higher
            distance *= 2
        return None
