"""The crossings that a march gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from levelcross._core.volterra import March
from levelcross.solvers.march.crossings import Crossings

#: A march goes this share beyond a level, so that the solution there is the one from the right.
PAST = 1e-9
#: A cell whose defect is above this many times the tolerance gets a Sloan iteration.
SLOAN_FROM = 2.0
#: Under varying rates one step goes at most this many times as far as the front.
_STRIDE = 8


class Profile(Crossings):
    """The first solution of a march, which is advanced as far as each question needs.

    The other arguments are those of `Crossings`.

    Attributes:
        before_step: If set, is called with each level before the march goes there. It may return a lower one.
    """

    before_step: Callable[[float], float] | None = None

    def __init__(self, march: March, start: float, end: float, scale: float, rtol: float, **far_out: Any) -> None:
        super().__init__(march.solution(0, SLOAN_FROM * rtol), start, end, scale, rtol, **far_out)
        self.march = march

    @property
    def front(self) -> float:
        return self.march.front

    def step(self, toward: float, cells: int) -> None:
        toward = min(toward, self.end)
        self.march.advance(toward if self.before_step is None else self.before_step(toward), cells)

    def _next_goal(self, level: float) -> float:
        """Rates that are checked ahead of each step are not called far beyond what the solution turns out to need."""
        return level if self.before_step is None else min(level, _STRIDE * max(self.front, _STRIDE * self.scale))
