"""The loss at every lower limit, from the solution at one.

With Poisson arrivals, partial rejection and impatience leave the crossings D below a fixed limit K as they would be
with no limit. So the arrivals in a cycle that find at most K are known for every K, and only those lost remain.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.quotient import accumulated, quotient
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.balance import Balance
from levelcross.analysis.poisson_balance import PoissonBalance
from levelcross.analysis.sizing.overlap import arrivals_across
from levelcross.analysis.system import System
from levelcross.parts.arrivals import Poisson
from levelcross.parts.rates import rate_table
from levelcross.parts.tails import log_tails

#: Limits within this factor of a floor would have had a lower floor of their own.
_ABOVE_FLOOR = 1e9
#: The relative error of tables and sums, which a subtraction magnifies.
_NOISE = 3e-14
_MOST_KINKS = 5000


class SharedCurve:
    """The loss at limits below that of a solved balance."""

    def __init__(self, balance: PoissonBalance, limit: float) -> None:
        self.balance, self.limit = balance, limit
        self.system, self.profile, self.found = balance.system, balance.profile, balance._found
        rate, speed = balance.dynamics.rate.constant, self.system.speed.constant
        #: The arrivals for each unit of work done, if that is the same at all levels.
        self.ratio = None if rate is None or speed is None else rate / speed

    def smooth(self, limits: Array) -> Array:
        """Straight from the polynomials, at the accuracy of the balance. NaN where they are not good enough."""
        series = self._series()
        if series is None:
            return np.full(len(limits), math.nan)
        losses = quotient(*series, limits, 2 * self.balance.rtol)
        if self.profile.start:
            losses[limits < self._lowest()] = math.nan
        return losses

    def rough(self, limits: Array) -> tuple[Array, Array]:
        """More slowly, with the error of each. That is infinite where no finer mesh would help."""
        losses, errors = np.zeros(len(limits)), np.where(limits >= self.profile.front, 0.0, math.inf)
        known = (limits >= self._lowest()) & (limits < self.profile.front)
        if known.any():
            with np.errstate(all="ignore"):
                own, doubt = self._logs(limits[known], False)
                shadow = self._logs(limits[known], True)[0]
                distance = np.where((own < -745) & (shadow < -745), 0.0, abs(own - shadow))
                error = np.maximum(self.balance._error(0.0) + self._safety() * distance, self.balance.error)
                errors[known] = np.where(
                    (doubt < self.balance.rtol) & (error == error), np.maximum(error, doubt), math.inf
                )
                losses[known] = np.minimum(np.exp(own), 1.0)
        return losses, errors

    def _series(self) -> tuple[Series, Series] | None:
        """The arrivals lost in a cycle and all its arrivals, as series in the limit, if they are that simple."""
        raise NotImplementedError

    def _logs(self, limits: Array, shadow: bool) -> tuple[Array, Array]:
        """Logarithms of the loss, and the part of its error that the shadow does not show."""
        raise NotImplementedError

    def _safety(self) -> float:
        return self.balance._error(1.0) - self.balance._error(0.0)

    def _lowest(self) -> float:
        """The lowest limit that this solution speaks for."""
        return min(_ABOVE_FLOOR * self.profile.start, max(2 * self.profile.start, self.balance.dynamics.length))

    def _with_atom(self, logs: Array) -> Array:
        return np.logaddexp(logs, np.log(self.found.atom))


class PartialCurve(SharedCurve):
    """A job is cut whenever it would have crossed the limit, so D(K) are lost in a cycle.

    A vacation crosses the limit uncut, and then all who come until the workload is back down are lost.
    """

    def _series(self) -> tuple[Series, Series] | None:
        if self.balance._vacations:
            return None
        return self.profile.crossings, accumulated(self.found.density, Scaled(self.found.atom), 1.0, self.limit)

    def _logs(self, limits: Array, shadow: bool) -> tuple[Array, Array]:
        below, missed, unit = self._below(limits, shadow)
        work, beyond = self.system.work, np.full(len(limits), -math.inf)
        if self.balance._vacations:
            cut = np.logaddexp(
                self.found.density.convolution(self._work_table, limits, log=True, shadow=shadow),
                np.log(self.found.atom) + work.logsf(limits),
            )
            beyond = np.logaddexp(log_tails(self._vacation_table, limits, work.span, self.limit), self._beyond.log)
        else:
            cut = self.profile.crossings.values(limits, log=True, shadow=shadow)
        # The convolution stops within a cell, so the arrivals that its polynomial misplaces do not cancel there.
        cut = cut + np.log1p(np.where(missed == 0, 0.0, float(work.sf(0.0)) * missed * np.exp(unit - cut)))
        return np.logaddexp(cut, beyond) - np.logaddexp(self._with_atom(below), beyond), np.zeros(len(limits))

    def _below(self, limits: Array, shadow: bool) -> tuple[Array, Array, Array]:
        """The logarithm of the integral of κD, and what the polynomials miss of it, as a share of exp(unit)."""
        below = self._unpolished.below(limits, log=True, shadow=shadow)
        above = self._unpolished.above(limits, log=True, shadow=shadow)
        unit, missed = np.minimum(below, above), np.zeros(len(limits))
        for side, sign, mine in ((Series.below, 1, below <= above), (Series.above, -1, below > above)):
            mine = mine & (unit > -math.inf)
            missed[mine] = sign * np.expm1(side(self.found.density, limits[mine], log=True, shadow=shadow) - unit[mine])
        return below + np.log1p(np.where(missed == 0, 0.0, missed * np.exp(unit - below))), missed, unit

    @cached_property
    def _unpolished(self) -> Series:
        return self.profile.march.solution(0, math.inf).times(*self.balance.dynamics.ratio)

    @cached_property
    def _work_table(self) -> Table:
        return self.system.work.table(self.limit)

    @cached_property
    def _beyond(self) -> Scaled:
        return self.found.total_above(self.limit)

    @cached_property
    def _vacation_table(self) -> Table:
        """The arrivals at each level while a vacation's own work is done."""
        rate, speed, vacation = self.balance.dynamics.rate, self.system.speed, self.system.vacation
        assert vacation is not None
        breaks = sorted({*rate.breaks, *speed.breaks, *vacation.breaks, *vacation.atoms.positions.tolist()})
        return rate_table(
            lambda x: self.balance._vacations * vacation.sf(x) * rate(x) / speed(x),
            vacation.scale,
            breaks,
            start=self.profile.start,
            end=self.limit,
        )


class ImpatienceCurve(SharedCurve):
    """Those lost in a cycle, M(K), are the arrivals above the limit.

    Raising the limit past y admits the arrivals there, and each brings ρ(y) more while the workload falls back to y.
    So M′ = (ρ − 1) κD, which is summed from whichever end cancels less. With constant rates ρ is the load.
    """

    def _series(self) -> tuple[Series, Series] | None:
        if self.ratio is None:
            return None
        load, density, first = self.ratio * self.system.work.mean(), self.found.density, self._first
        if load < 1:
            lost = accumulated(density, self.balance._lost, 1 - load, self.limit, downward=True)
        else:
            lost = accumulated(density, Scaled(first), load - 1, self.limit)
        return lost, accumulated(density, Scaled(self.found.atom + first), load, self.limit)

    def _logs(self, limits: Array, shadow: bool) -> tuple[Array, Array]:
        def parts(side: str) -> tuple[Array, Array]:
            admitted = getattr(self._admitted, side)(limits, log=True, shadow=shadow)
            if self.ratio is not None:
                return admitted, admitted + np.log(self.ratio * self.system.work.mean())
            return admitted, getattr(self._brought, side)(limits, log=True, shadow=shadow)

        admitted, brought = parts("below")
        total = self._with_atom(np.logaddexp(np.log(self._first), brought))
        lost, doubt = _difference(np.log(self._first), brought, admitted, _NOISE)
        if (doubt > 100 * _NOISE).any():
            other, other_doubt = _difference(self.balance._lost.log, *parts("above"), self.balance.error)
            lost, doubt = np.where(other_doubt < doubt, other, lost), np.minimum(other_doubt, doubt)
        return lost - total, doubt

    @cached_property
    def _first(self) -> float:
        """M at the lowest level."""
        starts = [(self.system.work, self.found.atom), (self.system.vacation, self.balance._vacations)]
        laws = [(law, weight) for law, weight in starts if law is not None and weight]
        if self.ratio is not None:
            return self.ratio * sum(weight * law.mean() for law, weight in laws)
        start = np.array([self.profile.start])
        return sum(weight * float(arrivals_across(self.balance.dynamics, law)(start)[0]) for law, weight in laws)

    @cached_property
    def _admitted(self) -> Series:
        return self.found.density.times(Table.of_steps([self.limit], [1.0, 0.0]))

    @cached_property
    def _brought(self) -> Series:
        dynamics, work = self.balance.dynamics, self.system.work
        jumps = np.array([*dynamics.rate.breaks, *self.system.speed.breaks])
        kinks = np.subtract.outer(jumps, [0.0, *work.breaks, *work.atoms.positions[:_MOST_KINKS]])
        end = min(self.limit, self.profile.front)
        breaks = np.unique(kinks[(kinks > 0) & (kinks < end)]).tolist()
        load = rate_table(
            arrivals_across(dynamics, work), dynamics.length, breaks, start=self.profile.start, end=end, reach=end
        )
        return self.found.density.times(load)


def _difference(first: float, added: Array, taken: Array, error: float) -> tuple[Array, Array]:
    """From logarithms, that of first + added − taken, and its relative error if `first` has this one."""
    gained = np.logaddexp(first, added)
    logs = np.where(taken == -math.inf, gained, gained + np.log(-np.expm1(taken - gained)))
    doubt = _NOISE * np.exp(taken - logs) + error * np.exp(first - logs)
    return logs, np.where(gained == -math.inf, 0.0, np.where(doubt == doubt, doubt, math.inf))


_CURVES = {"partial": PartialCurve, "impatience": ImpatienceCurve}


def shares_crossings(system: System) -> bool:
    """Whether one solve gives the loss at all lower limits."""
    rule = system.policy.rule()
    return isinstance(system.arrivals, Poisson) and rule is not None and rule.kind in _CURVES


def shared_curve(balance: Balance) -> SharedCurve | None:
    """The curve that a solution under a fixed, finite limit holds, if it holds one."""
    if not isinstance(balance, PoissonBalance) or not balance._idle_rate or balance._start:
        return None
    rule = balance.system.policy.rule()
    if rule is None or rule.kind not in _CURVES or rule.limit is None or rule.limit.constant is None:
        return None
    return _CURVES[rule.kind](balance, rule.limit.constant) if balance.profile.front > balance.profile.start else None
