"""The crossings of each level, known up to a front that moves on demand, with the tail beyond it closed."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from itertools import pairwise

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.numerics.tails import FARTHEST, integrate_out, remainder
from levelcross.parts.laws.base import Law
from levelcross.solvers.far_field import SCANNED

#: A sum to infinity is closed once what is unknown of the rest is below this share of the tolerance.
CLOSURE_SHARE = 1 / 64
#: Or this share where rates vary, as the fall that was seen may slacken and the rest be ten times its estimate.
_VARYING_CLOSURE_SHARE = CLOSURE_SHARE / 32
#: Or this share, where the load tends to one: going further would add more rounding than the closure has error.
_CRITICAL_CLOSURE_SHARE = 1 / 4
#: A march of so many cells has taken seconds, and keeps to the usual share: ten times that is still within `rtol`.
_COSTLY_CELLS = 10_000
#: So many e-folds below an integral, no slowly falling tail or rising rate could bring the rest back into it.
_NEGLIGIBLE_EFOLDS = 60.0
#: The value at the front is read as the mean over this share of the levels below it.
_FRONT_SHARE = 1e-6
#: A tail is steep if it falls by this many e-folds in a job's length, or in the second number's share of its level.
_STEEP_EFOLDS, _STEEP_SHARE = 8.0, 1e-3
#: The rest of a steep tail is left out once it lies this many e-folds below the integral, which is its rounding.
_ROUNDING_EFOLDS = 36.0
#: In typical jobs. Up to these levels, for regular crossings and for others, the front moves on by the small factor.
#: Only a power law gets further, whose cells are wide, so the large factor serves there.
_NEAR_IF_REGULAR, _NEAR = 1e3, 1e7
_SMALL_FACTOR, _LARGE_FACTOR = 4, 256


class Crossings:
    """What every steady-state measure is made from. A solver's subclass gives `front` and `step`.

    Args:
        crossings: The solution. It grows in place, and what it holds never changes.
        start: Its lowest level.
        end: It is zero beyond this level, which may be infinite.
        scale: A typical length.
        rtol: For closing the tail.
        horizon: Up to this level the solution may change its course, so its tail is not extrapolated from below it.
        regular: Whether nothing changes beyond the horizon, so that the tail may be extrapolated from there.

    Attributes:
        defined_to: How far the model's functions may be called.
        rises_to: Up to this level the solution may rise again, however far it has fallen.
        rise: By at most so many e-folds.
        regular_from: If it is not `regular`, a tail that is not negligible is extrapolated only beyond this level.
        dwindles: Whether a solution with an end may become negligible long before it, and then stays so.
        follows_underflow: While set, the solution is followed below underflow, for the sake of a logarithm.
        exact: If set, gives the integral of x**order times the solution, or None if that is infinite.
        jumps: Laws whose survival functions, times some number, the solution stays above far out.
        lock: For whoever shares these crossings between threads.
    """

    #: Set by a solver that solves everything again at each step. Such crossings are followed below underflow only for
    #: a logarithm, and a steep tail is closed from its last cell, without the stretch that an extrapolation needs.
    solves_again = False
    dwindles = follows_underflow = False
    rise = regular_from = math.inf
    exact: Callable[[int], Scaled | None] | None = None
    jumps: tuple[Law, ...] = ()

    def __init__(
        self,
        crossings: Series,
        start: float,
        end: float,
        scale: float,
        rtol: float,
        *,
        horizon: float = 0.0,
        regular: bool = False,
    ) -> None:
        self.crossings = crossings
        self.start = start
        self.end = self.defined_to = end
        self.scale = scale
        self.rtol = rtol
        self.horizon = horizon
        self.regular = regular
        self.rises_to = 0.0 if regular else horizon
        self.lock = threading.RLock()

    @property
    def front(self) -> float:
        """How far the solution is known."""
        raise NotImplementedError

    def step(self, toward: float, cells: int) -> None:
        """Moves the front on toward a level beyond it, by about so many cells, or raises `AccuracyError`."""
        raise NotImplementedError

    @property
    def is_complete(self) -> bool:
        """Whether the solution is known everywhere."""
        return self.front >= self.end

    def lacks_moment(self, order: int) -> bool:
        """Whether a law of the jumps makes this moment infinite, however little its heavy part weighs."""
        return self.end == math.inf and any(law.moment(order + 1) == math.inf for law in self.jumps)

    def has_faded(self) -> bool:
        """Whether all that lies beyond the front is lost to underflow."""
        if self.follows_underflow or self._headroom() == math.inf or self.front <= self.start:
            return False
        ahead = self._log_ahead(self.crossings)
        if self._is_steep():
            ahead = min(ahead, self._log_steep_rest(self.crossings))
        return ahead == -math.inf or ahead + self._headroom() < self.crossings.integral().log - UNDERFLOW

    def reach(self, level: float, cell_budget: float = 0, enough: Callable[[], bool] | None = None) -> bool:
        """Goes to a level, or stops with False: at `enough`, or once faded with more cells than `cell_budget`."""
        level = min(level, self.end)
        while self.front < level:
            if self._is_spent(cell_budget) or (enough is not None and enough()):
                return False
            # Steps grow with the mesh, so that the checks between them cost a fixed share of the work.
            cells = len(self.crossings)
            self.step(self._next_goal(level), 64 + cells // 2 if enough is None else 12 + cells // 8)
        return True

    def extend(self, level: float, cell_budget: float = 0) -> float | None:
        """The front, moved on if it is not beyond this level; None if the solution has faded or is complete."""
        if self.front <= level:
            if self.is_complete or self._is_spent(cell_budget):
                return None
            near = self.scale * (_NEAR_IF_REGULAR if self.regular else _NEAR)
            if self._is_near_critical:
                near = SCANNED * self.scale
            factor = _SMALL_FACTOR if level < near else _LARGE_FACTOR
            self.step(min(max(level, self.scale) * factor, self.end), 4 + len(self.crossings) // 6)
        return self.front

    def integral(
        self, series: Series, lo: float = 0.0, power: int = 0, *, envelope: Series | None = None, cell_budget: float = 0
    ) -> Scaled | None:
        """The integral from `lo` on of x**power times a series that grows with this solution; None if it diverges.

        Args:
            series: The solution times something.
            lo: Where to start.
            power: Of the level.
            envelope: A larger series, if this one may be zero near the front and positive further out.
            cell_budget: As for `reach`.
        """
        if self.is_complete:
            return series.integral(lo, math.inf, power)
        larger = series if envelope is None else envelope

        def known() -> Scaled:
            return series.integral(lo, math.inf, power)

        def is_rest_negligible() -> bool:
            if self._is_steep():
                return self._log_steep_rest(larger, power) < known().log - _ROUNDING_EFOLDS
            if self.regular or self.front <= max(self.start, lo):
                return False
            return self._log_ahead(larger, power) + self._headroom() < known().log - _NEGLIGIBLE_EFOLDS

        while self._is_steep() and not self._is_spent(cell_budget):
            if is_rest_negligible():
                return known()
            self.step(min(math.nextafter(max(lo, self.front), math.inf), self.end), 1)
        if self.end < math.inf and not self.dwindles:
            self.reach(self.end, cell_budget)
            return known()
        # The closure reads stretches below the front, which should be a little way past `lo`.
        first_closure = max(self.horizon, 1.05 * lo + 4 * self.scale)
        enough = is_rest_negligible if self.solves_again or not self.regular else None
        if not self.reach(first_closure, cell_budget, enough):
            return known()
        return integrate_out(
            lambda a, b: series.integral(a, b, power),
            lo,
            self.front,
            lambda level: None if is_rest_negligible() else self.extend(level, cell_budget),
            farthest=FARTHEST * self.scale,
            rtol=self._closure_tolerance(),
            regular_from=0.0 if self.regular else min(self.regular_from, SCANNED * self.scale),
            envelope=lambda a, b: larger.integral(a, b, power),
        )

    def beyond(self, series: Series) -> Scaled:
        """The integral of such a series beyond the front, as far as can be told from here."""
        if self.is_complete or self._is_steep() or self.has_faded():
            return Scaled()
        rest, uncertainty = remainder(series.integral, self.front)
        stake = (series.integral() if rest is None else rest).log
        if self._log_ahead(series) + self._headroom() < stake - _NEGLIGIBLE_EFOLDS / 2:
            return Scaled()  # the stretches that gave the remainder lie before a super-exponential fall
        if rest is None:
            raise AccuracyError(f"the tail beyond level {self.front:.3g} falls too slowly to be summed; use simulate()")
        return rest.widened(uncertainty)

    @property
    def _is_near_critical(self) -> bool:
        """Whether the load tends to one like one over the level, which alone makes a tail regular so early."""
        return self.regular_from - self.start < SCANNED * self.scale / 2

    def _closure_tolerance(self) -> float:
        if self.regular:
            return self.rtol * CLOSURE_SHARE
        share = _CRITICAL_CLOSURE_SHARE if self._is_near_critical else _VARYING_CLOSURE_SHARE
        if len(self.crossings) > _COSTLY_CELLS:
            share = max(share, CLOSURE_SHARE)
        return self.rtol * share * math.exp(-self._headroom())

    def _headroom(self) -> float:
        """How many e-folds the solution may yet gain beyond the front."""
        return self.rise if self.front < self.rises_to else 0.0

    def _next_goal(self, level: float) -> float:
        """Where the next step should head, on the way to a level."""
        return level

    def _is_spent(self, cell_budget: float) -> bool:
        """Whether the solution has faded, and may not be followed further for the sake of a logarithm."""
        if self.solves_again and cell_budget < math.inf:
            cell_budget = 0
        return len(self.crossings) >= cell_budget and self.has_faded()

    def _log_ahead(self, series: Series, power: int = 0) -> float:
        """The logarithm of an integral, were the series to keep its value at the front for as far again.

        A job that crosses a level has crossed all below it, so the front tells, however steep the fall beyond it.
        """
        lo = self.front - _FRONT_SHARE * (self.front - self.start)
        return series.integral(lo, math.inf, power).log - math.log(_FRONT_SHARE)

    def _is_steep(self) -> bool:
        """Whether the tail leaves a float's range within the stretch that an extrapolation needs."""
        if not self.solves_again or self.is_complete or self.front < self.horizon or len(self.crossings) < 2:
            return False
        edges = self.crossings.edges[-3:].tolist()
        before, last = (self.crossings.integral(lo, hi).log - math.log(hi - lo) for lo, hi in pairwise(edges))
        slope = (before - last) / ((edges[2] - edges[0]) / 2)
        return bool(slope * max(self.scale, _STEEP_SHARE * self.front) > _STEEP_EFOLDS)

    def _log_steep_rest(self, series: Series, power: int = 0) -> float:
        """A generous bound on an integral beyond the front of a steep tail: the last cell's mean for as far again."""
        lo = float(self.crossings.edges[-2])
        return series.integral(lo, self.front, power).log + math.log(self.front / (self.front - lo))
