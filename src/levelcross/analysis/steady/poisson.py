"""The steady state of a queue with Poisson arrivals, from the expected crossings of each level in a cycle."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.volterra import MAX_WORK, March, Source
from levelcross._lazy import cached_property
from levelcross.analysis.steady.measures import SteadyMeasures, extrapolate_log_loss
from levelcross.analysis.steady.workload_laws import LevelLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import Balance
from levelcross.solvers import refining
from levelcross.solvers.equation import Equation
from levelcross.solvers.march import lattice_error
from levelcross.solvers.march.crossings import CLOSURE_SHARE, Crossings
from levelcross.solvers.march.cycle import cycle_profile
from levelcross.solvers.march.measure import Measure
from levelcross.solvers.march.profile import SLOAN_FROM

#: Totals have about twice the digits of the polynomials that they sum, so a first try can use wider cells.
QUICK = -1
#: Five refinements take the loosest tolerance near the tightest.
_MOST_EFFORT = 5
#: Where cells cannot be Sloan-iterated, it pays to put edges on the kinks of up to this many atoms.
_FEW_KINKS_WITHOUT_SLOAN = 12
#: A cell with kinks inside enters totals with its error squared. Its tolerance is this share of the root of rtol, and
#: falls by the second number with each refinement.
_TOTAL_KINK_SHARE, _TOTAL_KINK_TIGHTENING = 0.6, 0.25
#: A total is off by at most about this share of the squared error of the roughest cell.
_ROUGH_CELL_SHARE = 0.1
#: The rounding of the scalar measures, and what each e-fold of a small loss adds to it.
_LEAST_ERROR, _ERROR_PER_EFOLD = 64 * UNIT_ROUNDOFF, 40 * UNIT_ROUNDOFF
#: Shares of a typical job above the limit, unrelated to any lattice, at which the error is sampled too.
_NEARBY = (0.037, 0.083, 0.149)
#: A law's error is sampled in up to this many rough cells, at this share of their width, which is no node of a rule.
_SAMPLED_CELLS, _SAMPLED_PLACE = 12, 0.41
#: There it is taken against the smaller tail, but against no less than this.
_SMALLEST_SIDE = 1e-4
#: A march in overload gets this many cells to show that its lower levels will underflow.
_OVERLOAD_CELLS = 400
#: Jobs rarer than this show no roughness that commoner ones do not, and may be too far out to march to.
_RAREST_JOB = 1e-4

_NO_ARRIVALS = Poisson(Rate(0.0, "arrivals"))
_UNIT_SPEED = Rate(1.0, "speed")
_FROM_EMPTY = (Source(jump=1.0),)


def solve_poisson(system: System, rtol: float, prepared: PoissonBalance | None = None) -> PoissonBalance:
    """The balance, to `rtol` if refinement can bring it there. `prepared` is a first one, not yet finished."""
    first = (prepared or PoissonBalance(system, rtol, QUICK)).finish()
    return first if first.error <= rtol else refine(first, lambda balance: balance.error)


def refine(first: PoissonBalance, error: Callable[[PoissonBalance], float]) -> PoissonBalance:
    """The best of this balance and finer ones, by some error."""
    stop = refining.AT_THE_CAPS if first.has_many_kinks else refining.AT_FIRST_STALL
    return refining.refine(first, lambda latest, least: latest.refined(), error, first.rtol, stop)[0]


def cell_tolerance(rtol: float, refinements: int = 0) -> float:
    """The `tolerance` of the march."""
    first = min(rtol, refining.LOOSEST_TOLERANCE)
    return max(first * refining.TIGHTENING**refinements, refining.TIGHTEST_TOLERANCE)


def narrow_tolerance(rtol: float) -> float:
    """The `narrow_tolerance` of a quick march: its square is a tenth of rtol, and it never passes four digits."""
    return min(math.sqrt(rtol), 1e-4) / 3


def mesh_error(roughest: float, worst: float) -> float:
    """What a march's cells with kinks, and those that could not be narrowed, add to the error of a total."""
    return _ROUGH_CELL_SHARE * roughest**2 + worst


def rounding_error(log_loss: float) -> float:
    """What rounding adds to the error of the scalar measures."""
    return _LEAST_ERROR - _ERROR_PER_EFOLD * log_loss


def _has_many_kinks(equation: Equation) -> bool:
    """Whether the solution has too many kinks for the mesh to put an edge on each."""
    system, limit = equation.system, equation.admission.limit
    few = refining.FEW_KINKS if equation.kernel.extra is None else _FEW_KINKS_WITHOUT_SLOAN
    if refining.count_kinks(system.work) > few or refining.count_kinks(system.vacation) > few:
        return True
    return limit is not None and limit.has_many_atoms


class PoissonBalance(Balance):
    """Building one only sets up its march; `finish` does the rest. Its counts are those of one cycle.

    Args:
        system: With Poisson arrivals.
        rtol: The accuracy aimed at.
        effort: How many times the mesh has been refined beyond what `rtol` suggests for values at single levels.
        start: A level below which the workload is too rare to matter.
        on_lattice: Whether every point of the job sizes' lattice is an edge.

    Attributes:
        profile: The crossings.
        idle_rate: The arrival rate of an empty system; infinite if it never empties.
        vacations: How many vacations begin.
        found: The levels that arrivals find.
        lost: How many of them are not admitted in full.
        measures: The further measures on this mesh.
    """

    def __init__(
        self, system: System, rtol: float, effort: int = 0, start: float | None = None, *, on_lattice: bool = False
    ) -> None:
        self.system = system
        self.rtol = rtol
        self.effort = effort
        self.start = start
        self._on_lattice = on_lattice
        equation = Equation(system, start=start, steady=True)
        self._emptying = 0.0 if start else equation.empty_share
        self.idle_rate = equation.idle_rate if self._emptying else math.inf
        self._stays_empty = self.idle_rate == 0 and system.vacation is None
        if self._stays_empty:
            equation = Equation(system.replace(arrivals=_NO_ARRIVALS, speed=_UNIT_SPEED))
            self._emptying = 1.0
        self.equation = equation
        self.vacations = 0.0 if system.vacation is None else self._emptying
        #: How many jobs find the start.
        self._jump = 1 - self.vacations
        self.has_many_kinks = _has_many_kinks(equation)
        self.profile = cycle_profile(equation, self._new_march(), rtol)
        self.lock = self.profile.lock

    def _new_march(self) -> March:
        system, rtol, refinements = self.system, self.rtol, max(self.effort, 0)
        sources = _FROM_EMPTY
        if system.vacation is not None and self.vacations:
            sources = (Source(jump=self._jump, table=system.vacation.table(), factor=self.vacations),)
        kinked = narrow = 0.0
        if self.has_many_kinks:
            kinked = _TOTAL_KINK_SHARE * math.sqrt(rtol) * _TOTAL_KINK_TIGHTENING**refinements
        elif self.effort == QUICK:
            narrow = narrow_tolerance(rtol)
        return self.equation.march(
            sources,
            cell_tolerance(rtol, refinements),
            kink_tolerance=kinked,
            narrow_tolerance=narrow,
            edges=lattice_error.lattice_edges(system.work, self.equation.end) if self._on_lattice else None,
        )

    def finish(self) -> PoissonBalance:
        """Marches, and computes the measures that every caller wants."""
        if (higher := self._from_higher_start()) is not None:
            return higher
        equation, rate = self.equation, self.equation.rate.constant
        idle_time = self._emptying / self.idle_rate if self.idle_rate and not self.vacations else 0.0
        make_time = _time_maker(equation, self.profile, idle_time, self._emptying, self._stays_empty)
        found = Measure(self.profile, self._jump, equation.ratio)
        if self.profile.start and not self.vacations:
            found.empty = self._emptying
        arrivals = found.total()
        if not arrivals:  # nothing arrives during the vacations; a job that did would see the time average
            found = make_time()
        self.found = found
        self.measures = measures = SteadyMeasures(
            self.system,
            found,
            make_time,
            kernel=equation.kernel,
            vacations=self.vacations,
            emptying=self._emptying,
            floor=equation.floor,
        )
        self.lost = Scaled() if measures.is_underflow else measures.lost
        self.loss = self.lost / found.total()
        if self._stays_empty:
            idle, offered = Scaled(1.0), Scaled()
        else:
            cycle = arrivals / rate if rate else measures.time.total()
            idle, offered = idle_time / cycle, arrivals / cycle
        admitted = measures.admitted / found.total()
        self.idle_probability = min(float(idle), 1.0)
        self.arrival_rate = float(offered) if rate is None else rate
        self.throughput = self.arrival_rate * min(max(float(admitted), 0.0), 1.0)
        idle_error = idle.error if self.idle_probability else 0.0
        self.error = self._scalar_error(max(self.loss.error, idle_error, offered.error, admitted.error))
        return self

    def refined(self) -> PoissonBalance | None:
        """The same on a finer mesh; None if that is beyond the solver's caps."""
        if self.has_many_kinks:
            if (exact := self._without_ripple(self.equation.first_break())) is not None:
                return exact
            if 3 * self.profile.march.effort[2] > MAX_WORK:
                return None  # twice the cells would only run into the cap
        return self._at_effort(max(self.effort, 0) + 1) if self.effort < _MOST_EFFORT else None

    def _at_effort(self, effort: int, on_lattice: bool = False) -> PoissonBalance | None:
        on_lattice = on_lattice or self._on_lattice
        try:
            return PoissonBalance(self.system, self.rtol, effort, self.start, on_lattice=on_lattice).finish()
        except AccuracyError:
            return None

    def _from_higher_start(self) -> PoissonBalance | None:
        """In overload under a distant limit, the balance from a level below which the workload is never found."""
        profile, limit = self.profile, self.equation.first_break()
        if self.start or not profile.regular or limit == math.inf or self.system.vacation is not None:
            return None
        profile.step(limit, _OVERLOAD_CELLS)
        enough_rise = 1.1 * UNDERFLOW
        if profile.front > limit / 2 or profile.crossings.at(profile.front).log < enough_rise:
            return None
        edges = profile.crossings.edges
        distance = float(edges[np.argmax(profile.crossings.values(edges, log=True) > enough_rise)])
        while distance < limit / 2:  # near the limit, where fewer jobs fit, the crossings may rise more slowly
            higher = PoissonBalance(self.system, self.rtol, self.effort, limit - distance).finish()
            if higher.found.total().log > UNDERFLOW:
                return higher
            distance *= 2
        return None

    # Further measures.

    def log_loss(self) -> float:
        profile, admission = self.profile, self.equation.admission
        if not self.measures.is_underflow or not profile.crossings.at(profile.front):
            return self.loss.log
        limit = self.equation.first_break()
        if profile.regular and admission.limit is not None and limit > 16 * profile.front:
            step = profile.front / 8  # the march stopped far short of the limit, and these three do not underflow
            nearer = (self.system.replace(policy=admission.with_limit(count * step)) for count in (1, 2, 3))
            logs = [solve_poisson(system, self.rtol).loss.log for system in nearer]
            return extrapolate_log_loss(logs, limit / step - 3, limit, self.system.work, self.rtol)
        profile.follows_underflow = True
        try:
            return (admission.lost(self.found, self.equation.kernel) / self.found.total()).log
        finally:
            profile.follows_underflow = False

    def lost_work(self) -> Scaled:
        def on_mesh(balance: PoissonBalance) -> Scaled:
            # The quick form serves if it is as good as the loss itself, or far within the tolerance.
            allowed = max(balance.error, 1e-3 * balance.rtol) - balance.error_of(0.0)
            return balance.measures.lost_work(max(allowed, 0.0) / balance.safety)

        return self._accurate(on_mesh)

    def mean_peak(self) -> Scaled:
        return self._accurate(lambda balance: balance.measures.mean_peak())

    def _accurate(self, measure: Callable[[PoissonBalance], Scaled]) -> Scaled:
        """A further measure with its stated error, from a finer mesh if this one does not do for it."""
        values: dict[PoissonBalance, Scaled] = {}

        def value_on(balance: PoissonBalance) -> Scaled:
            if balance not in values:
                value = measure(balance)
                if 0 < abs(float(value)) < math.inf:
                    value = value.widened(balance.error_of(value.error) - value.error)
                values[balance] = value
            return values[balance]

        value = value_on(self)
        if value.error <= max(self.rtol, 2 * self.error) or not 0 < float(value) < math.inf:
            return value
        return value_on(refine(self, lambda balance: value_on(balance).error))

    def law(self, name: str) -> Distribution:
        best = self.for_laws
        error = best.law_error
        if name == "after_arrival" and best.measures.admitted:
            level = min(2 * self.system.work.scale, best.profile.front)
            best = best._without_ripple(level) or best
            error += best._ripple(level)
        law = best.measures.law(name, error)
        if isinstance(law, LevelLaw):
            law.error_of = best.error_of
        return law

    @property
    def for_laws(self) -> PoissonBalance:
        """This balance, or a finer one if the laws need that."""
        return self._finer_for_laws or self

    @cached_property
    def _finer_for_laws(self) -> PoissonBalance | None:
        best = self
        if self.effort == QUICK and not self.has_many_kinks:
            best = self._at_effort(0) or self
        # For a law with many atoms, a kernel that is computed in Python takes ten seconds to gain less than a digit.
        is_slow = self.equation.kernel.extra is not None and self.system.work.has_many_atoms
        if best.error <= self.rtol and not is_slow:
            best = refine(best, lambda balance: balance.law_error)
        return None if best is self else best

    # Errors.

    @property
    def safety(self) -> float:
        """What a distance to the low-order solution is multiplied by."""
        return refining.MANY_KINKS_SAFETY if self.has_many_kinks else refining.SAFETY

    def error_of(self, distance: float) -> float:
        """The error of a quantity whose low-order solution is this far away."""
        floor, work, march = self.equation.floor, self.system.work, self.profile.march
        error = self.safety * distance + mesh_error(march.roughest, march.worst)
        if floor.level:
            error += floor.error * min(1.0, (1 + floor.strength) * float(self.found.atom / self.found.total()))
        if work.family is None:
            error += work.table_error(min(self.equation.first_break(), self.profile.front))
        return error

    def _scalar_error(self, distance: float) -> float:
        rounding = rounding_error(self.loss.log if self.loss else 0.0)
        if not self.has_many_kinks:
            return self.error_of(distance) + rounding
        distance = max(distance, self._nearby_distance())
        return self.error_of(distance) + rounding + self._ripple(self.equation.first_break())

    def _nearby_distance(self) -> float:
        """With many kinks the low-order solution can agree by chance at the limit, but hardly at several near it."""
        kernel, profile, limit = self.equation.kernel, self.profile, self.equation.first_break()
        table, flow = kernel.table, profile.march.flows[0]
        if table is None or kernel.extra is not None or not self.loss or not profile.start < limit <= profile.front:
            return 0.0
        if profile.front > limit and flow.integral(limit):
            return 0.0
        step = min(profile.scale, limit - profile.start)
        levels = (limit + share * step for share in _NEARBY)
        return max((flow.convolution_at(table, x) + table.at(x - profile.start) * self._jump).error for x in levels)

    def _ripple(self, level: float) -> float:
        """The relative error of the upcrossings of a level that comes from job sizes on a lattice."""
        work, table, profile = self.system.work, self.equation.kernel.table, self.profile
        if self._on_lattice or table is None or not profile.start < level <= profile.front or work.spacing is None:
            return 0.0
        low = min(work.scale, level)
        ratio = float(self.found.density.integral(0.0, low) / (profile.crossings.integral(0.0, low) or Scaled(1.0)))
        crossings = self.found.convolution_so_far(table, level)
        return float(lattice_error.ripple(work, ratio, level) * self._jump / crossings) if crossings else 0.0

    def _without_ripple(self, level: float) -> PoissonBalance | None:
        """The same with an edge at every lattice point, if the ripple at this level calls for it and that can be."""
        if self._ripple(level) < self.rtol / 2:
            return None
        if lattice_error.lattice_edges(self.system.work, self.profile.end) is None:
            return None
        return self._at_effort(max(self.effort, 0), on_lattice=True)

    @cached_property
    def law_error(self) -> float:
        """The error of probabilities at single levels, which converge more slowly than the totals."""
        profile = self.profile
        profile.reach(profile.start + _rough_within(self.system.work))
        defects, edges = profile.crossings.defects, profile.crossings.edges
        is_iterated = defects > SLOAN_FROM * self.rtol
        # An integral over part of a plain cell is off by less than a quarter of its last terms.
        error = max(self.error, float(defects[~is_iterated].max(initial=0.0)) / 4)
        if not profile.is_complete:  # a tail is closed to this share, both in a value and in the total that divides it
            error = max(error, 2 * CLOSURE_SHARE * self.rtol)
        iterated = np.flatnonzero(is_iterated)
        if not len(iterated):
            return error
        cells = iterated[np.linspace(0, len(iterated) - 1, min(len(iterated), _SAMPLED_CELLS)).astype(int)]
        x, total = edges[cells] + _SAMPLED_PLACE * np.diff(edges)[cells], self.found.total()
        own = self.found.density.below(x, total)
        low_order = self.found.density.below(x, total, low_order=True)
        below = own + float(self.found.atom / total)
        sides = np.maximum(np.minimum(below, 1 - below), _SMALLEST_SIDE)
        return max(error, self.error_of(float((abs(own - low_order) / sides).max())) / 2)


def _rough_within(work: Law) -> float:
    """How far the crossings must be followed to meet their roughest cells: past two large jobs."""
    size = work.span
    while size > work.scale and work.sf(size / 2) < _RAREST_JOB:
        size /= 2
    return 2 * size


def _time_maker(
    equation: Equation, profile: Crossings, idle_time: float, emptying: float, stays_empty: bool
) -> Callable[[], Measure]:
    """What makes the measure of the time at each level in a cycle. It holds no balance, so no reference cycle forms."""

    def make() -> Measure:
        if stays_empty:
            time = Measure(profile, 1.0, (0.0,))
            time.empty = 1.0
            return time
        # A visit below the start that does not reach zero lasts until the next arrival.
        lingering = 1 - emptying
        below = lingering / equation.rate.at(profile.start) if lingering else 0.0
        time = Measure(profile, idle_time + below, equation.inverse_speed)
        time.empty = idle_time
        return time

    return make
