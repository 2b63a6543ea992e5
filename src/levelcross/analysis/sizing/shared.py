"""The loss at every lower limit, from the solution at one.

With Poisson arrivals, partial rejection and impatience leave the crossings D below a fixed limit K as they would be
with no limit. So the arrivals in a cycle that find at most K are known for every K, and only those lost remain.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.quotient import accumulated, added, projected, quotient
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.steady.poisson import PoissonBalance
from levelcross.numerics.tails import log_tails
from levelcross.parts.rates import rate_table

#: Limits within this factor of a floor would have had a lower floor of their own.
_ABOVE_FLOOR = 1e9
#: The last terms of a polynomial bound its error, and may be this many times rtol: less if it has kinks inside.
_SMOOTH_DEFECT, _KINKED_DEFECT = 2.0, 0.25
#: The logarithm of the smallest float.
_LOG_SMALLEST = math.log(math.ulp(0.0))


class SharedCurve:
    """The loss at limits below that of a solved balance."""

    def __init__(self, balance: PoissonBalance, limit: float) -> None:
        self.balance, self.limit = balance, limit
        self.system = balance.system
        self.profile = balance.profile
        self.found = balance.found
        rate, speed = balance.equation.rate.constant, self.system.speed.constant
        #: The arrivals for each unit of work done, if that is the same at all levels.
        self.ratio = None if rate is None or speed is None else rate / speed
        self._most_defect = balance.rtol * (_KINKED_DEFECT if balance.has_many_kinks else _SMOOTH_DEFECT)

    def smooth(self, limits: Array) -> Array:
        """Straight from the polynomials, at the accuracy of the balance. NaN where they are not good enough."""
        losses = self._from_polynomials(limits)
        if self.profile.start:
            losses[limits < self._lowest()] = math.nan
        return losses

    def rough(self, limits: Array) -> tuple[Array, Array]:
        """More slowly, with the error of each. That is infinite where no finer mesh would help."""
        losses = np.zeros(len(limits))
        errors = np.where(limits >= self._faded_from(), 0.0, math.inf)
        known = (limits >= self._lowest()) & (limits < self.profile.front)
        if not known.any():
            return losses, errors
        with np.errstate(all="ignore"):
            own, uncertainty = self._logs(limits[known], low_order=False)
            low_order = self._logs(limits[known], low_order=True)[0]
            distance = np.where(np.maximum(own, low_order) < _LOG_SMALLEST, 0.0, abs(own - low_order))
            error = np.maximum(self.balance.error_of(0.0) + self.balance.safety * distance, self.balance.error)
            can_be_refined = (uncertainty < self.balance.rtol) & ~np.isnan(error)
            errors[known] = np.where(can_be_refined, np.maximum(error, uncertainty), math.inf)
            losses[known] = np.minimum(np.exp(own), 1.0)
        return losses, errors

    def refined(self) -> SharedCurve | None:
        """The same on a finer mesh, if there is one."""
        finer = self.balance.refined()
        return None if finer is None or finer.start else type(self)(finer, self.limit)

    def _from_polynomials(self, limits: Array) -> Array:
        raise NotImplementedError

    def _logs(self, limits: Array, low_order: bool) -> tuple[Array, Array]:
        """Logarithms of the loss, and the part of its error that the low-order solution does not show."""
        raise NotImplementedError

    def _faded_from(self) -> float:
        """The limit from which the loss underflows."""
        return self.profile.front if self.profile.front < self.limit else math.inf

    def _lowest(self) -> float:
        """The lowest limit that this solution speaks for."""
        return min(_ABOVE_FLOOR * self.profile.start, max(2 * self.profile.start, self.balance.equation.length))

    def _arrivals_below(self) -> Series:
        """The arrivals in a cycle that find at most each level."""
        return accumulated(self.found.density, Scaled(self.found.atom), 1.0, self.limit)

    @cached_property
    def _crossings(self) -> Series:
        """D, Sloan-iterated wherever its polynomials are not good enough."""
        return self.profile.march.solution(0, self._most_defect)

    @cached_property
    def _density(self) -> Series:
        """κD, likewise."""
        return self._crossings.times(*self.balance.equation.ratio)

    def _with_atom(self, logs: Array) -> Array:
        return np.logaddexp(logs, np.log(self.found.atom))


class PartialCurve(SharedCurve):
    """A job is cut whenever it would have crossed the limit, so D(K) are lost in a cycle.

    A vacation crosses the limit uncut, and then all who come until the workload is back down are lost.
    """

    def _from_polynomials(self, limits: Array) -> Array:
        crossings, arrivals = self.profile.crossings, self._arrivals_below()
        if (vacation := self.system.vacation) is None or not self.balance.vacations:
            return quotient(crossings, arrivals, limits, self._most_defect)
        # Take the vacations' own crossings out of D, and add to both the arrivals that they leave above the limit.
        own = projected(vacation.table(), arrivals, self.balance.vacations)
        above = accumulated(own.times(*self.balance.equation.ratio), self._beyond, 1.0, self.limit, downward=True)
        lost = added(added(above, crossings, 1.0), own, -1.0)
        return quotient(lost, added(arrivals, above, 1.0), limits, self._most_defect)

    def _logs(self, limits: Array, low_order: bool) -> tuple[Array, Array]:
        below, missed, unit = self._below(limits, low_order)
        work, beyond = self.system.work, np.full(len(limits), -math.inf)
        if self.balance.vacations:
            cut = np.logaddexp(
                self.found.density.convolution(self._work_table, limits, log=True, low_order=low_order),
                np.log(self.found.atom) + work.logsf(limits),
            )
            beyond = np.logaddexp(log_tails(self._vacation_table, limits, work.span, self.limit), self._beyond.log)
        else:
            cut = self._crossings.values(limits, log=True, low_order=low_order)
        # The convolution stops within a cell, so the arrivals that its polynomial misplaces do not cancel there.
        cut = cut + np.log1p(np.where(missed == 0, 0.0, float(work.sf(0.0)) * missed * np.exp(unit - cut)))
        return np.logaddexp(cut, beyond) - np.logaddexp(self._with_atom(below), beyond), np.zeros(len(limits))

    def _below(self, limits: Array, low_order: bool) -> tuple[Array, Array, Array]:
        """The logarithm of the integral of κD, and what the polynomials miss of it, as a share of exp(unit)."""
        below = self._uniterated.below(limits, log=True, low_order=low_order)
        above = self._uniterated.above(limits, log=True, low_order=low_order)
        unit, missed = np.minimum(below, above), np.zeros(len(limits))
        for side, sign, mine in ((Series.below, 1, below <= above), (Series.above, -1, below > above)):
            mine = mine & (unit > -math.inf)
            missed[mine] = sign * np.expm1(
                side(self._density, limits[mine], log=True, low_order=low_order) - unit[mine]
            )
        return below + np.log1p(np.where(missed == 0, 0.0, missed * np.exp(unit - below))), missed, unit

    @cached_property
    def _uniterated(self) -> Series:
        return self.profile.march.solution(0, math.inf).times(*self.balance.equation.ratio)

    @cached_property
    def _work_table(self) -> Table:
        return self.system.work.table(self.limit)

    @cached_property
    def _beyond(self) -> Scaled:
        return self.found.total_above(self.limit)

    @cached_property
    def _vacation_table(self) -> Table:
        """The arrivals at each level while a vacation's own work is done."""
        rate, speed, vacation = self.balance.equation.rate, self.system.speed, self.system.vacation
        assert vacation is not None
        breaks = sorted({*rate.breaks, *speed.breaks, *vacation.breaks, *vacation.atoms.positions.tolist()})
        return rate_table(
            lambda x: self.balance.vacations * vacation.sf(x) * rate(x) / speed(x),
            vacation.scale,
            breaks,
            start=self.profile.start,
            end=self.limit,
        )


class DamCurve(SharedCurve):
    """A G/M/1 dam at constant speed, through its dual: one job is lost in each of the dual's cycles."""

    def _from_polynomials(self, limits: Array) -> Array:
        one = accumulated(self.found.density, Scaled(1.0), 0.0, self.limit)
        return quotient(one, self._arrivals_below(), limits, self._most_defect)

    def _logs(self, limits: Array, low_order: bool) -> tuple[Array, Array]:
        return -self._with_atom(self._density.below(limits, log=True, low_order=low_order)), np.zeros(len(limits))
