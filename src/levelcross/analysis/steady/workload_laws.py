"""The laws of the workload that come from a profile."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.steady.low_peaks import CANCELLING, LowPeaks
from levelcross.numerics.floats import MOST_SUBTRACTED, UNIT_ROUNDOFF
from levelcross.parts.admission import Admission
from levelcross.parts.system import System
from levelcross.results.accuracy import Tolerance
from levelcross.results.distribution import Distribution
from levelcross.solvers.march.measure import Measure
from levelcross.solvers.origin import NO_FLOOR, Floor

#: The share of a level, and of a job, by which the march goes past it.
_OVERSHOOT = 1e-3
#: The relative step of a one-sided difference of second order, at which truncation and rounding are alike.
_ONE_SIDED_STEP = 2e-6
#: A drop of the crossings at a limit is an atom if it is this many times the tolerance, against their size nearby.
_LEAST_DROP = 100
#: How far, relatively, the edge of a cell may lie above the size that it stands for.
_EDGE_ROUNDING = 16 * UNIT_ROUNDOFF
#: The rounding of a sum of many terms.
_SUM_ROUNDING = 64 * UNIT_ROUNDOFF


class LevelLaw(Distribution):
    """A measure, normalised.

    Args:
        measure: Of levels.
        label: What it is the law of.
        error: Its relative error.
        floor: How the measure's atom is spread, if it stands for the levels below a floor.
        empty: How much of that atom is at zero itself.

    Attributes:
        error_of: If set, gives the error of a total from its distance to the low-order solution.
    """

    error_of: Callable[[float], float] | None = None

    def __init__(
        self, measure: Measure, label: str, error: float, floor: Floor = NO_FLOOR, empty: float | None = None
    ) -> None:
        self.label, self.error = label, error
        self._measure, self._profile, self._floor, self._total = measure, measure.profile, floor, measure.total()
        self._start_mass = float(measure.atom / self._total)
        self._zero_mass = float((measure.atom * floor.emptying if empty is None else empty) / self._total)

    @property
    def _lock(self) -> Any:
        return self._profile.lock

    def support(self) -> tuple[float, float]:
        return 0.0, self._top

    @cached_property
    def _top(self) -> float:
        with self._lock:
            if self._profile.end < math.inf and self._profile.is_complete:
                terms, edges = self._measure.density.terms()[0], self._measure.density.edges
                used = np.flatnonzero(terms[:, 0].any(axis=1))
                return float(edges[used[-1] + 1]) if len(used) else self._profile.start
            return self._profile.end if self._measure.total_above(self._profile.start) else self._profile.start

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: self._zero_mass} if self._zero_mass > 0 else {}

    def _scale(self) -> float:
        return self._top if self._top <= self._profile.front else 4 * self._profile.scale

    def _just_past(self, x: Array) -> float:
        """A level to march to, so that none of these lies at the front, where a value from above is not yet known."""
        return float(x.max()) * (1 + _OVERSHOOT) + _OVERSHOOT * self._profile.scale

    def _head(self, x: Array) -> Array:
        """The mass up to x that the measure's atom stands for."""
        floor = self._floor
        if not floor.level or floor.emptying == 1:
            return np.full(x.shape, self._start_mass)
        share = (floor.descent(np.minimum(x, floor.level)) - floor.emptying) / (1 - floor.emptying)
        return self._zero_mass + (self._start_mass - self._zero_mass) * share

    def _cdf(self, x: Array) -> Array:
        self._profile.reach(x.max())
        return np.asarray(self._head(x) + self._measure.density.below(x, self._total))

    def _tail(self, x: Array, cell_budget: float) -> Array:
        """The logarithm of the mass above x. The march goes on until the highest point's tail is closed."""
        density = self._measure.density
        self._measure.total_above(x.max(), cell_budget)
        rest = self._measure.beyond() / self._total
        logs = np.logaddexp(density.above(x, self._total, log=True), rest.log)
        if rest:
            uncertainty = rest.error * math.exp(min(rest.log - logs.min(), 0.0))
            Tolerance(max(10 * self._profile.rtol, self.error)).judge(
                np.exp(logs), uncertainty, f"the tail of the {self.label}"
            )
        if (low := x < self._floor.level).any():
            logs[low] = np.log(np.exp(logs[low]) + self._start_mass - self._head(x[low]) + 1e-320)
        return np.asarray(logs)

    def _sf(self, x: Array) -> Array:
        return np.exp(self._tail(x, 0))

    def _logsf(self, x: Array) -> Array:
        return self._tail(x, math.inf)

    def _pdf(self, x: Array) -> Array:
        self._profile.reach(self._just_past(x))
        values = self._measure.density.values(x, self._total)
        floor = self._floor
        if (low := (x < floor.level) & (x > 0)).any() and floor.emptying < 1:
            with np.errstate(over="ignore"):  # the density may be infinite at zero
                hazard = floor.strength * (x[low] / floor.level) ** floor.power / x[low]
            values[low] = (self._start_mass - self._zero_mass) / (1 - floor.emptying) * floor.descent(x[low]) * hazard
        return np.asarray(values)

    def scaled_moment(self, order: int) -> Scaled | None:
        """A moment with its error; None if it is infinite."""
        moment = self._measure.moment(order)
        return None if moment is None else moment / self._total

    def _moment(self, order: int) -> float:
        moment = self.scaled_moment(order)
        return math.inf if moment is None else float(moment)

    def _moment_error(self, order: int) -> float:
        """A moment is a total, with about twice the digits of the probabilities at single levels."""
        moment = None if self.error_of is None else self.scaled_moment(order)
        if moment is None or self.error_of is None:
            return self.error
        return self.error_of(moment.error) + _SUM_ROUNDING

    def _variance(self) -> float:
        if not self._profile.is_complete:
            return super()._variance()
        mean = self._moment(1)
        central = (
            self._measure.density.integral(power=2, centre=mean)
            + self._measure.atom * (mean - self._profile.start) ** 2
        )
        return float(central / self._total)


class PeakLaw(LevelLaw):
    """The workload that admitted jobs leave. It is above x if the job found more than x, or crossed x.

    Args:
        accepted: The levels that those jobs find.
        system: For the jumps of the crossings, and the vacations among them.
        jump: The weight of the jobs that find the start.
        vacations: The weight of the vacations.
        emptying: The share of the jobs at the start that find exactly zero.
        error: The relative error.
        by_law: If the jobs have several laws, the part of `accepted` and the rule for each.
    """

    def __init__(
        self,
        accepted: Measure,
        system: System,
        jump: float,
        vacations: float,
        emptying: float,
        error: float,
        by_law: list[tuple[Measure, Admission]] | None = None,
    ) -> None:
        super().__init__(accepted, "workload after an arrival", error)
        self._system, self._jump, self._vacations, self._emptying = system, jump, vacations, emptying
        self._crossings = Measure(accepted.profile, 0.0, ())
        self._by_law = by_law or [(accepted, system.admission)]

    @cached_property
    def _top(self) -> float:
        found = LevelLaw(self._measure, "", 0.0)._top
        return min(found + self._system.work.support()[1], self._system.admission.ceiling())

    def support(self) -> tuple[float, float]:
        admission = self._system.admission
        least = self._system.work.support()[0] if admission.is_built_in else 0.0
        if admission.limit is not None and admission.cuts_jobs:
            least = min(least, admission.limit.support()[0])
        return min(least, self._top), self._top

    def _log_crossed(self, x: Array) -> Array:
        """The logarithm of the share of these jobs that cross x."""
        crossings, start = self._profile.crossings, self._profile.start
        x = np.maximum(x, start)
        logs = crossings.values(x, self._total, log=True)
        if self._emptying and (at_size := np.isin(x, self._system.work.atoms.positions)).any():
            # A job of just this size that finds zero does not cross it. But the crossings drop a little later: their
            # edge may be rounded up, and the march takes such jobs to find its start.
            dropped = crossings.values(x[at_size] * (1 + _EDGE_ROUNDING) + 2 * start, self._total, log=True)
            with np.errstate(divide="ignore"):
                logs[at_size] = np.logaddexp(
                    dropped + np.log(self._emptying), logs[at_size] + np.log1p(-self._emptying)
                )
        if self._vacations and self._system.vacation is not None:
            theirs = self._system.vacation.logsf(x) + (self._vacations / self._total).log
            with np.errstate(all="ignore"):
                logs = np.where(logs > theirs, logs + np.log(-np.expm1(theirs - logs)), -math.inf)
        return np.asarray(logs)

    def _tail(self, x: Array, cell_budget: float) -> Array:
        self._profile.reach(self._just_past(x), cell_budget)
        logs = np.logaddexp(super()._tail(x, cell_budget), self._log_crossed(x))
        # Where the lower tail is summed directly, that is the more accurate.
        is_low = logs > np.log1p(-np.where(self._is_unresolved(x), MOST_SUBTRACTED, CANCELLING))
        if is_low.any() and self._low:
            logs[is_low] = np.log1p(-self._cdf(x[is_low]))
        return logs

    def _is_unresolved(self, x: Array) -> NDArray[np.bool_]:
        """Below the start of the march, or in a first cell that a singular law of work or of limits leaves rough."""
        crossings = self._profile.crossings
        is_rough = len(crossings) and crossings.defects[0] > 2 * self._profile.rtol
        return x <= (crossings.edges[1] if is_rough else self._profile.start or -math.inf)

    def _cdf(self, x: Array) -> Array:
        self._profile.reach(self._just_past(x))
        values, found = self._difference(x)
        if self._low and (low := (values < CANCELLING * found) | self._is_unresolved(x)).any():
            values[low] = sum(part.cdf(x[low]) for part in self._low)
        return values

    def _difference(self, x: Array) -> tuple[Array, Array]:
        """The share of these jobs that find at most x less the share that cross it, and the first of those two."""
        found = super()._cdf(x)
        return found - np.exp(self._log_crossed(x)), found

    @cached_property
    def _low(self) -> list[LowPeaks]:
        """The direct sum for each law of work, if the form of the rule is known."""
        if not self._system.admission.is_built_in:
            return []
        return [LowPeaks.of(accepted, admission, self._total, self._emptying) for accepted, admission in self._by_law]

    def _error_at(self, x: Array, *, upper: bool) -> float:
        if upper:
            return self.error
        if self._low:
            return self.error + self._lumping_error(x)
        values, found = self._difference(x)
        is_possible = x > self._system.work.support()[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            cancelling = np.where(is_possible & (found > 0), CANCELLING * found / abs(values), 1.0)
        return self.error * float(cancelling.max(initial=1.0))

    def _lumping_error(self, x: Array) -> float:
        """The direct sum takes the jobs that find less than the start to find zero, or next to it."""
        if not (self._profile.start and self._start_mass):
            return 0.0
        work = self._system.work
        nearly_fitting = work.cdf(np.nextafter(x, -math.inf)) - work.cdf(x - self._profile.start)
        misplaced = self._start_mass * (1 - self._emptying) * nearly_fitting
        return float(np.divide(misplaced, self._cdf(x), out=np.zeros(x.shape), where=misplaced > 0).max())

    def _pdf(self, x: Array) -> Array:
        found, crossings = super()._pdf(x), self._profile.crossings
        slopes = crossings.slopes(x, self._total)
        if len(crossings):
            # Where a cell's polynomial misses jumps, so does its derivative: take differences of Sloan-iterated values.
            cells = np.clip(np.searchsorted(crossings.edges, x, "right") - 1, 0, len(crossings) - 1)
            rough = (crossings.defects[cells] > 2 * self._profile.rtol) & (x > 0)
            step = (
                np.where(x[rough] * (1 + 5 * _ONE_SIDED_STEP) < self._top, _ONE_SIDED_STEP, -_ONE_SIDED_STEP) * x[rough]
            )
            a, b, c = (crossings.values(x[rough] + k * step, self._total) for k in range(3))
            slopes[rough] = (4 * (b - a) - (c - a)) / (2 * step)
        if self._vacations and self._system.vacation is not None:
            slopes += self._system.vacation.pdf(x) * float(self._vacations / self._total)
        values = np.asarray(found - slopes)
        if self._low and (low := abs(values) < CANCELLING * found).any():
            low &= self._difference(x)[0] < CANCELLING * super()._cdf(x)
            values[low] = sum(part.pdf(x[low]) for part in self._low)
        return values

    @cached_property
    def atoms(self) -> dict[float, float]:
        with self._lock:
            masses = self._atoms_at_sizes() | self._atoms_at_limits()
            empties = not self._profile.start or self._emptying
            if empties and (self._system.work.mass_at(0.0) or self._top == 0):
                masses[0.0] = float(self._cdf(np.zeros(1))[0]) if self._top else 1.0
        return {position: masses[position] for position in sorted(masses) if masses[position] > 0}

    def _atoms_at_sizes(self) -> dict[float, float]:
        """From jobs of a favoured size that find the system empty."""
        sizes = self._system.work.atoms.positions
        sizes = sizes[(sizes > 0) & (sizes <= self._top)]
        before, at = (self._system.admission.crossing(x, 0 * x) for x in (np.nextafter(sizes, 0), sizes))
        drops = np.where(before - at > _SUM_ROUNDING * before, before - at, 0.0)
        share = float(self._jump * self._emptying / self._total)
        return dict(zip(sizes.tolist(), (share * drops).tolist(), strict=True))

    def _atoms_at_limits(self) -> dict[float, float]:
        """From jobs that are cut at a favoured limit."""
        profile, levels = self._profile, self._system.admission.breakpoints()[0]
        levels = levels[(levels > profile.start) & (levels <= self._top) & (levels < math.inf)]
        if not len(levels):
            return {}
        profile.reach((1 + _OVERSHOOT) * levels.max())
        before = np.exp(self._log_crossed(levels * (1 - 4 * UNIT_ROUNDOFF)))
        at = np.where(levels < self._top, np.exp(self._log_crossed(levels)), 0.0)
        nearby = np.exp(self._log_crossed(np.maximum(levels - 10 * _OVERSHOOT * profile.scale, levels / 2)))
        is_atom = before - at > _LEAST_DROP * profile.rtol * nearby
        return dict(zip(levels[is_atom].tolist(), (before - at)[is_atom].tolist(), strict=True))

    def scaled_moment(self, order: int) -> Scaled | None:
        found, crossed = self._measure.moment(order), self._crossings.moment(order - 1)
        if found is None or crossed is None:
            return None
        theirs = self._vacations * self._system.vacation.moment(order) if self._system.vacation else 0.0
        return (found + order * crossed - theirs) / self._total

    def _variance(self) -> float:
        return Distribution._variance(self)
