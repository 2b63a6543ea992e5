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
from levelcross.solvers.march.cycle import PAST_OVERLOAD
from levelcross.solvers.refining import SAFETY, Refining

_WHAT = "the cycle maximum"
#: In typical jobs. A busy period that starts below this ends before any other job comes.
_LOWEST_START = 1e-15
#: In typical jobs, irregular levels that are read at once, so that `error` and any failure show from the start.
_FIRST_LEVELS = np.array([0.37, 1.13, 1.9])
#: A one-sided difference of fourth order, on the rises from the first of five equally spaced points.
_DIFFERENCE = np.array([0, 48, -36, 16, -3]) / 12
#: Its step as a share of the cell: one that balances truncation and rounding, and a short one among kinks.
_SMOOTH_STEP, _ROUGH_STEP = 2e-4, 1e-6
#: A lighter atom of the work makes no step in a float's survival function.
_LIGHTEST_ATOM = 1e-16
#: A drop at a limit is an atom if it exceeds this many times the tolerance on the chances beside it.
_ABOVE_NOISE = 100


class CycleMaximum(Distribution):
    """The highest workload in a busy period. `defect` is the chance that the workload grows for ever."""

    label = "cycle maximum"

    def __init__(self, exit_solutions: Refining[TwoSidedExit]) -> None:
        self._exit_solutions = exit_solutions
        self._equation = exit_solutions.solution.equation
        self._system = system = self._equation.system
        #: The law of what starts a busy period.
        self._first = system.vacation or system.work
        self._is_overloaded = may_escape(self._equation)
        if self._is_overloaded:
            self.defect = exit_solutions.answer(lambda two_sided: two_sided.escape(self._first), _WHAT)
        self.sf(min(self._first.scale, 0.5 * system.ceiling) * _FIRST_LEVELS)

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
        first, ceiling = self._first, self._system.ceiling
        positive = first.atoms.positions[first.atoms.positions > 0]
        least = min(first.support()[0] if first.continuous_mass else float(positive[0]), ceiling)
        at_zero, just_below = self._starts_above(np.array([0.0, np.nextafter(least, 0)]))
        is_cut_below = just_below < at_zero  # a policy may let in less than the smallest job
        return 0.0 if is_cut_below else least, ceiling

    def _starts_above(self, x: Array) -> Array:
        """In proportion to the chance that a busy period starts above x."""
        system = self._system
        return system.vacation.sf(x) if system.vacation else system.admission.crossing(x, 0 * x)

    def _scale(self) -> float:
        return min(4 * self._first.scale, self._system.ceiling)

    def _logs(self, x: Array, *, stays: bool, cell_budget: float = 0) -> Array:
        """Of the chances of staying at or below x, or else of exceeding it."""

        def question(two_sided: TwoSidedExit) -> tuple[Array, float]:
            if self.defect and two_sided.settled == math.inf:
                two_sided.escape(self._first)
            return two_sided.chances(x, stays=stays, cell_budget=cell_budget)

        logs = self._exit_solutions.answer(question, _WHAT)
        tiny = x < _LOWEST_START * self._equation.length
        if tiny.any() and not self._equation.floor.level:
            below = starts_below(self._equation, x[tiny]) / self._starts_above(np.zeros(1))
            with np.errstate(divide="ignore"):
                logs[tiny] = np.log(below) if stays else np.log1p(-below)
        return logs

    def _sf(self, x: Array) -> Array:
        return np.maximum(np.exp(self._logs(x, stays=False)), self.defect)

    def _logsf(self, x: Array) -> Array:
        return self._logs(x, stays=False, cell_budget=math.inf)

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._logs(x, stays=True))

    def _pdf(self, x: Array) -> Array:
        """Differences of the smaller tail, of fourth order, taken toward the wider side of the cell."""
        self._logs(x * (1 + _ROUGH_STEP), stays=False)
        two_sided = self._exit_solutions.solution
        known = x < min(two_sided.front, two_sided.settled)
        levels = np.maximum(x[known], two_sided.start)
        edges = two_sided.crossings.edges
        cells = np.searchsorted(edges, levels, "right") - 1
        left = levels - edges[cells]
        right = edges[cells + 1] - levels
        is_smooth = np.maximum.reduce([part.defects[cells] for part in two_sided.parts(math.inf)]) <= two_sided.sloan
        steps = np.where(right >= left, 1, -1) * (left + right) * np.where(is_smooth, _SMOOTH_STEP, _ROUGH_STEP)
        steps = self._short_of_atoms(levels, steps)
        over, under = np.exp(two_sided.so_far(levels + steps * np.arange(len(_DIFFERENCE))[:, None]))
        rises = np.where(over[0] < under[0], over[0] - over, under - under[0])
        values = np.zeros(x.shape)
        values[known] = _DIFFERENCE @ rises / steps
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
        sizes = self._first.atoms.positions[self._first.atoms.masses > _LIGHTEST_ATOM]
        sizes = sizes[self._starts_above(np.nextafter(sizes, 0)) * (1 - 1e-14) > self._starts_above(sizes)]
        levels = np.union1d(sizes, self._system.admission.breakpoints()[0])
        levels = levels[(levels > 0) & (levels <= hi) & (levels < math.inf)]
        # The public functions would take a point just short of an end of the support for that end.
        before = np.nextafter(levels, 0)
        above, below = np.ones(len(levels)), np.zeros(len(levels))
        inside = before >= lo
        if inside.any():
            above[inside] = self._sf(before[inside])
            below[inside] = self._cdf(before[inside])
        masses = np.where(above < 0.5, above - self.sf(levels), self.cdf(levels) - below)
        noise = _ABOVE_NOISE * self._exit_solutions.tolerance.rtol * self.sf(0.99 * levels)
        noise[np.isin(levels, sizes)] = 0.0
        return dict(zip(levels[masses > noise].tolist(), masses[masses > noise].tolist(), strict=True))

    def _moment(self, order: int) -> float:
        equation, work = self._equation, self._system.work
        if self._is_overloaded:
            return math.inf
        if equation.end == math.inf and equation.is_plain_far_out:
            sizes = (self._first, work) if equation.rate.constant else (self._first,)
            if any(law.moment(order) == math.inf for law in sizes):
                return math.inf

        def question(two_sided: TwoSidedExit) -> tuple[float, float]:
            two_sided.horizon = max(work.span, self._first.span)
            if equation.end == math.inf and not two_sided.regular:
                two_sided.horizon = max(two_sided.horizon, PAST_OVERLOAD * equation.far_field.overloaded_to)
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
