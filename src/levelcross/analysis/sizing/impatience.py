"""The loss under impatience at every lower limit, from the solution at one."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.quotient import accumulated, quotient
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.sizing.overlap import Overlap, product
from levelcross.analysis.sizing.shared import SharedCurve
from levelcross.parts.rates import rate_table

#: The relative error of tables and sums, which a subtraction magnifies.
_NOISE = 3e-14
#: Sums of polynomials are trusted while what they add and take away is at most this many times their result.
_MOST_CANCELLED = 30.0
#: The sizes alone may cancel this many times further, since rounding is far below the tolerance.
_ROUNDING_ROOM = 1e3
#: A difference that has magnified the noise this many times is also taken from the other end.
_WORTH_ANOTHER_SUM = 100
#: The load is tabulated with a break for each of so many job sizes.
_MOST_KINKS = 5000


class ImpatienceCurve(SharedCurve):
    """Those lost in a cycle, M(K), are the arrivals above the limit.

    Raising the limit past y admits the arrivals there, and each brings ρ(y) more while the workload falls back to y.
    So M′ = (ρ − 1) κD, which is summed from whichever end cancels less. With constant rates ρ is the load.
    """

    def _from_polynomials(self, limits: Array) -> Array:
        if self.ratio is None:
            return self._with_varying_load(limits)
        load = self.ratio * self.system.work.mean()
        density, first = self.found.density, self._first
        if load < 1:
            lost = accumulated(density, self.balance.lost, 1 - load, self.limit, downward=True)
        else:
            lost = accumulated(density, Scaled(first), load - 1, self.limit)
        arrivals = accumulated(density, Scaled(self.found.atom + first), load, self.limit)
        return quotient(lost, arrivals, limits, self._most_defect)

    def _with_varying_load(self, limits: Array) -> Array:
        density = self.found.density
        count = int(np.searchsorted(density.edges[:-1], self.limit))
        edges = density.edges[: count + 1]
        terms, exponents = density.terms()
        found, exponents = terms[:count, 0], exponents[:count]
        load = self._overlap.on_cells(self._survival, edges)
        load[:, 0] += self._far_load
        defects = np.maximum(density.defects[:count], abs(load[:, -2:]).sum(axis=1) * _MOST_CANCELLED / 4)
        brought = product(load, found)

        def series(terms: Array) -> Series:
            return Series(edges, np.stack([terms, terms], axis=1), exponents)

        slope = series(brought - found)
        arrivals = accumulated(series(brought), Scaled(self.found.atom + self._first), 1.0, self.limit)
        losses, is_chosen = np.full(len(limits), math.nan), np.zeros(count, bool)
        cells = np.clip(np.searchsorted(edges, limits, "right") - 1, 0, count - 1)
        with np.errstate(all="ignore"):
            log_sizes = np.log(np.diff(edges) * abs(brought - found).sum(axis=1)) + exponents * math.log(2)
            for start, direction in ((Scaled(self._first), 1), (self.balance.lost, -1)):
                lost = accumulated(slope, start, direction, self.limit, downward=direction < 0)
                is_good = self._trusted(lost.values(edges, log=True), log_sizes, defects, direction) & ~is_chosen
                is_chosen |= is_good
                mine = is_good[cells]
                losses[mine] = quotient(lost, arrivals, limits[mine], math.inf)
        return losses

    def _trusted(self, log_sums: Array, log_sizes: Array, defects: Array, direction: int) -> Array:
        """The cells in which a running sum is good. Each is as good as those passed through, by what they gave."""

        def running(logs: Array) -> Array:
            return np.logaddexp.accumulate(logs[::direction])[::direction]

        least = np.minimum(log_sums[:-1], log_sums[1:])
        is_above_rounding = running(log_sizes) - least < math.log(_ROUNDING_ROOM * _MOST_CANCELLED)
        is_above_defects = running(log_sizes + np.log(defects)) - least < math.log(_MOST_CANCELLED * self._most_defect)
        return is_above_rounding & is_above_defects & (defects <= self._most_defect)

    def _logs(self, limits: Array, low_order: bool) -> tuple[Array, Array]:
        def parts(side: str) -> tuple[Array, Array]:
            admitted = getattr(self._admitted, side)(limits, log=True, low_order=low_order)
            if self.ratio is not None:
                return admitted, admitted + np.log(self.ratio * self.system.work.mean())
            return admitted, getattr(self._brought, side)(limits, log=True, low_order=low_order)

        admitted, brought = parts("below")
        total = self._with_atom(np.logaddexp(np.log(self._first), brought))
        lost, uncertainty = _difference(np.log(self._first), brought, admitted, _NOISE)
        if (uncertainty > _WORTH_ANOTHER_SUM * _NOISE).any():
            other, other_uncertainty = _difference(self.balance.lost.log, *parts("above"), self.balance.error)
            lost = np.where(other_uncertainty < uncertainty, other, lost)
            uncertainty = np.minimum(other_uncertainty, uncertainty)
        return lost - total, uncertainty

    @cached_property
    def _first(self) -> float:
        """M at the lowest level."""
        work, vacation, vacations = self.system.work, self.system.vacation, self.balance.vacations
        if self.ratio is not None:
            return self.ratio * (self.found.atom * work.mean() + (vacations * vacation.mean() if vacation else 0.0))
        start = np.array([self.profile.start])
        first = self.found.atom * float(self._load(start)[0])
        return first + vacations * float(self._overlap.at(vacation.table(), start)[0]) if vacation else first

    @cached_property
    def _overlap(self) -> Overlap:
        return Overlap(self.balance.equation, self.profile.front)

    @cached_property
    def _survival(self) -> Table:
        return self.system.work.table()

    @cached_property
    def _far_load(self) -> float:
        """The part of ρ beyond the front. If that counts at all, the front is so far that y makes no difference."""
        rest = self.balance.lost - self.found.density.integral(self.limit)
        if not self.balance.lost or not float(rest / self.balance.lost) > _NOISE:
            return 0.0
        if self.balance.vacations and float(rest / self.balance.lost) > self.balance.rtol / 30:
            return math.nan  # some of it is the vacations' own
        return float(rest / (self.found.density.integral(0.0, self.limit) + self.found.atom))

    def _load(self, levels: Array) -> Array:
        return self._overlap.at(self._survival, levels) + self._far_load

    @cached_property
    def _admitted(self) -> Series:
        return self._density.times(Table.of_steps([self.limit], [1.0, 0.0]))

    @cached_property
    def _brought(self) -> Series:
        equation, work = self.balance.equation, self.system.work
        jumps = np.array([*equation.rate.breaks, *self.system.speed.breaks])
        kinks = np.subtract.outer(jumps, [0.0, *work.breaks, *work.atoms.positions[:_MOST_KINKS]])
        start, end = self.profile.start, min(self.limit, self.profile.front)
        breaks = np.unique(kinks[(kinks > start) & (kinks < end)]).tolist()
        return self._density.times(rate_table(self._load, equation.length, breaks, start=start, end=end, reach=end))

    def _lowest(self) -> float:
        return math.inf if self.ratio is None and math.isnan(self._far_load) else super()._lowest()


def _difference(first: float, added: Array, taken: Array, error: float) -> tuple[Array, Array]:
    """From logarithms, that of first + added − taken, and its relative error if `first` has this one."""
    gained = np.logaddexp(first, added)
    logs = np.where(taken == -math.inf, gained, gained + np.log(-np.expm1(taken - gained)))
    uncertainty = _NOISE * np.exp(taken - logs) + error * np.exp(first - logs)
    uncertainty = np.where(np.isnan(uncertainty), math.inf, uncertainty)
    return logs, np.where(gained == -math.inf, 0.0, uncertainty)
