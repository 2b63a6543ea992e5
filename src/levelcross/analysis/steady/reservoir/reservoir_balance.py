"""The steady state of a queue with constant gaps, whose work may follow a hidden chain."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.level_masses import LevelMasses
from levelcross.analysis.steady.renewal.lindley import AlwaysEmpty, Lindley
from levelcross.analysis.steady.renewal.routes import solve_renewal
from levelcross.analysis.steady.reservoir.inflow import Inflow
from levelcross.analysis.steady.reservoir.reservoir_solution import blocks_to
from levelcross.analysis.steady.reservoir.resolutions import EXACT_BELOW, Reading, Resolutions, Solution
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.parts.arrivals import Renewal
from levelcross.parts.policies import AcceptAll
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import LAW_LABELS, Balance

#: The default tolerance for work off a lattice, or on one too fine for the exact chain.
OFF_LATTICE_RTOL = 1e-4
#: A share of idle time below this is held to an absolute error. It ends a bounded law, where cells have no digits.
_LEAST_IDLE = 1e-12
#: With no limit on the level, a domain starts at so many typical jobs above the policy's last break.
_FIRST_JOBS = 16
#: The jobs that a domain leaves out would have stayed above it for some gaps. For a tail like a power that is a
#: multiple of the domain's length, of at most this unless the tail is nearly too heavy to have a mean.
_LINGERING = 10.0
#: Where a law is held against coarser solutions: in blocks from a point, and in shares of the range from either end.
_NEARBY = np.array([-0.37, -0.11, 0.0, 0.13, 0.41])
_PROBES = 0.61 ** np.arange(1, 12)
#: A quantile at the very top is judged by the tail this share of the range below it.
_NEAREST_TO_TOP = 1e-9

Solver = Callable[[System, float], Balance]
Hidden = Callable[[Resolutions], Array]


def has_constant_gaps(system: System) -> bool:
    """Whether the arrivals are evenly spaced."""
    return isinstance(system.arrivals, Renewal) and system.arrivals.law.constant is not None


def choose_reservoir_solver(system: System, rtol: float | None) -> tuple[Solver, accuracy.Tolerance]:
    """The solver with the caller's tolerance, or with the default: tight where the exact chain is within reach."""
    if rtol is not None:
        return solve_reservoir, accuracy.tolerance(rtol)
    walk = _walk(system)
    if walk.ceiling and not walk.work.continuous_mass:
        inflow = Inflow(walk)
        if Resolutions(walk, inflow, _first_top(walk, inflow), 0.0).exact_operations < math.inf:
            return solve_reservoir, accuracy.Tolerance(accuracy.GENERAL_RTOL)
    if walk.work.atoms.positions.any():
        return _solve_with_ripples, accuracy.Tolerance(accuracy.WORST_RTOL)
    return solve_reservoir, accuracy.Tolerance(OFF_LATTICE_RTOL)


def _solve_with_ripples(system: System, rtol: float) -> Balance:
    """It aims at four digits like any other, but passes with three: the atoms may leave no more to be had."""
    return solve_reservoir(system, min(rtol, OFF_LATTICE_RTOL))


def solve_reservoir(system: System, rtol: float) -> Balance:
    """The steady state of a queue with constant gaps and a constant speed."""
    walk = _walk(system)
    if walk.ceiling == 0:
        return AlwaysEmpty(walk)
    walk.check_stability()
    return ReservoirBalance(walk, rtol)


def suits_independent_work(system: System, rtol: float) -> bool:
    """Whether `solve_independent` is the quicker route: few digits are asked of a law with many atoms."""
    limit = system.admission.limit
    if not (has_constant_gaps(system) and system.work.has_many_atoms and rtol >= EXACT_BELOW):
        return False
    return limit is None or limit.constant is not None


def solve_independent(system: System, rtol: float) -> Balance:
    """The steady state with independent work, by the general route for renewal arrivals if this one falls short."""
    with suppress(AccuracyError):
        balance = solve_reservoir(system, rtol)
        if balance.error <= rtol:
            return balance
    return solve_renewal(system, rtol)


def _walk(system: System) -> Lindley:
    admission = system.admission
    if not has_constant_gaps(system):
        raise UnsupportedError("solve() covers MarkovWork with Poisson arrivals or constant gaps only; use simulate()")
    if not admission.is_by_level and admission.limit is not None and admission.limit.constant is None:
        raise UnsupportedError(
            "solve() does not cover MarkovWork with constant gaps and jobs rejected at a random limit; use simulate()"
        )
    if admission.limit is not None and admission.limit.constant == math.inf:
        return Lindley(system.replace(policy=AcceptAll()))
    return Lindley(system)


def _first_top(walk: Lindley, inflow: Inflow) -> float:
    if not walk.admission.is_by_level:
        return walk.limit
    beyond = walk.work.support()[1] if walk.ceiling < math.inf else _FIRST_JOBS * walk.work.scale
    return inflow.drain * (blocks_to(float(walk.breaks.max(initial=0.0)) + beyond, inflow.drain)[0] + 1)


def _logs(*values: Scaled) -> Array:
    return np.array([value.log for value in values])


class ReservoirBalance(Balance):
    """Solves at once for the scalar measures, and refines on demand for the rest."""

    def __init__(self, walk: Lindley, rtol: float) -> None:
        self.walk, self.rtol, self.lock = walk, rtol, threading.RLock()
        self._inflow = Inflow(walk)
        self._domains = [Resolutions(walk, self._inflow, _first_top(walk, self._inflow), rtol)]
        domain, self.error = self.settled(self._totals, lambda solution: _logs(solution.totals[0] or Scaled(1.0)))
        self.loss, admitted, idle = domain.finest.totals
        self.idle_probability = min(max(float(idle), 0.0), 1.0)
        self.arrival_rate = walk.rate
        self.throughput = walk.rate * min(max(float(admitted), 0.0), 1.0)
        if domain.graininess and walk.admission.cuts_jobs and 0 < domain.lattice_limit < walk.limit * (1 - TIE):
            # The loss is the chance that a walk on the lattice passes the limit before it falls to zero, so it is
            # that of the point below. Only there do cells know which side of the limit a tie is on.
            on_point = ReservoirBalance(walk.with_limit(domain.lattice_limit), rtol)
            self.loss, self.error = on_point.loss, max(self.error, on_point.error)

    @staticmethod
    def _totals(solution: Solution) -> Array:
        loss, admitted, idle = solution.totals
        return _logs(loss, admitted, idle + _LEAST_IDLE)

    def settled(self, read: Reading, shares: Reading, hidden: Hidden | None = None) -> tuple[Resolutions, float]:
        """A domain that is long enough and fine enough for some values, and their error.

        Args:
            read: The logarithms of the values.
            shares: Those of the shares of arrivals that decide them. The jobs left out must be fewer by far.
            hidden: For values at single levels, their further errors on a domain.
        """
        domain = self.long_enough(shares)
        error = domain.settled(read, None if hidden is None else partial(hidden, domain))
        return domain, error + self.spill(domain, shares)

    def long_enough(self, shares: Reading) -> Resolutions:
        """The first domain that leaves out few enough jobs, or else the longest within the caps."""
        for domain in self._domains:
            if self.spill(domain, shares) <= self.rtol / 16:
                return domain
        while self.spill(domain, shares) > self.rtol / 16:
            last_break = blocks_to(float(self.walk.breaks.max(initial=0.0)), self._inflow.drain)[0] * self._inflow.drain
            longer = Resolutions(self.walk, self._inflow, 2 * domain.top - last_break, self.rtol)
            if not longer.can_settle:
                break
            self._domains.append(domain := longer)
        return domain

    def spill(self, domain: Resolutions, shares: Reading) -> float:
        """The relative error that comes from the jobs which a domain leaves out."""
        solution = domain.finest
        if not solution.spilled:
            return 0.0
        lingering = abs(float(solution.spilled / solution.arrivals)) * _LINGERING * solution.top / self._inflow.drain
        with np.errstate(divide="ignore", over="ignore"):
            return float(np.nan_to_num(np.exp(np.log(lingering) - shares(solution).min()), nan=math.inf))

    def lost_work(self) -> Scaled:
        if not self.loss:
            return Scaled()
        domain, error = self.settled(lambda solution: _logs(solution.lost_work), lambda _: _logs(self.loss))
        return domain.finest.lost_work.widened(min(error, 1.0))

    def mean_peak(self) -> Scaled:
        return self.moment("after_arrival", 1) if self.throughput else Scaled()

    def moment(self, name: str, order: int) -> Scaled:
        """A moment of a law, with its error."""
        if not self.walk.has_moment(name, order):
            return Scaled(math.inf)

        def moment(solution: Solution) -> Scaled:
            return solution.moment(name, order)

        def share(solution: Solution) -> Array:
            return _logs(moment(solution) or Scaled(1.0)) - order * math.log(solution.top)

        domain, error = self.settled(lambda solution: _logs(moment(solution)), share)
        return moment(domain.finest).widened(min(error, 1.0))

    def law(self, name: str) -> Distribution:
        if name in ("admitted", "after_arrival") and not self.throughput:
            return Certain(0.0, "workload, where no job is admitted")
        if name in ("at_arrival", "admitted") and self.walk.never_waits:
            return Certain(0.0, LAW_LABELS[name])
        return _ReservoirLaw(self, name)


class _ReservoirLaw(Distribution):
    """It is refined once, for its body, and solved on a longer domain when a question reaches beyond that."""

    def __init__(self, balance: ReservoirBalance, name: str) -> None:
        self._balance, self._name, self.label = balance, name, LAW_LABELS[name]

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._body[1]

    @cached_property
    def _body(self) -> tuple[Resolutions, float]:
        with self._lock:
            lo, hi = self.support()
            reach = self._scale() - lo
            probes = np.append(lo + reach * _PROBES, hi - reach * _PROBES[:6] if hi < math.inf else lo)
            return self._balance.settled(self._sides(probes), lambda _: np.zeros(1), self._hidden(probes))

    def _sides(self, x: Array, *uppers: bool) -> Reading:
        """The logarithms of the tails at these points: upper or lower ones, and by default both."""

        def read(solution: Solution) -> Array:
            levels = solution.levels(self._name)
            total = levels.total()
            above = levels.log_above(x, total)
            with np.errstate(divide="ignore", invalid="ignore"):
                below = np.log(levels.side(x, False, total) + _LEAST_IDLE)
            return np.concatenate([above if upper else below for upper in uppers or (True, False)])

        return read

    def _hidden(self, x: Array, *uppers: bool) -> Hidden:
        """The errors of the same tails that come from where exactly each atom is."""
        read, levels = self._sides(x, *uppers), np.tile(x, len(uppers) or 2)

        def hidden(domain: Resolutions) -> Array:
            return domain.graininess + domain.finest.hidden_error(self._name, levels, np.exp(read(domain.finest)))

        return hidden

    def _domain(self, x: Array) -> Resolutions:
        """One that holds the tail above these points."""
        body = self._body[0]
        if not body.finest.spilled or (self._name == "admitted" and self.support()[1] < body.top):
            return body
        tail = self._sides(np.array([x.max()]), True)
        if self._balance.spill(body, tail) <= self._balance.rtol:
            return body
        return self._balance.settled(tail, tail, self._hidden(np.array([x.max()]), True))[0]

    def _levels(self, x: Array) -> LevelMasses:
        return self._domain(x).finest.levels(self._name)

    def _error_at(self, x: Array, *, upper: bool) -> float:
        domain = self._domain(x) if upper else self._body[0]
        lo, hi = self.support()
        x = np.minimum(x, hi - _NEAREST_TO_TOP * (hi - lo)) if hi < math.inf else x
        spread = np.minimum(np.minimum(x - lo, hi - x), domain.inflow.drain)
        read = self._sides((x + np.outer(_NEARBY, spread)).ravel(), upper)
        error = float(domain.errors(read).max() + self._hidden(x, upper)(domain).max())
        is_whole = self._name == "admitted" and hi < domain.top
        return error + self._balance.spill(domain, read if upper and not is_whole else lambda _: np.zeros(1))

    def support(self) -> tuple[float, float]:
        return self._balance.walk.support(self._name)

    @cached_property
    def atoms(self) -> dict[float, float]:
        with self._lock:
            levels = self._body[0].finest.levels(self._name)
            masses = levels.points.shares(levels.total())
        lo, hi = self.support()
        real = (masses > 0) & (levels.points.positions >= lo * (1 - TIE)) & (levels.points.positions <= hi * (1 + TIE))
        return dict(zip(levels.points.positions[real].tolist(), masses[real].tolist(), strict=True))

    def _scale(self) -> float:
        lo, hi = self.support()
        return hi if hi < math.inf else lo + 4 * self._balance.walk.work.scale

    def _sf(self, x: Array) -> Array:
        levels = self._levels(x)
        return levels.side(x, True, levels.total())

    def _cdf(self, x: Array) -> Array:
        levels = self._body[0].finest.levels(self._name)
        return levels.side(x, False, levels.total())

    def _logsf(self, x: Array) -> Array:
        levels = self._levels(x)
        return levels.log_above(x, levels.total())

    def _pdf(self, x: Array) -> Array:
        levels = self._levels(x)
        return levels.density.values(x, levels.total())

    def _moment(self, order: int) -> float:
        return float(self._balance.moment(self._name, order))

    def _moment_error(self, order: int) -> float:
        moment = self._balance.moment(self._name, order)
        return moment.error if moment else 0.0
