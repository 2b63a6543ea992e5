"""The workload from one arrival to the next: up by what the policy admits, down by what a gap drains."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.errors import UnstableError, UnsupportedError
from levelcross.parts import limits
from levelcross.parts.arrivals import Renewal
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Atoms, Law
from levelcross.parts.laws.stretched import Stretched
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import Balance

#: A random limit that cuts jobs may have this many atoms. Each is an unknown, with atoms of its own.
MOST_CUTS = 16
#: The logarithm of a chance that no ratio of two levels' masses can make up for.
_LOG_NEVER = -2000.0


class Lindley:
    """A queue with renewal arrivals and a constant speed, in units of work.

    Attributes:
        gaps: The law of the work that a gap can drain.
        limit: The policy's limit if it is fixed; else `inf`.
        room: A job that would pass this level is turned away whole.
        cutter: The law of the level at which a job is cut, if it is.
    """

    def __init__(self, system: System) -> None:
        assert isinstance(system.arrivals, Renewal)
        speed = system.speed.constant
        if speed is None:
            raise _unsupported("a speed that depends on the level")
        if system.vacation is not None:
            raise _unsupported("vacations")
        self.system, self.work, self.policy = system, system.work, system.policy
        self.admission = system.admission
        self.kernel = self.admission.kernel(math.inf)
        if not self.admission.is_built_in or self.kernel.table is None or self.kernel.extra is not None:
            raise _unsupported(f"the policy {describe(self.policy)}")
        self.rate = system.arrivals.mean_rate
        self.gaps: Law = system.arrivals.law if speed == 1 else Stretched(system.arrivals.law, speed)
        #: The chances that a job, and a gap, is longer than each distance. See `cover`.
        self.job_table: Table = self.kernel.table
        self.gap_table = self.gaps.table()
        self._covered = 0.0
        limit = self.admission.limit
        fixed = None if limit is None else limit.constant
        self.is_fixed = fixed is not None
        self.limit = math.inf if fixed is None else fixed
        self.room = math.inf if math.isnan(self.kernel.mirror) else self.kernel.mirror
        self.work.exact_at_zero(self.job_table, limit=self.room)
        self.cutter = limit if self.kernel.gain and self.room == math.inf else None
        if self.cutter is not None and len(self.cutter.atoms.positions) > MOST_CUTS:
            raise _unsupported(f"jobs cut at a limit that has over {MOST_CUTS} values")
        self.is_discrete = not any(law and law.continuous_mass for law in (self.work, self.gaps, self.cutter))
        points = self.admission.breakpoints()[0]
        self.breaks: Array = np.unique(points[points < math.inf])

    def with_limit(self, limit: float) -> Lindley:
        """The same queue with another fixed limit."""
        return Lindley(self.system.replace(policy=self.admission.with_limit(limit)))

    def cover(self, length: float) -> None:
        """Readies the tables for a domain this long. A light tail is cut off where following it would be in vain."""
        if length > self._covered:
            self._covered = length
            if (shorter := _cut_off(self.work, length)) is not None:
                self.job_table = self.work.exact_at_zero(shorter)
            self.gap_table = _cut_off(self.gaps, length) or self.gap_table

    @cached_property
    def lower_tables(self) -> tuple[Table, Table]:
        """The chances that a job, and a gap, is at most each distance."""
        finest = 1e-4 * min(self.work.scale, self.gaps.scale, self.ceiling)
        return self.work.exact_at_zero(self.work.lower_table(finest), lower=True), self.gaps.lower_table(finest)

    @cached_property
    def longest_job(self) -> float:
        """The most work that one job can add."""
        if not self.may_enter(np.zeros(1))[0]:  # once empty, always empty
            return 0.0
        positions = self.work.atoms.positions
        if self.room < math.inf and not self.work.continuous_mass:
            return float(positions[positions <= self.room * (1 + TIE)].max(initial=0.0))
        longest = self.work.support()[1] if self.work.cdf(self.room) > self.work.mass_at(0.0) else 0.0
        return min(longest, self.system.ceiling)

    @cached_property
    def never_waits(self) -> bool:
        """Whether every gap is long enough to drain any job."""
        return self.longest_job <= self.gaps.support()[0] * (1 + TIE)

    @cached_property
    def ceiling(self) -> float:
        """A level that the workload, once empty, never exceeds."""
        ceiling = self.system.ceiling
        return min(ceiling, self.longest_job) if self.never_waits else ceiling

    @cached_property
    def floor(self) -> float:
        """A level that the workload stays above in the long run, if no gap can drain even the shortest job."""
        drain = self.gaps.support()[1]
        if self.never_waits or self.limit == math.inf or self.work.support()[0] < drain:
            return 0.0
        return max(self.limit - drain - (self.work.support()[1] if self.room < math.inf else 0.0), 0.0)

    @cached_property
    def far_share(self) -> float:
        """The share of jobs that is admitted however high the level."""
        if self.ceiling < math.inf:
            return 0.0
        return float(self.admission.admitted_share(np.array([1e40 * self.work.scale]))[0])

    def check_stability(self) -> None:
        """Raises UnstableError if there is no steady state."""
        if self.ceiling == math.inf and self.work.mean() == math.inf and self.cutter is None:
            raise UnstableError(
                "there is no steady state: work has an infinite mean; cut it with PartialRejection or CompleteRejection"
            )
        load = self.far_share and self.far_share * self.work.mean() / self.gaps.mean()
        if load >= 1 - 1e-14:
            raise UnstableError(
                f"there is no steady state: the load at high levels is {load:.6g}, and must be below 1; "
                "raise the speed, or give a policy with a finite limit"
            )

    def support(self, name: str) -> tuple[float, float]:
        """Bounds on the levels of a law, by its name in `Balance.law`."""
        lo, hi = self.floor, self.ceiling
        shortest = self.work.support()[0]
        if name == "after_arrival":
            lo = shortest if self.cutter is None else min(shortest, self.cutter.support()[0])
        elif name != "over_time":
            hi = max(hi - self.gaps.support()[0], 0.0)
        if name == "admitted":
            hi = min(hi, self.limit, max(self.room - shortest, 0.0))
        if name != "over_time" and self.is_discrete:
            lo, hi = tidied(lo), tidied(hi)
        return min(lo, hi), hi

    def has_moment(self, name: str, order: int) -> bool:
        """Whether a law has this moment, as far as the work's own moments settle that."""
        if self.ceiling < math.inf or (self.cutter is not None and not self.far_share):
            return True
        if name in ("over_time", "at_arrival") or self.far_share:
            return self.work.moment(order + 1) < math.inf  # a job is found for as long as it takes to drain
        return name == "admitted" or self.work.moment(order) < math.inf

    # Single levels. Two that differ by rounding alone are equal, as in the simulator.

    def may_enter(self, y: Array) -> Array:
        """The chance that a job which finds y goes on to try its size."""
        if not self.kernel.weight:
            return np.ones(len(y))
        return np.asarray(self.policy.acceptance(snap(y, self.breaks), self.work), dtype=float)

    def may_reach(self, x: Array) -> Array:
        """The chance that the limit lets a whole job take the level to x."""
        if self.cutter is None:
            return (x <= self.room * (1 + TIE)).astype(float)
        x = snap(x, self.breaks)
        return np.asarray(self.cutter.sf(x) + limits.reached(self.cutter, x))

    def too_large(self, y: Array, level: float) -> Array:
        """The chance that a job's whole work would take y above this level."""
        return np.asarray(self.work.sf(snap(level - y, self.work.atoms.positions, level)))

    def stays(self, y: Array) -> Array:
        """The chance that a job which finds y is turned away, other than by a cut exactly at y."""
        if self.room < math.inf:
            return self.too_large(y, self.room)
        if self.cutter is not None:
            return limits.passed(self.cutter, snap(y, self.breaks))
        return np.asarray(self.policy.loss(snap(y, self.breaks), self.work), dtype=float)

    def accepts(self, y: Array) -> Array:
        """The chance that a job which finds y is admitted at least in part."""
        if self.room < math.inf:
            return np.asarray(self.work.cdf(snap(self.room - y, self.work.atoms.positions, self.room)))
        return np.asarray(self.policy.acceptance(snap(y, self.breaks), self.work), dtype=float)

    def passes(self, x: Array) -> Array:
        """The chance that no cut keeps a job from passing x."""
        return np.ones(len(x)) if self.cutter is None else np.asarray(self.cutter.sf(x))

    def cuts(self, top: float) -> Atoms:
        """The levels at which jobs are cut, with their chances. A domain that ends short of the ceiling cuts there."""
        if self.cutter is not None and top <= self.limit < math.inf:
            return Atoms(np.array([top]), np.ones(1))
        if self.cutter is None:
            return Atoms(*(np.array([[top], [1.0]]) if top < self.ceiling else np.empty((2, 0))))
        positions, masses = self.cutter.atoms
        below, last = positions < top, float(self.may_reach(np.array([top]))[0])
        return Atoms(np.append(positions[below], top), np.append(masses[below], last))


class AlwaysEmpty(Balance):
    """No job adds any work."""

    def __init__(self, walk: Lindley) -> None:
        floor, self._work = np.zeros(1), walk.work
        self.loss = Scaled(float(walk.policy.loss(floor, walk.work)[0]))
        self.idle_probability, self.arrival_rate, self.error = 1.0, walk.rate, 0.0
        self.throughput = walk.rate * float(walk.accepts(floor)[0])

    def lost_work(self) -> Scaled:
        return Scaled(float(self._work.mean() > 0))

    def mean_peak(self) -> Scaled:
        return Scaled()

    def law(self, name: str) -> Distribution:
        return Certain(0.0, "workload")


def tidied(level: float) -> float:
    """Puts a level such as 3 * 0.1 on the short decimal where users look for it, if only rounding keeps it off."""
    short = float(f"{level:.9g}")
    return short if abs(short - level) <= 0.1 * TIE * level else level


def snap(x: Array, points: Array, size: Array | float | None = None) -> Array:
    """Moves each x onto a point that differs from it by no more than rounding at this size, by default its own."""
    if not len(points):
        return x
    slack = TIE * np.abs(x if size is None else size)
    nearest = points[np.maximum(np.searchsorted(points, x + slack, "right") - 1, 0)]
    return np.where(abs(nearest - x) <= slack, nearest, x)


def fading(law: Law, length: float) -> float:
    """A size past which the law's tail is far below underflow, or else this length."""
    if not law.continuous_mass or law.support()[1] < math.inf or length <= law.span:
        return length
    sizes = law.span * np.exp2(np.arange(0, math.log2(length / law.span), 0.5))
    logs = law.log_part(lower=False)
    # A few at a time: much further out, a light tail cannot even be evaluated.
    for first in range(0, len(sizes), 6):
        chunk = sizes[first : first + 6]
        if len(negligible := chunk[logs(chunk) < _LOG_NEVER]):
            return float(negligible[0])
    return length


def _cut_off(law: Law, length: float) -> Table | None:
    """A survival table that ends where the tail has faded, if that is within this length."""
    if (end := fading(law, length)) == length:
        return None
    table = Table(law.log_part(False), law.scale, end=end, breaks=law.breaks, shape=FALLING, logarithmic=True)
    return law.with_atoms(table)


def _unsupported(what: str) -> UnsupportedError:
    return UnsupportedError(f"solve() does not cover renewal arrivals with {what}; use simulate()")
