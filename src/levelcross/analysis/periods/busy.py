"""The busy period of a queue with Poisson arrivals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._types import Array, Function
from levelcross.analysis.passage.first_passage import cycle_maximum
from levelcross.analysis.passage.two_sided_exit import may_escape, starts_as_drawn, starts_below
from levelcross.analysis.periods.boundary_conditions import SOFT_CUT, BusyDomain, QueueTables
from levelcross.analysis.periods.busy_atoms import (
    NO_ATOMS,
    SAME_TIME,
    Chain,
    KnownAtoms,
    Move,
    common_step,
    reaching_zero,
)
from levelcross.analysis.periods.lattice_atoms import lattice_atoms
from levelcross.analysis.periods.problem import PeriodProblem
from levelcross.errors import ModelError
from levelcross.numerics.laplace_inversion import Inverse
from levelcross.numerics.legendre import gauss
from levelcross.parts.admission import admission_of
from levelcross.parts.laws.base import Law, merge_atoms
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import Piecewise
from levelcross.results import accuracy
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.equation import Equation
from levelcross.solvers.oscillations import Oscillation, oscillations_of
from levelcross.solvers.two_boundary.backward_mesh import Domain

#: With more favoured sizes than this, only periods of a single job are listed as atoms.
_FEW_SIZES = 64
#: Atoms are followed until this many jobs would have come.
_MOST_JOBS = 600.0
#: A chance below this adds nothing to a total of one.
_NEGLIGIBLE_CHANCE = 1e-18
#: The absolute error of a chance that is read from tables.
_CHANCE_ROUNDING = 1e-14
#: The waves of a lighter atom than this cost a mesh fewer cells than a softened cut does.
_FAINT_ATOM = 1e-6


class QueueProblem(PeriodProblem):
    """What the periods of a queue with Poisson arrivals share."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.system, self.levels = equation, equation.system, QueueTables(equation)
        system = self.system
        self.tolerance = accuracy.tolerance(None, system.work, system.vacation, self.levels.admission.limit)
        self.ceiling = self.levels.ceiling
        self.first_reach, self.typical_time = 64 * equation.length, self.levels.time(equation.length)
        if not equation.is_plain_far_out:  # rates that are high somewhere far up can matter however rare that level is
            far = self.ceiling if equation.end < math.inf else equation.far_field.overloaded_to
            self.include(far)
        self.power = _power_at_zero(system.work)

    @cached_property
    def oscillations(self) -> Sequence[Oscillation]:
        top = min(self.ceiling, 8 * self.equation.length)
        speeds = np.unique(self.system.speed(np.array([min(top, self.equation.length) / 2, 0.9 * top])))
        return [oscillation for speed in speeds.tolist() for oscillation in oscillations_of(self.system.work, speed)]

    def special_times(self, longest: float) -> tuple[Array, Array]:
        """The times to fall from the levels at which the rules change, and how sharply they do."""
        points, break_weights = self.levels.breaks
        top = min(self.ceiling, self.first_reach)
        found = self.levels.found_jumps(top) if not self.levels.admission.is_built_in or not len(points) else []
        points, break_weights = np.append(points, found), np.append(np.minimum(break_weights, 1.0), np.ones(len(found)))
        if self.system.speed.constant is None and self.equation.end == math.inf:
            far = min(self.ceiling, 1e12 * self.equation.length)
            if self._falls_from_infinity(far):
                points, break_weights = np.append(points, far), np.append(break_weights, 1.0)
        return self.timed(points, break_weights, longest)

    def _falls_from_infinity(self, far: float) -> bool:
        """Whether the levels around and beyond this one take no time."""
        if far / 2 > self.system.speed.at(0.75 * far) * self.levels.time(min(self.first_reach, far)):
            return False  # so a speed that oscillates for ever is not tabulated that far
        return self.levels.time(far) < (1 + 1e-9) * self.levels.time(far / 2)

    def timed(self, points: Array, break_weights: Array, longest: float) -> tuple[Array, Array]:
        """The same for any ranked levels."""
        chosen = np.argsort(-break_weights, kind="stable")[:32]
        chosen = chosen[(points[chosen] <= self.ceiling) & (points[chosen] > 0)]
        times = np.array([self.levels.time(level) for level in points[chosen].tolist()])
        return times[times < longest], break_weights[chosen][times < longest]


class Busy(QueueProblem):
    """From a job that finds the system empty, or from the start of a vacation, until the workload is zero.

    Args:
        equation: The queue.
        empty_jobs: Whether a job with no work counts, as a period of length zero.
    """

    def __init__(self, equation: Equation, *, empty_jobs: bool = False) -> None:
        super().__init__(equation)
        system = self.system
        self._first = system.vacation or system.work
        self._starting = float(system.vacation.sf(0.0) if system.vacation else self.levels.chance("crossing", 0, 0)[0])
        self._at_zero = 1 - self._starting if empty_jobs else 0.0
        self._starting += self._at_zero
        self._escapes = may_escape(equation)
        if self.ceiling < equation.end and not self._falls_from_infinity(self.ceiling):
            self._require_defined()
        if self._escapes:
            self.defect = cycle_maximum(system).defect * (1 - self._at_zero)
        limit, least = self.levels.admission.limit, self._first.support()[0]
        if system.vacation is None and self.levels.cuts_jobs:
            least = 0.0 if limit is None else min(least, limit.support()[0])
        self.shortest = self.levels.time(least) if least else 0.0

    def _require_defined(self) -> None:
        """The model is cut where a rate fails, which will do only if the workload all but never gets there."""
        if cycle_maximum(self.system).sf(0.99 * self.ceiling) > _NEGLIGIBLE_CHANCE:
            self.equation.fail_beyond_definition()
            raise ModelError(
                f"a rate is not defined beyond level {self.ceiling:g}, which the workload reaches; set a limit"
            )

    def domain(self, reach: float) -> Domain:
        return BusyDomain(self.levels, reach, self._starting, softened=self._cut_would_be_felt(reach))

    def _cut_would_be_felt(self, reach: float) -> bool:
        """Whether the atom of a cut at this level would be the only thing to make the law rough."""
        if self.equation.start or SOFT_CUT * reach > min(self.ceiling, self.first_reach):
            return False
        is_heavy = self._first.sf(reach) * math.exp(-self._jobs_below(reach)) > _FAINT_ATOM
        return bool(is_heavy) and self.levels.time(SOFT_CUT * reach) < self._first_kink

    @cached_property
    def _first_kink(self) -> float:
        return min(
            self._kinks(self.levels.time(min(self.ceiling, self.first_reach)) * (1 + SAME_TIME)), default=math.inf
        )

    def time_from(self, level: float) -> float:
        return self.levels.time(level) if level > 16 * self.equation.start else 0.0

    def known_moment(self, order: int) -> float | None:
        equation, speed = self.equation, self.system.speed.constant
        if self._escapes:
            return math.inf
        if not equation.is_plain_far_out or equation.first_break() < math.inf or speed is None:
            return None
        ratio = math.prod(part for part in equation.ratio + equation.kernel.weight if isinstance(part, float))
        moment = _unlimited_moment(self._first, self.system.work, ratio, order, speed)
        return moment / (1.0 if self._at_zero else float(self._first.sf(0.0)))

    def early(self, t: Array, density: bool) -> Inverse:
        """A period that is over so soon has almost surely had one job only. The error is the chance of a second."""
        result, equation, system = super().early(t, density), self.equation, self.system
        if equation.start:
            return result
        limit = self.levels.admission.limit
        uncut = min(self.ceiling, limit.support()[0] if limit else math.inf)
        mine = t < self.levels.time(min(uncut, self.first_reach))
        as_drawn = system.vacation or starts_as_drawn(equation)
        if density and not (self._first.continuous_mass or system.work.continuous_mass) and as_drawn:
            if system.speed.constant is not None:
                result.errors[mine] = 0.0
            return result
        mine &= t < self.levels.time(min(self._first.support()[0] + self._first.scale, self.ceiling))
        if not mine.any() or (density and not as_drawn):
            return result
        x = self._clock.level(t[mine])
        first = starts_below(equation, x) / self._starting
        y = np.multiply.outer(x, [0.0, 0.3, 0.6, 0.9]).ravel()
        fitting = self.levels.chance("crossing", y, y) - self.levels.chance("crossing", np.repeat(x, 4), y)
        second = (
            t[mine] * (equation.rate(y) * (fitting + _CHANCE_ROUNDING)).reshape(-1, 4).max(axis=1) + _CHANCE_ROUNDING
        )
        if not density and (second * first > accuracy.WORST_RTOL * (self._at_zero + first)).all():
            return result
        alone = np.exp(-self._jobs_on_the_way(x))
        if density:
            share = 1.0 if system.vacation else self.levels.chance("acceptance", 0.0)[0]
            values = share / self._starting * self._first.pdf(x) * system.speed(x)
            size = np.maximum(values, first / np.maximum(t[mine], 1e-300))
            result.values[mine], result.errors[mine] = values * alone, np.where(x > 0, 2 * second * size, 0.0)
            return result
        coarse, fine = (first * alone + self._ended_sooner(x, count) for count in (12, 24))
        result.values[mine] = self._at_zero + fine
        result.errors[mine] = (
            second * first + abs(fine - coarse) + (0.0 if as_drawn else _CHANCE_ROUNDING / self._starting)
        )
        return result

    def _jobs_on_the_way(self, x: Array) -> Array:
        """`_jobs_below` for an array, where there is no floor."""
        return np.asarray(x * np.exp(self._raising.log_means(0 * x.ravel(), x.ravel())).reshape(x.shape))

    def _ended_sooner(self, x: Array, count: int) -> Array:
        """A first job below x has less time in which to meet a second. This is what that adds, integrated by parts."""
        nodes, weights = gauss(count)
        least = np.minimum(self._first.support()[0], x)
        y = (least[:, None] + np.multiply.outer(x - least, (1 + nodes) / 2)).ravel()
        values = starts_below(self.equation, y) * np.exp(self._raising.log_means(y, y) - self._jobs_on_the_way(y))
        return np.asarray((x - least) * (values.reshape(-1, count) @ weights) / self._starting)

    @cached_property
    def _clock(self) -> Clock:
        return Clock(self.system.speed, self.equation.length)

    @cached_property
    def longest(self) -> float:
        """It is finite only if no job is ever admitted to a busy system."""
        top = min(self._first.support()[1], self.ceiling)
        if top == math.inf or self.levels.chance("crossing", top / 2, top / 2)[0] * self.equation.rate.at(top / 2):
            return math.inf
        return math.inf if self._jobs_below(top) > _CHANCE_ROUNDING else self.levels.time(top)

    @cached_property
    def oscillations(self) -> Sequence[Oscillation]:
        return () if self.atoms.pure else super().oscillations

    def kinks(self, longest: float) -> Sequence[float]:
        return () if longest < self._first_kink < math.inf else self._kinks(longest)

    def _kinks(self, longest: float) -> Sequence[float]:
        breaks, strengths = self.special_times(longest)
        sizes, weights = self.timed(*kink_sizes(self.system.work), longest)
        firsts, shares = self.timed(*kink_sizes(self._first), longest)
        seeds, break_weights = np.append(breaks, firsts), np.append(strengths, shares)
        steps, weights = np.append(sizes, breaks), np.append(weights, 0.1 * strengths)
        # Sums of levels, where the speed changes with the level; and sums of times.
        summed = (
            self.timed(*self.equation.breakpoints, longest)
            if self.system.speed.constant is None
            else (seeds, break_weights)
        )
        return strongest(spread_breakpoints(seeds, break_weights, steps, weights, longest), summed)

    @cached_property
    def atoms(self) -> KnownAtoms:
        levels, chances = self._favoured_starts()
        starts = np.array([self.levels.time(level) for level in levels.tolist()])
        times, masses = starts, chances * np.exp([-self._jobs_below(level) for level in levels.tolist()])
        known = KnownAtoms(times, masses) if len(levels) else NO_ATOMS
        # A user's policy may cut jobs to a size of its own, as it does the first.
        sizes = np.union1d(self.system.work.atoms.positions, levels if not self.levels.admission.is_built_in else [])
        if len(levels) and (sizes > 0).any():
            known = self._with_later_jobs(known, chances, sizes[(sizes > 0) & (sizes <= self.ceiling)])
        if self._at_zero:
            known = known._replace(times=np.append(0.0, known.times), masses=np.append(self._at_zero, known.masses))
        return known

    def _favoured_starts(self) -> tuple[Array, Array]:
        """The jumps in the law of the first level."""
        if self.system.vacation is not None:
            positions, masses = self.system.vacation.atoms
            return positions[positions > 0], masses[positions > 0] / self._starting

        def above(x: Array) -> Array:
            return self.levels.chance("crossing", x, 0 * x)

        points = np.union1d(self.system.work.atoms.positions, self.levels.breaks[0] if self.levels.cuts_jobs else [])
        points, is_stated = points[points > 0], not self.levels.admission.is_built_in
        margin = 1e-11 * points * is_stated  # the jumps of a user's kernel are known only roughly
        before = above(np.nextafter(points - margin, 0))
        drops = before - above(points + margin)
        keep = drops > np.maximum(1e-9 * before, 1e-10 if is_stated else 1e-300)
        return points[keep], drops[keep] / self._starting

    def _jobs_below(self, level: float) -> float:
        """The mean number of jobs that raise the workload while it falls from this level to zero."""
        floor = self.equation.floor
        return float(self._raising.integral(self.equation.start, level)) - math.log(floor.emptying)

    @cached_property
    def _raising(self) -> Table:
        def per_unit(y: Array) -> Array:
            return self.equation.rate(y) / self.system.speed(y) * self.levels.chance("crossing", y, y)

        return tabulated(self.levels, per_unit, self.equation.start)

    def _with_later_jobs(self, single: KnownAtoms, chances: Array, sizes: Array) -> KnownAtoms:
        work, speed = self.system.work, self.system.speed.constant
        pure = speed is not None and not (work.continuous_mass or self._first.continuous_mass or self.levels.cuts_jobs)
        lattice = common_step(np.append(sizes / speed, single.times)) if pure and speed else 0.0
        chain = job_chain(self.levels, list(zip(single.times.tolist(), chances.tolist(), strict=True)), sizes)
        if chain is None and (found := lattice_atoms(self.levels, single.times * (speed or 1), chances)):
            return _listed(*found, single)._replace(pure=pure, lattice=lattice)
        if chain is None:
            # Where the speed varies smoothly, a second job moves the end by a time that depends on when it comes.
            steady = speed is not None or isinstance(self.system.speed.given, Piecewise)
            if not steady or not len(sizes):
                return single._replace(pure=pure, lattice=lattice)
            masses, partial = work.atoms.masses if len(work.atoms.masses) else chances, common_step(sizes) > 0
            pairs = 0.2 * float(masses @ masses) if partial else 0.5 * float(single.masses.max() * masses.max())
            horizon = single.times[0] + self.levels.time(sizes.min()) * (1 - 8 * SAME_TIME)
            return KnownAtoms(single.times, single.masses, horizon, pairs, partial, pure, lattice)
        return followed(chain, single, 1.0)._replace(pure=pure, lattice=lattice)


def followed(chain: Chain, single: KnownAtoms, ending: float) -> KnownAtoms:
    """The atoms of a chain that ends with this chance when no time is left; and any single jobs beyond them."""
    fastest = float(chain.hazard(np.linspace(0, single.times[-1], 64)[1:]).max())
    times, masses = reaching_zero(chain, 8 * _MOST_JOBS / fastest if fastest else single.times[-1])
    return _listed(times, ending * masses, single)


def _listed(times: Array, masses: Array, single: KnownAtoms) -> KnownAtoms:
    horizon = float(times[-1] * (1 + 2 * SAME_TIME))
    later, unknown = single.times > horizon, float(masses[-len(masses) // 4 :].max())
    times, masses = np.append(times, single.times[later]), np.append(masses, single.masses[later])
    keep = masses > _NEGLIGIBLE_CHANCE * masses.max()
    return KnownAtoms(times[keep], masses[keep], horizon, unknown, partial=True)


def job_chain(levels: QueueTables, starts: list[tuple[float, float]], sizes: Array) -> Chain | None:
    """How jobs of favoured sizes change the time left; None unless they are few and the speed is made of constants."""
    system, rate = levels.system, levels.equation.rate
    if levels.admission.is_built_in:
        sizes = sizes[[system.work.mass_at(size) > _NEGLIGIBLE_CHANCE for size in sizes.tolist()]]
    given = system.speed.given
    pieces = given.pieces if isinstance(given, Piecewise) else (given,)
    if not 0 < len(sizes) <= _FEW_SIZES or len(starts) > 4 * _FEW_SIZES or any(map(callable, pieces)):
        return None
    corners = np.array([0.0, *(point for point in system.speed.breaks if point > 0), 1e30 * system.work.scale])
    speeds = system.speed(corners[1:])
    clock = np.append(0.0, np.cumsum(np.diff(corners) / speeds))

    def by_time_left(function: Function, lo: float = 0.0, hi: float = math.inf) -> Function:
        # Most sums see the same few stretches, but a random limit is too slow to be averaged at each point.
        table = None if levels.equation.is_plain_far_out else tabulated(levels, function, 0.0, sizes)

        def at(left: Array) -> Array:
            y = np.minimum(np.interp(left, clock, corners), levels.ceiling)
            inside, values = (y > lo) & (y < min(hi, levels.ceiling)), np.zeros(left.shape)
            if inside.any():
                values[inside] = function(y[inside]) if table is None else np.exp(table.log_means(y[inside], y[inside]))
            return values

        return at

    def adding(size: float) -> Function:
        """The rate of jobs that add exactly this much."""
        if levels.admission.is_built_in:
            job, mass = as_law(size, "work"), system.work.mass_at(size)
            return lambda y: mass * rate(y) * np.maximum(1 - admission_of(system.policy, job).loss(y), 0.0)

        def jump(y: Array) -> Array:
            before, after = (levels.chance("crossing", (y + size) * (1 + side * 1e-11), y) for side in (-1, 1))
            return rate(y) * np.where(before - after > 1e-8, before - after, 0.0)

        return jump

    moves = [
        Move(size / speed, by_time_left(adding(size), lo, hi - size))
        for size in sizes.tolist()
        for lo, hi, speed in zip(corners[:-1], corners[1:], speeds, strict=True)
        if hi - lo > size
    ]
    hazard = by_time_left(lambda y: rate(y) * levels.chance("crossing", y, y))
    breaks = np.append(levels.breaks[0], levels.found_jumps(min(levels.ceiling, 64 * system.work.scale)))[:16]
    breaks = np.subtract.outer(breaks, np.append(sizes, 0.0))
    return Chain(starts, moves, hazard, np.interp(np.unique(breaks[breaks > 0]), corners, clock))


def tabulated(levels: QueueTables, function: Function, start: float, sizes: Array | None = None) -> Table:
    """A table of a function of the level that may jump at each break, and at these distances below one."""
    breaks = np.unique(np.subtract.outer(levels.breaks[0][:1000], np.append(0.0, [] if sizes is None else sizes)))
    length = levels.equation.length
    # These are made of chances that may be one less something, and so are known only to the rounding of one.
    noise = 1e-14 * float(function(start + min(length, levels.ceiling - start) * np.array([0.3, 0.6, 0.9])).max())
    return Table(function, length, start=start, end=levels.ceiling, breaks=breaks[breaks > start], absolute=noise)


def strongest(*groups: tuple[Array, Array]) -> list[float]:
    """Distinct positive times from ranked groups, by falling rank."""
    times, break_weights = map(np.concatenate, zip(*groups, strict=True))
    times, break_weights = merge_atoms(times[times > 0], np.minimum(break_weights[times > 0], 1.0))
    first = np.flatnonzero(np.diff(times, prepend=0.0) > 1e3 * SAME_TIME * times)
    break_weights = np.add.reduceat(break_weights, first) if len(first) else break_weights
    return [float(time) for time in times[first][np.argsort(-break_weights, kind="stable")]]


def _power_at_zero(law: Law) -> float:
    """The a such that the law has about x ** a below a small x, if there is one low enough to matter; otherwise 1."""
    with np.errstate(all="ignore"):
        near, nearer = np.log(law.cdf(law.scale * np.array([1e-60, 1e-120])) - law.mass_at(0.0))
        power = round(float((near - nearer) / math.log(1e60)), 6)
    return power if 0 < power < 2.5 else 1.0


def _unlimited_moment(first: Law, work: Law, ratio: float, order: int, speed: float) -> float:
    """The power series of Kendall's Φ = s + κ (E exp(Φ B) − 1), put into the generating function of the first job."""
    if first.moment(order) == math.inf or (ratio and work.moment(order) == math.inf):
        return math.inf
    spare, unit = 1 - ratio * work.mean() if ratio else 1.0, first.mean()

    def composed(law: Law, series: Array, lowest: int) -> float:
        total, power = 0.0, np.ones(1)
        for k in range(1, len(series)):
            power = np.convolve(power, series)[: len(series)] / k
            total += law.moment(k) / unit**k * power[-1] if k >= lowest else 0.0
        return total

    series = np.array([0.0, 1.0])
    for _ in range(2, order + 1):
        series = np.append(series, 0.0)
        series[-1] = ratio * unit * composed(work, series, 2) / spare if ratio else 0.0
    with np.errstate(over="ignore"):
        return float(np.prod(np.arange(1, order + 1) * (unit / spare / speed)) * composed(first, series, 1))
