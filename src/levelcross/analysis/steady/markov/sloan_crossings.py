"""The upcrossings of single levels, in cells whose polynomials miss a jump or a singular point of the work's law.

One more exact step from the levels that arrivals find puts those back, with an error of higher order (Sloan, 1976).
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.steady.workload_laws import LevelLaw, PeakLaw
from levelcross.numerics.legendre import NORMS, factor_values
from levelcross.parts.system import System
from levelcross.solvers.march.measure import Measure

#: Crossings below this share of the arrivals are left to the polynomials, which have exponents of their own.
_SMALLEST = 1e-280


class SloanCrossings:
    """The exact step from one solution.

    Args:
        system: The queue.
        found: The levels that arrivals find. Its profile holds the crossings, on the same scale.
        accepted: Those found by the jobs that are admitted.
    """

    def __init__(self, system: System, found: Measure, accepted: Measure) -> None:
        self._system, self._found, self._accepted = system, found, accepted
        self._crossings, self._kernel = found.profile.crossings, system.admission.kernel(found.end)
        if (table := self._kernel.table) is not None and system.policy.rule() is not None:
            system.work.exact_at_zero(table, limit=float(np.fmin(self._kernel.mirror, math.inf)))
        #: The jobs that are let in at the start.
        self._first = found.atom * (1.0 if self._kernel.joins is None else self._kernel.joins(found.start))

    @cached_property
    def _rough_cells(self) -> Array:
        terms = abs(self._crossings.terms()[0][:, 0])
        has_many_kinks = terms[:, LOW_ORDER_TERMS:].sum(axis=1) > 1e-3 * self._found.profile.rtol * terms[:, 0]
        return np.asarray(has_many_kinks & (self._kernel.table is not None and self._kernel.extra is None))

    def applies(self, x: Array) -> Array:
        """Which levels need the step and can take it. It takes a kernel that is a convolution."""
        edges = self._crossings.edges
        if not len(self._crossings):
            return np.zeros(x.shape, bool)
        cells = np.clip(np.searchsorted(edges, x, "right") - 1, 0, len(edges) - 2)
        is_held = self._crossings.values(edges[cells], self._found.total()) > _SMALLEST
        return np.asarray(self._rough_cells[cells] & (x >= edges[0]) & (x < edges[-1]) & is_held)

    def crossings(self, x: Array, unit: Scaled, low_order: bool = False) -> Array:
        """How many jobs cross each level, divided by a unit."""
        (table, gain, weight, mirror, _, _), found, first = self._kernel, self._found, float(self._first / unit)
        assert table is not None
        crossed = found.density.times(*weight).convolution(table, x, unit, low_order=low_order)
        crossed += first * factor_values(table, x - found.start)
        if not math.isnan(mirror):
            crossed -= first * factor_values(table, np.array([mirror - found.start])) + self._refused(
                x, unit, low_order
            )
        return np.maximum(math.prod((factor_values(factor, x) for factor in gain), start=crossed), 0.0)

    def log_crossings(self, x: Array, unit: Scaled, low_order: bool) -> Array:
        """The logarithm of the same at any level, from the polynomials where those will do."""
        logs = self._crossings.values(x, unit, log=True, low_order=low_order)
        if (rough := self.applies(x)).any():
            with np.errstate(divide="ignore"):
                logs[rough] = np.log(self.crossings(x[rough], unit, low_order))
        return logs

    def missed_above(self, x: Array, unit: Scaled, low_order: bool = False) -> Array:
        """What the polynomials miss of the integral of the crossings above each level, divided by a unit.

        The crossings jump only where they start from the atom, so those alone are integrated afresh.
        """
        table, start, missed = self._kernel.table, self._found.start, np.zeros(x.shape)
        if table is None or not (rough := self.applies(x)).any():
            return missed
        x, edges, series = x[rough], self._crossings.edges, self._first_crossings
        ends = edges[np.searchsorted(edges, x, "right")]
        exact = np.exp(table.log_means(x - start, ends - start)) * (ends - x)
        change = (exact - series.above(x, low_order=low_order) + series.above(ends, low_order=low_order)) * float(
            self._first / unit
        )
        missed[rough] = math.prod((factor_values(factor, x) for factor in self._kernel.gain), start=change)
        return missed

    @cached_property
    def _first_crossings(self) -> Series:
        """The polynomials of the chance that a job at the start crosses each level."""
        assert self._kernel.table is not None
        edges, start = self._crossings.edges, self._found.start
        means, exponents = self._kernel.table.moments(edges[:-1] - start, edges[1:] - start, TERMS)
        terms = means * NORMS
        return Series(edges, np.stack([terms, terms * (np.arange(TERMS) < LOW_ORDER_TERMS)], axis=1), exponents)

    def _refused(self, x: Array, unit: Scaled, low_order: bool) -> Array:
        """What the convolution counts of the jobs that find less than x and do not fit, from the smaller tail."""
        table, mirror, found, accepted = self._kernel.table, self._kernel.mirror, self._found, self._accepted
        assert table is not None
        counted = float(table.at(0.0)) + self._system.work.mass_at(0.0)
        below, above = (
            counted * side(x, unit, low_order=low_order) for side in (found.density.below, found.density.above)
        )
        whole = found.density.convolution(table, [mirror], unit, low_order=low_order)
        return np.where(
            below < above,
            below - accepted.density.below(x, unit, low_order=low_order),
            whole - (above - accepted.density.above(x, unit, low_order=low_order)),
        )


class IteratedTimeLaw(LevelLaw):
    """The workload over time. Its density is the rate of crossings over the speed.

    Args:
        time: Its measure.
        system: The queue.
        sloan: For the crossings.
        idle_rate: The rate of crossings, on the scale of `time`, that counts as one.
    """

    def __init__(self, time: Measure, system: System, sloan: SloanCrossings, idle_rate: float) -> None:
        super().__init__(time, "workload", 0.0, empty=0.0 if time.start else None)
        self._system, self._sloan, self._unit = system, sloan, self._total / idle_rate

    def corrected(self, x: Array, log_tails: Array, low_order: bool = False) -> Array:
        """The logarithms of the tail at these levels, given those of the polynomials."""
        if (some := (missed := self._missed(x, low_order)) != 0).any():
            with np.errstate(divide="ignore"):
                log_tails[some] = np.log(np.maximum(np.exp(log_tails[some]) + missed[some], 0.0))
        return log_tails

    def _missed(self, x: Array, low_order: bool = False) -> Array:
        speed = self._system.speed.constant
        return np.zeros(x.shape) if speed is None else self._sloan.missed_above(x, self._unit, low_order) / speed

    def _tail(self, x: Array, cell_budget: float) -> Array:
        return self.corrected(x, super()._tail(x, cell_budget))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(super()._cdf(x) - self._missed(x))

    def _pdf(self, x: Array) -> Array:
        values, vacation = super()._pdf(x), self._system.vacation
        if (rough := self._sloan.applies(x)).any():
            crossed = self._sloan.crossings(x[rough], self._unit)
            if vacation is not None:
                crossed += vacation.sf(x[rough]) * float(1 / self._unit)
            values[rough] = crossed / self._system.speed(x[rough])
        return values


class IteratedPeakLaw(PeakLaw):
    """The workload that admitted jobs leave."""

    def __init__(self, accepted: Measure, system: System, sloan: SloanCrossings) -> None:
        vacations = float(system.vacation is not None)
        super().__init__(accepted, system, 1 - vacations, vacations, 1.0, 0.0)
        self._sloan = sloan

    def _log_crossed(self, x: Array) -> Array:
        logs = super()._log_crossed(x)
        if (rough := self._sloan.applies(x)).any():
            with np.errstate(divide="ignore"):
                logs[rough] = np.log(self._sloan.crossings(x[rough], self._total))
        return logs

    def _pdf(self, x: Array) -> Array:
        values = super()._pdf(x)
        if (rough := self._sloan.applies(x) & (x > 0)).any():
            levels, edges = x[rough], self._profile.crossings.edges
            step = np.where(levels * (1 + 1e-5) < edges[np.searchsorted(edges, levels, "right")], 2e-6, -2e-6) * levels
            a, b, c = (self._sloan.crossings(levels + k * step, self._total) for k in range(3))
            values[rough] = LevelLaw._pdf(self, levels) - (4 * (b - a) - (c - a)) / (2 * step)
        return values
