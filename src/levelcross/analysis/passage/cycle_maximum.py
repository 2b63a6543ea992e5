"""The law of the highest workload in a busy period."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.passage.two_sided_exit import TwoSidedExit, may_escape, starts_below
from levelcross.numerics.sampled import nodes_on, series_of_logs
from levelcross.results.distribution import Distribution
from levelcross.solvers.refining import SAFETY, Refining

_WHAT = "the cycle maximum"
#: In typical jobs. A busy period that starts below this ends before any other job comes.
_TINY = 1e-15


class CycleMaximum(Distribution):
    """The highest workload in a busy period. `defect` is the chance that the workload grows for ever."""

    label = "cycle maximum"

    def __init__(self, exit_solutions: Refining[TwoSidedExit]) -> None:
        self._exit_solutions, self._dynamics = exit_solutions, exit_solutions.solution.equation
        self._system = system = self._dynamics.system
        self._first = system.vacation or system.work
        self._is_overloaded = may_escape(self._dynamics)
        if self._is_overloaded:
            self.defect = exit_solutions.answer(lambda two_sided: two_sided.escape(self._first), _WHAT)
        self.sf(min(self._first.scale, 0.5 * system.ceiling) * np.array([0.37, 1.13, 1.9]))

    @property
    def error(self) -> float:  # type: ignore[override]
        """The estimated relative error: the largest so far, since each probability is checked as it is read."""
        return self._exit_solutions.error

    @property
    def _lock(self) -> Any:
        return self._exit_solutions.lock

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def _support(self) -> tuple[float, float]:
        positive = self._first.atoms.positions[self._first.atoms.positions > 0]
        least = self._first.support()[0] if self._first.continuous_mass else float(positive[0])
        for level in (min(least, self._system.ceiling), 0.0):
            around = self._starts_above(np.array([0.0, np.nextafter(level, 0)]))
            if around[1] >= around[0]:
                break
        return level, self._system.ceiling

    def _starts_above(self, x: Array) -> Array:
        """In proportion to the chance that a busy period starts above x."""
        system = self._system
        return system.vacation.sf(x) if system.vacation else system.admission.crossing(x, 0 * x)

    def _scale(self) -> float:
        return min(4 * self._first.scale, self._system.ceiling)

    def _logs(self, x: Array, side: int, cell_budget: float = 0) -> Array:
        def question(two_sided: TwoSidedExit) -> tuple[Array, float]:
            if self.defect and two_sided.settled == math.inf:
                two_sided.escape(self._first)
            return two_sided.chances(x, side, cell_budget)

        logs = self._exit_solutions.answer(question, _WHAT)
        if not self._dynamics.floor.level and (tiny := x < _TINY * self._dynamics.length).any():
            below = starts_below(self._dynamics, x[tiny]) / self._starts_above(np.zeros(1))
            with np.errstate(divide="ignore"):
                logs[tiny] = np.log(below) if side else np.log1p(-below)
        return logs

    def _sf(self, x: Array) -> Array:
        return np.maximum(np.exp(self._logs(x, 0)), self.defect)

    def _logsf(self, x: Array) -> Array:
        return self._logs(x, 0, math.inf)

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._logs(x, 1))

    def _pdf(self, x: Array) -> Array:
        """Differences of the smaller tail, of fourth order, taken toward the wider side of the cell."""
        self._logs(x * (1 + 1e-6), 0)
        two_sided = self._exit_solutions.solution
        values, known = np.zeros(x.shape), x < min(two_sided.front, two_sided.settled)
        x, edges = np.maximum(x[known], two_sided.start), two_sided.crossings.edges
        cells = np.searchsorted(edges, x, "right") - 1
        left, right = x - edges[cells], edges[cells + 1] - x
        is_smooth = np.maximum.reduce([part.defects[cells] for part in two_sided.parts(math.inf)]) <= two_sided.sloan
        steps = np.where(right >= left, 1, -1) * (left + right) * np.where(is_smooth, 2e-4, 1e-6)
        steps = self._short_of_atoms(x, steps)
        over, under = np.exp(two_sided.so_far(x + steps * np.arange(5)[:, None]))
        rises = np.where(over[0] < under[0], over[0] - over, under - under[0])
        values[known] = np.array([0, 48, -36, 16, -3]) @ rises / (12 * steps)
        return values

    def _short_of_atoms(self, x: Array, steps: Array) -> Array:
        """The steps, turned round where the differences would span a jump."""
        positions = self._first.atoms.positions
        spans = np.searchsorted(positions, x, "right") != np.searchsorted(positions, x + 4 * steps, "right")
        return np.where(spans, -steps, steps)

    @cached_property
    def atoms(self) -> dict[float, float]:
        """A busy period may get no higher than its first job, or no higher than a limit that cuts jobs."""
        lo, hi = self.support()
        if lo == hi:
            return {lo: 1.0}
        sizes = self._first.atoms.positions[self._first.atoms.masses > 1e-16]
        sizes = sizes[self._starts_above(np.nextafter(sizes, 0)) * (1 - 1e-14) > self._starts_above(sizes)]
        levels = np.union1d(sizes, self._system.admission.breakpoints()[0])
        levels = levels[(levels > 0) & (levels <= hi) & (levels < math.inf)]
        before = np.nextafter(levels, 0)
        above = self.sf(before)
        masses = np.where(above < 0.5, above - self.sf(levels), self.cdf(levels) - self.cdf(before))
        noise = np.where(
            np.isin(levels, sizes), 0.0, 100 * self._exit_solutions.tolerance.rtol * self.sf(0.99 * levels)
        )
        return dict(zip(levels[masses > noise].tolist(), masses[masses > noise].tolist(), strict=True))

    def _moment(self, order: int) -> float:
        equation, work = self._dynamics, self._system.work
        if self._is_overloaded:
            return math.inf
        if equation.end == math.inf and equation.is_plain_far_out:
            sizes = (self._first, work) if equation.rate.constant else (self._first,)
            if any(law.moment(order) == math.inf for law in sizes):
                return math.inf

        def question(two_sided: TwoSidedExit) -> tuple[float, float]:
            two_sided.horizon = max(work.span, self._first.span)
            if equation.end == math.inf and not two_sided.regular:
                two_sided.horizon = max(two_sided.horizon, 1.25 * equation.far_field.overloaded_to)
            total = two_sided.integral(_Survival(two_sided), 0.0, order - 1)  # type: ignore[arg-type]
            if total is None:
                return math.inf, 0.0
            return order * float(total) + two_sided.start**order, SAFETY * total.error + two_sided.own_error(0.0)

        return self._exit_solutions.answer(question, f"moment {order} of {_WHAT}")


class _Survival:
    """The survival function as a series on the cells of a two-sided exit, kept up with its front."""

    def __init__(self, two_sided: TwoSidedExit) -> None:
        self._two_sided = two_sided
        self._pieces: list[Series] = []
        self._cells = 0

    def integral(self, lo: float, hi: float, power: int) -> Scaled:
        if self._cells < len(self._two_sided.crossings):
            edges = self._two_sided.crossings.edges[self._cells :]
            logs = (
                self._two_sided.so_far(nodes_on(edges), low_order=lane, sloan=math.inf)[0] for lane in (False, True)
            )
            self._pieces.append(series_of_logs(edges, next(logs), next(logs)))
            self._cells += len(edges) - 1
        return sum((piece.integral(lo, hi, power) for piece in self._pieces), Scaled())
