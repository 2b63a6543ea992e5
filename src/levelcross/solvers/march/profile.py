"""A solution that is extended on demand, with its tail closed."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.volterra import March
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.numerics.tails import FARTHEST, integrate_out, remainder

#: So many e-folds below an integral, no slowly falling tail or rising rate could bring the rest back into it.
_NEGLIGIBLE_EFOLDS = 60.0


class Profile:
    """The first solution of a march, between `start` and `end`, which may be infinite.

    Args:
        march: It is advanced as far as each question needs.
        start: Where the march starts.
        end: The solution is zero beyond it.
        scale: A typical length.
        rtol: For closing the tail, and for deciding which cells need a Sloan iteration.
        horizon: Up to this level the solution may change its course, so its tail is not extrapolated from below it.
        regular: Whether nothing changes beyond the horizon, so that the tail may be extrapolated from there.

    Attributes:
        crossings: The solution.
        defined_to: How far the model's functions may be called.
        rises_to: Up to this level the solution may rise again, however far it has fallen.
        dwindles: Whether a solution with an end may become negligible long before it, and then stays so.
        follows_underflow: While set, the solution is followed below underflow, for the sake of a logarithm.
        exact: If set, gives the integral of x**order times the solution, or None if that is infinite.
        before_step: If set, is called with each level before the march goes there. It may return a lower one.
        lock: For whoever shares this profile between threads.
    """

    def __init__(
        self,
        march: March,
        start: float,
        end: float,
        scale: float,
        rtol: float,
        *,
        horizon: float = 0.0,
        regular: bool = False,
    ) -> None:
        self.march, self.start, self.end, self.scale, self.rtol = march, start, end, scale, rtol
        self.horizon, self.regular, self.rises_to = horizon, regular, 0.0 if regular else horizon
        self.before_step: Callable[[float], float] | None = None
        self.crossings = march.solution(0, 2 * rtol)
        self.defined_to, self.dwindles, self.follows_underflow = end, False, False
        self.exact: Callable[[int], Scaled | None] | None = None
        self.lock = threading.RLock()

    @property
    def front(self) -> float:
        """How far the solution is known."""
        return self.march.front

    @property
    def is_complete(self) -> bool:
        """Whether it is known everywhere."""
        return self.march.front >= self.end

    def has_faded(self) -> bool:
        """Whether all that lies beyond the front is lost to underflow."""
        if self.follows_underflow or self.front < self.rises_to or self.front <= self.start:
            return False
        last = self._log_ahead(self.crossings)
        return last == -math.inf or last < self.crossings.integral().log - UNDERFLOW

    def _log_ahead(self, series: Series, power: int = 0) -> float:
        """The logarithm of an integral, were the series to keep its value at the front for as far again.

        A job that crosses a level has crossed all below it, so the front tells, however steep the fall beyond it.
        """
        return series.integral(self.front - 1e-6 * (self.front - self.start), math.inf, power).log + math.log(1e6)

    def step(self, toward: float, cells: int) -> None:
        """Adds some cells."""
        toward = min(toward, self.end)
        self.march.advance(toward if self.before_step is None else self.before_step(toward), cells)

    def reach(self, level: float, cell_budget: float = 0, enough: Callable[[], bool] | None = None) -> bool:
        """Marches to a level, or stops with False: at `enough`, or once faded with more cells than `cell_budget`."""
        level = min(level, self.end)
        while self.front < level:
            if (len(self.crossings) >= cell_budget and self.has_faded()) or (enough and enough()):
                return False
            self.step(
                min(level, 8 * max(self.front, 8 * self.scale)) if self.before_step else level,
                12 + len(self.crossings) // 8 if enough else 64 + len(self.crossings) // 2,
            )
        return True

    def extend(self, level: float, cell_budget: float = 0) -> float | None:
        """The front, moved on if it is not beyond this level; None if the solution has faded or is complete."""
        if self.front <= level:
            if self.is_complete or (len(self.crossings) >= cell_budget and self.has_faded()):
                return None
            near = level < (1e3 if self.regular else 1e7) * self.scale
            self.step(max(level, self.scale) * (4 if near else 256), 4 + len(self.crossings) // 6)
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
        if self.march.front >= self.end:
            return series.integral(lo, math.inf, power)
        if self.end < math.inf and not self.dwindles:
            self.reach(self.end, cell_budget)
            return series.integral(lo, math.inf, power)
        larger, first = series if envelope is None else envelope, max(self.horizon, 1.05 * lo + 4 * self.scale)

        def is_rest_negligible() -> bool:
            if self.regular or self.front <= max(self.rises_to, self.start, lo):
                return False
            return self._log_ahead(larger, power) < series.integral(lo, math.inf, power).log - _NEGLIGIBLE_EFOLDS

        if not self.reach(first, cell_budget, None if self.regular else is_rest_negligible):
            return series.integral(lo, math.inf, power)
        return integrate_out(
            lambda a, b: series.integral(a, b, power),
            lo,
            self.front,
            lambda level: None if is_rest_negligible() else self.extend(level, cell_budget),
            farthest=FARTHEST * self.scale,
            rtol=self.rtol / 64,
            regular_from=0.0 if self.regular else 1e15 * self.scale,
            envelope=lambda a, b: larger.integral(a, b, power),
        )

    def beyond(self, series: Series) -> Scaled:
        """The integral of such a series beyond the front, as far as can be told from here."""
        if self.is_complete or self.has_faded():
            return Scaled()
        rest, uncertainty = remainder(series.integral, self.front)
        stake = (series.integral() if rest is None else rest).log
        if self.front > self.rises_to and self._log_ahead(series) < stake - _NEGLIGIBLE_EFOLDS / 2:
            return Scaled()  # the stretches that gave the remainder lie before a super-exponential fall
        if rest is None:
            raise AccuracyError(f"the tail beyond level {self.front:.3g} falls too slowly to be summed; use simulate()")
        return rest.widened(uncertainty)
